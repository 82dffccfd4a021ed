"""What runs on a Dask worker. `factors` hold only the rows of the chunk's indices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.dense import DenseTensor
from sktucker._backends.protocol import Entries, Products
from sktucker._backends.sparse.batches import Batches
from sktucker._backends.sparse.fibres import find_fibres
from sktucker._backends.sparse.kernel_calls import Product
from sktucker._backends.sparse.layouts import Layout, Planner, natural_order
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._backends.sparse.tree import build_tree
from sktucker._backends.sparse.tree_products import TreeProducts
from sktucker._backends.sparse.unfolding import Unfolding
from sktucker._kernels.buffers import zeros_padded
from sktucker._linalg.long_sums import matmul, sum_of_squares
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Shape

Window = tuple[slice, ...]


def _n_bytes(data: Any) -> int:
    return sum(map(_n_bytes, data)) if isinstance(data, tuple) else getattr(data, "nbytes", 0)


@dataclass(frozen=True)
class Held:
    """Something that stays on a worker, and the indices of the tensor that it covers."""

    data: Any  # Entries, a Tree, a dense array, or Fibres.
    window: Window

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.window)

    def __sizeof__(self) -> int:  # Dask spills and places by this.
        return _n_bytes(self.data)


@dataclass(frozen=True)
class Rows:
    """Some rows of a tall matrix; the others are zero."""

    index: Array
    values: Array

    def __sizeof__(self) -> int:
        return self.index.nbytes + self.values.nbytes

    def add_to(self, matrix: Array, start: int = 0) -> None:
        """`matrix` holds the rows from `start` on."""
        if len(self.index):
            first, stop = self.index[0] - start, self.index[-1] + 1 - start
            is_unbroken = stop - first == len(self.index)
            matrix[slice(first, stop) if is_unbroken else self.index - start] += self.values


class _OneTree(TreeProducts):
    def __init__(self, chunk: Held) -> None:
        self.shape, self.dtype = chunk.shape, chunk.data.values.dtype
        self.only = Unfolding(chunk.data, self.shape, Team(), Batches())

    def _unfolding(self, factors: Factors, mode: int | None) -> Unfolding:
        return self.only


def _open(chunk: Held) -> Products:
    dense = isinstance(chunk.data, np.ndarray)
    return DenseTensor(chunk.data, Team(), 1.0) if dense else _OneTree(chunk)


def _touched(tensor: Products, chunk: Held, mode: int, matrix: Array) -> Rows:
    if not isinstance(tensor, _OneTree):
        index = np.arange(len(matrix))
    elif tensor.only.tree.row_modes == (mode,):
        index = tensor.only.rows
    else:
        index = np.flatnonzero(matrix.any(axis=1))
    values = np.ascontiguousarray(matrix) if len(index) == len(matrix) else matrix[index]
    return Rows(index.astype(np.int64) + chunk.window[mode].start, values)


def measure(chunk: Held) -> tuple[float, float, int]:
    """The largest magnitude, the squared norm at that one's safe scale, and the bytes."""
    values = chunk.data.values if isinstance(chunk.data, Entries) else chunk.data
    largest = largest_magnitude(values)
    squares = sum_of_squares(rescaled(values, safe_scale(largest)))
    return largest, squares, _n_bytes(chunk.data)


def sort(chunk: Held, layout: Layout, scale: float, reused: bool) -> Held:
    """The chunk's tree. The best order pays only if it is `reused`. A dense chunk is scaled."""
    if not isinstance(chunk.data, Entries):
        return Held(np.ascontiguousarray(rescaled(chunk.data, scale)), chunk.window)
    tensor = SparseTensor(chunk.data, Team(), scale=scale)
    columns, order = tensor.columns(), natural_order(layout, len(chunk.shape))
    if reused:
        order = Planner(columns, chunk.shape, {}).best_order(layout)
    return Held(build_tree(columns, tensor.values, chunk.shape, order), chunk.window)


def _for_parts(chunk: Held, scale: float, core: Array | None, factors: Factors) -> tuple[Any, ...]:
    data = chunk.data
    if isinstance(data, Entries):
        data = data._replace(values=rescaled(data.values, scale))
    else:
        data = rescaled(data, scale)
    model = None if core is None else Tucker(core, factors)
    return data, model, Team(), [part.start for part in chunk.window]


def total(chunk: Held, scale: float, function: Callable[[Any], Any], *model: Any) -> Any:
    return cellwise.total(function, *_for_parts(chunk, scale, *model))


def revalued(chunk: Held, scale: float, function: Callable[[Any], Array], *model: Any) -> Held:
    values = cellwise.revalued(function, *_for_parts(chunk, scale, *model))
    dense = isinstance(chunk.data, np.ndarray)
    return Held(values if dense else chunk.data._replace(values=values), chunk.window)


def core(chunk: Held, factors: Factors) -> Array:
    tensor = _open(chunk)
    return np.asarray(tensor.core(factors), np.float64)


def multiply(chunk: Held, factors: Factors, mode: int, basis: Array) -> Rows:
    tensor = _open(chunk)
    return _touched(tensor, chunk, mode, tensor.multiply(factors, mode, basis))


def project(
    chunk: Held, factors: Factors, mode: int, basis: Array
) -> tuple[list[Rows], list[Array]]:
    """For a chunk that has its rows of Y to itself. Each list has one term."""
    tensor = _open(chunk)
    product, contraction = tensor.project(factors, mode, basis)
    return [_touched(tensor, chunk, mode, product)], [contraction]


def contract(chunk: Held, factors: Factors, mode: int, *terms: Rows) -> Array:
    """A.T @ the chunk's share of Y, where A is the sum of the terms."""
    tensor = _open(chunk)
    tall = zeros_padded(chunk.shape[mode], terms[0].values.shape[1], tensor.dtype)
    for term in terms:
        term.add_to(tall, chunk.window[mode].start)
    return unfold(tensor.core(replaced(factors, mode, tall)), mode).astype(np.float64)


def share_of_y(chunk: Held, factors: Factors, mode: int, basis: Array) -> tuple[Rows, Rows]:
    """The chunk's share of Y, and that times `basis`."""
    tensor = _open(chunk)
    if not isinstance(tensor, _OneTree):
        share = _touched(tensor, chunk, mode, tensor.ttmc(factors, mode))
        return share, Rows(share.index, matmul(share.values, basis))
    index = tensor.only.rows.astype(np.int64) + chunk.window[mode].start
    product = Product(basis, tensor.only.empty_product(basis.shape[1]))
    share = Rows(index, tensor.only.dense_rows(factors, product=product))
    return share, Rows(index, np.ascontiguousarray(product.out))


def product_of_share(pair: tuple[Rows, Rows]) -> Rows:
    """A task of its own, so that the product can travel without the share."""
    return pair[1]


def contract_share(pair: tuple[Rows, Rows], *terms: Rows) -> Array:
    share, product = pair[0], add_rows(*terms)
    tall = product.values
    if len(tall) > len(share.index):
        tall = tall[np.searchsorted(product.index, share.index)]
    return np.asarray(matmul(tall.T, share.values), np.float64)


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
    """The entries of one of `n_pieces` sets of fibres along `mode`."""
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
