"""Plots of fitted models and rank searches. Needs ``sktucker[plot]``.

As in scikit-learn, a ``from_`` method draws and returns a display, which keeps the
data, the axes in ``ax_`` and the figure in ``figure_``; ``plot`` draws it again.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.decomposition import TuckerHOQRI

__all__ = ["ConvergenceDisplay", "RankSearchDisplay", "SpectrumDisplay"]

_LABELS = {
    "sweeps": "Sweep",
    "time": "Time (s)",
    "objective": "Objective ‖G‖²",
    "relative_error": "Relative error",
    "grad_norm": "Gradient norm",
}


def _new_axes(count: int = 1) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = (9, 3.6) if count > 1 else (6, 4.2)
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def _whole_ticks(axis: Any) -> None:
    axis.set_major_locator(import_extra("matplotlib.ticker", "plot").MaxNLocator(integer=True))


def _decomposition(estimator: Any) -> TuckerHOQRI:
    """The fitted model itself, or the one inside an event estimator, pipeline or search."""
    check_is_fitted(estimator)
    if isinstance(estimator, TuckerHOQRI):
        return estimator
    if isinstance(estimator, Pipeline):
        inner = [
            step for step in estimator if isinstance(step, TuckerHOQRI) or hasattr(step, "tucker_")
        ]
    else:
        inner = [
            getattr(estimator, a) for a in ("tucker_", "best_estimator_") if hasattr(estimator, a)
        ]
    if len(inner) != 1:
        raise TypeError(f"Expected one fitted TuckerHOQRI in this {type(estimator).__name__}.")
    return _decomposition(inner[0])


class ConvergenceDisplay:
    """The progress of one or several fits, beside their gradient norms.

    Parameters
    ----------
    histories : dict
        Each model's ``history_``, by its label.

    Attributes
    ----------
    ax_ : ndarray of two Axes, or one Axes
    figure_ : Figure
    """

    def __init__(self, histories: Mapping[str, Mapping[str, Array]]) -> None:
        self.histories = histories

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot a fitted model, a list of them, or a dict of them by label.

        ``options`` go to :meth:`plot`.
        """
        if isinstance(estimator, Mapping):
            models = {label: _decomposition(model) for label, model in estimator.items()}
        else:
            listed = estimator if isinstance(estimator, list | tuple) else [estimator]
            models = {}
            for model in map(_decomposition, listed):
                label = f"{model.solver.upper()} {model.rank_}"
                models[f"{label}, fit {len(models) + 1}" if label in models else label] = model
        return cls({label: model.history_ for label, model in models.items()}).plot(**options)

    def plot(
        self, ax: Any = None, *, x: str = "sweeps", y: str = "objective", **style: Any
    ) -> Self:
        """Draw the histories.

        Parameters
        ----------
        ax : Axes or a pair of Axes, optional
            The second of a pair gets the gradient norm. By default, a new pair.
        x : {"sweeps", "time"}, default="sweeps"
        y : {"objective", "relative_error", "grad_norm"}, default="objective"
        **style
            For ``Axes.plot``.
        """
        parameters.check_option("x", x, ("sweeps", "time"))
        parameters.check_option("y", y, ("objective", "relative_error", "grad_norm"))
        ax = _new_axes(2) if ax is None else ax
        panels = np.ravel(ax)
        if len(panels) not in (1, 2):
            raise ValueError(f"ax must be one or two axes; got {len(panels)}.")
        for panel, name in zip(panels, (y, "grad_norm"), strict=False):
            for label, history in self.histories.items():
                steps = history["time"] if x == "time" else 1 + np.arange(len(history[name]))
                panel.plot(steps, history[name], **{"marker": ".", "label": label, **style})
            panel.set(xlabel=_LABELS[x], ylabel=_LABELS[name])
            if name == "grad_norm" and any(h[name].any() for h in self.histories.values()):
                panel.set_yscale("log", nonpositive="mask")
            if x == "sweeps":
                _whole_ticks(panel.xaxis)
        panels[0].legend()
        self.ax_, self.figure_ = ax, panels[0].figure
        return self


class SpectrumDisplay:
    """Each compressed mode's singular values. A rank beyond a steep drop adds little.

    Parameters
    ----------
    spectra : dict
        Each mode's singular values, by its label.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    """

    def __init__(self, spectra: Mapping[str, Array]) -> None:
        self.spectra = spectra

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, mode_names: Sequence[str] | None = None, **options: Any
    ) -> Self:
        """Plot a fitted model, with a name for each mode. ``options`` go to :meth:`plot`."""
        model = _decomposition(estimator)
        order = len(model.rank_)
        names = [f"Mode {mode}" for mode in range(order)] if mode_names is None else mode_names
        if len(set(names)) != order or len(names) != order:
            raise ValueError(f"mode_names needs {order} different names; got {names}.")
        modes = zip(names, model.rank_, model.singular_values_, strict=True)
        return cls({name: values for name, rank, values in modes if rank}).plot(**options)

    def plot(self, ax: Any = None, *, log: bool = True, **style: Any) -> Self:
        """Draw on ``ax`` or new axes. ``style`` goes to ``Axes.plot``."""
        ax = _new_axes() if ax is None else ax
        for label, values in self.spectra.items():
            ax.plot(1 + np.arange(len(values)), values, **{"marker": ".", "label": label, **style})
        ax.set(xlabel="Component", ylabel="Singular value")
        if log:
            ax.set_yscale("log", nonpositive="mask")
        _whole_ticks(ax.xaxis)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


class RankSearchDisplay:
    """A heat map of a search's scores over the ranks of two modes.

    Parameters
    ----------
    scores : ndarray of shape (n_rows, n_columns)
        NaN where no candidate has a score.
    row_ranks, column_ranks : list
        The ranks along each side.
    modes : pair of int
        The modes of the rows and the columns.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    image_ : AxesImage
    """

    def __init__(
        self,
        scores: Array,
        row_ranks: Sequence[int | None],
        column_ranks: Sequence[int | None],
        modes: Sequence[int],
    ) -> None:
        self.scores, self.modes = scores, modes
        self.row_ranks, self.column_ranks = row_ranks, column_ranks

    @classmethod
    def from_search(
        cls,
        search: Any,
        *,
        modes: Sequence[int] | None = None,
        param: str | None = None,
        metric: str = "score",
        **options: Any,
    ) -> Self:
        """Plot a fitted search. A cell is the best mean test score with those two ranks.

        Parameters
        ----------
        search : GridSearchCV or RandomizedSearchCV
        modes : pair of int, optional
            By default the two whose ranks vary the most.
        param : str, optional
            The parameter of ranks, if several end in "rank".
        metric : str, default="score"
            Which scorer, in a search with several.
        **options
            For :meth:`plot`.
        """
        ranks, means = _searched_ranks(search, param, metric)
        order = len(ranks[0])
        levels = [sorted({r[m] for r in ranks}, key=lambda k: k or np.inf) for m in range(order)]
        if modes is None:
            modes = sorted(sorted(range(order), key=lambda mode: -len(levels[mode]))[:2])
        if len(modes) != 2 or len(set(modes) & set(range(order))) != 2:
            raise ValueError(f"modes must be two different modes below {order}; got {modes}.")
        rows, columns = levels[modes[0]], levels[modes[1]]
        scores = np.full((len(rows), len(columns)), np.nan)
        for rank, mean in zip(ranks, means, strict=True):
            cell = rows.index(rank[modes[0]]), columns.index(rank[modes[1]])
            scores[cell] = np.fmax(scores[cell], mean)
        return cls(scores, rows, columns, modes).plot(**options)

    from_estimator = from_search

    def plot(self, ax: Any = None, *, cmap: str = "viridis", values_format: str = ".3f") -> Self:
        """Draw on ``ax`` or new axes. The best cell is outlined."""
        ax = _new_axes() if ax is None else ax
        image = self.image_ = ax.imshow(self.scores, cmap=cmap, origin="lower", aspect="auto")
        for (row, column), score in np.ndenumerate(self.scores):
            if np.isfinite(score):
                bright = np.dot(image.cmap(image.norm(score))[:3], (0.3, 0.6, 0.1)) > 0.5
                colour = "black" if bright else "white"
                ax.text(
                    column,
                    row,
                    format(score, values_format),
                    ha="center",
                    va="center",
                    color=colour,
                )
        row, column = np.unravel_index(np.nanargmax(self.scores), self.scores.shape)
        outline = import_extra("matplotlib.patches", "plot").Rectangle
        ax.add_patch(
            outline(
                (column - 0.5, row - 0.5), 1, 1, fill=False, color="red", linewidth=2, clip_on=False
            )
        )
        ax.set_xticks(range(len(self.column_ranks)), map(str, self.column_ranks))
        ax.set_yticks(range(len(self.row_ranks)), map(str, self.row_ranks))
        ax.set(xlabel=f"Rank of mode {self.modes[1]}", ylabel=f"Rank of mode {self.modes[0]}")
        ax.figure.colorbar(image, ax=ax, label="Mean test score")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _searched_ranks(search: Any, param: str | None, metric: str) -> tuple[list[Any], list[float]]:
    """Each candidate's ranks, with an integer repeated for each mode, and its mean score."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    names = {name for candidate in results["params"] for name in candidate}
    found = sorted(names & {param} if param else (n for n in names if n.split("__")[-1] == "rank"))
    if len(found) != 1:
        raise ValueError(f"Pass param, the one of {sorted(names)} that holds the ranks.")
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    means = results[f"mean_test_{parameters.check_option('metric', metric, metrics)}"]
    pairs = [
        (c[found[0]], m) for c, m in zip(results["params"], means, strict=True) if found[0] in c
    ]
    order = max((len(rank) for rank, _ in pairs if parameters.is_sequence(rank)), default=2)
    ranks = [list(rank) if parameters.is_sequence(rank) else [rank] * order for rank, _ in pairs]
    pairs = [
        (rank, mean) for rank, (_, mean) in zip(ranks, pairs, strict=True) if len(rank) == order
    ]
    return [rank for rank, _ in pairs], [mean for _, mean in pairs]
