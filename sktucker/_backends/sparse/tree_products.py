"""The protocol's products, by ascents and descents of sorted trees."""

from abc import abstractmethod
from typing import Any

import numpy as np

from sktucker._backends.protocol import Products
from sktucker._backends.sparse.descent import Descent
from sktucker._backends.sparse.layouts import whole_modes
from sktucker._backends.sparse.unfolding import Unfolding
from sktucker._linalg.multilinear import core_shape, fold
from sktucker._runtime.typing import Array, Factors


class TreeProducts(Products):
    @abstractmethod
    def _unfolding(self, factors: Factors, mode: int | None) -> Unfolding:
        """The one for products along `mode`, or for the core."""

    def core(self, factors: Factors) -> Array:
        return self._unfolding(factors, None).core(factors)

    def core_in_place_of(self, spent: Array, factors: Factors) -> Array:
        return self._unfolding(factors, None).core(factors, spent)

    def _ascent(self, factors: Factors, mode: int) -> Unfolding | None:
        """The unfolding whose rows are those of Y, unless the mode's products descend."""
        unfolding = self._unfolding(factors, mode)
        return unfolding if unfolding.tree.row_modes == (mode,) else None

    def _product(
        self, unfolding: Unfolding, factors: Factors, basis: Array, contract: bool
    ) -> tuple[Array, Any]:
        rows, length = unfolding.rows, self.shape[unfolding.tree.row_modes[0]]
        spare_rows = unfolding.is_leading * (length - len(rows))
        product, contraction = unfolding.empty_product(basis.shape[1], spare_rows), None
        if contract:
            contraction = unfolding.contract(factors, product, basis)
        else:
            unfolding.multiply(factors, basis, product)
        if not unfolding.is_leading:
            filled, product = product, np.zeros((length, basis.shape[1]), self.dtype)
            product[rows] = filled
        return product, contraction

    def multiply(self, factors: Factors, mode: int, basis: Array) -> Array:
        if unfolding := self._ascent(factors, mode):
            return self._product(unfolding, factors, basis, contract=False)[0]
        core = fold(basis.T, mode, core_shape(self.shape, factors))
        return self.multiply_core(factors, mode, core)

    def multiply_core(self, factors: Factors, mode: int, core: Array) -> Array:
        if self._ascent(factors, mode):
            return super().multiply_core(factors, mode, core)
        unfolding = self._unfolding(factors, mode)
        return Descent(unfolding.tree, factors, core, self.shape[mode]).product(unfolding.team)

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        if unfolding := self._ascent(factors, mode):
            return self._product(unfolding, factors, basis, contract=True)
        return super().project(factors, mode, basis)

    def projects_in_one_pass(self, factors: Factors, mode: int) -> bool:
        return self._ascent(factors, mode) is not None

    def ttmc(self, factors: Factors, mode: int) -> Array:
        if not whole_modes(factors, mode) and (unfolding := self._ascent(factors, mode)):
            return unfolding.dense_rows(factors, with_empty=True)
        return super().ttmc(factors, mode)

    def gram(self, factors: Factors, mode: int) -> Array | None:
        unfolding = self._ascent(factors, mode)
        return unfolding.gram(factors) if unfolding else None
