"""Solvers may ask these things of a tensor, whatever holds it.

Throughout, Y is the unfolding along `mode` of the tensor multiplied by the transposed
factors of all other modes. Its columns run over those modes in C order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

if TYPE_CHECKING:
    from sktucker._backends.sampling import CellSample


class Entries(NamedTuple):
    """Checked entries are in range, in lexicographic order, and without repeats."""

    coords: Array  # int64, (order, non-zeros)
    values: Array  # float32 or float64, finite and non-zero
    shape: Shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype


class Weighted(NamedTuple):
    """These are products of a tensor whose values x were divided or multiplied by a model's, m."""

    products: dict[int | None, Array]  # A mode's `ttmctc`, or under None the `core`.
    overlap: float  # The sum of x m.
    measure: float  # The sum of x log(x / m) after dividing, and of x m^2 after multiplying.


class Tensor(ABC):
    """Every back end has these attributes and methods.

    A back end works on the caller's tensor, of `full_shape`, divided by `scale` and cut
    down to the indices `support[mode]` for the modes listed there.

    Nobody changes a factor from the time that a back end is given it until `release`: an update
    makes a new one. So a back end may reuse work that it did with a factor. Results belong to
    the caller.
    """

    shape: Shape
    full_shape: Shape
    support: dict[int, Array]
    dtype: np.dtype[Any]
    team: Team
    scale: float
    has_nonzeros: bool  # Without any, no product may be asked for.
    squared_norm: float  # May overflow if the tensor was opened for `linear` products.
    # `unfolding_gram` is best given this many columns at a time, on several threads; or all.
    panel_width: int | None = None
    # A tensor with a 1 in each missing cell. Those are zeros here, and neither has a `support`.
    gaps: "Tensor | None" = None

    @abstractmethod
    def core(self, factors: Factors, out: Array | None = None) -> Array:
        """Multiply the tensor by each transposed factor. Modes with None stay whole.

        `out` is an earlier result of the same shape, whose memory may be reused.
        """

    @abstractmethod
    def ttmctc(self, factors: Factors, mode: int, core: Array) -> Array:
        """Return Y @ G.T, where G is `core` unfolded along `mode`. G may have any rows."""

    def ttmctc_and_projection(
        self, factors: Factors, mode: int, core: Array
    ) -> tuple[Array, Array | None]:
        """Return A = `ttmctc`, and A.T @ Y if the same pass over the data can give it."""
        return self.ttmctc(factors, mode, core), None

    def ttmc(self, factors: Factors, mode: int) -> Array:
        """Return Y itself."""
        return unfold(self.core(replaced(factors, mode, None)), mode)

    def gram(self, factors: Factors, mode: int) -> Array | None:
        """Return Y.T @ Y, if one pass over the data can give it."""
        return None

    @abstractmethod
    def weighted(self, model: Tucker, divides: bool, wanted: Sequence[int | None]) -> Weighted:
        """Divide or multiply the values by a model's, and make some products with that model.

        The model is non-negative, compresses every mode, and is cut down to the support.
        """

    @abstractmethod
    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        """Return the function B -> X_(mode) @ X_(mode).T @ B, which works in float64."""

    @abstractmethod
    def has_more_nonzeros(self, count: int) -> bool:
        """Tell whether more than `count` of the values are not zero."""

    @abstractmethod
    def sample(self, count: int) -> list["CellSample"]:
        """Copy about `count` of the values, or fewer, from all over the tensor."""

    @abstractmethod
    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        """Sum `function` over the tensor's `cellwise.Part`s. `model` is of full size."""

    @abstractmethod
    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        """Return a copy with the values that `function` gives, and the same `squared_norm`."""

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:  # noqa: B027
        """Do now, at the least cost, what sweeps at these ranks would do on demand.

        With `needs_rows`, they ask for `ttmc` or `gram` too.
        """

    def release(self) -> None:  # noqa: B027
        """Free what the back end holds. No product may be asked for afterwards."""
