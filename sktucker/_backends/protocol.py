"""What solvers may ask of a tensor, whatever holds it.

Throughout, Y is the unfolding along `mode` of the tensor multiplied by the transposed
factors of all other modes. Its columns run over those modes in C order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape


class Entries(NamedTuple):
    """A checked sparse tensor: in range, in lexicographic order, without repeats."""

    coords: Array  # int64, (order, non-zeros)
    values: Array  # float32 or float64, finite and non-zero
    shape: Shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype


class BoundProjection(NamedTuple):
    """`Products.project` on fixed arrays, to be run again whenever their contents have changed."""

    run: Callable[[], None]
    columns: Array  # The column of Y that each row of `basis` and column of `sums` stands for.
    basis: Array  # With its padding.
    product: Array  # Padded.
    sums: Array  # With their padding. Added over the first axis, they are product.T @ Y.


class Products(ABC):
    """Products of a tensor with factors. No method changes its arguments unless it says so.

    Results may be cached by the identity of a factor, so never change one in place.
    """

    shape: Shape
    dtype: np.dtype[Any]

    @abstractmethod
    def core(self, factors: Factors) -> Array:
        """The tensor times each transposed factor. Modes with None stay whole."""

    @abstractmethod
    def multiply(self, factors: Factors, mode: int, basis: Array) -> Array:
        """Y @ basis, in a new array."""

    def core_in_place_of(self, spent: Array, factors: Factors) -> Array:
        """`core`, which may overwrite an earlier result of the same shape."""
        return self.core(factors)

    def core_in_sweep(self, factors: Factors, mode: int) -> Array:
        """`core`, where `mode` has a new factor and the next mode's `project` will follow."""
        return self.core(factors)

    def multiply_core(self, factors: Factors, mode: int, core: Array) -> Array:
        """Y @ G.T, where G is any `core` unfolded along `mode`."""
        return self.multiply(factors, mode, unfold(core, mode).T)

    def projects_in_one_pass(self, factors: Factors, mode: int) -> bool:
        """Whether `project` is much cheaper than `multiply` and `core`."""
        return True

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        """A = Y @ basis, and A.T @ Y."""
        product = self.multiply(factors, mode, basis)
        # The caller may change the product, so a cache must know it as another object.
        return product, unfold(self.core(replaced(factors, mode, product.view())), mode)

    def ttmctc(self, factors: Factors, mode: int) -> Array:
        """Y @ G_(mode).T, for the core G of these factors."""
        return self.multiply_core(factors, mode, self.core(factors))

    def ttmc(self, factors: Factors, mode: int) -> Array:
        """Y itself."""
        return unfold(self.core(replaced(factors, mode, None)), mode)

    def gram(self, factors: Factors, mode: int) -> Array | None:
        """Y.T @ Y, if one pass over the data can give it."""
        return None


class Tensor(Products):
    """The protocol of the back ends.

    A back end works on the caller's tensor, of `full_shape`, divided by `scale` and cut
    down to the indices `support[mode]` for the modes listed there.
    """

    full_shape: Shape
    team: Team
    scale: float
    has_nonzeros: bool  # Without any, no product may be asked for.
    squared_norm: float  # May overflow if the tensor was opened for `linear` products.
    support: dict[int, Array]
    # `unfolding_gram` is best given this many columns at a time, on several threads; or all.
    panel_width: int | None = None

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:
        """Do now, at the least cost, what sweeps at these ranks would do on demand.

        With `needs_rows`, they ask for `ttmc` or `gram` too.
        """

    def bind_projections(self, factors: Sequence[Array]) -> list[BoundProjection] | None:
        """One for each mode, if possible. The padded `factors` may then change in place.

        They share their memory, so each one's results last until the next is used.
        """
        return None

    def hold(self, factors: Factors, mode: int) -> None:
        """A hint that many products will follow in which this mode's factor stays the same."""

    def release(self) -> None:
        """Free what was prepared or cached."""

    @abstractmethod
    def has_more_nonzeros(self, count: int) -> bool:
        """Whether more than `count` of the values are not zero."""

    @abstractmethod
    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        """The function B -> X_(mode) @ X_(mode).T @ B, in float64."""

    @abstractmethod
    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        """The sum of `function` over the tensor's `cellwise.Part`s. `model` is full size."""

    @abstractmethod
    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        """A copy with the values that `function` gives for each part. It keeps `squared_norm`."""
