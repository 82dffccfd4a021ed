"""Compute TTMcTC for the leaf mode of a tree, by a pass from its rows down to its non-zeros.

Any row of the result may get a term from any row of the tree. If the result is small, each task
makes a sum of its own. Otherwise two kinds of task take turns, in *rounds*: some store the vectors
of a range of fibres, and the others add their non-zeros, each to its own rows of the result.
The same pass can instead find a model's values at the non-zeros, and weight them by those.

Either way, the data alone decides which terms are added in which order, and the threads do not.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from sktucker._backends.sparse.passes import Scratch, private_copy
from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import buffers, descending
from sktucker._kernels.buffers import FLOAT64, address, padded_width
from sktucker._kernels.target import CACHE_LINE
from sktucker._linalg import blockwise
from sktucker._linalg.floats import least_share
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

# These sizes were chosen on Last, Groceries and Beauty.
_TASK_WORK = 1_000_000  # Multiply-adds.
_ROUND_WORK = 60  # For each non-zero. With less, looking for a task's own would cost too much.
_MOST_SUMS, _ENOUGH_SUMS = 64, 16
_SUMS_BYTES = 8 << 20, 64 << 20  # For all of them: as much as the values, within these limits.
_STORED_BYTES = 2 << 20  # Of a round's vectors, for each thread.
_BATCH_BYTES, _BATCH_NODES = 2 << 20, 24


class Descent:
    """A descent computes Y @ G.T for the leaf mode of `tree`, which has `length` indices.

    `ranks` are those of all the modes in rising order, with None for the tree's row modes if they
    are uncompressed. The tree's pieces are descended too.
    """

    def __init__(self, tree: Tree, ranks: Ranks, length: int, team: Team, scratch: Scratch) -> None:
        self._tree, self._length, self._team, self._scratch = tree, length, team, scratch
        self._dtype, self._rank = tree.values.dtype, ranks[tree.modes[-1]] or 0
        self._is_whole = ranks[tree.row_modes[0]] is None
        # The mode of each level from 1 up. A matrix has none at level 1, and then a factor of 1.
        self._modes = [
            *(tree.modes[-2::-1] or [None]),
            None if self._is_whole else tree.row_modes[0],
        ]
        level_ranks = [1 if mode is None else ranks[mode] or 1 for mode in self._modes]
        self._levels = self._new_levels(level_ranks)
        self._key = object()  # Of its tables in the scratch.
        self._offsets: dict[Shape, tuple[Array, Array]] = {}
        self._pieces = tree.pieces and Descent(tree.pieces, ranks, length, team, scratch)

        costs = np.cumprod([self._rank, *level_ranks], dtype=float) + 20
        work, size = float(tree.cuts[-1] @ costs), length * self._rank
        wanted = power_of_two(work / _TASK_WORK, 256, max(tree.rows.shape[1] / _BATCH_NODES, 64))
        sum_bytes = 8 * length * padded_width(self._rank, FLOAT64)
        room = np.clip(tree.values.nbytes, *_SUMS_BYTES) / sum_bytes
        n_sums = power_of_two(wanted, _MOST_SUMS, room, work / (20 * size))
        is_cheap = work < _ROUND_WORK * len(tree.values)
        n_sums = max(n_sums, min(wanted, 2)) if is_cheap else n_sums
        self._has_own_sums = is_cheap or n_sums >= min(wanted, _ENOUGH_SUMS)
        self._costs, self._n_tasks, self._n_sums = costs, wanted, n_sums
        self._n_owners = min(team.size, wanted)

    def _tasks(self, count: int) -> Array:
        cuts = self._tree.tasks(self._costs, np.linspace(0, 1, 1 + count))
        return np.stack([cuts[:-1], cuts[1:], 0 * cuts[1:]], axis=1)

    @cached_property
    def _rounds(self) -> list[Array]:
        if self._has_own_sums:
            return [self._tasks(self._n_sums)]
        tasks = self._even_tasks
        edges = np.append(tasks[:, 0, 1], tasks[-1, 1, 1])
        fibre_bytes = int(self._levels["width"][1]) * self._dtype.itemsize
        return _rounds(self._tree, edges, max(_STORED_BYTES // fibre_bytes, 4), self._team.size)

    @cached_property
    def _even_tasks(self) -> Array:
        return self._tasks(self._n_tasks)

    def ttmctc(self, factors: Factors, core: Array) -> Array:
        team, stride = self._team, padded_width(self._rank, FLOAT64)
        total = blockwise.zeros(team, (self._length, stride), FLOAT64)
        padded, core = self._padded(factors, self._modes), self._readable(core)
        self._add_to(total, padded, core)
        if self._pieces:
            self._pieces._add_to(total, padded, core)
        return blockwise.as_padded(team, total[:, : self._rank], self._dtype)[0]

    def weight(self, factors: Factors, core: Array, weighting: int, out: Tree) -> Array:
        """Write the weighted values to those of a like tree. Return the two sums of `Weighted`."""
        padded = self._padded(factors, [self._tree.modes[-1], *self._modes])
        core, total = self._readable(core), np.zeros(2)
        for descent, tree in (self, out), (self._pieces, out.pieces):
            if descent and tree:
                tasks, job = descent._even_tasks, np.zeros(1, descending.JOB)
                sums = buffers.zeros(len(tasks) * CACHE_LINE // 8, FLOAT64)
                job["core"], job["sums"], job["weighted"] = map(address, (core, sums, tree.values))
                job["weighting"] = weighting
                descent._descend(tasks, padded, job)
                total += sums.reshape(len(tasks), -1)[:, :2].sum(axis=0)
        return total

    def _padded(self, factors: Factors, modes: list[int | None]) -> list[tuple[Array, int]]:
        given = compressed(factors)
        matrices = [np.ones((1, 1)) if mode is None else given[mode] for mode in modes]
        return [blockwise.as_padded(self._team, matrix, self._dtype) for matrix in matrices]

    def _descend(self, tasks: Array, factors: list[tuple[Array, int]], job: Array) -> None:
        """Run the kernel. `factors` are those of the top levels."""
        values, least = self._tree.values, least_share(self._dtype)

        def work(member: int, counter: Array) -> None:
            levels, room = self._table(member)
            levels["factor"][-len(factors) :] = [start for _, start in factors]
            descending.descend(counter, tasks, values, levels, job, room, least)

        self._team.share(work, len(tasks))

    def _readable(self, core: Array) -> Array:
        """Put the core's modes in the tree's order. An uncompressed one stays where it lies."""
        axes = *self._tree.row_modes, *self._tree.modes
        if self._is_whole:
            return core.astype(self._dtype, copy=False).transpose(axes)
        core, width = core.transpose(axes), padded_width(self._rank, self._dtype)
        out = self._scratch.get("core", core.size // self._rank * width, self._dtype)
        out = out.reshape(*core.shape[:-1], width)
        blockwise.copy(self._team, out[..., : self._rank], core)
        out[..., self._rank :] = 0
        return out

    def _add_to(self, total: Array, factors: list[tuple[Array, int]], core: Array) -> None:
        job = np.zeros(1, descending.JOB)
        job["core"], job["total"], job["length"] = address(core), address(total), len(total)
        if self._is_whole:
            job["row_offsets"], job["column_offsets"] = map(address, self._offsets_in(core))

        if self._has_own_sums:
            [tasks] = self._rounds
            sums = self._scratch.get("parts", (len(tasks) - 1) * total.size, FLOAT64)
            job["sums"] = address(sums)
            self._descend(tasks, factors, job)
            blockwise.add_up(self._team, [total, *sums.reshape(-1, *total.shape)])
            return
        counts, width = [t[-1, 1, 1] - t[0, 0, 1] for t in self._rounds], self._levels["width"][1]
        stored = self._scratch.get("rows", int(max(counts) * width), self._dtype).reshape(-1, width)
        job["stored"] = address(stored)
        for tasks, count in zip(self._rounds, counts, strict=True):
            self._descend(tasks, factors, job)
            self._add_stored(slice(tasks[0, 0, 0], tasks[-1, 1, 0]), stored[:count], total)

    def _add_stored(self, part: slice, vectors: Array, total: Array) -> None:
        leaves = self._tree.indices[0][part], self._tree.values[part]

        def work(_member: int, counter: Array) -> None:
            descending.add_stored(counter, self._n_owners, *leaves, vectors, total)

        self._team.share(work, self._n_owners)

    def _offsets_in(self, core: Array) -> tuple[Array, Array]:
        """Return the offsets in an uncompressed core of each row's vector, and of its entries."""
        if core.strides not in self._offsets:
            steps, n_whole = np.array(core.strides) // core.itemsize, len(self._tree.row_modes)
            entries = np.tensordot(steps[n_whole:], np.indices(core.shape[n_whole:]), 1)
            shape = *entries.shape[:-1], padded_width(self._rank, self._dtype)
            columns = buffers.zeros(math.prod(shape), np.int64)
            columns.reshape(shape)[..., : self._rank] = entries
            self._offsets[core.strides] = steps[:n_whole] @ self._tree.rows, columns
        return self._offsets[core.strides]

    def _new_levels(self, ranks: list[int]) -> Array:
        """Make the level records, except for the factors and each thread's own memory."""
        tree, dtype = self._tree, self._dtype
        widths = np.cumprod([padded_width(self._rank, dtype), *ranks[:-1]])
        levels = np.zeros(len(ranks) + 1, descending.LEVEL)
        levels["index"] = [*map(address, tree.indices), address(tree.rows)]
        levels["has_lookahead"][:-1] = True
        levels["sizes"][2:] = [*map(address, tree.sizes)]
        levels["rank"], levels["width"][1:] = [self._rank, *ranks], widths
        levels["factor_stride"][0] = padded_width(self._rank, FLOAT64)
        levels["factor_stride"][1:] = [padded_width(rank, dtype) for rank in ranks]
        levels["capacity"][1:] = np.clip(_BATCH_BYTES // (widths * dtype.itemsize), 4, _BATCH_NODES)
        levels["capacity"][-1] = 1 if self._is_whole else levels["capacity"][-1]
        return levels

    def _table(self, member: int) -> tuple[Array, Array]:
        """Return one thread's level records, and its room for factor rows."""
        own = self._scratch.of(member)
        if self._key not in own.tables:
            levels = private_copy(self._levels)
            sizes = (levels["capacity"] * levels["width"]).tolist()
            sizes[0] = _BATCH_NODES * int(levels["rank"].max())
            arrays = [own.get(level, size, self._dtype) for level, size in enumerate(sizes)]
            levels["batch"] = [*map(address, arrays)]
            own.tables[self._key] = levels, arrays[0]
        return own.tables[self._key]  # type: ignore[no-any-return]


def _rounds(tree: Tree, edges: Array, fibres_a_thread: int, n_threads: int) -> list[Array]:
    """Return each round's tasks for the kernel, given the fibres at which some must begin.

    A row may have more fibres than a round has room for, so tasks may begin inside it.
    """
    most = fibres_a_thread // 2
    edges = np.hstack([*(range(a, b, most) for a, b in itertools.pairwise(edges)), edges[-1]])
    tasks = np.zeros((len(edges) - 1, 3, len(tree.indices) + 1), np.int64)
    first, last = edges[:-1], edges[1:] - 1
    for level in range(1, len(tree.indices) + 1):
        tasks[:, 0, level], tasks[:, 1, level] = first, last + 1
        if level < len(tree.indices):
            sizes = tree.sizes[level - 1]
            ends = np.cumsum(sizes, dtype=np.int64)
            first, last = np.searchsorted(ends, [first, last], "right")
            tasks[:, 2, level] = tasks[:, 0, level] - ends[first] + sizes[first]
    bounds = [0]
    while bounds[-1] < len(tasks):
        limit = edges[bounds[-1]] + n_threads * fibres_a_thread
        bounds.append(int(np.searchsorted(edges, limit, "right")) - 1)
    rounds = [tasks[start:stop] for start, stop in itertools.pairwise(bounds)]
    leaves = [tree.first_nonzero(fibre) for fibre in edges[bounds]]
    for of_round, span in zip(rounds, itertools.pairwise(leaves), strict=True):
        of_round[:, :2, 0] = span  # Only whole rounds read non-zeros.
    return rounds
