"""Sort the non-zeros into a compressed fibre tree, for one unfolding."""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from sktucker._backends.sparse.cells import Cells, Columns, empty_columns, task_edges
from sktucker._backends.sparse.layouts import TYPICAL_RANK, Order
from sktucker._kernels import buffers, nodes
from sktucker._kernels.blocked import SINGLE_TERMS
from sktucker._kernels.buffers import address
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._linalg import blockwise
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_EVEN_CUTS = 512
_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"
_CACHED_CELLS = 1 << 17
# A row is heavy with this share of the non-zeros, and this many. A piece has a quarter of that.
MOST_HEAVY_ROWS = 8
_HEAVY_SHARE, _HEAVY_COUNT = 1 / MOST_HEAVY_ROWS, 20_000


class Tree(NamedTuple):
    """A tree groups the non-zeros by row, then by each contracted mode in turn.

    Level 0 is the non-zeros, level 1 the fibres, and level `len(indices)` the rows.
    With fewer than two `modes`, the missing upper levels have index 0 throughout.

    Tasks begin at *cuts*, which lie a few rows apart at most. One thread handles a whole row, so
    a *heavy* row holds only a zero. Its non-zeros are split over several rows of a second tree,
    all with its coordinates.
    """

    row_modes: tuple[int, ...]
    modes: tuple[int, ...]  # The contracted modes, outermost first.
    rows: Array  # (row modes, rows): the coordinates of each non-empty row.
    values: Array
    indices: tuple[Array, ...]  # Per level, each node's index in its mode, then padding.
    sizes: tuple[Array, ...]  # Per level from 2 up, each node's number of children.
    cuts: Array  # (cuts + 1, levels): the first nodes of some rows, then the totals.
    heavy: Array | None = None  # The positions of the heavy rows.
    pieces: "Tree | None" = None

    @property
    def order(self) -> Order:
        return Order(self.row_modes, self.modes)

    def first_nonzero(self, fibre: int) -> int:
        """Return the position at which a fibre begins. The number of fibres gives the end."""
        cut = np.searchsorted(self.cuts[:, 1], fibre, "right") - 1
        start, first = self.cuts[cut, :2].tolist()
        if fibre == first:
            return int(start)
        ends = np.flatnonzero(self.indices[0][start : self.cuts[cut + 1, 0]] < 0)
        return int(start + ends[fibre - first - 1] + 1)

    def tasks(self, costs: Array, shares: Array) -> Array:
        """Return the cuts nearest to some shares, from 0 to 1, of the nodes' total cost."""
        spent = self.cuts @ np.asarray(costs, float)
        chosen = np.searchsorted(spent[:-1] + spent[1:], 2 * spent[-1] * shares)
        return self.cuts[np.unique(chosen)]


def build_tree(team: Team, cells: Cells, order: Order) -> Tree:
    """Sort the cells into a tree. The result does not depend on the team."""
    columns = cells.sorted_by(team, [*order.row_modes, *order.modes])
    count = len(columns.values)
    limit = int(max(_HEAVY_SHARE * count, _HEAVY_COUNT))
    heavy = _heavy_runs([columns.indices[mode][:count] for mode in order.row_modes], limit)
    if not heavy:
        return _grow(team, columns, order, cells)
    pieces = _grow(team, _joined(team, columns, heavy), order, cells, max(limit // 4, 1))
    # Each heavy row leaves its first non-zero behind.
    bounds = [0, *(edge for run in heavy for edge in (run.start + 1, run.stop)), count]
    runs = [*map(slice, bounds[::2], bounds[1::2])]
    columns = _joined(team, columns, runs)
    columns.values[np.cumsum([run.stop - run.start for run in runs[:-1]]) - 1] = 0
    tree = _grow(team, columns, order, cells)
    coordinates = np.unique(pieces.rows, axis=1).T
    is_heavy = sum((tree.rows == row[:, None]).all(axis=0) for row in coordinates)
    return tree._replace(heavy=np.flatnonzero(is_heavy), pieces=pieces)


def _heavy_runs(row_columns: list[Array], limit: int) -> list[slice]:
    """Find the rows with over `limit` non-zeros. Each holds one whose position is a multiple."""
    runs, count = set(), len(row_columns[0])
    for position in range(0, count if count > limit else 0, limit):
        start, stop = 0, count
        for column in row_columns:
            part, index = column[start:stop], column[position]
            start, stop = [start + int(part.searchsorted(index, side)) for side in _SIDES]
        if stop - start > limit:
            runs.add((start, stop))
    return [*itertools.starmap(slice, sorted(runs))]


def _joined(team: Team, columns: Columns, runs: list[slice]) -> Columns:
    """Copy some runs of the non-zeros, one after another."""
    edges = np.cumsum([0, *(run.stop - run.start for run in runs)]).tolist()
    out = empty_columns(len(columns.indices), edges[-1], columns.values.dtype)
    pairs = zip([*out.indices, out.values], [*columns.indices, columns.values], strict=True)
    for target, source in pairs:
        for run, (start, stop) in zip(runs, itertools.pairwise(edges), strict=True):
            blockwise.copy(team, target[start:stop], source[run])
    return out


def _grow(team: Team, columns: Columns, order: Order, cells: Cells, piece: int = 0) -> Tree:
    """Use sorted columns up to make their tree. A row begins at each multiple of `piece`."""
    count, top = len(columns.values), max(len(order.modes), 2)
    levels = dict.fromkeys(order.row_modes, top) | {m: n for n, m in enumerate(order.modes[::-1])}
    modes = np.zeros(len(levels), nodes.MODE)
    modes["source"] = [address(columns.indices[mode]) for mode in levels]
    modes["source_bytes"], modes["level"] = columns.indices[0].itemsize, [*levels.values()]
    modes["renumbered"] = [m in cells.renumbered and address(cells.renumbered[m]) for m in levels]

    limits = np.full(top + 1, count)
    limits[top] = piece or count
    if columns.values.dtype == np.float32:  # A fibre is one running sum, so long ones are split.
        limits[1] = SINGLE_TERMS
    edges = task_edges(count, max(64, count / _CACHED_CELLS))
    n_tasks, heights = len(edges) - 1, buffers.allocate(count + 1, np.uint8)
    heights[count], counts = top, np.zeros((n_tasks + 1, top + 1), np.int64)
    team.share(
        lambda _, c: nodes.count_nodes(c, edges, modes, limits, heights, counts[1:]), n_tasks
    )
    firsts = np.cumsum(counts, axis=0)
    totals = firsts[-1].tolist()

    rows = buffers.allocate(len(order.row_modes) * totals[top], np.int32).reshape(-1, totals[top])
    indices = [_index_array(columns, order, level, totals[level]) for level in range(top)]
    modes["out"] = [*map(address, [*rows, *indices[: len(order.modes)]])]
    if not order.modes:
        indices[0][:count] = np.where(heights[1:], nodes.LAST_OF_FIBRE, 0)
    sizes = [buffers.allocate(total, np.int32) for total in totals[2:]]
    additions = np.zeros_like(counts)
    links = firsts, np.array([0, 0, *map(address, sizes)]), additions
    costs = _level_costs(top)
    costs *= _EVEN_CUTS / (costs @ totals)
    room = counts[:, top] // nodes.CUT_ROWS + (counts @ costs).astype(np.int64) + 3
    starts = np.cumsum(room) - room[0]
    cuts = np.full((starts[-1] + 1, top + 1), -1)
    arguments = edges, modes, heights, links, (costs, starts, cuts)
    team.share(lambda _, counter: nodes.write_nodes(counter, *arguments), n_tasks)
    for level, of_level in enumerate(sizes, 2):
        np.add.at(of_level, firsts[1:-1, level] - 1, additions[1:-1, level].astype(np.int32))
    cuts[-1] = totals
    return Tree(*order, rows, columns.values, tuple(indices), tuple(sizes), cuts[cuts[:, 0] >= 0])


def _index_array(columns: Columns, order: Order, level: int, count: int) -> Array:
    """Return room for the indices of a level's nodes, which for the leaves may be their column."""
    if level >= len(order.modes):
        return buffers.zeros(count + LOOKAHEAD, np.int32)
    if not level and columns.indices[0].dtype == np.int32:
        return columns.indices[order.modes[-1]]
    index = buffers.allocate(count + LOOKAHEAD, np.int32)
    index[count:] = 0
    return index


def _level_costs(top: int) -> Array:
    """Estimate the cycles for one node of each level, to place cuts evenly."""
    costs = 2.0 * TYPICAL_RANK ** np.arange(top + 1)
    costs[0] = 5.0
    costs[top] *= 1.7
    return costs
