"""The sorted form of the non-zeros for one unfolding: a compressed fibre tree."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sktucker._backends.cell_order import stable_order
from sktucker._kernels import buffers, sorting
from sktucker._kernels.buffers import frozen
from sktucker._kernels.carrying import SINGLE_TERMS
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape

_MAX_TASKS = 256
_TYPICAL_RANK = 10.0
_SKETCH_BITS = 18


class Tree(NamedTuple):
    """Non-zeros grouped by row, then by each contracted mode in turn.

    Level 0 is the non-zeros, level 1 the fibres, and level `len(indices)` the rows.
    With fewer than two `modes`, the missing upper levels have index 0 throughout.
    """

    row_modes: tuple[int, ...]
    modes: tuple[int, ...]  # The contracted modes, outermost first.
    rows: Array  # (row modes, rows): the coordinates of each non-empty row.
    values: Array
    indices: tuple[Array, ...]  # Per level, each node's index in its mode, then padding.
    sizes: tuple[Array, ...]  # Per level from 2 up, each node's number of children.
    cuts: Array  # (tasks + 1, levels): each task's first nodes, then the totals.


def _count_tuples(columns: Array, modes: frozenset[int]) -> float:
    """Estimate the distinct index tuples in `modes`, from how many hashes they hit."""
    bits = columns.shape[1].bit_length()
    size = 1 << min(bits, _SKETCH_BITS)
    seen = np.zeros(size + 1, np.bool_)
    sorting.mark_tuples(frozen(columns), np.array(sorted(modes), np.int64), 64 - bits, seen)
    unseen = max(size - np.count_nonzero(seen[:-1]), 1)
    return -math.log(unseen / size) * 2.0**bits


def _fewest_nodes_first(
    count: Callable[[frozenset[int]], float],
    nnz: int,
    row_modes: Sequence[int],
    contracted: Sequence[int],
) -> list[int]:
    """Upper levels cost the most, so each takes the mode that gives the fewest nodes."""
    chosen: list[int] = []
    rest = list(contracted)
    while len(rest) > 1:
        nodes = [count(frozenset([*row_modes, *chosen, mode])) for mode in rest]
        if min(nodes) > 0.9 * nnz:
            break
        # The natural order saves a sorting pass, which costs more once out of cache.
        nodes[0] -= (0.05 if nnz < 10**6 else 0.25) * nnz / _TYPICAL_RANK ** (len(rest) - 2)
        chosen.append(rest.pop(int(np.argmin(nodes))))
    return chosen + rest


def _sorting_order(columns: Array, shape: Shape, modes: Sequence[int]) -> Array | None:
    """The permutation from lexicographic order to that of `modes`; None if the same."""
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
        sorting.gather(frozen(source), order, out)
    out[size:] = 0
    return out


def _level_costs(top: int) -> Array:
    """Rough cycles for one node of each level, to cut the rows into even tasks."""
    costs = 2.0 * _TYPICAL_RANK ** np.arange(top + 1)
    costs[0] = 5.0
    costs[top] *= 1.7
    return costs


def _build_tree(
    columns: Array,
    values: Array,
    shape: Shape,
    row_modes: Sequence[int],
    modes: Sequence[int],
) -> Tree:
    """Sort at least one non-zero, given in lexicographic order, into a tree.

    Rows that share their index in the first row mode stay in one task.
    """
    nnz, top = len(values), max(len(modes), 2)
    order = _sorting_order(columns, shape, [*row_modes, *modes])
    heights = np.zeros(nnz, np.uint8)
    if values.dtype == np.float32:  # A fibre is one running sum, so long ones are split.
        heights[::SINGLE_TERMS] = 1
    heights[0] = top + 1

    def sorted_column(mode: int, height: int) -> Array:
        column = columns[mode] if order is None else _take(columns[mode], order)
        sorting.mark_changes(frozen(column), height, heights)
        return column

    def nodes(column: Array | None, level: int, spare: int = 0) -> Array:
        count = int(np.count_nonzero(heights >= level))
        out = buffers.zeros(count + spare, np.int32)
        if column is not None:
            sorting.select(frozen(column), heights, level, out[:count])
        return out

    row_columns = [sorted_column(mode, top + (mode == row_modes[0])) for mode in row_modes]
    rows = np.array([nodes(column, top) for column in row_columns])
    del row_columns
    index = []
    for level in range(top - 1, 0, -1):
        column = sorted_column(modes[-1 - level], level) if level < len(modes) else None
        index.append(nodes(column, level, LOOKAHEAD))
    column = columns[modes[-1]] if modes else np.zeros(nnz, np.int32)
    index.append(_take(column, order, LOOKAHEAD))
    index.reverse()

    counts = [*(len(level) - LOOKAHEAD for level in index), rows.shape[1]]
    sizes = [buffers.zeros(count, np.int32) for count in counts[2:]]
    costs = _level_costs(top)
    cuts = np.zeros((_MAX_TASKS + 1, top + 1), np.int64)
    addresses = np.array([0, 0, *map(buffers.address, sizes)], np.int64)
    budget = float(costs @ counts) / _MAX_TASKS
    n_cuts = sorting.link_nodes(heights, index[0], addresses, costs, budget, cuts)
    values = values if order is None else _take(values, order)
    return Tree(
        tuple(row_modes), tuple(modes), rows, values, tuple(index), tuple(sizes), cuts[:n_cuts]
    )


def build_trees(
    columns: Array,
    values: Array,
    shape: Shape,
    wanted: Sequence[tuple[int, ...]],
    team: Team,
    reused: bool,
) -> list[Tree]:
    """One tree for each tuple of row modes. The best order pays only if it is `reused`."""
    count = cache(lambda modes: _count_tuples(columns, modes))

    def build(row_modes: tuple[int, ...]) -> Tree:
        modes = [mode for mode in range(len(shape)) if mode not in row_modes]
        if reused:
            modes = _fewest_nodes_first(count, len(values), row_modes, modes)
        return _build_tree(columns, values, shape, row_modes, modes)

    return team.map(build, wanted[::-1])  # Mode 0 is sorted already: the short job goes last.
