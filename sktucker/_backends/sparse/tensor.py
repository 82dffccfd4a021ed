"""The back end for sparse tensors in memory, on the blocked kernel."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse

from sktucker._backends import cellwise
from sktucker._backends.protocol import Entries, Products, Tensor
from sktucker._backends.sparse.tree import build_trees
from sktucker._backends.sparse.unfolding import Unfolding, row_modes_for, row_modes_of_sweep
from sktucker._kernels import sorting
from sktucker._kernels.buffers import frozen
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import Tucker
from sktucker._linalg.scaling import choose_scale, largest_magnitude, rescaled
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks

_THREADED_SETUP = 50_000  # Non-zeros.


class TreeTensor(Products):
    """The products of a tensor whose unfoldings are sorted trees."""

    @abstractmethod
    def _unfolding(self, factors: Factors, mode: int | None) -> Unfolding:
        """The one for products along `mode`, or for the core."""

    def core(self, factors: Factors) -> Array:
        return self._unfolding(factors, None).core(factors)

    def _product(
        self, factors: Factors, mode: int, basis: Array, contract: bool
    ) -> tuple[Array, Array | None]:
        unfolding, length = self._unfolding(factors, mode), self.shape[mode]
        rows, contraction = unfolding.rows, None
        leading = int(rows[-1]) == len(rows) - 1
        product = unfolding.empty_product(basis.shape[1], leading * (length - len(rows)))
        if contract:
            contraction = unfolding.contract(factors, product, basis)
        else:
            unfolding.multiply(factors, basis, product)
        if not leading:
            filled, product = product, np.zeros((length, basis.shape[1]), self.dtype)
            product[rows] = filled
        return product, contraction

    def multiply(self, factors: Factors, mode: int, basis: Array) -> Array:
        return self._product(factors, mode, basis, contract=False)[0]

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        if len(row_modes_for(factors, mode)) > 1:
            return super().project(factors, mode, basis)
        product, contraction = self._product(factors, mode, basis, contract=True)
        assert contraction is not None
        return product, contraction

    def gram(self, factors: Factors, mode: int) -> Array | None:
        if len(row_modes_for(factors, mode)) > 1:
            return None
        return self._unfolding(factors, mode).gram(factors)


class SparseTensor(TreeTensor, Tensor):
    """Keeps one sorted tree for each unfolding that is asked for.

    With `ranks`, empty slices are dropped. Up to `rank` of them stay, after the
    others, so that a factor of that rank fits even if few slices hold data.
    """

    def __init__(
        self,
        entries: Entries,
        team: Team,
        ranks: Ranks | None = None,
        scale: float | None = None,
        linear: bool = False,
    ) -> None:
        self.dtype, self.team = entries.dtype, team
        largest = largest_magnitude(entries.values)
        self.scale = scale or choose_scale(largest, self.dtype, linear)
        self.values = rescaled(entries.values, self.scale)
        self.has_nonzeros = len(self.values) > 0
        self.squared_norm = sum_of_squares(self.values)
        self._coords, self.full_shape = entries.coords, entries.shape
        self._setup_team = team if len(self.values) >= _THREADED_SETUP else Team()
        self._unfoldings: dict[tuple[int, ...], Unfolding] = {}
        self.support = {}
        if ranks is not None:
            found = self._setup_team.map(self._find_support, enumerate(ranks))
            self.support = {m: kept for m, kept in enumerate(found) if kept is not None}
        self.shape = tuple(
            len(self.support[mode]) if mode in self.support else length
            for mode, length in enumerate(entries.shape)
        )

    def _find_support(self, mode_and_rank: tuple[int, int | None]) -> Array | None:
        mode, rank = mode_and_rank
        used = np.zeros(self.full_shape[mode], np.bool_)
        sorting.mark_used(frozen(self._coords[mode]), used)
        filled = np.flatnonzero(used)
        if len(filled) == len(used):
            return None
        spare = np.flatnonzero(~used[: len(filled) + (rank or 0)])[: rank or 0]
        return np.concatenate([filled, spare])

    def columns(self) -> Array:
        """int32 coordinates within the support. Not kept: trees replace them."""
        columns = np.empty(self._coords.shape, np.int32)

        def convert(mode: int) -> None:
            if mode in self.support:
                position = np.empty(self.full_shape[mode], np.int32)
                position[self.support[mode]] = np.arange(self.shape[mode])
                np.take(position, self._coords[mode], out=columns[mode], mode="wrap")
            else:
                columns[mode] = self._coords[mode]

        self._setup_team.map(convert, range(len(self.shape)))
        return columns

    def _build(self, wanted: Iterable[tuple[int, ...]], reused: bool) -> None:
        missing = [modes for modes in wanted if modes not in self._unfoldings]
        if missing:
            columns, team = self.columns(), self._setup_team
            for tree in build_trees(columns, self.values, self.shape, missing, team, reused):
                self._unfoldings[tree.row_modes] = Unfolding(tree, self.shape, self.team)

    def prepare(self, ranks: Ranks) -> None:
        self._build(row_modes_of_sweep(ranks), reused=True)

    def release(self) -> None:
        self._unfoldings.clear()

    def _unfolding(self, factors: Factors, mode: int | None) -> Unfolding:
        row_modes = row_modes_for(factors, mode) or (0,)
        self._build([row_modes], reused=False)
        return self._unfoldings[row_modes]

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        matrix = sparse_unfolding(self.columns(), self.values, mode, self.shape[mode])
        return lambda block: gram_times(matrix, block)

    def _entries(self) -> Entries:
        return Entries(self._coords, self.values, self.full_shape)

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return cellwise.total(function, self._entries(), model, self.team)

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        other = copy.copy(self)
        other.values = cellwise.revalued(function, self._entries(), model, self.team)
        other._unfoldings = {}
        return other


def sparse_unfolding(
    coords: Array, values: Array, mode: int, length: int
) -> scipy.sparse.csc_array:
    """X_(mode) without its empty columns, of which there may be over 2**63."""
    others = np.delete(coords, mode, axis=0)
    order = np.lexsort(others[::-1])
    changes = np.diff(others[:, order], axis=1, prepend=-1).any(axis=0)
    starts = np.append(np.flatnonzero(changes), len(values))
    arrays = values[order], coords[mode, order], starts
    return scipy.sparse.csc_array(arrays, shape=(length, len(starts) - 1))


def gram_times(matrix: scipy.sparse.csc_array, block: Array) -> Array:
    """matrix @ matrix.T @ block, a few columns at a time: each is as long as the data."""
    step = max(1, (1 << 24) // max(matrix.shape[1], 1))
    parts = [block[:, start : start + step] for start in range(0, block.shape[1], step)]
    return np.hstack([matrix @ (matrix.T @ part) for part in parts])
