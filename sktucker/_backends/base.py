"""What solvers may ask of a tensor, whatever holds it.

Throughout, Y is the unfolding along `mode` of the tensor multiplied by the transposed
factors of all other modes. Its columns run over those modes in C order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

_FLOAT32_DEPTH = 1024


class Entries(NamedTuple):
    """A checked sparse tensor: in range, in lexicographic order, without repeats."""

    coords: Array  # int64, (order, non-zeros)
    values: Array  # float32 or float64, finite and non-zero
    shape: Shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype


class Tucker(NamedTuple):
    """A core and factors, which stand for the core multiplied by each factor."""

    core: Array
    factors: Factors

    @property
    def shape(self) -> Shape:
        return tuple(
            size if factor is None else len(factor)
            for size, factor in zip(self.core.shape, self.factors, strict=True)
        )

    def within(self, window: Sequence[slice]) -> "Tucker":
        """The model of a block of the cells."""
        pairs = list(zip(self.factors, window, strict=True))
        core = self.core[tuple(rows if factor is None else slice(None) for factor, rows in pairs)]
        return Tucker(core, [None if factor is None else factor[rows] for factor, rows in pairs])

    def dense(self) -> Array:
        result, given = self.core, compressed(self.factors)
        for mode in sorted(given, key=lambda mode: len(given[mode]) / given[mode].shape[1]):
            result = mode_product(result, given[mode], mode)
        return result


class Products(ABC):
    """Products of a tensor with factors. No method changes its arguments.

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

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        """A = Y @ basis, and A.T @ Y."""
        product = self.multiply(factors, mode, basis)
        return product, unfold(self.core(replaced(factors, mode, product)), mode)

    def ttmctc(self, factors: Factors, mode: int) -> Array:
        """Y @ G_(mode).T, for the core G of these factors."""
        return self.multiply(factors, mode, unfold(self.core(factors), mode).T)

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

    def prepare(self, ranks: Ranks) -> None:
        """Do now, at the least cost, what sweeps at these ranks would do on demand."""

    def release(self) -> None:
        """Free what was prepared or cached."""

    @abstractmethod
    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        """The function B -> X_(mode) @ X_(mode).T @ B."""

    @abstractmethod
    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        """The sum of `function` over the tensor's `parts.Part`s. `model` has the full shape."""

    @abstractmethod
    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        """A copy with the values that `function` gives for each part. It keeps `squared_norm`."""


def unfold(tensor: Array, mode: int) -> Array:
    rest = [axis for axis in range(tensor.ndim) if axis != mode]
    return tensor.transpose(mode, *rest).reshape(tensor.shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Shape) -> Array:
    """The inverse of `unfold`. `shape[mode]` is ignored."""
    stacked = matrix.reshape(len(matrix), *shape[:mode], *shape[mode + 1 :])
    return stacked.transpose(*range(1, mode + 1), 0, *range(mode + 1, len(shape)))


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply each fibre along `mode` by `matrix`."""
    return fold(matrix @ unfold(tensor, mode), mode, tensor.shape)


def replaced(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [*factors[:mode], factor, *factors[mode + 1 :]]


def compressed(factors: Factors) -> dict[int, Array]:
    """The factors that are not None, by mode."""
    return {mode: factor for mode, factor in enumerate(factors) if factor is not None}


def core_shape(shape: Shape, factors: Factors) -> Shape:
    return tuple(
        length if factor is None else factor.shape[1]
        for length, factor in zip(shape, factors, strict=True)
    )


def largest_magnitude(values: Array) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def safe_scale(largest: float) -> float:
    """A power of two to divide by, so that fourth powers of values stay in range."""
    exponent = int(np.frexp(largest)[1]) - 1
    return 1.0 if abs(exponent) <= 16 else 2.0**exponent


def _lifting_scale(largest: float, dtype: np.dtype[Any]) -> float:
    """A power of two to divide by before a product that is linear in the values.

    The kernels treat denormals as zero. This lifts even the smallest values far above
    them, as long as sums of the largest cannot overflow.
    """
    room = np.finfo(dtype).maxexp - 38 - int(np.frexp(largest)[1])
    return 2.0 ** -min(room, 60)


def choose_scale(largest: float, dtype: np.dtype[Any], linear: bool) -> float:
    return _lifting_scale(largest, dtype) if linear else safe_scale(largest)


def rescaled(values: Array, scale: float) -> Array:
    """`values / scale`, exactly, even where `1 / scale` would overflow."""
    return values if scale == 1 else np.ldexp(values, 1 - int(np.frexp(scale)[1]))


def matmul(left: Array, right: Array, out: Array | None = None) -> Array:
    """`np.matmul`. In float32, a long inner dimension is summed in blocks, in float64."""
    depth = left.shape[-1]
    if depth <= _FLOAT32_DEPTH or np.result_type(left, right) != np.float32:
        product: Array = np.matmul(left, right, out=out)
        return product
    total = np.matmul(left[..., :_FLOAT32_DEPTH], right[..., :_FLOAT32_DEPTH, :]).astype(float)
    for start in range(_FLOAT32_DEPTH, depth, _FLOAT32_DEPTH):
        block = slice(start, start + _FLOAT32_DEPTH)
        total += np.matmul(left[..., block], right[..., block, :])
    if out is None:
        return total.astype(np.float32)
    out[...] = total
    return out


def sum_of_squares(values: Array) -> float:
    """Accumulated in float64, without a float64 copy."""
    flat = values.ravel(order="K")
    if flat.dtype == np.float64:
        return float(np.vdot(flat, flat))
    return float(np.einsum("i,i->", flat, flat, dtype=np.float64))
