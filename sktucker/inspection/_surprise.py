"""Measure how surprising each cell is, in standard deviations, and find the most surprising.

Where absent cells are unknown, the model gives the standard deviations. Where they are zeros, it
gives the noise that it learnt in `fit`, and the empty cells have to be searched too.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.cellwise import evaluate
from sktucker._backends.sampling import sample_cells
from sktucker._input.entries import group_cells, make_entries
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._solvers.noise import (
    SAMPLE_SIZE,
    WILD,
    Evidence,
    in_units,
    learn_noise,
    span_leverages,
)
from sktucker._tables import Labels
from sktucker._tables.inspectable import Comparison, WithGaps, WithZeros
from sktucker.inspection._empty_cells import CellIndex, EmptyCells
from sktucker.inspection._wild_cells import without_wild_cells

SIGNS = {"both": (-1, 1), "above": (1,), "below": (-1,)}

_LEAST_LEVEL = 1e-9  # In the noise's units. Less in an empty cell is rounding.
# A value is huge at so many times the largest but this share. Both are judgements.
_HUGE, _TAIL = 3, 0.005
_OWN_COMPONENT = 0.8  # A leverage.
_MOST_WILD_EMPTY = 1_000_000  # This bounds the memory.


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
        self._data, self._labels, self._team = data, labels, team
        entries = data.entries
        # A model from before format 3 has only X to learn from.
        self._noise = data.noise() or learn_noise(
            Evidence([sample_cells(entries, SAMPLE_SIZE)]), data.model, team, is_fitted_to_it=False
        )
        if self._noise.is_guess:
            warnings.warn(
                "The ranks are so high for this data that the model fits nearly every cell, and "
                "cannot learn the noise. The surprises are not in standard deviations. Lower the "
                "ranks, or fit more samples.",
                stacklevel=4,
            )
        self._coords, self._values = entries.coords, entries.values.astype(np.float64)
        self._not_empty = CellIndex(entries.coords, data.missing)
        n_missing = 0 if data.missing is None else data.missing.shape[1]
        self._has_empty = math.prod(entries.shape) > len(entries.values) + n_missing
        self._model = in_units(data.model, self._noise.unit)
        self._expected = self._expect(self._coords)
        self._disregard_wild_cells()

    def _disregard_wild_cells(self) -> None:
        coords, levels = self._empty_cells(_MOST_WILD_EMPTY, WILD, "both")[:2]
        cells = (
            np.hstack([self._coords, coords]),
            np.r_[self._values / self._noise.unit, np.zeros(len(levels))],
            np.r_[self._expected, levels],
        )
        model = without_wild_cells(self._model, cells, self._noise, self._place, self._team)
        if model is not self._model:
            self._model = model
            self._expected = self._expect(self._coords)

    def _place(self, coords: Array, values: Array) -> Tucker:
        data, unit = self._data, self._noise.unit
        entries = make_entries(coords, (values * unit).astype(data.entries.dtype), data.shape)
        return in_units(data.place(entries), unit)

    def _expect(self, coords: Array) -> Array:
        return evaluate(self._model, coords, self._team)[0] if coords.size else np.empty(0)

    def _surprise(self, observed: Array, expected: Array) -> Array:
        return self._noise.surprise(observed / self._noise.unit, expected)

    def _cells(self, coords: Array, observed: Array, expected: Array) -> Cells:
        surprise = self._surprise(observed, expected)
        return Cells(self._labels.ids_at(coords), observed, expected * self._noise.unit, surprise)

    def _empty_cells(self, n: int, least: float, direction: str) -> tuple[Array, Array, bool]:
        """Find the n most surprising empty cells beyond `least`, and tell if all were checked."""
        signs = [-sign for sign in SIGNS[direction] if sign < 0 or self._noise.is_signed]
        if not (signs and self._has_empty):
            return self._coords[:, :0], np.empty(0), True
        level = max(self._noise.level_for(least), _LEAST_LEVEL)
        empty = EmptyCells(self._model, self._not_empty, n, level, signs)
        return empty.coords, empty.values, not empty.is_cut_short

    def _warn_of_learnt_cells(self) -> None:
        """Warn of huge values that seem ordinary because they have a component of their own."""
        if not len(sizes := np.abs(self._values)):
            return
        huge = np.flatnonzero(sizes > _HUGE * np.quantile(sizes, 1 - _TAIL, method="lower"))
        huge = huge[np.abs(self._surprise(self._values[huge], self._expected[huge])) < WILD]
        if len(huge):
            huge = huge[span_leverages(self._model, self._coords[:, huge]) > _OWN_COMPONENT]
        if len(huge):
            worst = huge[[sizes[huge].argmax()]]
            cell = ", ".join(str(ids[0]) for ids in self._labels.ids_at(self._coords[:, worst]))
            warnings.warn(
                f"The value {self._values[worst[0]]:.6g} at ({cell}) is so large that the model "
                "has a component for that cell alone, and so expects it. If it is a slip, remove "
                "it and fit again.",
                stacklevel=4,
            )

    def top(self, n: int, direction: str) -> Cells:
        """Return the n most surprising cells."""
        self._warn_of_learnt_cells()
        surprise = self._surprise(self._values, self._expected)
        best = _most_surprising(surprise, n, direction)
        least = abs(surprise[best[-1]]) if len(best) == n else 0.0
        coords, levels, is_complete = self._empty_cells(n, least, direction)
        if not is_complete:
            warnings.warn(
                "The model expects about as much in so many empty cells that not all could be "
                "checked. Those listed are the most surprising among the likeliest places.",
                stacklevel=3,
            )
        coords = np.hstack([self._coords[:, best], coords])
        observed = np.r_[self._values[best], np.zeros(len(levels))]
        expected = np.r_[self._expected[best], levels]
        best = _most_surprising(self._surprise(observed, expected), n, direction)
        return self._cells(coords[:, best], observed[best], expected[best])

    def at(self, cells: Any) -> Cells:
        """Return the cells of a table."""
        coords = self._labels.coords_of(cells)
        places = CellIndex(self._coords).find(coords)
        found = self._cells(coords, np.append(self._values, 0)[places], self._expect(coords))
        is_missing = (places < 0) & (self._not_empty.find(coords) >= 0)
        found.observed[is_missing] = found.surprise[is_missing] = np.nan
        return found
