"""The singular values of each mode."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktucker._runtime.typing import Array
from sktucker.plot import _estimators
from sktucker.plot._axes import add_legend, new_axes, whole_ticks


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
        model = _estimators.find_decomposition(estimator)
        if not hasattr(model, "singular_values_"):
            raise TypeError(f"{type(model).__name__} has no singular values. Fit a TuckerHOQRI.")
        order, known = len(model.rank_), _estimators.mode_names(estimator)
        names = mode_names
        if names is None:
            names = [n if known.count(n) == 1 and n else f"Mode {m}" for m, n in enumerate(known)]
        if len(set(names)) != order or len(names) != order:
            raise ValueError(f"mode_names needs {order} different names; got {names}.")
        modes = zip(names, model.rank_, model.singular_values_, strict=True)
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
