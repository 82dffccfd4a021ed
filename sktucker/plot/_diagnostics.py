"""Plot how a fit converged, and how strong its components are."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker.inspection._finding import Found, find_model
from sktucker.plot._axes import add_legend, names_of_modes, new_axes, whole_ticks

_LABELS = {
    "sweeps": "Sweep",
    "time": "Time (s)",
    "objective": "Objective",
    "loss": "Loss",
    "relative_error": "Relative error",
    "grad_norm": "Gradient norm",
}


class ConvergenceDisplay:
    """Plot the progress of one or more fits, sweep by sweep.

    One panel shows the objective, the loss or the relative error. The other shows the norm of the
    gradient, which falls towards zero as a fit converges. The samplers, such as ``TuckerImputer``,
    have only a loss, which falls and then wanders. Create it with :meth:`from_estimator`.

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

        Each may be any model with a ``history_``, or a pipeline or search with one.
        Without a dict, a label gives the ranks and any solver, and also the class if the models
        are of different classes or have no solver. ``options`` go to :meth:`plot`.
        """
        if isinstance(estimator, Mapping):
            models = {label: find_model(model) for label, model in estimator.items()}
        else:
            listed = estimator if isinstance(estimator, list | tuple) else [estimator]
            models = _by_label([find_model(model) for model in listed])
        histories = {label: found.estimator.history_ for label, found in models.items()}
        return cls(histories).plot(**options)

    def plot(
        self, ax: Any = None, *, x: str = "sweeps", y: str = "objective", **style: Any
    ) -> Self:
        """Draw the histories.

        Parameters
        ----------
        ax : Axes or a pair of Axes, optional
            Where to draw. With a pair, the second shows the gradient norm. By default, a
            new figure is made. The second panel is left out if no history has a gradient.
        x : {"sweeps", "time"}, default="sweeps"
            What the horizontal axis shows.
        y : {"objective", "loss", "relative_error", "grad_norm"}, default="objective"
            Which entry of ``history_`` the first panel shows. For a history without an
            objective, the default shows the loss. Use "loss" for models of different kinds, since
            an objective rises in some and falls in others. Their losses cover different cells, so
            they show how each converges, not which is better.
        **style
            Passed to ``Axes.plot``.
        """
        parameters.check_option("x", x, ("sweeps", "time"))
        parameters.check_option("y", y, ("objective", "loss", "relative_error", "grad_norm"))
        shown = {label: self._entry_to_show(label, y) for label in self.histories}
        has_gradient = any("grad_norm" in history for history in self.histories.values())
        ax = new_axes(2 if has_gradient else 1) if ax is None else ax
        panels = np.ravel(ax)
        if len(panels) not in (1, 2):
            raise ValueError(f"ax must be one or two axes; got {len(panels)}.")
        self._draw(panels[0], x, shown, style)
        if len(panels) == 2 and has_gradient:
            self._draw(panels[1], x, dict.fromkeys(self.histories, "grad_norm"), style)
        add_legend(panels[0], panels[0].lines[len(panels[0].lines) - len(self.histories) :])
        self.ax_, self.figure_ = ax, panels[0].figure
        return self

    def _entry_to_show(self, label: str, y: str) -> str:
        """Return the entry of one history that the first panel shows."""
        history = self.histories[label]
        name = "loss" if y == "objective" and y not in history else y
        if name not in history:
            raise ValueError(
                f"The history of {label!r} has no {y!r}, only {sorted(history)}. "
                'Every model\'s history_ has a loss, so try y="loss".'
            )
        return name

    def _draw(self, ax: Any, x: str, shown: Mapping[str, str], style: dict[str, Any]) -> None:
        """Draw in one panel the entry that `shown` names for each history."""
        names, has_nonzeros = sorted(set(shown.values())), False
        for label, history in self.histories.items():
            # A history without the entry gets an empty line, so that the panels' colours agree.
            values = history.get(shown[label], np.empty(0))
            steps = history["time"][: len(values)] if x == "time" else 1 + np.arange(len(values))
            text = label if len(names) == 1 else f"{label}: {shown[label]}"
            ax.plot(steps, values, **{"marker": ".", "label": text, **style})
            has_nonzeros |= bool(np.any(values))
        ax.set(xlabel=_LABELS[x], ylabel=" or ".join(map(_LABELS.__getitem__, names)).capitalize())
        if names == ["grad_norm"] and has_nonzeros:
            ax.set_yscale("log", nonpositive="mask")
        if x == "sweeps":
            whole_ticks(ax.xaxis)


def _by_label(models: Sequence[Found]) -> dict[str, Found]:
    """Give each model a label of its own, for the legend."""
    classes_differ = len({type(found.estimator) for found in models}) > 1
    labelled: dict[str, Found] = {}
    for number, found in enumerate(models, 1):
        model, solver = found.estimator, found.components.solver
        if solver is None:
            label = f"{type(model).__name__} {model.rank_}"
        elif classes_differ:
            label = f"{type(model).__name__} {model.rank_} by {solver.upper()}"
        else:
            label = f"{solver.upper()} {model.rank_}"
        labelled[f"{label}, fit {number}" if label in labelled else label] = found
    return labelled


class SpectrumDisplay:
    """Plot the strength of each mode's components, to help choose the ranks.

    There is one line of singular values for each compressed mode. Components after a
    steep drop add little to the model. Create it with :meth:`from_estimator`.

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
        """Plot the singular values of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted ``TuckerHOQRI``, or an event estimator, pipeline or search with one.
        mode_names : sequence of str, optional
            A name for each mode, for the legend. By default, those that the model knows.
        **options
            Passed to :meth:`plot`.
        """
        found = find_model(estimator)
        model, spectra = found.estimator, found.components.singular_values
        if spectra is None:
            raise TypeError(
                f"This {type(model).__name__} has no singular values. Fit a TuckerHOQRI."
            )
        order, known = len(model.rank_), names_of_modes(found)
        names = mode_names
        if names is None:
            names = [n if known.count(n) == 1 and n else f"Mode {m}" for m, n in enumerate(known)]
        if len(set(names)) != order or len(names) != order:
            raise ValueError(f"mode_names needs {order} different names; got {names}.")
        modes = zip(names, model.rank_, spectra, strict=True)
        return cls({name: values for name, rank, values in modes if rank}).plot(**options)

    def plot(self, ax: Any = None, *, log: bool = True, **style: Any) -> Self:
        """Draw on ``ax`` or new axes. ``style`` goes to ``Axes.plot``."""
        ax = new_axes() if ax is None else ax
        for label, values in self.spectra.items():
            ax.plot(1 + np.arange(len(values)), values, **{"marker": ".", "label": label, **style})
        ax.set(xlabel="Component", ylabel="Singular value")
        if log:
            ax.set_yscale("log", nonpositive="mask")
        whole_ticks(ax.xaxis)
        add_legend(ax, ax.lines[len(ax.lines) - len(self.spectra) :])
        self.ax_, self.figure_ = ax, ax.figure
        return self
