"""The singular values of each mode."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktucker._runtime.typing import Array
from sktucker.plot._axes import new_axes, whole_ticks
from sktucker.plot._estimators import find_decomposition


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
            A name for each mode, for the legend.
        **options
            Passed to :meth:`plot`.
        """
        model = find_decomposition(estimator)
        order = len(model.rank_)
        names = [f"Mode {mode}" for mode in range(order)] if mode_names is None else mode_names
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
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
