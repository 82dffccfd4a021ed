"""Products with one unfolding of a sparse tensor, in the column order of `protocol`."""

import math
from collections.abc import Sequence

import numpy as np

from sktucker._backends.sparse.kernel_calls import KernelCalls
from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import buffers
from sktucker._linalg.multilinear import compressed, core_shape, fold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape


def row_modes_for(factors: Sequence[object], mode: int | None) -> tuple[int, ...]:
    """The modes that a tree must leave uncontracted: `mode`, then those with None."""
    whole = [m for m, factor in enumerate(factors) if factor is None and m != mode]
    return (*([] if mode is None else [mode]), *whole)


def row_modes_of_sweep(ranks: Ranks) -> list[tuple[int, ...]]:
    """Those of each tree that a fit uses."""
    updates = [row_modes_for(ranks, mode) for mode, rank in enumerate(ranks) if rank is not None]
    return updates + [row_modes_for(ranks, None)] * (None in ranks)


class Unfolding:
    """One tree's share of Y. Tall matrices have one row for each of `self.rows`."""

    def __init__(self, tree: Tree, shape: Shape, team: Team) -> None:
        self.tree, self.shape, self.team = tree, shape, team
        self.dtype = tree.values.dtype
        self.rows = tree.rows[0]
        self._calls: dict[Shape, KernelCalls] = {}
        self._natural = np.argsort(tree.modes).tolist()
        if len(tree.row_modes) > 1:
            self._index_slices()

    def _index_slices(self) -> None:
        """Each row of the tree is now a pair: a row of Y, and a slice of the core."""
        tree = self.tree
        starts = np.diff(self.rows, prepend=-1) != 0
        self._targets = buffers.allocate(len(starts), np.int64)
        self._targets[:] = np.cumsum(starts) - 1
        self._slices = buffers.allocate(len(starts), np.int64)
        lengths = [self.shape[mode] for mode in tree.row_modes[1:]]
        self._slices[:] = np.ravel_multi_index(tuple(tree.rows[1:]), lengths)
        self.rows = self.rows[starts]

    def _calls_for(self, factors: Factors) -> tuple[KernelCalls, Shape]:
        given = compressed(factors)
        ranks = tuple(given[mode].shape[1] for mode in self.tree.modes)
        if ranks not in self._calls:
            self._calls[ranks] = KernelCalls(self.tree, ranks, self.team)
        return self._calls[ranks], ranks

    def _basis_in_tree_order(self, factors: Factors, basis: Array) -> Array:
        first = self.tree.row_modes[0]
        order = [*self.tree.row_modes[1:], *self.tree.modes]
        if order == sorted(order):
            return basis
        lengths = core_shape(self.shape, factors)
        stacked = basis.reshape(*lengths[:first], 1, *lengths[first + 1 :], -1)
        return stacked.transpose(first, *order, len(lengths)).reshape(basis.shape)

    def _columns_in_natural_order(self, matrix: Array, ranks: Shape) -> Array:
        stacked = matrix.reshape(len(matrix), *ranks)
        axes = [1 + axis for axis in self._natural]
        return stacked.transpose(0, *axes).reshape(matrix.shape)

    def empty_product(self, rank: int, spare_rows: int = 0) -> Array:
        """Room for `multiply` or `project`, with rows of zeros below."""
        out = buffers.empty_padded(len(self.rows) + spare_rows, rank, self.dtype)
        out[len(self.rows) :] = 0
        return out

    def multiply(self, factors: Factors, basis: Array, out: Array) -> None:
        """Overwrite `out` with Y @ basis."""
        calls, _ = self._calls_for(factors)
        basis = self._basis_in_tree_order(factors, basis)
        if len(self.tree.row_modes) == 1:
            calls.multiply(factors, basis, out)
        else:
            out[:] = 0
            calls.multiply_slices(factors, basis, self._slices, self._targets, out)

    def contract(self, factors: Factors, tall: Array, basis: Array | None = None) -> Array:
        """tall.T @ Y, for one row mode. With `basis`, `multiply` into `tall` first."""
        calls, ranks = self._calls_for(factors)
        if basis is None:
            tall = buffers.as_padded(tall, self.dtype)
        else:
            basis = self._basis_in_tree_order(factors, basis)
        return self._columns_in_natural_order(calls.contract(factors, tall, basis), ranks)

    def gram(self, factors: Factors) -> Array:
        """Y.T @ Y, for one row mode."""
        calls, ranks = self._calls_for(factors)
        half = self._columns_in_natural_order(calls.gram(factors), ranks)
        return self._columns_in_natural_order(half.T, ranks)

    def dense_rows(self, factors: Factors) -> Array:
        """One row of products with the contracted modes for each of `tree.rows`."""
        calls, ranks = self._calls_for(factors)
        return self._columns_in_natural_order(calls.dense(factors), ranks)

    def core(self, factors: Factors) -> Array:
        """The core, where either the row modes or no modes are uncompressed."""
        row_modes = self.tree.row_modes
        shape = core_shape(self.shape, factors)
        factor = factors[row_modes[0]]
        if factor is not None:
            leading = self.rows[-1] == len(self.rows) - 1
            tall = factor[: len(self.rows)] if leading else factor[self.rows]
            return fold(self.contract(factors, tall), row_modes[0], shape)
        axes = [*row_modes, *sorted(self.tree.modes)]
        lengths = [shape[mode] for mode in axes]
        rows = self.dense_rows(factors)
        if rows.size < math.prod(shape):
            filled = rows
            rows = np.zeros((*lengths[: len(row_modes)], rows.shape[1]), self.dtype)
            rows[tuple(self.tree.rows)] = filled
        return rows.reshape(lengths).transpose(np.argsort(axes))
