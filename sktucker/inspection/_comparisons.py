"""Data beside a model of it. Absent cells are zeros in one kind, and unknown in the other."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.model_values import evaluate
from sktucker._backends.protocol import Entries
from sktucker._input.entries import group_cells
from sktucker._linalg.multilinear import Tucker
from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import Labels, as_frame, get_column
from sktucker.inspection._cell_index import CellIndex
from sktucker.inspection._components import largest
from sktucker.inspection._empty_cells import EmptyCells
from sktucker.inspection._noise import NoiseScale

SIGNS = {"both": (-1, 1), "above": (1,), "below": (-1,)}


class Cells(NamedTuple):
    ids: list[Array]  # For each mode.
    observed: Array
    expected: Array
    surprise: Array


def _most_surprising(surprise: Array, n: int, direction: str) -> Array:
    return largest(np.abs(surprise) if direction == "both" else surprise * SIGNS[direction][0], n)


def ids_at(labels: Labels, coords: Array) -> list[Array]:
    return [axis.take(indices) for axis, indices in zip(labels.axes, coords, strict=True)]


def coords_of(labels: Labels, cells: Any) -> Array:
    frame = as_frame(cells)
    return np.array([axis.positions(get_column(frame, axis.name)) for axis in labels.axes])


class WithZeros:
    def __init__(self, entries: Entries, model: Tucker, labels: Labels, team: Team) -> None:
        self.labels, self._team, self._coords = labels, team, entries.coords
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
        self._noise = NoiseScale(self._values, self._expected, event, empty_levels)

    def _empty_levels(self, n: int, least: float) -> Array:
        return np.abs(EmptyCells(self._model, self._filled, n, least, SIGNS["both"]).values)

    def _expect(self, coords: Array) -> Array:
        return evaluate(self._model, coords, self._team)[0] if coords.size else np.empty(0)

    def _cells(self, coords: Array, observed: Array, expected: Array) -> Cells:
        surprise = self._noise.surprise(observed, expected)
        return Cells(
            ids_at(self.labels, coords), observed * self._scale, expected * self._scale, surprise
        )

    def top(self, n: int, direction: str) -> Cells:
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
        coords = coords_of(self.labels, cells)
        observed = np.append(self._values, 0)[self._filled.find(coords)]
        return self._cells(coords, observed, self._expect(coords))


def _in_deviations(misses: Array, deviations: Array) -> Array:
    scaled: Array = misses / np.where(deviations > 0, deviations, np.inf)
    return scaled


class WithGaps(NamedTuple):
    labels: Labels
    coords: Array  # Of the observations. A cell may have several.
    values: Array
    # The mean and standard deviation at each observation.
    predict: Callable[[], tuple[Array, Array]]
    # For a table of cells: their ids, their coordinates or -1, means and standard deviations.
    look_up: Callable[[Any], tuple[list[Array], Array, Array, Array]]

    def top(self, n: int, direction: str) -> Cells:
        expected, deviations = self.predict()
        surprise = _in_deviations(self.values - expected, deviations)
        best = _most_surprising(surprise, n, direction)
        ids = ids_at(self.labels, self.coords[:, best])
        return Cells(ids, self.values[best], expected[best], surprise[best])

    def at(self, cells: Any) -> Cells:
        ids, coords, expected, deviations = self.look_up(cells)
        order, starts = group_cells(self.coords, self.labels.shape)
        means = np.add.reduceat(self.values[order], starts) / np.diff(starts, append=len(order))
        observed = np.append(means, np.nan)[CellIndex(self.coords[:, order[starts]]).find(coords)]
        surprise = _in_deviations(observed - expected, deviations)
        return Cells(ids, observed, expected, surprise)
