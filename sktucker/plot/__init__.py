"""Plots of fitted models and rank searches. Needs ``sktucker[plot]``.

As in scikit-learn, a ``from_`` method draws and returns a display, which keeps the
data, the axes in ``ax_`` and the figure in ``figure_``; ``plot`` draws it again.
"""

from sktucker.plot._convergence import ConvergenceDisplay
from sktucker.plot._rank_search import RankSearchDisplay
from sktucker.plot._spectrum import SpectrumDisplay

__all__ = ["ConvergenceDisplay", "RankSearchDisplay", "SpectrumDisplay"]
