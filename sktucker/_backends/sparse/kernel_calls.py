"""Calls of the blocked kernel on one tree: their tasks, workspace and threads."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import BoundProjection
from sktucker._backends.sparse.batches import Batches
from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import blocked, buffers, row_products
from sktucker._kernels.buffers import address, as_padded, padded_width
from sktucker._kernels.carrying import BATCHED_TERMS, SINGLE_TERMS
from sktucker._kernels.target import CACHE_LINE
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors

# Multiply-adds in an average task at least, and in the smallest pass that gains from threads.
_TASK_WORK = 1_000_000
_THREADED_WORK = 2_500_000
_PARTIAL_SUM_BYTES = 4 << 20
_BATCH_BYTES = 256 << 10
_FIBRE_BATCH, _NODE_BATCH, _ROW_BATCH = 128, 32, 48
_STREAMED_BYTES = 64 << 20  # Writing more through the caches would only push the factors out.
_NO_TOTAL = np.zeros(0)


class Product(NamedTuple):
    """Asks a pass that writes Y to overwrite the padded `out` with Y @ `basis` too."""

    basis: Array
    out: Array


class KernelCalls:
    """Products with the non-empty rows of Y, for factors of given ranks.

    The kernel's columns of Y run over `tree.modes` in C order, and those of arguments and
    results over the same modes in rising order. Tasks depend on the data alone and their
    sums are added in order, so results do not depend on the number of threads.
    """

    def __init__(
        self,
        tree: Tree,
        ranks: tuple[int, ...],
        team: Team,
        batches: Batches,
        leaf_rows: Callable[[Array], Array] | None = None,
    ) -> None:
        """`leaf_rows` gives the matrix that the leaves index, if that is not their factor."""
        self.tree, self.team, self._batches, self._leaf_rows = tree, team, batches, leaf_rows
        self.dtype = tree.values.dtype
        self.n_rows = tree.rows.shape[1]
        self.width = math.prod(ranks)
        self._stride = padded_width(self.width, self.dtype)
        self._values = buffers.frozen(tree.values)
        self._tree_ranks, self._natural = ranks, np.argsort(tree.modes).tolist()
        self._ranks = (*ranks[::-1], 1, 1)[: len(tree.indices)]
        self._one = as_padded(np.ones((1, 1)), self.dtype)
        self._tables: dict[bool, list[tuple[Array, list[Array]]]] = {False: [], True: []}
        self._offsets: dict[tuple[int, ...], Array | None] = {}
        self._tasks: dict[tuple[int, int], tuple[Array, int]] = {}

    def _natural_view(self, matrix: Array) -> Array:
        """The kernel's columns as one axis for each mode, in rising order."""
        stacked = matrix.reshape(len(matrix), *self._tree_ranks)
        return stacked.transpose(0, *[1 + axis for axis in self._natural])

    def _natural_columns(self, matrix: Array) -> Array:
        return self._natural_view(matrix).reshape(matrix.shape)

    def _kernel_basis(self, basis: Array) -> Array:
        padded = buffers.zeros_padded(len(basis), basis.shape[1], self.dtype)
        view = self._natural_view(padded.T)
        view[...] = basis.T.reshape(view.shape)
        return padded

    def multiply(self, factors: Factors, basis: Array, out: Array) -> None:
        """Overwrite the first rows of the padded `out` with Y @ basis."""
        self._bind(factors, self._split(out.shape[1], 0), out, basis=self._kernel_basis(basis))()

    def contract(self, factors: Factors, tall: Array, basis: Array | None = None) -> Array:
        """tall.T @ Y, in float64. With `basis`, `multiply` into `tall` on the way."""
        rank = tall.shape[1]
        arrays = {} if basis is None else {"basis": self._kernel_basis(basis)}
        split = self._split(rank * (1 + len(arrays)), rank)
        sums = buffers.allocate((len(split[0]) - 1) * rank * self._stride, self.dtype)
        self._bind(factors, split, tall, rank * self._stride, contraction=sums, **arrays)()
        by_task = sums.reshape(-1, rank, self._stride)[:, :, : self.width]
        return self._natural_columns(np.add.reduce(by_task, dtype=np.float64))

    def workspace(self, factor: Array) -> tuple[int, int, int]:
        """Elements of the basis, product and sums of a projection for this factor."""
        rank = factor.shape[1]
        n_tasks, stride = len(self._split(2 * rank, rank)[0]) - 1, padded_width(rank, self.dtype)
        return self.width * stride, len(factor) * stride, n_tasks * rank * self._stride

    def bind_projection(
        self, factors: Sequence[Array], mode: int, workspace: list[Array]
    ) -> BoundProjection:
        length, rank = factors[mode].shape
        sizes = self.workspace(factors[mode])
        basis, product, sums = (array[:size] for array, size in zip(workspace, sizes, strict=True))
        product = product.reshape(length, -1)[:, :rank]
        split, size = self._split(2 * rank, rank), rank * self._stride
        run = self._bind(factors, split, product, size, basis=basis, contraction=sums)

        def run_beside_empty_rows() -> None:
            product[self.n_rows :] = 0
            run()

        return BoundProjection(
            run if length == self.n_rows else run_beside_empty_rows,
            np.argsort(self._natural_columns(np.arange(self.width)[None])[0]),
            basis.reshape(self.width, -1),
            product,
            sums.reshape(-1, rank, self._stride),
        )

    def gram(self, factors: Factors) -> Array:
        """Y.T @ Y, in float64."""
        width, stride = self.width, self._stride
        split = self._split(width // 2, width)
        sums = buffers.zeros((len(split[0]) - 1) * width * stride, self.dtype)
        self._bind(factors, split, None, width * stride, gram=sums)()
        total = sums.reshape(-1, width, stride).sum(axis=0, dtype=np.float64)
        upper = np.triu(total[:, :width])
        return self._natural_columns(self._natural_columns(upper + np.triu(upper, 1).T).T)

    def write_rows(
        self, factors: Factors, out: Array, rows: Array, product: Product | None = None
    ) -> None:
        """As `Unfolding.write_rows`."""
        steps = tuple([stride // out.itemsize for stride in out.strides])
        arrays = {"row_offsets": buffers.allocate(self.n_rows, np.int64)}
        np.matmul(steps[: len(rows)], rows, out=arrays["row_offsets"])
        if (column_offsets := self._column_offsets(steps[len(rows) :])) is not None:
            arrays["column_offsets"] = column_offsets
        row_starts = address(out), *out.strides[: len(rows)], self.width * out.itemsize
        streams = out.nbytes >= _STREAMED_BYTES and math.gcd(*row_starts) % CACHE_LINE == 0
        tall = None
        if product:
            arrays["basis"], tall = self._kernel_basis(product.basis), product.out
        self._bind(factors, self._split(1, 0), tall, 0, streams, dense=out, **arrays)()

    def _column_offsets(self, steps: tuple[int, ...]) -> Array | None:
        """Where the kernel's columns go, given each mode's step. None if they go in a row."""
        if steps not in self._offsets:
            offsets = buffers.zeros(self.width, np.int64)
            view = self._natural_view(offsets[None])[0]
            for axis, step in enumerate(steps):
                view.swapaxes(axis, -1)[...] += step * np.arange(view.shape[axis])
            is_in_a_row = np.array_equal(offsets, np.arange(self.width))
            self._offsets[steps] = None if is_in_a_row else offsets
        return self._offsets[steps]

    def _split(self, n_products: int, summed_rows: int) -> tuple[Array, int]:
        """The tasks, and how many threads they are worth."""
        key = n_products, summed_rows
        if key not in self._tasks:
            cuts = self.tree.cuts
            widths = np.cumprod(self._ranks, dtype=float)
            work = float(cuts[-1, :-1] @ (widths + 20))
            work += self.n_rows * self.width * n_products
            sum_size = max(summed_rows * self.width, 1)
            wanted = min(
                # Each task's sums take memory, so their number grows slowly.
                4 * (work / _TASK_WORK) ** 0.5 if summed_rows else math.inf,
                work / max(_TASK_WORK, 300 * sum_size),
                max(_PARTIAL_SUM_BYTES / (sum_size * self.dtype.itemsize), 2),
            )
            n_tasks = min(power_of_two(wanted), len(cuts) - 1)
            # Shrinking tasks let the threads finish together.
            shares = 1 - np.linspace(1, 0, n_tasks + 1) ** (2 if n_tasks > 2 else 1)
            chosen = np.unique((shares * (len(cuts) - 1)).round().astype(int))
            self._tasks[key] = cuts[chosen], len(chosen) - 1 if work > _THREADED_WORK else 1
        return self._tasks[key]

    def _new_table(self, member: int, sums_rows: bool) -> tuple[Array, list[Array]]:
        """One thread's level records, and the batches that they point to.

        A sum over rows is read and written once a batch, so it gains from larger ones.
        """
        tree, top, n_rows = self.tree, len(self._ranks), _ROW_BATCH // (1 if sums_rows else 2)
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
            most = _FIBRE_BATCH if height == 1 else _NODE_BATCH if height < top else n_rows
            capacity = min(most, max(_BATCH_BYTES // (stride * self.dtype.itemsize), 8))
            capacity = min(capacity, int(tree.cuts[-1, height]))
            spill = padded_width(1, self.dtype)
            batch = self._batches.get(member, height, (capacity + 1) * stride + spill, self.dtype)
            carries = height > 1 and tree.sizes[height - 2].max() >= BATCHED_TERMS
            total = buffers.zeros(width if carries else 1, np.float64)
            batches += batch, total
            level = levels[height]
            level["width"], level["stride"] = width, stride
            level["batch"], level["capacity"] = address(batch), capacity
            level["total"] = address(total)
        return levels, batches

    def _bind(
        self,
        factors: Factors,
        split: tuple[Array, int],
        tall: Array | None,
        sum_size: int = 0,
        streams: bool = False,
        /,
        **arrays: Array,
    ) -> Callable[[], None]:
        """A pass on these arrays. `sum_size` is the number of elements summed over many rows."""
        carried = sum_size if self.dtype == np.float32 and self.n_rows >= SINGLE_TERMS else 0
        tasks, n_threads = split
        given = [factors[mode] for mode in reversed(self.tree.modes)]
        if self._leaf_rows is not None:
            given[0] = self._leaf_rows(given[0])  # type: ignore[arg-type]
        padded = [as_padded(factor, self.dtype) for factor in given]  # type: ignore[arg-type]
        fields = {name: address(array) for name, array in arrays.items()}
        if tall is not None:
            stride = padded_width(tall.shape[1], self.dtype)
            fields.update(tall=address(tall), rank=tall.shape[1], tall_stride=stride)
        job = row_products.new_job(**fields, streams=streams)
        known = self._tables[sum_size > 0]
        while len(known) < min(n_threads, self.team.size):
            known.append(self._new_table(len(known), sum_size > 0))
        tables = [levels.copy() for levels, _ in known]
        for levels in tables:
            levels["factor"][: len(padded)] = [*map(address, padded)]
        counter = np.zeros(1, np.int64)

        def work(member: int, _alive: object = (padded, tall, arrays)) -> None:
            # The default keeps the memory alive if Ctrl-C unwinds the caller first.
            total = buffers.zeros(carried, np.float64) if carried else _NO_TOTAL
            blocked.process_rows(counter, tasks, self._values, tables[member], job, total)

        def run() -> None:
            counter[0] = 0
            self.team.run(work, n_threads)

        return run
