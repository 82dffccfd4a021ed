"""Sort the non-zeros into a compressed fibre tree, for one unfolding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktucker._backends.sparse.layouts import TYPICAL_RANK, Order
from sktucker._kernels import buffers, sorting
from sktucker._kernels.blocked import SINGLE_TERMS
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._kernels.sorting import index_type, stable_order
from sktucker._runtime.typing import Array, Shape

_MAX_TASKS = 256
# A row is heavy with this share of the non-zeros, and this many. A piece has a quarter of that.
_HEAVY_SHARE, _HEAVY_COUNT = 1 / 8, 20_000


class Tree(NamedTuple):
    """A tree groups the non-zeros by row, then by each contracted mode in turn.

    Level 0 is the non-zeros, level 1 the fibres, and level `len(indices)` the rows.
    With fewer than two `modes`, the missing upper levels have index 0 throughout.

    One thread handles a whole row, so a *heavy* row holds only a zero. Its non-zeros are
    split over several rows of a second tree, all with its coordinates.
    """

    row_modes: tuple[int, ...]
    modes: tuple[int, ...]  # The contracted modes, outermost first.
    rows: Array  # (row modes, rows): the coordinates of each non-empty row.
    values: Array
    indices: tuple[Array, ...]  # Per level, each node's index in its mode, then padding.
    sizes: tuple[Array, ...]  # Per level from 2 up, each node's number of children.
    cuts: Array  # (tasks + 1, levels): each task's first nodes, then the totals.
    heavy: Array | None = None  # The positions of the heavy rows.
    pieces: "Tree | None" = None

    @property
    def order(self) -> Order:
        return Order(self.row_modes, self.modes)

    def n_nodes(self) -> Array:
        """Count the nodes of each level, those of the pieces included."""
        counts: Array = self.cuts[-1] + (self.pieces.cuts[-1] if self.pieces else 0)
        return counts


def _sorting_order(columns: Array, shape: Shape, modes: Sequence[int]) -> Array | None:
    """Return the permutation from lexicographic order to that of `modes`, or None if the same."""
    n_passes = len(modes)
    if list(modes) == sorted(modes):
        return None
    # Stable passes leave a rising tail of modes in order by themselves.
    while list(modes[n_passes - 1 :]) == sorted(modes[n_passes - 1 :]):
        n_passes -= 1
    return stable_order(columns, shape, modes[:n_passes])


def _take(source: Array, order: Array | None, spare: int = 0) -> Array:
    size = len(source if order is None else order)
    out = buffers.allocate(size + spare, source.dtype)
    if order is None:
        out[:size] = source
    else:
        sorting.gather(source, order, out)
    out[size:] = 0
    return out


def _sorted_values(values: Array, order: Array) -> Array:
    """Permute the values. This may overwrite `order`, to spare a copy at the peak of memory."""
    if order.itemsize != values.itemsize:
        return _take(values, order)
    sorting.gather(values, order, out := order.view(values.dtype))
    return out


def _level_costs(top: int) -> Array:
    """Estimate the cycles for one node of each level, to cut the rows into even tasks."""
    costs = 2.0 * TYPICAL_RANK ** np.arange(top + 1)
    costs[0] = 5.0
    costs[top] *= 1.7
    return costs


def _row_heights(columns: Array, order: Array | None, layout: Order) -> tuple[Array, list[Array]]:
    """Mark each non-zero that starts a row with the top level. Return the sorted row modes too."""
    top = max(len(layout.modes), 2)
    heights = np.zeros(columns.shape[1] if order is None else len(order), np.uint8)
    heights[0] = top
    return heights, [_marked(columns[mode], order, top, heights) for mode in layout.row_modes]


def _marked(column: Array, order: Array | None, height: int, heights: Array) -> Array:
    column = column if order is None else _take(column, order)
    sorting.mark_changes(column, height, heights)
    return column


def _nodes(column: Array | None, heights: Array, level: int, spare: int = 0) -> Array:
    count = int(np.count_nonzero(heights >= level))
    out = buffers.zeros(count + spare, np.int32)
    if column is not None:
        sorting.select(column, heights, level, out[:count])
    return out


def _grow(
    columns: Array,
    values: Array,
    order: Array | None,
    layout: Order,
    heights: Array,
    row_columns: list[Array],
) -> Tree:
    """Build the tree of the non-zeros in `order`, using up that and what `_row_heights` gave."""
    modes, top = layout.modes, int(heights[0])
    rows = np.array([_nodes(column, heights, top) for column in row_columns])
    row_columns.clear()
    if values.dtype == np.float32:  # A fibre is one running sum, so long ones are split.
        np.maximum(heights[::SINGLE_TERMS], 1, out=heights[::SINGLE_TERMS])
    index = []
    for level in range(top - 1, 0, -1):
        exists = level < len(modes)
        column = _marked(columns[modes[-1 - level]], order, level, heights) if exists else None
        index.append(_nodes(column, heights, level, LOOKAHEAD))
    column = columns[modes[-1]] if modes else np.zeros(len(values), np.int32)
    index.append(_take(column, order, LOOKAHEAD))
    index.reverse()

    counts = [*(len(level) - LOOKAHEAD for level in index), rows.shape[1]]
    sizes = [buffers.zeros(count, np.int32) for count in counts[2:]]
    costs = _level_costs(top)
    cuts = np.zeros((_MAX_TASKS + 1, top + 1), np.int64)
    addresses = np.array([0, 0, *map(buffers.address, sizes)], np.int64)
    budget = float(costs @ counts) / _MAX_TASKS
    n_cuts = sorting.link_nodes(heights, index[0], addresses, costs, budget, cuts)
    values = values if order is None else _sorted_values(values, order)
    return Tree(*layout, rows, values, tuple(index), tuple(sizes), cuts[:n_cuts])


def build_tree(columns: Array, values: Array, shape: Shape, layout: Order) -> Tree:
    """Sort at least one non-zero, given in lexicographic order, into a tree."""
    order = _sorting_order(columns, shape, [*layout.row_modes, *layout.modes])
    heights, row_columns = _row_heights(columns, order, layout)
    starts = np.flatnonzero(heights != 0)
    counts = np.diff(starts, append=len(values))
    limit = int(max(_HEAVY_SHARE * len(values), _HEAVY_COUNT))
    heavy = np.flatnonzero(counts > limit)
    if not len(heavy):
        del starts, counts
        return _grow(columns, values, order, layout, heights, row_columns)

    row_columns.clear()
    if order is None:
        order = np.arange(len(values), dtype=index_type(len(values)))
    is_heavy = np.repeat(counts > limit, counts)
    heights, row_columns = _row_heights(columns, in_pieces := order[is_heavy], layout)
    heights[:: max(limit // 4, 1)] = heights[0]
    pieces = _grow(columns, values, in_pieces, layout, heights, row_columns)
    is_heavy[starts] = False
    order = order[~is_heavy]
    tree = _grow(columns, values, order, layout, *_row_heights(columns, order, layout))
    counts[heavy] = 1
    tree.values[np.cumsum(counts)[heavy] - 1] = 0
    return tree._replace(heavy=heavy, pieces=pieces)
