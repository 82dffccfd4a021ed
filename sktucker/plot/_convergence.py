"""The progress of fits."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker.plot._axes import add_legend, new_axes, whole_ticks
from sktucker.plot._estimators import find_decomposition

_LABELS = {
    "sweeps": "Sweep",
    "time": "Time (s)",
    "objective": "Objective",
    "relative_error": "Relative error",
    "grad_norm": "Gradient norm",
}


class ConvergenceDisplay:
    """Plot the progress of one or more fits, sweep by sweep.

    One panel shows the objective or the error. The other shows the norm of the gradient,
    which falls towards zero as a fit converges. Create it with :meth:`from_estimator`.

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
            models = {label: find_decomposition(model) for label, model in estimator.items()}
        else:
            listed = estimator if isinstance(estimator, list | tuple) else [estimator]
            models = {}
            for model in map(find_decomposition, listed):
                label = f"{getattr(model, 'solver', 'hals').upper()} {model.rank_}"
                models[f"{label}, fit {len(models) + 1}" if label in models else label] = model
        return cls({label: model.history_ for label, model in models.items()}).plot(**options)

    def plot(
        self, ax: Any = None, *, x: str = "sweeps", y: str = "objective", **style: Any
    ) -> Self:
        """Draw the histories.

        Parameters
        ----------
        ax : Axes or a pair of Axes, optional
            Where to draw. With a pair, the second shows the gradient norm. By default, a
            new figure with both panels is made.
        x : {"sweeps", "time"}, default="sweeps"
            What the horizontal axis shows.
        y : {"objective", "relative_error", "grad_norm"}, default="objective"
            Which entry of ``history_`` the first panel shows.
        **style
            Passed to ``Axes.plot``.
        """
        parameters.check_option("x", x, ("sweeps", "time"))
        parameters.check_option("y", y, ("objective", "relative_error", "grad_norm"))
        ax = new_axes(2) if ax is None else ax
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
                whole_ticks(panel.xaxis)
        add_legend(panels[0], panels[0].lines[len(panels[0].lines) - len(self.histories) :])
        self.ax_, self.figure_ = ax, panels[0].figure
        return self
