"""Plot fitted models and rank searches. This needs ``sktucker[plot]``.

As in scikit-learn, call ``from_estimator`` or ``from_search`` to draw a plot. It returns
a display object, which holds the data, the axes (``ax_``) and the figure (``figure_``).
The display's ``plot`` method draws the same data again.
"""

from sktucker.plot._components import ComponentDisplay, InteractionDisplay
from sktucker.plot._diagnostics import ConvergenceDisplay, SpectrumDisplay
from sktucker.plot._rank_search import RankSearchDisplay

__all__ = [
    "ComponentDisplay",
    "ConvergenceDisplay",
    "InteractionDisplay",
    "RankSearchDisplay",
    "SpectrumDisplay",
]
