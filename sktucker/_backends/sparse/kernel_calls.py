"""Calls of the blocked kernel on one tree: their tasks, workspace and threads."""

import math

import numpy as np

from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import blocked, buffers
from sktucker._kernels.buffers import address, as_padded, empty_padded, padded_width
from sktucker._kernels.carrying import SINGLE_TERMS
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors

# Multiply-adds in an average task at least, and in the smallest pass that gains from threads.
_TASK_WORK = 1_000_000
_THREADED_WORK = 2_500_000
_PARTIAL_SUM_BYTES = 32 << 20
_BATCH_BYTES = 256 << 10
_FIBRE_BATCH, _NODE_BATCH, _ROW_BATCH = 128, 32, 24
_NO_TOTAL = np.zeros(0)


class KernelCalls:
    """Products with the non-empty rows of Y, for factors of given ranks.

    Columns of Y run over `tree.modes` in C order. Tasks depend on the data alone and
    their sums are added in order, so results do not depend on the number of threads.
    """

    def __init__(self, tree: Tree, ranks: tuple[int, ...], team: Team) -> None:
        self.tree, self.team = tree, team
        self.dtype = tree.values.dtype
        self.n_rows = tree.rows.shape[1]
        self.width = math.prod(ranks)
        self._values = buffers.frozen(tree.values)
        self._ranks = (*ranks[::-1], 1, 1)[: len(tree.indices)]
        self._one = as_padded(np.ones((1, 1)), self.dtype)
        self._tables: dict[int, tuple[Array, list[Array]]] = {}
        self._tasks: dict[tuple[int, int], tuple[Array, int]] = {}

    def multiply(self, factors: Factors, basis: Array, out: Array) -> None:
        """Overwrite the first rows of the padded `out` with Y @ basis."""
        basis = as_padded(basis, self.dtype)
        self._run(factors, self._split(out.shape[1], 0), out, basis=basis)

    def contract(self, factors: Factors, tall: Array, basis: Array | None = None) -> Array:
        """tall.T @ Y, in float64. With `basis`, `multiply` into `tall` on the way."""
        rank = tall.shape[1]
        arrays = {} if basis is None else {"basis": as_padded(basis, self.dtype)}
        split = self._split(rank * (1 + len(arrays)), rank)
        sums = empty_padded((len(split[0]) - 1) * rank, self.width, self.dtype)
        sum_size = rank * padded_width(self.width, self.dtype)
        self._run(factors, split, tall, sum_size, contraction=sums, **arrays)
        return sums.reshape(-1, rank, self.width).sum(axis=0, dtype=np.float64)

    def gram(self, factors: Factors) -> Array:
        """Y.T @ Y, in float64."""
        width = self.width
        split = self._split(width // 2, width)
        stride = padded_width(width, self.dtype)
        sums = buffers.zeros((len(split[0]) - 1) * width * stride, self.dtype)
        self._run(factors, split, None, width * stride, gram=sums)
        total = sums.reshape(-1, width, stride).sum(axis=0, dtype=np.float64)
        upper = np.triu(total[:, :width])
        return upper + np.triu(upper, 1).T

    def dense(self, factors: Factors) -> Array:
        """Y itself."""
        out = buffers.allocate(self.n_rows * self.width, self.dtype)
        self._run(factors, self._split(1, 0), None, dense=out)
        return out.reshape(self.n_rows, self.width)

    def multiply_slices(
        self, factors: Factors, stack: Array, slices: Array, targets: Array, out: Array
    ) -> None:
        """Add Y[r] @ (matrix `slices[r]` of `stack`) to the padded `out[targets[r]]`."""
        stack = as_padded(stack, self.dtype)
        split = self._split(out.shape[1], 0)
        self._run(factors, split, out, out.shape[1], basis=stack, slices=slices, targets=targets)

    def _split(self, row_products: int, summed_rows: int) -> tuple[Array, int]:
        """The tasks, and how many threads they are worth."""
        key = row_products, summed_rows
        if key not in self._tasks:
            cuts = self.tree.cuts
            widths = np.cumprod(self._ranks, dtype=float)
            work = float(cuts[-1, :-1] @ (widths + 20))
            work += self.n_rows * self.width * row_products
            sum_size = max(summed_rows * self.width, 1)
            wanted = min(
                work / max(_TASK_WORK, 100 * sum_size),
                max(_PARTIAL_SUM_BYTES / (sum_size * self.dtype.itemsize), 2),
            )
            n_tasks = min(1 << int(math.log2(max(wanted, 1))), len(cuts) - 1)
            # Shrinking tasks let the threads finish together.
            shares = 1 - np.linspace(1, 0, n_tasks + 1) ** (2 if n_tasks > 2 else 1)
            chosen = np.unique((shares * (len(cuts) - 1)).round().astype(int))
            self._tasks[key] = cuts[chosen], len(chosen) - 1 if work > _THREADED_WORK else 1
        return self._tasks[key]

    def _new_table(self) -> tuple[Array, list[Array]]:
        """One thread's level records, and the batches that they point to."""
        tree, top = self.tree, len(self._ranks)
        levels = np.zeros(top + 1, blocked.LEVEL)
        levels["index"][:top] = [address(index) for index in tree.indices]
        levels["sizes"][2:] = [address(sizes) for sizes in tree.sizes]
        levels["rank"][:top] = self._ranks
        levels["factor"] = address(self._one)
        levels["factor_stride"][:top] = [padded_width(k, self.dtype) for k in self._ranks]
        batches: list[Array] = []
        for height in range(1, top + 1):
            width = math.prod(self._ranks[:height])
            stride = padded_width(width, self.dtype)
            most = _FIBRE_BATCH if height == 1 else _NODE_BATCH if height < top else _ROW_BATCH
            capacity = min(most, max(_BATCH_BYTES // (stride * self.dtype.itemsize), 8))
            capacity = min(capacity, int(tree.cuts[-1, height]))
            spill = padded_width(1, self.dtype)
            batch = buffers.zeros((capacity + 1) * stride + spill, self.dtype)
            total = buffers.zeros(width, np.float64)
            batches += batch, total
            level = levels[height]
            level["width"], level["stride"] = width, stride
            level["batch"], level["capacity"] = address(batch), capacity
            level["total"] = address(total)
        return levels, batches

    def _run(
        self,
        factors: Factors,
        split: tuple[Array, int],
        tall: Array | None,
        sum_size: int = 0,
        **arrays: Array,
    ) -> None:
        """`sum_size` is the number of elements that are summed over many rows."""
        carried = sum_size if self.dtype == np.float32 and self.n_rows >= SINGLE_TERMS else 0
        tasks, n_threads = split
        padded = [
            as_padded(factors[mode], self.dtype)  # type: ignore[arg-type]
            for mode in reversed(self.tree.modes)
        ]
        addresses = [address(factor) for factor in padded]
        job = np.zeros(1, blocked.JOB)
        for name, array in arrays.items():
            job[name] = address(array)
        if tall is not None:
            job["tall"], job["rank"] = address(tall), tall.shape[1]
            job["tall_stride"] = padded_width(tall.shape[1], self.dtype)
        for member in range(min(n_threads, self.team.size)):
            if member not in self._tables:
                self._tables[member] = self._new_table()
            self._tables[member][0]["factor"][: len(addresses)] = addresses
        counter = np.zeros(1, np.int64)

        def work(member: int, _alive: object = (padded, tall, arrays)) -> None:
            # The default keeps the memory alive if Ctrl-C unwinds the caller first.
            levels = self._tables[member][0]
            total = buffers.zeros(carried, np.float64) if carried else _NO_TOTAL
            blocked.process_rows(counter, tasks, self._values, levels, job, total)

        self.team.run(work, n_threads)
