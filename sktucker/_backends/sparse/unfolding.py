"""Products by an ascent of one tree, in the column order of `protocol`."""

import math

import numpy as np

from sktucker._backends.sparse.batches import Batches
from sktucker._backends.sparse.kernel_calls import KernelCalls, Product
from sktucker._backends.sparse.shared_fibres import SharedFibres
from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import buffers
from sktucker._linalg.multilinear import core_shape, fold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Shape


class Unfolding:
    """One tree's share of Y. Tall matrices have one row for each of `self.rows`.

    The kernel takes the tree's heavy rows as zeros. They are few, so they are summed from
    their pieces and then multiplied here.
    """

    def __init__(
        self,
        tree: Tree,
        shape: Shape,
        team: Team,
        batches: Batches,
        shared: SharedFibres | None = None,
    ) -> None:
        self.tree, self.shape, self.team, self.shared = tree, shape, team, shared
        self.dtype, self._batches = tree.values.dtype, batches
        self.rows = tree.rows[0]
        self.is_leading = int(self.rows[-1]) == len(self.rows) - 1  # No gaps before the last.
        self._calls: dict[Shape, KernelCalls] = {}
        if tree.pieces is not None:
            self._pieces = Unfolding(tree.pieces, shape, team, batches, shared)
            owners = (tree.pieces.rows[:, :, None] == tree.rows[:, None, tree.heavy]).all(axis=0)
            self._owners = buffers.as_padded(owners, self.dtype)

    def calls_for(self, factors: Factors) -> KernelCalls:
        ranks = tuple([factors[mode].shape[1] for mode in self.tree.modes])  # type: ignore[union-attr]
        if ranks not in self._calls:
            leaf_rows = self.shared.vectors if self.shared else None
            self._calls[ranks] = KernelCalls(self.tree, ranks, self.team, self._batches, leaf_rows)
        return self._calls[ranks]

    def _heavy_rows(self, factors: Factors) -> Array:
        return self._pieces.calls_for(factors).contract(factors, self._owners)

    def empty_product(self, rank: int, spare_rows: int = 0) -> Array:
        """Room for `multiply` or `contract`, with rows of zeros below."""
        out = buffers.empty_padded(len(self.rows) + spare_rows, rank, self.dtype)
        if spare_rows:
            out[len(self.rows) :] = 0
        return out

    def multiply(self, factors: Factors, basis: Array, out: Array) -> None:
        """Overwrite `out` with Y @ basis."""
        self.calls_for(factors).multiply(factors, basis, out)
        if self.tree.pieces is not None:
            out[self.tree.heavy] = self._heavy_rows(factors) @ basis

    def contract(self, factors: Factors, tall: Array, basis: Array | None = None) -> Array:
        """tall.T @ Y. With `basis`, `multiply` into `tall` first."""
        if basis is None:
            tall = buffers.as_padded(tall, self.dtype)
        total = self.calls_for(factors).contract(factors, tall, basis)
        if self.tree.pieces is not None:
            rows = self._heavy_rows(factors)
            if basis is not None:
                tall[self.tree.heavy] = rows @ basis
            total += tall[self.tree.heavy].T @ rows
        return total

    def gram(self, factors: Factors) -> Array:
        """Y.T @ Y."""
        total = self.calls_for(factors).gram(factors)
        if self.tree.pieces is not None:
            rows = self._heavy_rows(factors)
            total += rows.T @ rows
        return total

    def write_rows(
        self, factors: Factors, out: Array, rows: Array, product: Product | None = None
    ) -> None:
        """Put the rows of Y at the coordinates `rows` of the first axes of `out`.

        Its other axes are the contracted modes, in rising order. Any strides will do.
        """
        self.calls_for(factors).write_rows(factors, out, rows, product)
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors)
            out[tuple(rows[:, self.tree.heavy])] = heavy.reshape(-1, *out.shape[len(rows) :])
            if product:
                product.out[self.tree.heavy] = heavy @ product.basis

    def dense_rows(
        self, factors: Factors, with_empty: bool = False, product: Product | None = None
    ) -> Array:
        """The rows of Y, for one row mode."""
        lengths = core_shape(self.shape, factors)
        ranks = [lengths[mode] for mode in sorted(self.tree.modes)]
        rows = self.rows if with_empty else np.arange(len(self.rows))
        length = self.shape[self.tree.row_modes[0]] if with_empty else len(rows)
        make = buffers.zeros if length > len(rows) else buffers.allocate
        out = make(length * math.prod(ranks), self.dtype).reshape(length, *ranks)
        self.write_rows(factors, out, rows[None], product)
        return out.reshape(length, -1)

    def core(self, factors: Factors, spent: Array | None = None) -> Array:
        """The core, where either the row modes or no modes are uncompressed."""
        row_modes = self.tree.row_modes
        shape = core_shape(self.shape, factors)
        factor = factors[row_modes[0]]
        if factor is not None:
            tall = factor[: len(self.rows)] if self.is_leading else factor[self.rows]
            return fold(self.contract(factors, tall), row_modes[0], shape)
        core = spent  # Its empty slices are zero already.
        if core is None or core.dtype != self.dtype:
            core = buffers.zeros(math.prod(shape), self.dtype).reshape(shape)
        self.write_rows(
            factors, core.transpose(*row_modes, *sorted(self.tree.modes)), self.tree.rows
        )
        return core
