"""Multiply by Y, in passes of the blocked kernel from a tree's non-zeros up to its rows.

The kernel's columns of Y run over `tree.modes` in C order. Arguments and results have the modes
in rising order, as in `protocol`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import blocked, buffers
from sktucker._kernels.blocked import BATCHED_TERMS, SINGLE_TERMS
from sktucker._kernels.buffers import address, as_padded, padded_width, padded_with_address
from sktucker._linalg.multilinear import core_shape, fold, unfold
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors, Shape

# These sizes were chosen on the benchmark's sparse tensors.
# Multiply-adds in an average task at least, and in the smallest pass that gains from threads.
_TASK_WORK = 1_000_000
_THREADED_WORK = 2_500_000
_PARTIAL_SUM_BYTES = 4 << 20
_BATCH_BYTES = 256 << 10
_FIBRE_BATCH, _NODE_BATCH, _ROW_BATCH = 128, 32, 48
_NO_TOTAL = np.zeros(0)


class Scratch:
    """A tensor's passes take turns, so they share this memory."""

    def __init__(self) -> None:
        self._arrays: dict[object, Array] = {}

    def get(self, purpose: object, size: int, dtype: DTypeLike) -> Array:
        """Return `size` elements, which hold whatever the last pass left."""
        if purpose not in self._arrays or len(self._arrays[purpose]) < size:
            self._arrays[purpose] = buffers.zeros(size, dtype)
        return self._arrays[purpose][:size]


class _Job(NamedTuple):
    """A job says what a pass does with the rows of Y. Without any step, it writes them out."""

    rank: int = 0  # The columns of the product A.
    multiplies: bool = False  # Whether to compute A = Y @ G.T.
    projects: bool = False  # Whether to sum A.T @ Y.
    sums_gram: bool = False  # Whether to sum Y.T @ Y.


class Ascent:
    """An ascent computes the products of one tree, whose rows are the non-empty rows of Y.

    The kernel takes the tree's heavy rows as zeros. They are few, so they are summed from
    their pieces and then multiplied here.
    """

    def __init__(self, tree: Tree, shape: Shape, team: Team, scratch: Scratch) -> None:
        self.tree, self.shape, self.team, self._scratch = tree, shape, team, scratch
        self._dtype, self._rows = tree.values.dtype, tree.rows[0]
        self._has_gaps = int(self._rows[-1]) >= len(self._rows)
        self._passes: dict[tuple[Shape, _Job], _Pass] = {}
        if tree.pieces is not None:
            self._pieces = Ascent(tree.pieces, shape, team, scratch)
            owners = (tree.pieces.rows[:, :, None] == tree.rows[:, None, tree.heavy]).all(axis=0)
            self._owners = as_padded(owners, self._dtype)

    def ttmctc(self, factors: Factors, core: Array, project: bool) -> tuple[Array, Array | None]:
        """Return A = Y @ G.T for the mode of the rows. With `project`, return A.T @ Y too."""
        (mode,), n_rows = self.tree.row_modes, len(self._rows)
        length, rank = self.shape[mode], core.shape[mode]
        product = buffers.empty_padded(n_rows if self._has_gaps else length, rank, self._dtype)
        product[n_rows:] = 0
        kernel = self._pass(factors, _Job(rank, multiplies=True, projects=project))
        kernel.core[...] = core
        kernel.run(factors, product=product)
        projection = kernel.total() if project else None
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors)
            product[self.tree.heavy] = heavy @ unfold(core, mode).T
            if projection is not None:
                projection += product[self.tree.heavy].T @ heavy
        if self._has_gaps:
            filled, product = product, np.zeros((length, rank), self._dtype)
            product[self._rows] = filled
        return product, projection

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        """Return the core, where either the row modes or no modes are uncompressed."""
        row_modes, shape = self.tree.row_modes, core_shape(self.shape, factors)
        factor = factors[row_modes[0]]
        if factor is not None:
            rows = factor[self._rows] if self._has_gaps else factor[: len(self._rows)]
            return fold(self._project(factors, as_padded(rows, self._dtype)), row_modes[0], shape)
        if out is None or out.dtype != self._dtype:  # Otherwise its empty slices are zero already.
            out = buffers.zeros(math.prod(shape), self._dtype).reshape(shape)
        self._write_rows(factors, out.transpose(*row_modes, *sorted(self.tree.modes)))
        return out

    def ttmc(self, factors: Factors) -> Array:
        """Return Y, for one row mode."""
        lengths, length = core_shape(self.shape, factors), self.shape[self.tree.row_modes[0]]
        ranks = [lengths[mode] for mode in sorted(self.tree.modes)]
        make = buffers.zeros if length > len(self._rows) else buffers.allocate
        out = make(length * math.prod(ranks), self._dtype).reshape(length, *ranks)
        self._write_rows(factors, out)
        return out.reshape(length, -1)

    def gram(self, factors: Factors) -> Array:
        """Return Y.T @ Y, in float64."""
        kernel = self._pass(factors, _Job(sums_gram=True))
        kernel.sums[...] = 0  # The kernel leaves the lower triangle alone.
        kernel.run(factors)
        upper = np.triu(kernel.sums.sum(axis=0, dtype=np.float64))
        total = kernel.in_rising_order(kernel.in_rising_order(upper + np.triu(upper, 1).T).T)
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors)
            total += heavy.T @ heavy
        return total

    def _pass(self, factors: Factors, job: _Job) -> "_Pass":
        key = tuple([factors[mode].shape[1] for mode in self.tree.modes]), job  # type: ignore[union-attr]
        if key not in self._passes:
            self._passes[key] = _Pass(self.tree, *key, self.team, self._scratch)
        return self._passes[key]

    def _project(self, factors: Factors, matrix: Array) -> Array:
        """Return matrix.T @ Y in float64, for a padded matrix with a row for each of the tree's."""
        kernel = self._pass(factors, _Job(matrix.shape[1], projects=True))
        kernel.run(factors, product=matrix)
        total = kernel.total()
        if self.tree.pieces is not None:
            total += matrix[self.tree.heavy].T @ self._heavy_rows(factors)
        return total

    def _heavy_rows(self, factors: Factors) -> Array:
        return self._pieces._project(factors, self._owners)

    def _write_rows(self, factors: Factors, out: Array) -> None:
        """Put Y's rows into `out`, whose axes are the row modes and then the others, rising."""
        kernel, rows = self._pass(factors, _Job()), self.tree.rows
        steps = [stride // out.itemsize for stride in out.strides]
        row_offsets = buffers.allocate(rows.shape[1], np.int64)
        np.matmul(steps[: len(rows)], rows, out=row_offsets)
        column_offsets = kernel.column_offsets(tuple(steps[len(rows) :]))
        kernel.run(factors, dense=out, row_offsets=row_offsets, column_offsets=column_offsets)
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors).reshape(-1, *out.shape[len(rows) :])
            out[tuple(rows[:, self.tree.heavy])] = heavy


class _Pass:
    """A pass is the kernel set up for one job on one tree, whose other modes have given ranks.

    Setting up would cost as much as a pass over a small tensor, so it is done only once. Tasks
    depend on the data alone and their sums are added in order, so results do not depend on the
    number of threads.
    """

    core: Array  # Where the kernel reads G, as a view with the modes in rising order.

    def __init__(self, tree: Tree, ranks: Shape, job: _Job, team: Team, scratch: Scratch) -> None:
        self._tree, self._team, self._values = tree, team, tree.values
        self._dtype = dtype = tree.values.dtype
        self._width, self._tree_ranks = math.prod(ranks), ranks
        self._rising = (0, *(1 + np.argsort(tree.modes)).tolist())
        self._ranks = (*ranks[::-1], 1, 1)[: len(tree.indices)]  # From the leaves up.
        self._one = as_padded(np.ones((1, 1)), dtype)
        self._offsets: dict[tuple[int, ...], Array | None] = {}

        summed_rows = self._width if job.sums_gram else job.rank * job.projects
        n_products = job.rank * (job.multiplies + job.projects) + job.sums_gram * self._width // 2
        self._tasks, n_threads = self._split(max(n_products, 1), summed_rows)
        members = range(min(n_threads, team.size))
        self._tables = [self._new_table(member, summed_rows > 0, scratch) for member in members]
        shape = len(self._tasks) - 1, summed_rows, padded_width(self._width, dtype)
        sums = scratch.get("sums", math.prod(shape), dtype).reshape(shape)
        self.sums = sums[:, :, : self._width]  # Each task's sum over its rows.
        is_long = dtype == np.float32 and tree.rows.shape[1] >= SINGLE_TERMS
        self._n_carried = sums[0].size if is_long else 0

        self._job, stride = np.zeros(1, blocked.JOB), padded_width(job.rank, dtype)
        self._job["rank"], self._job["product_stride"] = job.rank, stride
        if summed_rows:
            self._job["gram" if job.sums_gram else "projection"] = address(sums)
        if job.multiplies:
            core = scratch.get("core", self._width * stride, dtype).reshape(*ranks, stride)
            self._job["core"] = address(core)
            self.core = core[..., : job.rank].transpose(np.argsort([*tree.modes, *tree.row_modes]))

    def run(self, factors: Factors, **arrays: Array | None) -> None:
        """Make the pass. `arrays` are the fields of `blocked.JOB` that change from call to call."""
        padded = [padded_with_address(factors[m], self._dtype) for m in self._tree.modes[::-1]]  # type: ignore[arg-type]
        addresses = [start for _, start in padded]
        for field, array in arrays.items():
            self._job[field] = 0 if array is None else address(array)

        def work(member: int, counter: Array, _alive: object = (padded, arrays)) -> None:
            # The default keeps the memory alive if Ctrl-C unwinds the caller first.
            levels = self._tables[member][0]
            levels["factor"][: len(addresses)] = addresses
            total = buffers.zeros(self._n_carried, np.float64) if self._n_carried else _NO_TOTAL
            blocked.process_rows(counter, self._tasks, self._values, levels, self._job, total)

        self._team.share(work, len(self._tasks) - 1, len(self._tables))

    def total(self) -> Array:
        """Add up the tasks' sums of the last run, in float64."""
        return self.in_rising_order(np.add.reduce(self.sums, dtype=np.float64))

    def in_rising_order(self, matrix: Array) -> Array:
        """Reorder the kernel's columns of `matrix` so that they run over the modes in order."""
        return self._by_mode(matrix).reshape(matrix.shape)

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

    def _split(self, n_products: int, summed_rows: int) -> tuple[Array, int]:
        """Return the tasks, and how many threads they are worth."""
        cuts, sum_size = self._tree.cuts, max(summed_rows * self._width, 1)
        work = float(cuts[-1, :-1] @ (np.cumprod(self._ranks, dtype=float) + 20))
        work += self._tree.rows.shape[1] * self._width * n_products
        wanted = min(
            # Each task's sums take memory, so their number grows slowly.
            4 * (work / _TASK_WORK) ** 0.5 if summed_rows else math.inf,
            work / max(_TASK_WORK, 300 * sum_size),
            max(_PARTIAL_SUM_BYTES / (sum_size * self._dtype.itemsize), 2),
        )
        n_tasks = min(power_of_two(wanted), len(cuts) - 1)
        # Shrinking tasks let the threads finish together.
        shares = 1 - np.linspace(1, 0, n_tasks + 1) ** (2 if n_tasks > 2 else 1)
        chosen = np.unique((shares * (len(cuts) - 1)).round().astype(int))
        return cuts[chosen], len(chosen) - 1 if work > _THREADED_WORK else 1

    def _new_table(
        self, member: int, sums_rows: bool, scratch: Scratch
    ) -> tuple[Array, list[Array]]:
        """Make one thread's level records, and the batches that they point to.

        A sum over rows is read and written once a batch, so it gains from larger ones.
        """
        tree, top, n_rows = self._tree, len(self._ranks), _ROW_BATCH // (1 if sums_rows else 2)
        levels = np.zeros(top + 1, blocked.LEVEL)
        levels["index"][:top] = [address(index) for index in tree.indices]
        levels["sizes"][2:] = [address(sizes) for sizes in tree.sizes]
        levels["rank"][:top] = self._ranks
        levels["factor"] = address(self._one)
        levels["factor_stride"][:top] = [padded_width(k, self._dtype) for k in self._ranks]
        batches: list[Array] = []
        for height in range(1, top + 1):
            width = math.prod(self._ranks[:height])
            stride = padded_width(width, self._dtype)
            most = _FIBRE_BATCH if height == 1 else _NODE_BATCH if height < top else n_rows
            capacity = min(most, max(_BATCH_BYTES // (stride * self._dtype.itemsize), 8))
            capacity = min(capacity, int(tree.cuts[-1, height]))
            spill = padded_width(1, self._dtype)
            batch = scratch.get((member, height), (capacity + 1) * stride + spill, self._dtype)
            carries = height > 1 and tree.sizes[height - 2].max() >= BATCHED_TERMS
            total = buffers.zeros(width if carries else 1, np.float64)
            batches += batch, total
            level = levels[height]
            level["width"], level["stride"] = width, stride
            level["batch"], level["capacity"] = address(batch), capacity
            level["total"] = address(total)
        return levels, batches
