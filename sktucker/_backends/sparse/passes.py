"""Set the blocked kernel up for one job on one tree, and divide that work into tasks.

A job may need a sum over the rows of Y, such as A.T @ Y. Small sums are cheapest if each task makes
its own, while its rows are in cache. For a large sum, that would allow only a few tasks. The tasks
then take turns with another kind, in *rounds*: they store some rows of Y, and the others multiply
those rows, each for its own block of the sum's columns.

Either way, the data alone decides which terms are added in which order, and the threads do not.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import blocked, buffers, matmul
from sktucker._kernels.blocked import SINGLE_TERMS
from sktucker._kernels.buffers import address, as_padded, padded_width
from sktucker._kernels.nodes import CUT_ROWS
from sktucker._kernels.registers import TILE_WIDTH
from sktucker._linalg import blockwise
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors, Shape

# These sizes were chosen on the benchmark's sparse tensors.
# Multiply-adds in a task that has a sum, and in the smallest pass that gains from threads.
_TASK_WORK = 1_000_000
_THREADED_WORK = 2_500_000
_MAX_TASKS = 256
_SUMS_BYTES, _ENOUGH_SUMS = 8 << 20, 16  # For all the tasks' sums, unless that leaves too few.
_OWN_SUM_BYTES = 2 << 20  # Rounds take up to a quarter longer, but need no memory for sums.
_BATCH_BYTES, _LARGE_BATCH_BYTES = 256 << 10, 2 << 20
_FIBRE_BATCH, _NODE_BATCH, _ROW_BATCH = 128, 32, 24
_STORED_BYTES = 4 << 20  # Of a round's rows for each thread, and as much again of batches.
_GROUP_BATCHES = 8
_NO_TOTAL = np.zeros(0)


class Scratch:
    """A tensor's passes take turns, so they share this memory."""

    def __init__(self) -> None:
        self._arrays: dict[object, Array] = {}
        self._members: dict[int, Scratch] = {}
        # By their owners, records that point into the arrays. They go when one is replaced.
        self.tables: dict[object, Any] = {}

    def get(self, purpose: object, size: int, dtype: DTypeLike) -> Array:
        """Return `size` elements, which hold whatever the last pass left."""
        if purpose not in self._arrays or len(self._arrays[purpose]) < size:
            self.tables.clear()
            self._arrays.pop(purpose, None)  # First, so that the two never exist together.
            self._arrays[purpose] = buffers.allocate(size, dtype)
        return self._arrays[purpose][:size]

    def of(self, member: int) -> "Scratch":
        """Return the memory that one thread has to itself."""
        if member not in self._members:
            self._members[member] = Scratch()
        return self._members[member]


def private_copy(records: Array) -> Array:
    """Copy records that one thread keeps writing to, so that they share no cache line."""
    copy = buffers.allocate(records.nbytes // 8, np.int64).view(records.dtype)
    copy[...] = records
    return copy


class Job(NamedTuple):
    """A job says what a pass does with the rows of Y. Without any step, it writes them out."""

    rank: int = 0  # The columns of the product A.
    multiplies: bool = False  # Whether to compute A = Y @ G.T.
    projects: bool = False  # Whether to sum A.T @ Y.
    sums_gram: bool = False  # Whether to sum the upper triangle of Y.T @ Y.


class Pass:
    """A pass does one job on one tree, whose other modes have given ranks.

    Setting up would cost as much as a pass over a small tensor, so it is done only once.
    """

    core: Array  # Where the kernel reads G, as a view with the modes in rising order.

    def __init__(self, tree: Tree, ranks: Shape, job: Job, team: Team, scratch: Scratch) -> None:
        self._tree, self._team, self._scratch = tree, team, scratch
        self._dtype = dtype = tree.values.dtype
        self._width, self._tree_ranks = math.prod(ranks), ranks
        self._rising = (0, *(1 + np.argsort(tree.modes)).tolist())
        self._ranks = (*ranks[::-1], 1, 1)[: len(tree.indices)]  # From the leaves up.
        self._one = as_padded(np.ones((1, 1)), dtype)
        self._offsets: dict[tuple[int, ...], Array | None] = {}
        self._key = object()  # Of its tables. The pass itself would make a cycle of references.

        self._job, stride = np.zeros(1, blocked.JOB), padded_width(job.rank, dtype)
        self._job["rank"], self._job["product_stride"] = job.rank, stride
        if job.multiplies:
            core = scratch.get("core", self._width * stride, dtype).reshape(*ranks, stride)
            core[..., job.rank :] = 0
            self._job["core"] = address(core)
            self.core = core[..., : job.rank].transpose(np.argsort([*tree.modes, *tree.row_modes]))

        sum_height = self._width if job.sums_gram else job.rank * job.projects
        has_own_sums = 0 < sum_height * self._width * dtype.itemsize <= _OWN_SUM_BYTES
        self._levels = self._new_levels(job, has_own_sums)
        n_products = job.rank * job.multiplies + has_own_sums * sum_height / (1 + job.sums_gram)
        costs = np.append(np.cumprod(self._ranks, dtype=float) + 20, self._width * (n_products + 1))
        work = float(tree.cuts[-1] @ costs)
        # Rows can be so wide that not every thread has room for a batch of them.
        own_bytes = int((self._levels["capacity"] + 3) @ self._levels["stride"]) * dtype.itemsize
        room = team.size * _STORED_BYTES + job.rank * self._width * dtype.itemsize
        self._at_once = max(room // own_bytes, 2) if work > _THREADED_WORK else 1
        self._rounds, self._n_carried, self._sums_gram = None, 0, job.sums_gram
        if sum_height and not has_own_sums:
            batch = int(self._levels["capacity"][-1])
            self._rounds = _Rounds(tree, (sum_height, self._width), costs, batch, team, scratch)
            return
        self._tasks = self._split(costs, work, sum_height * self._width)
        shape = len(self._tasks) - 1, sum_height, padded_width(self._width, dtype)
        sums = scratch.get("sums", math.prod(shape), dtype).reshape(shape)
        self._sums = sums[:, :, : self._width]
        if sum_height:
            self._job["gram" if job.sums_gram else "projection"] = address(sums)
        if dtype == np.float32 and tree.rows.shape[1] >= SINGLE_TERMS:
            self._n_carried = sums[0].size

    def run(self, factors: Factors, **arrays: Array | None) -> None:
        """Make the pass. `arrays` are the fields of `blocked.JOB` that change from call to call."""
        team, values = self._team, self._tree.values
        given = compressed(factors)
        padded = [blockwise.as_padded(team, given[m], self._dtype) for m in self._tree.modes[::-1]]
        addresses = [start for _, start in padded]
        if self._rounds is not None:
            arrays |= {"dense": self._rounds.stored, "row_offsets": self._rounds.row_offsets}
        elif self._sums_gram:
            self._sums[...] = 0  # The kernel leaves the lower triangle alone.
        for field, array in arrays.items():
            self._job[field] = 0 if array is None else address(array)

        def build_rows(tasks: Array) -> None:
            def work(member: int, counter: Array) -> None:
                levels = self._table(member)
                levels["factor"][: len(addresses)] = addresses
                total = buffers.zeros(self._n_carried, float) if self._n_carried else _NO_TOTAL
                blocked.process_rows(counter, tasks, values, levels, self._job, total)

            team.share(work, len(tasks) - 1, self._at_once)

        if self._rounds is None:
            build_rows(self._tasks)
        else:
            self._rounds.run(build_rows, None if self._sums_gram else arrays["product"])

    def total(self) -> Array:
        """Return the last run's sum over the rows, in float64 and in the kernel's order."""
        if self._rounds is not None:
            return self._rounds.total
        sums, total = self._sums, np.empty(self._sums.shape[1:])
        if sums.size < 2 * blockwise.THREADED_ELEMENTS:
            return np.add.reduce(sums, dtype=np.float64, out=total)

        def add_up(rows: slice) -> None:
            np.add.reduce(sums[:, rows], dtype=np.float64, out=total[rows])

        self._team.map(
            add_up, blockwise.slices(len(total), sums.size / blockwise.THREADED_ELEMENTS)
        )
        return total

    def in_rising_order(self, matrix: Array) -> Array:
        """Copy `matrix`, with the kernel's columns reordered to run over the modes in order."""
        by_mode = self._by_mode(matrix)
        return blockwise.copy(self._team, np.empty(by_mode.shape), by_mode).reshape(matrix.shape)

    def _by_mode(self, matrix: Array) -> Array:
        return matrix.reshape(len(matrix), *self._tree_ranks).transpose(self._rising)

    def column_offsets(self, steps: tuple[int, ...]) -> Array | None:
        """Find where the kernel's columns go, given each mode's step. None means in a row."""
        if steps not in self._offsets:
            offsets = buffers.zeros(self._width, np.int64)
            view = self._by_mode(offsets[None])[0]
            for axis, step in enumerate(steps):
                view.swapaxes(axis, -1)[...] += step * np.arange(view.shape[axis])
            is_in_a_row = np.array_equal(offsets, np.arange(self._width))
            self._offsets[steps] = None if is_in_a_row else offsets
        return self._offsets[steps]

    def _split(self, costs: Array, work: float, sum_size: int) -> Array:
        """Return the first nodes of each task, then the totals."""
        # A task should fill a batch of rows, unless there are few.
        limits = [4 * work / _TASK_WORK, _MAX_TASKS, max(self._tree.rows.shape[1] / _ROW_BATCH, 64)]
        room = _SUMS_BYTES / max(sum_size * self._dtype.itemsize, 1)
        if sum_size:  # The sums take memory and time, so their number grows slowly.
            limits += [
                2 * work / _TASK_WORK,
                6 * (work / _TASK_WORK) ** 0.5,
                work / (160 * sum_size),
            ]
            limits += [max(room, _ENOUGH_SUMS)]
        n_tasks = power_of_two(*limits)
        # Shrinking tasks let the threads finish together, unless there is room for only a few.
        shrinks = n_tasks > 2 and room >= _ENOUGH_SUMS
        shares = 1 - np.linspace(1, 0, n_tasks + 1) ** (1 + shrinks)
        return self._tree.tasks(costs, shares)

    def _new_levels(self, job: Job, has_own_sums: bool) -> Array:
        """Make the level records, except for the memory that each thread has to itself.

        A task's sum, and the core, are read once a batch of rows. So they gain from larger ones.
        """
        tree, top, itemsize = self._tree, len(self._ranks), self._dtype.itemsize
        levels = np.zeros(top + 1, blocked.LEVEL)
        levels["index"][:top] = [address(index) for index in tree.indices]
        levels["sizes"][2:] = [address(sizes) for sizes in tree.sizes]
        levels["rank"][:top] = self._ranks
        levels["factor"] = address(self._one)
        levels["factor_stride"][:top] = [padded_width(k, self._dtype) for k in self._ranks]
        reread = (job.multiplies / 2 + has_own_sums) * job.rank * self._width * itemsize
        for height in range(1, top + 1):
            width = math.prod(self._ranks[:height])
            stride = padded_width(width, self._dtype)
            most, room = _FIBRE_BATCH if height == 1 else _NODE_BATCH, _BATCH_BYTES
            if height == top:
                most = _ROW_BATCH * (1 + has_own_sums)
                room = min(max(room, int(reread)), _LARGE_BATCH_BYTES)
            capacity = min(most, max(room // (stride * itemsize), CUT_ROWS), tree.cuts[-1, height])
            levels[["width", "stride", "capacity"]][height] = width, stride, capacity
        return levels

    def _table(self, member: int) -> Array:
        """Return one thread's level records, which it makes itself when it first needs them."""
        own = self._scratch.of(member)
        if self._key not in own.tables:
            levels, spill = private_copy(self._levels), padded_width(1, self._dtype)
            for height in range(1, len(levels)):
                level = levels[height]
                size = int((level["capacity"] + 1) * level["stride"]) + spill
                total = own.get(("total", height), int(level["width"]), np.float64)
                total[:] = 0
                level["batch"] = address(own.get(height, size, self._dtype))
                level["total"] = address(total)
            own.tables[self._key] = levels
        return own.tables[self._key]  # type: ignore[no-any-return]


class _Rounds:
    """Rounds make a large sum over the rows of Y, from some stored rows at a time.

    The rows are multiplied in *groups* of a fixed size. More threads only store more groups.
    """

    def __init__(
        self, tree: Tree, shape: Shape, costs: Array, batch: int, team: Team, scratch: Scratch
    ) -> None:
        (height, width), dtype, n_rows = shape, tree.values.dtype, tree.rows.shape[1]
        self._team, self._scratch, stride = team, scratch, padded_width(width, dtype)
        batch = max(batch // CUT_ROWS, 1) * CUT_ROWS
        row_bytes = stride * dtype.itemsize
        n_batches = (height + _STORED_BYTES // row_bytes) // batch
        self._group = batch * min(max(n_batches, 1), _GROUP_BATCHES)
        n_groups = (height + team.size * _STORED_BYTES // row_bytes) // self._group
        n_stored = min(max(n_groups, 1) * self._group, n_rows)
        self._shape, self._dtype = (n_stored, stride), dtype
        self.row_offsets = buffers.allocate(n_rows, np.int64)
        self.row_offsets[:] = np.arange(n_rows) % n_stored * stride
        self.total = scratch.get("total", height * width, np.float64).reshape(shape)

        tasks = _batches(tree, costs, batch)
        edges = np.searchsorted(tasks[:, -1], [*range(0, n_rows, n_stored), n_rows])
        self._tasks = [tasks[first : last + 1] for first, last in itertools.pairwise(edges)]
        tile = TILE_WIDTH * padded_width(1, dtype)
        self._block = tile * min(max(width // (4 * team.size * tile), 1), 4)

    @property
    def stored(self) -> Array:
        """Return room for a round's rows. Keeping it would outlast a larger replacement."""
        return self._scratch.get("rows", math.prod(self._shape), self._dtype).reshape(self._shape)

    def run(self, build_rows: Callable[[Array], None], product: Array | None) -> None:
        """Find `total` = product.T @ Y. Without a product, find the upper triangle of Y.T @ Y."""
        for tasks in self._tasks:
            build_rows(tasks)
            first, stop = tasks[[0, -1], -1].tolist()
            left = self.stored if product is None else product[first:]
            self._add(left, (stop - first, self._group, self._block), first > 0, product is None)

    def _add(self, left: Array, sizes: tuple[int, int, int], adds: bool, is_gram: bool) -> None:
        (height, width), stored, total = self.total.shape, self.stored, self.total
        size = (height + self._group) * self._block

        def work(member: int, counter: Array) -> None:
            room = self._scratch.of(member).get("block", size, stored.dtype)
            rows = address(left), left.strides[0] // left.itemsize
            matmul.add_products(counter, rows, stored, sizes, (adds, is_gram), total, room)

        self._team.share(work, -(-width // self._block))


def _batches(tree: Tree, costs: Array, batch: int) -> Array:
    """Make a task of each batch of rows, but cut up those that hold much of the work."""
    cuts, rows = tree.cuts, tree.cuts[:, -1]
    begins_batch = rows % batch == 0
    begins_batch[-1] = True
    spent = cuts @ costs
    is_large = np.append(np.diff(spent[begins_batch]) > spent[-1] / 32, False)
    return cuts[begins_batch | is_large[np.cumsum(begins_batch) - 1]]
