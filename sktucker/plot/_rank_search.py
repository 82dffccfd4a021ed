"""Read the results of a search over ranks, and plot them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.inspection._finding import find_model
from sktucker.plot._axes import AS_TYPED, names_of_modes, new_axes


class _Candidate(NamedTuple):
    """A candidate of the search has its ranks, and its score's mean and spread over the folds."""

    rank: Any  # A tuple, or whatever single value was tried.
    mean: float
    spread: float


class RankSearchDisplay:
    """Plot the scores of a search over ranks.

    If the candidates form a grid over two or more modes, this is a heat map. If they form a
    series, as single integers do, it is a curve, with a band of one standard deviation over the
    folds. Create it with :meth:`from_search`.

    Parameters
    ----------
    scores : ndarray of shape (n_rows, n_columns), or (n_rows,) for a curve
        NaN where no candidate has a score.
    row_ranks, column_ranks : list
        The ranks along each side. A curve has only the first.
    modes : sequence of int
        The modes of the rows and the columns. For a curve, the one mode that varies, or none.
    spreads : ndarray of shape (n_rows,), optional
        The standard deviations of a curve's scores.
    mode_names : sequence of (str or None), optional
    other_ranks : dict, optional
        For each mode that is not shown, its rank at each score, in an array of the same shape.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    image_ : AxesImage or None
    line_ : Line2D or None
    """

    def __init__(
        self,
        scores: Array,
        row_ranks: Sequence[Any],
        column_ranks: Sequence[int | None],
        modes: Sequence[int],
        *,
        spreads: Array | None = None,
        mode_names: Sequence[str | None] = (),
        other_ranks: dict[int, Array] | None = None,
    ) -> None:
        self.scores, self.modes, self.spreads = scores, modes, spreads
        self.row_ranks, self.column_ranks = row_ranks, column_ranks
        self.mode_names, self.other_ranks = mode_names, other_ranks or {}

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
        """Plot a fitted search.

        Each point or cell shows the best mean test score among the candidates with its ranks.

        Parameters
        ----------
        search : GridSearchCV or RandomizedSearchCV
        modes : pair of int, optional
            The two modes of a heat map. By default, those for which the most ranks were tried.
        param : str, optional
            The name of the searched parameter that holds the ranks. It is needed only if
            several are called "rank", as in a pipeline with two models.
        metric : str, default="score"
            The name of the scorer to show, if the search had several.
        **options
            Passed to :meth:`plot`.
        """
        candidates, names = _best_candidates(search, param, metric), _searched_mode_names(search)
        order = max((len(c.rank) for c in candidates if isinstance(c.rank, tuple)), default=0)
        by_mode = [
            c._replace(rank=(int(c.rank),) * order) if parameters.is_integer(c.rank) else c
            for c in candidates
        ]
        if not order or not all(
            isinstance(c.rank, tuple) and len(c.rank) == order for c in by_mode
        ):
            return cls._curve(candidates, None, names).plot(**options)
        levels = [sorted({c.rank[m] for c in by_mode}, key=_size) for m in range(order)]
        if modes is None:
            modes = sorted(sorted(range(order), key=lambda mode: -len(levels[mode]))[:2])
            varied = [mode for mode in range(order) if len(levels[mode]) > 1]
            if len(by_mode) == max(map(len, levels)):
                only = varied[0] if len(varied) == 1 else None
                return cls._curve(by_mode, only, names).plot(**options)
        if len(modes) != 2 or len(set(modes) & set(range(order))) != 2:
            raise ValueError(f"modes must be two different modes below {order}; got {modes}.")
        rows, columns = levels[modes[0]], levels[modes[1]]
        scores = np.full((len(rows), len(columns)), np.nan)
        others = {m: np.zeros(scores.shape, object) for m in range(order) if m not in modes}
        for rank, mean, _ in by_mode:
            cell = rows.index(rank[modes[0]]), columns.index(rank[modes[1]])
            if mean > scores[cell] or np.isnan(scores[cell]):
                scores[cell] = mean
                for mode, ranks in others.items():
                    ranks[cell] = rank[mode]
        display = cls(scores, rows, columns, modes, mode_names=names, other_ranks=others)
        return display.plot(**options)

    from_estimator = from_search

    @classmethod
    def _curve(
        cls, candidates: list[_Candidate], mode: int | None, names: list[str | None]
    ) -> Self:
        """Return the display of a series. `mode` is the only one whose rank varies, if any."""
        ranks, means, spreads = zip(*sorted(candidates, key=lambda c: _size(c.rank)), strict=True)
        others = {}
        if mode is not None:
            others = {m: np.full(len(ranks), k) for m, k in enumerate(ranks[0]) if m != mode}
            ranks = tuple(rank[mode] for rank in ranks)
        details = {"spreads": np.array(spreads), "mode_names": names, "other_ranks": others}
        return cls(np.array(means), list(ranks), [], [] if mode is None else [mode], **details)  # type: ignore[arg-type]

    def plot(self, ax: Any = None, *, cmap: str = "viridis", values_format: str = ".3f") -> Self:
        """Draw on ``ax`` or new axes. The best score is marked in red."""
        ax = new_axes() if ax is None else ax
        self.image_ = self.line_ = None
        scored = np.isfinite(self.scores)
        fixed = {m: ks[scored][0] for m, ks in self.other_ranks.items() if len({*ks[scored]}) == 1}
        varied = [mode for mode in self.other_ranks if mode not in fixed]
        notes = [f"Rank of {self._name(mode)}: {rank}" for mode, rank in fixed.items()]
        if varied:
            notes.append(f"In brackets, the best rank of {' and '.join(map(self._name, varied))}")
        if notes:
            ax.set_title("\n".join(notes), fontsize="medium", **AS_TYPED)
        if self.scores.ndim == 1:
            self._draw_curve(ax, values_format)
        else:
            self._draw_heat_map(ax, cmap, values_format, varied)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _name(self, mode: int) -> str:
        name = self.mode_names[mode] if mode < len(self.mode_names) else None
        return f"mode {mode}" if name is None else name

    def _draw_curve(self, ax: Any, values_format: str) -> None:
        ranks, scores = self.row_ranks, self.scores
        are_numbers = all(map(parameters.is_integer, ranks))
        places = np.array(ranks) if are_numbers else np.arange(len(ranks))
        (self.line_,) = ax.plot(places, scores, marker="o")
        if self.spreads is not None:
            band = scores - self.spreads, scores + self.spreads
            ax.fill_between(places, *band, alpha=0.2, linewidth=0, label="± 1 standard deviation")
        best = int(np.nanargmax(scores))
        label = f"Best: {format(scores[best], values_format)} at {ranks[best]}"
        ax.plot(places[best], scores[best], "o", color="red", label=label)
        if are_numbers and places[-1] >= 8 * places[0] and np.median(places) < places.mean():
            ax.set_xscale("log")
            ax.minorticks_off()
        step = -(-len(ranks) // 16)
        slanted = (
            {"rotation": 30, "ha": "right"} if len(str(ranks)) > 70 and not are_numbers else {}
        )
        ax.set_xticks(places[::step], map(str, ranks[::step]), **slanted)
        name = f"Rank of {self._name(self.modes[0])}" if self.modes else "Rank"
        if isinstance(ranks[0], tuple) and any(self.mode_names):
            name = f"Ranks of {', '.join(map(self._name, range(len(ranks[0]))))}"
        ax.set_xlabel(name, **AS_TYPED)
        ax.set_ylabel("Mean test score")
        ax.legend()

    def _draw_heat_map(self, ax: Any, cmap: str, values_format: str, varied: list[int]) -> None:
        image = self.image_ = ax.imshow(self.scores, cmap=cmap, origin="lower", aspect="auto")
        for (row, column), score in np.ndenumerate(self.scores):
            if np.isfinite(score):
                ranks = ", ".join(str(self.other_ranks[mode][row, column]) for mode in varied)
                text = format(score, values_format) + (ranks and f"\n({ranks})")
                bright = np.dot(image.cmap(image.norm(score))[:3], (0.3, 0.6, 0.1)) > 0.5
                colour = "black" if bright else "white"
                ax.text(column, row, text, ha="center", va="center", color=colour)
        row, column = np.unravel_index(np.nanargmax(self.scores), self.scores.shape)
        outline = import_extra("matplotlib.patches", "plot").Rectangle
        style = {"fill": False, "color": "red", "linewidth": 2, "clip_on": False}
        ax.add_patch(outline((column - 0.5, row - 0.5), 1, 1, **style))
        ax.set_xticks(range(len(self.column_ranks)), map(str, self.column_ranks))
        ax.set_yticks(range(len(self.row_ranks)), map(str, self.row_ranks))
        ax.set_xlabel(f"Rank of {self._name(self.modes[1])}", **AS_TYPED)
        ax.set_ylabel(f"Rank of {self._name(self.modes[0])}", **AS_TYPED)
        ax.figure.colorbar(image, ax=ax, label="Mean test score")


def _best_candidates(search: Any, param: str | None, metric: str) -> list[_Candidate]:
    """Return the best candidate for each value of the ranks, whatever its other parameters."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    names = {name for candidate in results["params"] for name in candidate}
    found = sorted(names & {param} if param else (n for n in names if n.split("__")[-1] == "rank"))
    if len(found) != 1:
        raise ValueError(f"Pass param, the one of {sorted(names)} that holds the ranks.")
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    parameters.check_option("metric", metric, metrics)
    best: dict[Any, _Candidate] = {}
    columns = results["params"], results[f"mean_test_{metric}"], results[f"std_test_{metric}"]
    for settings, mean, spread in zip(*columns, strict=True):
        if found[0] in settings:
            rank = settings[found[0]]
            if parameters.is_sequence(rank):
                rank = tuple(None if k is None else int(k) for k in rank)
            if rank not in best or mean > best[rank].mean or np.isnan(best[rank].mean):
                best[rank] = _Candidate(rank, mean, spread)
    if np.isnan([candidate.mean for candidate in best.values()]).all():
        raise ValueError("No candidate of this search has a score.")
    return list(best.values())


def _searched_mode_names(search: Any) -> list[str | None]:
    """Return the modes' names, or none if the search did not keep exactly one Tucker model."""
    try:
        return names_of_modes(find_model(search))
    except TypeError:
        return []


def _size(rank: Any) -> float:
    """Return the key by which ranks are sorted. None and "auto" come last."""
    if isinstance(rank, tuple):
        return math.prod(min(_size(k), 2**31) for k in rank)
    return float(rank) if parameters.is_number(rank) else math.inf
