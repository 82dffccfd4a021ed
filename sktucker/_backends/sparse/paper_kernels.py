"""These sparse back ends run the paper's own kernels, on one thread.

The paper has no uncompressed modes; with one, these use the blocked kernel.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._backends.sparse.layouts import whole_modes
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._kernels import unblocked
from sktucker._linalg.multilinear import compressed, core_shape, fold, replaced, unfold
from sktucker._runtime.typing import Array, Factors, Ranks


class _PaperTensor(SparseTensor):
    # Only the blocked kernel offers these short cuts.
    ttmctc_and_projection = Tensor.ttmctc_and_projection
    gram = Tensor.gram

    def _load_kernels(self) -> None:
        """Load nothing, since these kernels are the same at every rank."""

    @cached_property
    def _columns(self) -> Array:
        return self.columns()

    @abstractmethod
    def _accumulate(
        self, others: dict[int, Array], mode: int, product: Array, basis: Array, into_product: bool
    ) -> None:
        """Add Y @ basis to `product`, or else Y.T @ product to `basis`. Both are float64."""

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:
        if None in ranks:
            super().prepare(ranks, needs_rows)

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        if whole_modes(factors):
            return super().core(factors, out)
        others, shape = compressed(factors), core_shape(self.shape, factors)
        product = np.array(others.pop(0), np.float64, order="C")
        basis = np.zeros((math.prod(shape[1:]), shape[0]))
        self._accumulate(others, 0, product, basis, into_product=False)
        return fold(basis.T, 0, shape)

    def ttmctc(self, factors: Factors, mode: int, core: Array) -> Array:
        if whole_modes(factors, mode):
            return super().ttmctc(factors, mode, core)
        others = compressed(replaced(factors, mode, None))
        product = np.zeros((self.shape[mode], core.shape[mode]))
        basis = np.array(unfold(core, mode).T, np.float64, order="C")
        self._accumulate(others, mode, product, basis, into_product=True)
        return product.astype(self.dtype, copy=False)

    def ttmc(self, factors: Factors, mode: int) -> Array:
        if whole_modes(factors, mode):
            return super().ttmc(factors, mode)
        others = compressed(replaced(factors, mode, None))
        width = math.prod(factor.shape[1] for factor in others.values())
        rows = np.empty((self.shape[mode], width), self.dtype)
        for number, column in enumerate(self._y_columns(others, mode)):
            rows[:, number] = column
        return rows

    def _starts(self) -> Array:
        return np.cumsum([0, *self.shape])

    def _y_columns(self, others: dict[int, Array], mode: int) -> Iterator[Array]:
        starts, modes = self._starts(), np.array(list(others))
        vectors, values = np.zeros(starts[-1]), self.values
        for chosen in itertools.product(*(factor.T for factor in others.values())):
            for other, vector in zip(others, chosen, strict=True):
                vectors[starts[other] : starts[other + 1]] = vector
            column = np.zeros(self.shape[mode])
            rows = self._columns[mode]
            unblocked.add_column(self._columns, values, vectors, starts, modes, rows, column)
            yield column


class ElementwiseTensor(_PaperTensor):
    """In the paper's Algorithm 3, every non-zero meets every entry of the core."""

    def _accumulate(
        self, others: dict[int, Array], mode: int, product: Array, basis: Array, into_product: bool
    ) -> None:
        starts, ranks = self._starts(), np.zeros(len(self.shape), np.int64)
        stacked = np.zeros((starts[-1], max(f.shape[1] for f in others.values())))
        for other, factor in others.items():
            ranks[other] = factor.shape[1]
            stacked[starts[other] : starts[other + 1], : ranks[other]] = factor
        unblocked.elementwise(
            self._columns,
            self.values,
            (stacked, starts, ranks),
            np.array(list(others)),
            self._columns[mode],
            product,
            basis,
            into_product,
            np.empty(len(basis)),
        )


class MatrixTensor(_PaperTensor):
    """The paper's Algorithm 4 builds one column of Y at a time."""

    def _accumulate(
        self, others: dict[int, Array], mode: int, product: Array, basis: Array, into_product: bool
    ) -> None:
        for row, column in zip(basis, self._y_columns(others, mode), strict=True):
            if into_product:
                product += np.outer(column, row)
            else:
                row += column @ product
