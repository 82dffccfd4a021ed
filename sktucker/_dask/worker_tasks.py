"""These tasks run on Dask workers. `factors` hold only the rows of the chunk's indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.dense import DenseTensor
from sktucker._backends.protocol import Entries, Weighted
from sktucker._backends.sampling import CellSample, sample_cells
from sktucker._backends.sparse.ascent import Ascent
from sktucker._backends.sparse.fibres import find_fibres
from sktucker._backends.sparse.layouts import Layout, natural_order
from sktucker._backends.sparse.passes import Scratch
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._backends.sparse.tree import build_tree
from sktucker._kernels.buffers import zeros_padded
from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale, sum_of_squares
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Shape

Window = tuple[slice, ...]


def _n_bytes(data: Any) -> int:
    return sum(map(_n_bytes, data)) if isinstance(data, tuple) else getattr(data, "nbytes", 0)


@dataclass(frozen=True)
class Held:
    """Held data stays on a worker, and covers the indices of the tensor in its `window`."""

    data: Any  # Entries, a Tree, a dense array, or Fibres.
    window: Window

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.window)

    def __sizeof__(self) -> int:  # Dask spills and places by this.
        return _n_bytes(self.data)


@dataclass(frozen=True)
class Rows:
    """These rows stand for a matrix whose other rows are zero."""

    index: Array
    values: Array

    def __sizeof__(self) -> int:
        return self.index.nbytes + self.values.nbytes

    def add_to(self, matrix: Array, start: int = 0) -> None:
        """Add these rows to `matrix`, which holds the rows from `start` on."""
        if len(self.index):
            first, stop = self.index[0] - start, self.index[-1] + 1 - start
            is_unbroken = stop - first == len(self.index)
            matrix[slice(first, stop) if is_unbroken else self.index - start] += self.values


def _open(chunk: Held) -> DenseTensor | Ascent:
    if isinstance(chunk.data, np.ndarray):
        return DenseTensor(chunk.data, Team(), 1.0)
    return Ascent(chunk.data, chunk.shape, Team(), Scratch())


def _touched(chunk: Held, mode: int, matrix: Array) -> Rows:
    """Keep the rows of a chunk's product that its non-zeros reach."""
    if isinstance(chunk.data, np.ndarray):
        index = np.arange(len(matrix))
    elif chunk.data.row_modes == (mode,):
        index = chunk.data.rows[0]
    else:
        index = np.flatnonzero(matrix.any(axis=1))
    values = np.ascontiguousarray(matrix) if len(index) == len(matrix) else matrix[index]
    return Rows(index.astype(np.int64) + chunk.window[mode].start, values)


def measure(chunk: Held) -> tuple[float, float, int]:
    """Return the largest magnitude, the squared norm at that one's safe scale, and the bytes."""
    values = chunk.data.values if isinstance(chunk.data, Entries) else chunk.data
    largest = largest_magnitude(values)
    squares = sum_of_squares(rescaled(values, safe_scale(largest)))
    return largest, squares, _n_bytes(chunk.data)


def sort(chunk: Held, layout: Layout, scale: float, reused: bool) -> Held:
    """Build the chunk's tree, in the best order if it is `reused`. A dense chunk is just scaled."""
    if not isinstance(chunk.data, Entries):
        return Held(np.ascontiguousarray(rescaled(chunk.data, scale)), chunk.window)
    tensor = SparseTensor(chunk.data, Team(), scale=scale)
    order = tensor.planner.best_order(layout) if reused else natural_order(layout, len(chunk.shape))
    return Held(build_tree(tensor.team, tensor.cells(), order), chunk.window)


def _for_parts(chunk: Held, scale: float, core: Array | None, factors: Factors) -> tuple[Any, ...]:
    data = chunk.data
    if isinstance(data, Entries):
        data = data._replace(values=rescaled(data.values, scale))
    else:
        data = rescaled(data, scale)
    model = None if core is None else Tucker(core, factors)
    return data, model, Team(), [part.start for part in chunk.window]


def sample(chunk: Held, scale: float, count: int) -> CellSample:
    cells, origin = sample_cells(chunk.data, count), [part.start for part in chunk.window]
    return cells._replace(values=rescaled(cells.values, scale), origin=origin)


def total(chunk: Held, scale: float, function: Callable[[Any], Any], *model: Any) -> Any:
    return cellwise.total(function, *_for_parts(chunk, scale, *model))


def revalued(chunk: Held, scale: float, function: Callable[[Any], Array], *model: Any) -> Held:
    values = cellwise.revalued(function, *_for_parts(chunk, scale, *model))
    dense = isinstance(chunk.data, np.ndarray)
    return Held(values if dense else chunk.data._replace(values=values), chunk.window)


def core(chunk: Held, factors: Factors) -> Array:
    return np.asarray(_open(chunk).core(factors), np.float64)


def ttmctc(chunk: Held, factors: Factors, mode: int, core: Array) -> Rows:
    tensor = _open(chunk)
    if isinstance(tensor, DenseTensor):
        return _touched(chunk, mode, tensor.ttmctc(factors, mode, core))
    return _touched(chunk, mode, tensor.ttmctc(factors, mode, core, project=False)[0])


def project(chunk: Held, factors: Factors, mode: int, core: Array) -> tuple[list[Rows], list[Any]]:
    """Return A and A.T @ Y as lists of one term, for a chunk that has its rows of Y to itself."""
    tensor = _open(chunk)
    product, projected = (
        tensor.ttmctc_and_projection(factors, mode, core)
        if isinstance(tensor, DenseTensor)
        else tensor.ttmctc(factors, mode, core, project=True)
    )
    return [_touched(chunk, mode, product)], [projected]


def projection(chunk: Held, factors: Factors, mode: int, *terms: Rows) -> Array:
    """Return A.T times the chunk's share of Y, where A is the sum of the terms."""
    product = zeros_padded(chunk.shape[mode], terms[0].values.shape[1], terms[0].values.dtype)
    for term in terms:
        term.add_to(product, chunk.window[mode].start)
    return unfold(core(chunk, replaced(factors, mode, product)), mode)


def weighted(
    chunk: Held, factors: Factors, core: Array, divides: bool, wanted: Sequence[int | None]
) -> list[Any]:
    """Return the two sums of `Weighted` as an array, then the products: `Rows`, or the core."""
    found: Weighted = _open(chunk).weighted(Tucker(core, factors), divides, wanted)
    products = [p if m is None else _touched(chunk, m, p) for m, p in found.products.items()]
    return [np.array(found[1:]), *products]


def add_each(*lists: list[Any]) -> list[Any]:
    columns = zip(*lists, strict=True)
    return [add_rows(*terms) if isinstance(terms[0], Rows) else add(*terms) for terms in columns]


def add(first: Array, *others: Array) -> Array:
    return sum(others, first)


def add_rows(*parts: Rows) -> Rows:
    if all(np.array_equal(part.index, parts[0].index) for part in parts):
        return Rows(parts[0].index, add(*(part.values for part in parts)))
    present = np.zeros(max(part.index.max(initial=0) for part in parts) + 1, np.bool_)
    for part in parts:
        present[part.index] = True
    index, position = np.flatnonzero(present), np.cumsum(present) - 1
    total = np.zeros((len(index), parts[0].values.shape[1]), parts[0].values.dtype)
    for part in parts:
        whole = len(part.index) == len(index)
        total[slice(None) if whole else position[part.index]] += part.values
    return Rows(index, total)


def some_fibres(chunk: Held, mode: int, scale: float, piece: int, n_pieces: int) -> Held:
    """Return the entries of one of `n_pieces` sets of fibres along `mode`."""
    if isinstance(chunk.data, Entries):
        coords, values, _ = chunk.data
    else:
        coords, values = np.array(np.nonzero(chunk.data)), chunk.data[chunk.data != 0]
    chosen = (coords.sum(axis=0) - coords[mode]) % n_pieces == piece
    coords = coords[:, chosen]
    coords[mode] += chunk.window[mode].start
    return Held((coords, rescaled(values[chosen], scale)), chunk.window)


def join_fibres(mode: int, *parts: Held) -> Held:
    coords, values = (np.hstack(arrays) for arrays in zip(*(p.data for p in parts), strict=True))
    return Held(find_fibres(coords, values, mode), ())


def fibres_gram_times(fibres: Held, block: Array) -> Array:
    product: Array = fibres.data.gram_times(block)
    return product
