"""The back end for Dask arrays. Every product is a sum over the chunks.

Chunks are sorted once and persisted; a pass ships factors out and gets sums back. Dask
places the tasks and recomputes what a lost worker held. Sums go in a fixed order, so
neither changes the result.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends import base
from sktucker._backends import chunk_tasks as tasks
from sktucker._backends.chunk_tasks import Window
from sktucker._backends.unfolding import row_modes_for, row_modes_of_sweep
from sktucker._kernels.buffers import as_padded
from sktucker._runtime.optional import import_extra
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

Delayed = Any
_FAN_IN = 8
_KEPT_SHARE = 0.25


class Chunks(NamedTuple):
    """A Dask array's chunks, each a lazy `chunk_tasks.Held` of checked data."""

    parts: list[tuple[Window, Delayed]]
    shape: Shape
    dtype: np.dtype[Any]


class _Chunk(NamedTuple):
    window: Window
    data: Delayed
    n_bytes: int


class ChunkedTensor(base.Tensor):
    def __init__(self, chunks: Chunks, team: Team, scale: float | None = None) -> None:
        self._dask = import_extra("dask", "dask")
        self.shape = self.full_shape = chunks.shape
        self.dtype, self.team, self.support = chunks.dtype, team, {}
        held = self._persist([part for _, part in chunks.parts])
        facts = self._compute([self._task(tasks.measure, data) for data in held])
        self.scale = scale or base.safe_scale(max(largest for largest, _, _ in facts))
        self._chunks: list[_Chunk] = []
        self.squared_norm = 0.0
        for (window, _), data, (largest, squares, size) in zip(
            chunks.parts, held, facts, strict=True
        ):
            if largest:
                self._chunks.append(_Chunk(window, data, size))
                ratio = base.safe_scale(largest) / self.scale
                self.squared_norm += squares * ratio * ratio
        self.has_nonzeros = bool(self._chunks)
        self._sorted: dict[tuple[int, ...], list[Delayed]] = {}
        self._shipped: dict[int, tuple[Array, Delayed]] = {}

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Delayed:
        return self._dask.delayed(function, pure=False)(*arguments)

    def _submit(self, how: Callable[..., Any], work: Sequence[Delayed]) -> list[Any]:
        # Matrices ride in the graph on purpose: scattered data dies with its worker.
        with self._dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            return list(how(*work, optimize_graph=False))

    def _persist(self, work: Sequence[Delayed]) -> list[Delayed]:
        return self._submit(self._dask.persist, work)

    def _compute(self, work: Sequence[Delayed]) -> list[Any]:
        return self._submit(self._dask.compute, work)

    def _ship(self, matrix: Array) -> Delayed:
        matrix = np.ascontiguousarray(matrix, self.dtype)
        return self._persist([self._task(as_padded, matrix, self.dtype)])[0]

    def _factors(self, factors: Factors, skip: int | None) -> list[Delayed]:
        """The factors on the cluster. Each travels once, however often it is used."""
        shipped: list[Delayed] = [None] * len(factors)
        for mode, factor in base.compressed(factors).items():
            if mode != skip:
                if self._shipped.get(mode, (None,))[0] is not factor:
                    self._shipped[mode] = factor, self._ship(factor)
                shipped[mode] = self._shipped[mode][1]
        return shipped

    def _sorted_chunks(self, row_modes: tuple[int, ...], reused: bool = False) -> list[Delayed]:
        if row_modes not in self._sorted:
            options = row_modes, self.scale, reused
            sorts = [self._task(tasks.sort, chunk.data, *options) for chunk in self._chunks]
            self._sorted[row_modes] = self._persist(sorts)
        return self._sorted[row_modes]

    def prepare(self, ranks: Ranks) -> None:
        for row_modes in row_modes_of_sweep(ranks):
            self._sorted_chunks(row_modes, reused=True)

    def release(self) -> None:
        self._chunks, self._sorted, self._shipped = [], {}, {}

    def _sum(self, work: Sequence[Delayed], add: Callable[..., Any]) -> Delayed:
        """Add up on the workers, so that the client receives each result once."""
        while len(work) > 1:
            starts = range(0, len(work), _FAN_IN)
            work = [self._task(add, *work[start : start + _FAN_IN]) for start in starts]
        return work[0]

    def _groups(self, modes: Sequence[int]) -> list[list[int]]:
        """The numbers of the chunks that cover the same indices of `modes`."""
        groups = defaultdict(list)
        for number, chunk in enumerate(self._chunks):
            groups[tuple(chunk.window[mode].start for mode in modes)].append(number)
        return list(groups.values())

    def core(self, factors: Factors) -> Array:
        whole = row_modes_for(factors, None)
        parts, shipped = self._sorted_chunks(whole or (0,)), self._factors(factors, None)
        groups = self._groups(whole)
        sums = [
            self._sum([self._task(tasks.core, parts[n], shipped) for n in group], tasks.add)
            for group in groups
        ]
        core = np.zeros(base.core_shape(self.shape, factors))
        for group, total in zip(groups, self._compute(sums), strict=True):
            core[self._core_window(group[0], whole)] = total
        return core

    def _core_window(self, number: int, whole: Sequence[int]) -> Window:
        window = self._chunks[number].window
        return tuple(part if mode in whole else slice(None) for mode, part in enumerate(window))

    def _assemble(self, mode: int, rank: int, parts: Sequence[tasks.Rows]) -> Array:
        product = np.zeros((self.shape[mode], rank), self.dtype)
        for part in parts:
            first, last = part.index[0], part.index[-1]
            unbroken = last - first + 1 == len(part.index)
            product[slice(first, last + 1) if unbroken else part.index] = part.values
        return product

    def multiply(self, factors: Factors, mode: int, basis: Array) -> Array:
        row_modes = row_modes_for(factors, mode)
        parts, shipped = self._sorted_chunks(row_modes), self._factors(factors, mode)
        lengths = base.core_shape(self.shape, factors)
        stack = basis.reshape(*lengths[:mode], 1, *lengths[mode + 1 :], -1)

        def product(number: int) -> Delayed:
            own = stack[self._core_window(number, row_modes[1:])].reshape(-1, basis.shape[1])
            return self._task(tasks.multiply, parts[number], shipped, mode, own)

        sums = [self._sum([*map(product, group)], tasks.add_rows) for group in self._groups([mode])]
        return self._assemble(mode, basis.shape[1], self._compute(sums))

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        if len(row_modes_for(factors, mode)) > 1:
            return super().project(factors, mode, basis)
        parts, shipped = self._sorted_chunks((mode,)), self._factors(factors, mode)
        basis = np.ascontiguousarray(basis, self.dtype)
        results = [
            self._task(tasks.project, parts[group[0]], shipped, mode, basis)
            if len(group) == 1
            else self._project_shared_rows(group, parts, shipped, mode, basis)
            for group in self._groups([mode])
        ]
        products, contractions = zip(*self._compute(results), strict=True)
        return self._assemble(mode, basis.shape[1], products), tasks.add(*contractions)

    def _project_shared_rows(
        self,
        group: list[int],
        parts: list[Delayed],
        shipped: list[Delayed],
        mode: int,
        basis: Array,
    ) -> tuple[Delayed, Delayed]:
        """A.T @ Y must wait for the sum A, so each chunk's share of Y is needed twice.

        Shares are kept meanwhile if they are small beside the chunks, else built again.
        """
        chunks = [self._chunks[number] for number in group]
        rows = chunks[0].window[mode]
        share_bytes = (rows.stop - rows.start) * len(basis) * self.dtype.itemsize
        if len(group) * share_bytes <= _KEPT_SHARE * sum(chunk.n_bytes for chunk in chunks):
            shares = [self._task(tasks.share_of_y, parts[n], shipped, mode) for n in group]
            terms = [self._task(tasks.multiply_share, share, basis) for share in shares]
            product = self._sum(terms, tasks.add_rows)
            terms = [self._task(tasks.contract_share, share, product) for share in shares]
        else:
            terms = [self._task(tasks.multiply, parts[n], shipped, mode, basis) for n in group]
            product = self._sum(terms, tasks.add_rows)
            terms = [self._task(tasks.contract, parts[n], shipped, mode, product) for n in group]
        return product, self._sum(terms, tasks.add)

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        """This needs whole fibres, so chunks that share some exchange their entries once."""
        pieces = []
        for group in self._groups([m for m in range(len(self.shape)) if m != mode]):
            for piece in range(len(group)):
                options = mode, self.scale, piece, len(group)
                own = [self._task(tasks.some_fibres, self._chunks[n].data, *options) for n in group]
                pieces.append(self._task(tasks.join_fibres, mode, self.shape[mode], *own))
        pieces = self._persist(pieces)

        def operator(block: Array) -> Array:
            shipped = self._ship(block)
            terms = [self._task(tasks.fibres_gram_times, piece, shipped) for piece in pieces]
            result: Array = self._compute([self._sum(terms, tasks.add)])[0]
            return result

        return operator
