"""How far values usually lie from what a model expects, and a scale that evens this out.

Busy cells miss by more than quiet ones. With s(m) the usual miss where the model expects m, the
integral of 1 / s turns values into numbers of standard deviations. For Poisson counts, that is
Anscombe's square root. Here s is read off the residuals, as far as there are enough of them.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import isotonic_regression

from sktucker._runtime.typing import Array

_OFFSET = 3 / 8  # Anscombe's, in events. Other values take their lower quartile for an event.
_SAFE_COUNT = 3  # Where the model expects less, the non-zeros are no fair sample of the cells.
_FEWEST_CELLS, _SMALLEST_GROUP = 40, 150
_MEDIAN_MISS = 0.6745  # Of a normal distribution, in standard deviations.
_ROUNDING = 12**-0.5  # The standard deviation of rounding to whole numbers.
_LEAST_MISS = 1e-4  # As a share of the level. Less is the solver's error.
_GRID_POINTS = 4000


def _misses_by_level(levels: Array, misses: Array) -> tuple[Array, Array]:
    """Medians of groups of cells of like level. The groups shrink towards both ends."""
    if len(levels) < _FEWEST_CELLS:
        return np.empty(0), np.empty(0)
    count = len(levels)
    ends = count >> np.arange(1, (count // _SMALLEST_GROUP).bit_length())
    groups = np.split(np.argsort(levels), [*ends[::-1], *(count - ends[1:])])
    medians = np.array([[np.median(of[group]) for group in groups] for of in (levels, misses)])
    rising = isotonic_regression(medians[1], weights=[*map(len, groups)]).x
    return medians[0], rising / _MEDIAN_MISS


class NoiseScale:
    def __init__(self, values: Array, expected: Array, event: float | None, is_full: bool) -> None:
        """`values` are the non-zeros. If they are counts, `event` is the size of one."""
        self.is_signed = bool((values < 0).any())
        unit = event or (float(np.quantile(np.abs(values), 0.25)) if len(values) else 1.0)
        levels = np.abs(expected)
        fair = levels >= (0 if is_full else _SAFE_COUNT * unit)
        levels, misses = _misses_by_level(levels[fair], np.abs(values - expected)[fair])
        offset = _OFFSET * unit
        if not len(levels):  # As if each value were a Poisson number of units.
            levels, misses = np.array([unit]), np.sqrt([unit * (unit + offset)])
        misses = np.maximum(misses, _LEAST_MISS * (levels + offset))
        top = 1e6 * max(np.abs(values).max(initial=unit), np.abs(expected).max(initial=0))
        self._grid = np.geomspace(offset, top, _GRID_POINTS) - offset
        self._grid[0] = 0
        spreads = np.interp(self._grid, levels, misses)
        if not self.is_signed:
            nearest = self._grid.clip(0 if is_full else levels[0], levels[-1])
            spreads *= np.sqrt((self._grid + offset) / (nearest + offset))
        spreads = spreads.clip(_ROUNDING * (event or 0))
        self._evened = cumulative_trapezoid(1 / spreads, self._grid, initial=0)

    def _even(self, values: Array) -> Array:
        values = values if self.is_signed else values.clip(0)
        return np.sign(values) * np.interp(np.abs(values), self._grid, self._evened)  # type: ignore[no-any-return]

    def surprise(self, observed: Array, expected: Array) -> Array:
        return self._even(observed) - self._even(expected)

    def level_for(self, surprise: float) -> float:
        """How much the model must expect in an empty cell for it to be this surprising."""
        return float(np.interp(surprise, self._evened, self._grid))
