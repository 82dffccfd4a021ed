"""The back end for Dask arrays makes every product a sum over the chunks.

Chunks are sorted once and stay on their workers; a pass ships factors out and gets sums
back. Dask recomputes what a lost worker held. Sums go in a fixed order, so that does not
change the result.
"""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._backends.cellwise import count_nonzeros
from sktucker._backends.protocol import Entries, Tensor, Weighted
from sktucker._backends.sampling import CellSample
from sktucker._backends.sparse.layouts import Layout, layout_for, layouts_of_sweep, whole_modes
from sktucker._dask import worker_tasks as tasks
from sktucker._dask.scheduling import Handle, LocalScheduler, active_scheduler
from sktucker._dask.worker_tasks import Held, Window
from sktucker._input import entries
from sktucker._input.formats import check_in_memory, check_with_gaps
from sktucker._kernels.buffers import as_padded, zeros_padded
from sktucker._linalg.floats import choose_scale, safe_scale
from sktucker._linalg.multilinear import Tucker, compressed, core_shape
from sktucker._runtime.optional import import_extra
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

_FAN_IN = 8


class Chunks(NamedTuple):
    """Each of a Dask array's chunks is a delayed `worker_tasks.Held` of checked data."""

    parts: list[tuple[Window, Any]]
    shape: Shape
    dtype: np.dtype[Any]


def _check_chunk(
    chunk: Any, bounds: list[tuple[int, int]], dtype: np.dtype[Any], half: int | None
) -> Held:
    data = check_in_memory(chunk) if half is None else check_with_gaps(chunk)[half]
    if isinstance(data, Entries):
        data = data._replace(values=entries.converted(data.values, dtype, "the values"))
    else:
        data = entries.converted(data, dtype)
    held = Held(data, tuple(slice(*pair) for pair in bounds))
    if data.shape != held.shape:
        raise ValueError(
            f"A chunk has shape {data.shape}, but the Dask array declares {held.shape} for it."
        )
    return held


def _unchanged(chunk: Any) -> Any:
    return chunk


def check_chunks(X: Any, half: int | None = None) -> Chunks:
    """Check a Dask array. Each chunk's values are checked later, on the worker that holds it.

    With `half`, the chunks hold that result of `check_with_gaps`.
    """
    if not hasattr(X, "chunks"):
        raise TypeError(
            f"X is a Dask {type(X).__name__}, not a Dask array. For a table of coordinates, "
            "use sktucker.distributed.from_dataframe."
        )
    if any(map(math.isnan, X.shape)):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    shape, dtype = entries.check_shape(X.shape), entries.float_dtype(X.dtype)
    check = import_extra("dask", "dask").delayed(_check_chunk, pure=False)
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in X.chunks]
    # Before Dask 2025.4, `to_delayed` loses the chunks of a persisted array unless a step follows.
    chunks = X.map_blocks(_unchanged, dtype=X.dtype).to_delayed().flat
    parts = [
        (tuple(slice(*pair) for pair in bounds), check(chunk, list(bounds), dtype, half))
        for bounds, chunk in zip(itertools.product(*edges), chunks, strict=True)
        if all(start < stop for start, stop in bounds)
    ]
    return Chunks(parts, shape, dtype)


class _Chunk(NamedTuple):
    window: Window
    home: str | None
    data: Handle
    trees: dict[Layout, Handle]

    def core_window(self, whole: Sequence[int]) -> Window:
        return tuple(part if m in whole else slice(None) for m, part in enumerate(self.window))


def _fewer(
    dask: LocalScheduler, terms: Sequence[Handle], add: Callable[..., Any], most: int = 1
) -> list[Handle]:
    """Add up, until at `most` terms are left. Each round costs a delay."""
    while len(terms) > most:
        starts = range(0, len(terms), _FAN_IN)
        terms = [dask.task(None, add, *terms[n : n + _FAN_IN]) for n in starts]
    return list(terms)


class ChunkedTensor(Tensor):
    _n_nonzeros: int | None = None

    def __init__(self, chunks: Chunks, team: Team, linear: bool = False) -> None:
        self.shape = self.full_shape = chunks.shape
        self.dtype, self.team, self.support = chunks.dtype, team, {}
        dask = self._dask = active_scheduler()
        windows, lazy = zip(*chunks.parts, strict=True)
        held = dask.adopt(lazy)
        facts = dask.gather([dask.task(None, tasks.measure, data) for data in held])
        largest, squares, sizes = zip(*facts, strict=True)
        self.scale = choose_scale(max(largest), self.dtype, linear)
        homes, filled = dask.homes(held, sizes), np.flatnonzero(largest)
        self._chunks = [_Chunk(windows[n], homes[n], held[n], {}) for n in filled]
        self._sizes = np.take(sizes, filled)
        ratios = {n: safe_scale(largest[n]) / self.scale for n in filled}
        self.squared_norm = sum(squares[n] * ratio * ratio for n, ratio in ratios.items())
        self.has_nonzeros = bool(self._chunks)
        # For each mode, a copy of the latest factor, and its pieces on the workers.
        self._factors: dict[int, tuple[Array, dict[int, Handle]]] = {}

    def _shipped(self, mode: int, factor: Array) -> Callable[[_Chunk], Handle]:
        """Return a function that gives a chunk's rows of `factor`. They leave the client once."""
        if mode not in self._factors or not np.array_equal(self._factors[mode][0], factor):
            self._factors[mode] = np.array(factor, order="C"), {}
        copied, pieces = self._factors[mode]

        def rows_for(chunk: _Chunk) -> Handle:
            rows = chunk.window[mode]
            if rows.start not in pieces:
                padded = self._dask.task(chunk.home, as_padded, copied[rows], self.dtype)
                pieces[rows.start] = self._dask.keep([padded])[0]
            return pieces[rows.start]

        return rows_for

    def _sort(self, layout: Layout, reused: bool = False) -> None:
        if layout not in self._chunks[0].trees:
            options = layout, self.scale, reused
            sorts = [self._dask.task(c.home, tasks.sort, c.data, *options) for c in self._chunks]
            for chunk, tree in zip(self._chunks, self._dask.keep(sorts), strict=True):
                chunk.trees[layout] = tree

    def _on_trees(
        self, factors: Factors, mode: int | None, with_own: bool = False
    ) -> Callable[..., Handle]:
        """Return a function that starts a task on a chunk's tree for `mode`, with the factors.

        The factor of `mode` is among them only `with_own`.
        """
        layout = layout_for(factors, mode)
        self._sort(layout)

        given = compressed(factors)
        shipped = {m: self._shipped(m, given[m]) for m in given if with_own or m != mode}

        def start(function: Callable[..., Any], chunk: _Chunk, *arguments: Any) -> Handle:
            rows = [shipped[m](chunk) if m in shipped else None for m in range(len(factors))]
            return self._dask.task(chunk.home, function, chunk.trees[layout], rows, *arguments)

        return start

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:
        for layout in layouts_of_sweep(ranks):
            self._sort(layout, reused=True)

    def release(self) -> None:
        self._chunks, self._factors = [], {}

    def _sum(self, terms: Sequence[Handle], add: Callable[..., Any]) -> Handle:
        return _fewer(self._dask, terms, add)[0]

    def _groups(self, modes: Sequence[int]) -> list[list[_Chunk]]:
        """Group the chunks by the indices of `modes` that they cover."""
        groups = defaultdict(list)
        for chunk in self._chunks:
            groups[tuple(chunk.window[mode].start for mode in modes)].append(chunk)
        return list(groups.values())

    def _assemble(self, mode: int, rank: int, parts: Sequence[tasks.Rows]) -> Array:
        product = zeros_padded(self.shape[mode], rank, self.dtype)
        for part in parts:
            part.add_to(product)
        return product

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        start, whole = self._on_trees(factors, None), whole_modes(factors)
        groups = self._groups(whole)
        sums = [self._sum([start(tasks.core, c) for c in group], tasks.add) for group in groups]
        core = np.zeros(core_shape(self.shape, factors))
        for group, total in zip(groups, self._dask.gather(sums), strict=True):
            core[group[0].core_window(whole)] = total
        return core

    def ttmctc(self, factors: Factors, mode: int, core: Array) -> Array:
        start, whole = self._on_trees(factors, mode), whole_modes(factors, mode)

        def product(chunk: _Chunk) -> Handle:
            return start(tasks.ttmctc, chunk, mode, np.array(core[chunk.core_window(whole)]))

        sums = [self._sum([*map(product, group)], tasks.add_rows) for group in self._groups([mode])]
        return self._assemble(mode, core.shape[mode], self._dask.gather(sums))

    def ttmctc_and_projection(
        self, factors: Factors, mode: int, core: Array
    ) -> tuple[Array, Array | None]:
        if whole_modes(factors, mode):
            return super().ttmctc_and_projection(factors, mode, core)
        start, core = self._on_trees(factors, mode), np.array(core, self.dtype, order="C")

        def project(group: list[_Chunk]) -> Handle:
            if len(group) == 1:
                return start(tasks.project, group[0], mode, core)
            # These chunks share rows of Y, so A.T @ Y must wait for the sum of their products.
            # Two chunks can swap their terms, and move no more data than through a sum.
            terms = [start(tasks.ttmctc, chunk, mode, core) for chunk in group]
            product = _fewer(self._dask, terms, tasks.add_rows, 2 if len(group) == 2 else 1)
            terms = [start(tasks.projection, chunk, mode, *product) for chunk in group]
            return product, _fewer(self._dask, terms, tasks.add, _FAN_IN)

        results = self._dask.gather([*map(project, self._groups([mode]))])
        rows = [part for parts, _ in results for part in parts]
        terms = [term for _, projections in results for term in projections]
        return self._assemble(mode, core.shape[mode], rows), tasks.add(*terms)

    def weighted(self, model: Tucker, divides: bool, wanted: Sequence[int | None]) -> Weighted:
        by_tree, core = defaultdict(list), np.array(model.core, order="C")
        for mode in wanted:
            by_tree[mode or 0].append(mode)

        def sums_of_groups(row_mode: int) -> list[Handle]:
            start = self._on_trees(model.factors, row_mode, with_own=True)
            options = core, divides, by_tree[row_mode]
            groups = self._groups([row_mode])
            terms = ([start(tasks.weighted, c, *options) for c in group] for group in groups)
            return [self._sum(of_group, tasks.add_each) for of_group in terms]

        handles = [*map(sums_of_groups, by_tree)]
        results = iter(self._dask.gather([*itertools.chain(*handles)]))
        products: dict[int | None, Array] = {}
        for modes, of_tree in zip(by_tree.values(), handles, strict=True):
            sums, *found = zip(*itertools.islice(results, len(of_tree)), strict=True)
            for mode, parts in zip(modes, found, strict=True):
                products[mode] = (
                    tasks.add(*parts)
                    if mode is None
                    else self._assemble(mode, core.shape[mode], parts)
                )
        return Weighted(products, *tasks.add(*sums).tolist())

    def has_more_nonzeros(self, count: int) -> bool:
        if self._n_nonzeros is None:  # Counting takes a pass over the chunks.
            self._n_nonzeros = int(self.total(count_nonzeros, None))
        return self._n_nonzeros > count

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        """Return the operator. It needs whole fibres, so chunks first exchange their entries."""
        dask, pieces = self._dask, []
        for group in self._groups([m for m in range(len(self.shape)) if m != mode]):
            for piece, owner in enumerate(group):
                options = mode, self.scale, piece, len(group)
                parts = [dask.task(c.home, tasks.some_fibres, c.data, *options) for c in group]
                pieces.append(dask.task(owner.home, tasks.join_fibres, mode, *parts))
        pieces = dask.keep(pieces)

        def operator(block: Array) -> Array:
            shipped = dask.keep([dask.task(None, np.asarray, block, np.float64)])[0]
            terms = [dask.task(None, tasks.fibres_gram_times, piece, shipped) for piece in pieces]
            result: Array = dask.gather(_fewer(dask, terms, tasks.add))[0]
            return result

        return operator

    def _on_parts(
        self, task: Callable[..., Any], function: Callable[[Any], Any], model: Tucker | None
    ) -> list[Handle]:
        def start(chunk: _Chunk) -> Handle:
            core, factors = (None, None) if model is None else model.within(chunk.window)
            arguments = chunk.data, self.scale, function, core, factors
            return self._dask.task(chunk.home, task, *arguments)

        return [*map(start, self._chunks)]

    def sample(self, count: int) -> list[CellSample]:
        counts = np.ceil(count * self._sizes / self._sizes.sum()).astype(int).tolist()
        pairs = zip(self._chunks, counts, strict=True)
        parts = [self._dask.task(c.home, tasks.sample, c.data, self.scale, n) for c, n in pairs]
        return list(self._dask.gather(parts))

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return sum(self._dask.gather(self._on_parts(tasks.total, function, model)))

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        held = self._dask.keep(self._on_parts(tasks.revalued, function, model))
        other = copy.copy(self)
        other.scale, other._factors = 1.0, {}  # The new values are scaled already.
        other._n_nonzeros = None
        other._chunks = [
            chunk._replace(data=data, trees={})
            for chunk, data in zip(self._chunks, held, strict=True)
        ]
        return other
