"""How far values usually lie from what a model expects, and a scale that evens this out.

Busy cells miss by more than quiet ones. With s(m) the usual miss where the model expects m, the
integral of 1 / s turns values into numbers of standard deviations. For Poisson counts, that is
Anscombe's square root. Here s is read off the residuals, as far as there are enough of them.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import isotonic_regression

from sktucker._runtime.typing import Array

# The magnitudes that the model expects in up to so many empty cells: the largest, above a limit.
EmptyLevels = Callable[[int, float], Array]

_OFFSET = 3 / 8  # Anscombe's, in events. Other values take their lower quartile for an event.
_SAFE_COUNT = 3  # Where the model expects this many small values, a cell is rarely empty.
_EMPTY_SHARE, _MOST_EMPTY = 0.02, 20_000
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


def _lowest_fair_level(levels: Array, unit: float, empty_levels: EmptyLevels) -> float:
    """From here up, so few cells are empty that the non-zeros are a fair sample of them all."""
    count = min(int(_EMPTY_SHARE * len(levels)) + 1, _MOST_EMPTY)
    found = np.sort(empty_levels(count, unit / 2))[::-1]
    edges = np.append(found, unit / 2)[:count]  # Above each, as many are empty as come before it.
    n_filled = len(levels) - np.searchsorted(np.sort(levels), edges)
    fair = edges[np.arange(len(edges)) <= _EMPTY_SHARE * n_filled]
    return min(float(fair.min()), _SAFE_COUNT * unit)


class NoiseScale:
    def __init__(
        self, values: Array, expected: Array, event: float | None, empty_levels: EmptyLevels | None
    ) -> None:
        """`values` are the non-zeros. If they are counts, `event` is the size of one.

        `empty_levels` is None if hardly any cell is empty.
        """
        self.is_signed, levels = bool((values < 0).any()), np.abs(expected)
        small = float(np.quantile(np.abs(values), 0.25)) if len(values) else 1.0
        is_full = empty_levels is None
        fair = levels >= (_lowest_fair_level(levels, small, empty_levels) if empty_levels else 0)
        levels, misses = _misses_by_level(levels[fair], np.abs(values - expected)[fair])
        unit = event or small
        offset = _OFFSET * unit
        if not len(levels):  # As if each value were a Poisson number of lumps.
            lump = unit if is_full else small
            levels, misses = np.array([lump]), np.sqrt([lump * (lump + offset)])
        misses = np.maximum(misses, _LEAST_MISS * (levels + offset))
        top = 1e6 * max(np.abs(values).max(initial=unit), np.abs(expected).max(initial=0))
        self._grid = np.geomspace(offset, top, _GRID_POINTS) - offset
        self._grid[0] = 0
        spreads = np.interp(self._grid, levels, misses)
        if not self.is_signed:
            nearest = self._grid.clip(0 if is_full else levels[0], levels[-1])
            spreads *= np.sqrt((self._grid + offset) / (nearest + offset))
        if 2 * fair.sum() < len(fair):  # The few cells that the model fits say little of the rest.
            spreads = np.maximum(spreads, np.sqrt(small * (self._grid + offset)))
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
