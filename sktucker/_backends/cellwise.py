"""Evaluate a model at some cells, and sum over a tensor's cells beside those values.

A *part* is some of a tensor's cells: a list of non-zeros, or a dense slab. A function of a
part serves sparse and dense data alike, and must treat zeros as if they were absent.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._kernels import buffers
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.matmul import multiply_by_owner
from sktucker._kernels.sorting import stable_order
from sktucker._linalg.multilinear import Tucker, compressed, replaced
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_SLAB_ELEMENTS = 1 << 18
_TASK_CELLS = 1 << 15
_BLOCK_ELEMENTS = 1 << 16
_EFFICIENT_ROWS = 48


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

    def fibre_squares(self, mode: int) -> Array:
        """Give each cell's squared norm before the model's product with the factor of `mode`."""
        assert self.model is not None
        return evaluate(self.model, self.coords, self.team, last=mode)[1]


class DensePart(NamedTuple):
    """A dense slab has the methods of `SparsePart`, whose results broadcast against `values`."""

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
        factors, leverages = self.model.factors, np.ones(1)
        if factors[0] is None:
            grid = np.indices(self.values.shape, sparse=True)
            for mode, factor in compressed(factors).items():
                leverages = leverages * _row_squares(factor)[grid[mode]]
        else:
            leverages = self.fibre_squares(0)
        return self.predictions(), leverages

    def fibre_squares(self, mode: int) -> Array:
        assert self.model is not None
        core, others = self.model.core, replaced(self.model.factors, mode, None)
        cores = np.array_split(core, -(-core.shape[mode] // self.values.shape[mode]), mode)
        squares = (np.square(Tucker(block, others).dense()) for block in cores)
        return sum((block.sum(axis=mode, keepdims=True) for block in squares), np.zeros(1))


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
) -> list[Any]:
    """Return each part's result."""
    corner = origin or [0] * len(data.shape)
    if isinstance(data, Entries):
        return [function(SparsePart(data.values, data.coords, corner, model, team))]
    mode = 1 + int(np.argmax(data.shape[1:]))
    step = math.ceil(data.shape[mode] * _SLAB_ELEMENTS / data.size)

    def on_slab(start: int) -> Any:
        window = [slice(None)] * len(corner)
        window[mode] = slice(start, start + step)
        first = [*corner[:mode], corner[mode] + start, *corner[mode + 1 :]]
        of_slab = None if model is None else model.within(window)
        return function(DensePart(data[tuple(window)], first, of_slab))

    return team.map(on_slab, range(0, data.shape[mode], step))


def total(
    function: Callable[[Part], Any],
    data: Entries | Array,
    model: Tucker | None,
    team: Team,
    origin: Sequence[int] | None = None,
) -> Any:
    """Sum `function` over the parts of `data`, whose first cell is at `origin`."""
    return sum(_map_parts(function, data, model, team, origin))


def revalued(
    function: Callable[[Part], Array],
    data: Entries | Array,
    model: Tucker | None,
    team: Team,
    origin: Sequence[int] | None = None,
) -> Array:
    """Return new values for `data`, in its own type and layout."""
    out = np.empty(len(data.values) if isinstance(data, Entries) else data.shape, data.dtype)

    def write(part: Part) -> None:
        starts = np.subtract(part.origin, origin or 0)[: out.ndim]
        out[tuple(map(slice, starts, starts + part.values.shape))] = function(part)

    _map_parts(write, data, model, team, origin)
    return out


class _Task:
    """A task holds sorted cells as a tree, whose nodes are runs that agree in the first modes.

    The roots agree in the uncompressed modes, each further level in one more mode, and
    the leaves are the cells themselves.
    """

    def __init__(self, whole: Array, indices: Array, factors: list[Array]) -> None:
        self.factors, n_cells = factors, indices.shape[1]
        starts = np.append(True, (whole[:, 1:] != whole[:, :-1]).any(axis=0))
        self.roots = whole[:, starts]
        self.indices, self.owners = [], []
        for level, column in enumerate(indices, 1):
            owners = np.cumsum(starts) - 1
            starts[1:] |= column[1:] != column[:-1] if level < len(indices) else True
            self.indices.append(column[starts])
            self.owners.append(owners[starts])
        self.values, self.squares = np.empty(n_cells), np.empty(n_cells)

    def descend(self, level: int, first: int, parents: Array) -> None:
        """Fill in the cells below `parents`, the partial products of the nodes from `first` on."""
        factor, owners = self.factors[level], self.owners[level]
        begin, end = np.searchsorted(owners, [first, first + len(parents)]).tolist()
        rank, is_leaf = factor.shape[1], level + 1 == len(self.factors)
        width = rank if is_leaf else parents[0].size // rank
        step = max(_BLOCK_ELEMENTS // max(width, rank), min(_EFFICIENT_ROWS, rank))
        squares = np.einsum("ij,ij->i", parents, parents) if is_leaf else None
        for start in range(begin, end, step):
            block = slice(start, min(start + step, end))
            rows, parent = factor.take(self.indices[level][block], axis=0), owners[block] - first
            if squares is not None:
                vectors = parents.take(parent, axis=0)[:, :rank]
                self.values[block] = np.einsum("ij,ij->i", rows, vectors)
                self.squares[block] = squares[parent]
                continue
            out = buffers.allocate(len(rows) * width, FLOAT64).reshape(-1, width)
            matrices = parents.reshape(-1, rank, width)
            multiply_by_owner(np.ascontiguousarray(rows, FLOAT64), parent, matrices, out)
            self.descend(level + 1, start, out)


def evaluate(
    model: Tucker, coords: Array, team: Team, last: int | None = None
) -> tuple[Array, Array]:
    """Return each cell's value, and its squared norm before the product with mode `last`.

    Cell by cell, each value would cost as much as the core is large. Sorted cells share the
    work: the core is multiplied by a factor's row once for all cells with that index, the
    result by the next factor's row once for all cells with both indices, and so on.

    `last` is a compressed mode, by default the longest. Both results are float64.
    """
    given = compressed(model.factors)
    whole = [mode for mode in range(len(coords)) if mode not in given]
    if not given:
        values = model.core[tuple(coords)].astype(FLOAT64)
        return values, values**2
    modes = sorted(given, key=lambda mode: (mode == last, len(given[mode])))
    factors = [np.ascontiguousarray(given[mode]) for mode in modes]
    core = model.core.transpose(*whole, *modes)
    if not whole:
        core = buffers.copy_with_padding(core, FLOAT64).reshape(1, -1)
    order = stable_order(coords, model.shape, [*whole, *modes[:-1]])
    values, squares = np.empty((2, len(order)))

    def run(start: int) -> None:
        chosen = order[start : start + _TASK_CELLS]
        cells = coords.take(chosen, axis=1)
        task = _Task(cells[whole], cells[modes], factors)
        step = max(1, _BLOCK_ELEMENTS // math.prod(core.shape[len(whole) :]))
        for first in range(0, task.roots.shape[1], step):
            cut = tuple(task.roots[:, first : first + step])
            roots = buffers.copy_with_padding(core[cut], FLOAT64) if whole else core
            task.descend(0, first, roots.reshape(len(roots), -1))
        values[chosen], squares[chosen] = task.values, task.squares

    team.map(run, range(0, len(order), _TASK_CELLS))
    return values, squares
