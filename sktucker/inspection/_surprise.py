"""Measure how surprising each cell is, in standard deviations, and find the most surprising.

Where absent cells are unknown, the model gives the standard deviations. Where they are zeros,
`_NoiseScale` reads them off the residuals, and the empty cells have to be searched too.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import isotonic_regression

from sktucker._backends.cellwise import evaluate
from sktucker._input.entries import group_cells
from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import Labels
from sktucker._tables.inspectable import Comparison, WithGaps, WithZeros
from sktucker.inspection._empty_cells import CellIndex, EmptyCells

SIGNS = {"both": (-1, 1), "above": (1,), "below": (-1,)}

# The magnitudes that the model expects in up to so many empty cells: the largest, above a limit.
_EmptyLevels = Callable[[int, float], Array]

_OFFSET = 3 / 8  # Anscombe's, in events. Other values take their lower quartile for an event.
_MEDIAN_MISS = 0.6745  # Of a normal distribution, in standard deviations.
_ROUNDING = 12**-0.5  # The standard deviation of rounding to whole numbers.
# These constants are judgements.
_SAFE_COUNT = 3  # Where the model expects this many small values, a cell is rarely empty.
_EMPTY_SHARE, _MOST_EMPTY = 0.02, 20_000
_FEWEST_CELLS, _SMALLEST_GROUP = 40, 150
_LEAST_MISS = 1e-4  # As a share of the level. Less is the solver's error.
_GRID_POINTS = 4000


class Cells(NamedTuple):
    """Each of these cells becomes a row in a table of surprises."""

    ids: list[Array]  # For each mode.
    observed: Array
    expected: Array
    surprise: Array


def measure_surprise(data: Comparison, labels: Labels, team: Team) -> "_AmongGaps | _AmongZeros":
    """Return the measure that suits the data. It lists the `top` cells, or those asked for."""
    if isinstance(data, WithGaps):
        return _AmongGaps(data, labels)
    return _AmongZeros(data, labels, team)


def largest(sizes: Array, n: int | None) -> Array:
    """Return the positions of up to n positive sizes, largest first. Ties go to the earlier one."""
    least = 0 if n is None or n >= len(sizes) else np.partition(sizes, -n)[-n]
    found = np.flatnonzero((sizes >= least) & (sizes > 0))
    return found[np.argsort(-sizes[found], kind="stable")[:n]]


def _most_surprising(surprise: Array, n: int, direction: str) -> Array:
    return largest(np.abs(surprise) if direction == "both" else surprise * SIGNS[direction][0], n)


class _AmongGaps:
    """Each observation is measured by the standard deviation that the model predicts for it."""

    def __init__(self, data: WithGaps, labels: Labels) -> None:
        self._data, self._labels = data, labels

    def top(self, n: int, direction: str) -> Cells:
        """Return the n most surprising observations."""
        values, (expected, deviations) = self._data.values, self._data.predict()
        surprise = _in_deviations(values - expected, deviations)
        best = _most_surprising(surprise, n, direction)
        ids = self._labels.ids_at(self._data.coords[:, best])
        return Cells(ids, values[best], expected[best], surprise[best])

    def at(self, cells: Any) -> Cells:
        """Return the cells of a table, each with the mean of its observations or NaN."""
        data = self._data
        ids, coords, expected, deviations = data.look_up(cells, self._labels)
        order, starts = group_cells(data.coords, data.shape)
        means = np.add.reduceat(data.values[order], starts) / np.diff(starts, append=len(order))
        observed = np.append(means, np.nan)[CellIndex(data.coords[:, order[starts]]).find(coords)]
        return Cells(ids, observed, expected, _in_deviations(observed - expected, deviations))


def _in_deviations(misses: Array, deviations: Array) -> Array:
    scaled: Array = misses / np.where(deviations > 0, deviations, np.inf)
    return scaled


class _AmongZeros:
    """Every cell, empty or not, is measured by how far the model usually misses at its level."""

    def __init__(self, data: WithZeros, labels: Labels, team: Team) -> None:
        entries, model = data.entries, data.model
        self._labels, self._team, self._coords = labels, team, entries.coords
        self._scale = safe_scale(largest_magnitude(entries.values))
        are_counts = np.array_equal(entries.values, entries.values.round())
        event = 1 / self._scale if are_counts and self._scale < 2.0**32 else None
        self._values = rescaled(entries.values.astype(np.float64), self._scale)
        # The core or the samples' factor has the units of X.
        first, *others = (None if f is None else f.astype(np.float64) for f in model.factors)
        core = model.core.astype(np.float64)
        if first is None:
            self._model = Tucker(rescaled(core, self._scale), [None, *others])
        else:
            self._model = Tucker(core, [rescaled(first, self._scale), *others])
        self._expected, self._filled = self._expect(entries.coords), CellIndex(entries.coords)
        self._n_empty = math.prod(entries.shape) - len(entries.values)
        is_full = self._n_empty < 0.05 * len(entries.values)
        empty_levels = None if is_full else self._empty_levels
        self._noise = _NoiseScale(self._values, self._expected, event, empty_levels)

    def _empty_levels(self, n: int, least: float) -> Array:
        return np.abs(EmptyCells(self._model, self._filled, n, least, SIGNS["both"]).values)

    def _expect(self, coords: Array) -> Array:
        return evaluate(self._model, coords, self._team)[0] if coords.size else np.empty(0)

    def _cells(self, coords: Array, observed: Array, expected: Array) -> Cells:
        surprise = self._noise.surprise(observed, expected)
        return Cells(
            self._labels.ids_at(coords), observed * self._scale, expected * self._scale, surprise
        )

    def top(self, n: int, direction: str) -> Cells:
        """Return the n most surprising cells."""
        surprise = self._noise.surprise(self._values, self._expected)
        best = _most_surprising(surprise, n, direction)
        coords, observed, expected = self._coords[:, best], self._values[best], self._expected[best]
        signs = [-sign for sign in SIGNS[direction] if sign < 0 or self._noise.is_signed]
        if signs and self._n_empty:
            least = self._noise.level_for(abs(surprise[best[-1]])) if len(best) == n else 0.0
            noise = 1e-9 * largest_magnitude(self._expected)
            empty = EmptyCells(self._model, self._filled, n, max(least, noise), signs)
            if empty.is_cut_short:
                warnings.warn(
                    "The model expects about as much in so many empty cells that not all could be "
                    "checked. Those listed are the most surprising among the likeliest places.",
                    stacklevel=3,
                )
            coords, expected = np.hstack([coords, empty.coords]), np.r_[expected, empty.values]
            observed = np.r_[observed, np.zeros(len(empty.values))]
        best = _most_surprising(self._noise.surprise(observed, expected), n, direction)
        return self._cells(coords[:, best], observed[best], expected[best])

    def at(self, cells: Any) -> Cells:
        """Return the cells of a table."""
        coords = self._labels.coords_of(cells)
        observed = np.append(self._values, 0)[self._filled.find(coords)]
        return self._cells(coords, observed, self._expect(coords))


class _NoiseScale:
    """This scale evens out how far values usually lie from what a model expects.

    Busy cells miss by more than quiet ones. With s(m) the usual miss where the model expects m, the
    integral of 1 / s turns values into numbers of standard deviations. For Poisson counts, that is
    Anscombe's square root. Here s is read off the residuals, as far as there are enough of them.
    """

    def __init__(
        self, values: Array, expected: Array, event: float | None, empty_levels: _EmptyLevels | None
    ) -> None:
        """Learn the scale from the non-zero `values`, and what the model expects of them.

        If they are counts, `event` is the size of one.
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
        """Return how much the model must expect in an empty cell for it to be this surprising."""
        return float(np.interp(surprise, self._evened, self._grid))


def _misses_by_level(levels: Array, misses: Array) -> tuple[Array, Array]:
    """Return the level and usual miss of groups of like cells, which shrink towards both ends."""
    if len(levels) < _FEWEST_CELLS:
        return np.empty(0), np.empty(0)
    count = len(levels)
    ends = count >> np.arange(1, (count // _SMALLEST_GROUP).bit_length())
    groups = np.split(np.argsort(levels), [*ends[::-1], *(count - ends[1:])])
    medians = np.array([[np.median(of[group]) for group in groups] for of in (levels, misses)])
    rising = isotonic_regression(medians[1], weights=[*map(len, groups)]).x
    return medians[0], rising / _MEDIAN_MISS


def _lowest_fair_level(levels: Array, unit: float, empty_levels: _EmptyLevels) -> float:
    """Return the level above which so few cells are empty that the non-zeros are a fair sample."""
    count = min(int(_EMPTY_SHARE * len(levels)) + 1, _MOST_EMPTY)
    found = np.sort(empty_levels(count, unit / 2))[::-1]
    edges = np.append(found, unit / 2)[:count]  # Above each, as many are empty as come before it.
    n_filled = len(levels) - np.searchsorted(np.sort(levels), edges)
    fair = edges[np.arange(len(edges)) <= _EMPTY_SHARE * n_filled]
    return min(float(fair.min()), _SAFE_COUNT * unit)
