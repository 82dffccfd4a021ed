"""Cell-by-cell work beside a model, written once for sparse and dense data.

A *part* is some of a tensor's cells: a list of non-zeros, or a dense slab. Functions of
a part must treat zeros as if they were absent.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sktucker._backends.model_values import evaluate
from sktucker._backends.protocol import Entries
from sktucker._linalg.multilinear import Tucker, compressed, replaced
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_SLAB_ELEMENTS = 1 << 18


class SparsePart(NamedTuple):
    values: Array
    coords: Array
    origin: Sequence[int]
    model: Tucker | None
    team: Team

    def indices(self) -> Iterator[Array]:
        """Give, for each mode, the cells' indices in the whole tensor."""
        return (row + first for row, first in zip(self.coords, self.origin, strict=True))

    def predictions(self) -> Array:
        return (
            np.zeros(1) if self.model is None else evaluate(self.model, self.coords, self.team)[0]
        )

    def predictions_and_leverages(self) -> tuple[Array, Array]:
        """Predict the cells, and give the squared norms of their rows in a sample's basis."""
        assert self.model is not None
        if self.model.factors[0] is not None:
            return evaluate(self.model, self.coords, self.team, last=0)
        leverages = np.ones(len(self.values))
        for mode, factor in compressed(self.model.factors).items():
            leverages *= _row_squares(factor)[self.coords[mode]]
        return self.predictions(), leverages


class DensePart(NamedTuple):
    """A dense slab, with the methods of `SparsePart`. Results broadcast against `values`."""

    values: Array
    origin: Sequence[int]
    model: Tucker | None

    def indices(self) -> Iterator[Array]:
        grid: tuple[Array, ...] = np.indices(self.values.shape, sparse=True)
        return (axis + first for axis, first in zip(grid, self.origin, strict=True))

    def predictions(self) -> Array:
        return np.zeros(1) if self.model is None else self.model.dense()

    def predictions_and_leverages(self) -> tuple[Array, Array]:
        assert self.model is not None
        (core, factors), leverages = self.model, np.ones(1)
        if factors[0] is None:
            grid = np.indices(self.values.shape, sparse=True)
            for mode, factor in compressed(factors).items():
                leverages = leverages * _row_squares(factor)[grid[mode]]
        else:
            step, others = len(self.values), replaced(factors, 0, None)
            blocks = (Tucker(core[k : k + step], others).dense() for k in range(0, len(core), step))
            leverages = sum((np.square(block).sum(axis=0) for block in blocks), np.zeros(1))
        return self.predictions(), leverages


Part: TypeAlias = SparsePart | DensePart


def count_nonzeros(part: Part) -> int:
    return int(np.count_nonzero(part.values))


def has_more_nonzeros(values: Array, count: int) -> bool:
    """Tell whether more than `count` values are not zero, reading as few as possible."""
    flat = values.reshape(-1)
    starts = range(0, len(flat) if len(flat) > count else 0, _SLAB_ELEMENTS)
    counts = (np.count_nonzero(flat[at : at + _SLAB_ELEMENTS] != 0) for at in starts)
    return any(so_far > count for so_far in itertools.accumulate(counts))


def _row_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix, dtype=np.float64)


def _map_parts(
    function: Callable[[Part], Any],
    data: Entries | Array,
    model: Tucker | None,
    team: Team,
    origin: Sequence[int] | None,
) -> tuple[list[Any], int]:
    """Return each part's result, and the axis along which the parts follow each other."""
    corner = origin or [0] * len(data.shape)
    if isinstance(data, Entries):
        return [function(SparsePart(data.values, data.coords, corner, model, team))], 0
    mode = 1 + int(np.argmax(data.shape[1:]))
    step = math.ceil(data.shape[mode] * _SLAB_ELEMENTS / data.size)

    def on_slab(start: int) -> Any:
        window = [slice(None)] * len(corner)
        window[mode] = slice(start, start + step)
        first = [*corner[:mode], corner[mode] + start, *corner[mode + 1 :]]
        of_slab = None if model is None else model.within(window)
        return function(DensePart(data[tuple(window)], first, of_slab))

    return team.map(on_slab, range(0, data.shape[mode], step)), mode


def total(
    function: Callable[[Part], Any],
    data: Entries | Array,
    model: Tucker | None,
    team: Team,
    origin: Sequence[int] | None = None,
) -> Any:
    """Sum `function` over the parts of `data`, whose first cell is at `origin`."""
    return sum(_map_parts(function, data, model, team, origin)[0])


def revalued(
    function: Callable[[Part], Array],
    data: Entries | Array,
    model: Tucker | None,
    team: Team,
    origin: Sequence[int] | None = None,
) -> Array:
    """Return new values for `data`, in its own type and layout."""

    def new_values(part: Part) -> Array:
        return function(part).astype(data.dtype, copy=False)

    return np.concatenate(*_map_parts(new_values, data, model, team, origin))
