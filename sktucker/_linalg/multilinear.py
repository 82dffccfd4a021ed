"""Unfold dense arrays, multiply them along modes, and hold Tucker models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktucker._runtime.typing import Array, Factors, Shape


class Tucker(NamedTuple):
    """A Tucker model stands for its core multiplied by each of its factors."""

    core: Array
    factors: Factors

    @property
    def shape(self) -> Shape:
        return tuple(
            size if factor is None else len(factor)
            for size, factor in zip(self.core.shape, self.factors, strict=True)
        )

    def within(self, window: Sequence[slice]) -> "Tucker":
        """Return the model of a block of the cells."""
        pairs = list(zip(self.factors, window, strict=True))
        core = self.core[tuple(rows if factor is None else slice(None) for factor, rows in pairs)]
        return Tucker(core, [None if factor is None else factor[rows] for factor, rows in pairs])

    def dense(self) -> Array:
        result, given = self.core, compressed(self.factors)
        for mode in sorted(given, key=lambda mode: len(given[mode]) / given[mode].shape[1]):
            result = mode_product(result, given[mode], mode)
        return result


def unfold(tensor: Array, mode: int) -> Array:
    rest = [axis for axis in range(tensor.ndim) if axis != mode]
    return tensor.transpose(mode, *rest).reshape(tensor.shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Shape) -> Array:
    """Undo `unfold`. `shape[mode]` is ignored."""
    stacked = matrix.reshape(len(matrix), *shape[:mode], *shape[mode + 1 :])
    return stacked.transpose(*range(1, mode + 1), 0, *range(mode + 1, len(shape)))


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Multiply each fibre along `mode` by `matrix`."""
    return fold(matrix @ unfold(tensor, mode), mode, tensor.shape)


def replaced(factors: Factors, mode: int, factor: Array | None) -> list[Array | None]:
    return [*factors[:mode], factor, *factors[mode + 1 :]]


def compressed(factors: Factors) -> dict[int, Array]:
    """Return the factors that are not None, by mode."""
    return {mode: factor for mode, factor in enumerate(factors) if factor is not None}


def core_shape(shape: Shape, factors: Factors) -> Shape:
    return tuple(
        length if factor is None else factor.shape[1]
        for length, factor in zip(shape, factors, strict=True)
    )


def around(tensor: Array, mode: int) -> Array:
    """Reshape to three axes: the modes before `mode`, itself, and those after it."""
    return tensor.reshape(math.prod(tensor.shape[:mode]), tensor.shape[mode], -1)


def along(vector: Array, mode: int, order: int) -> Array:
    """Return a view that broadcasts along `mode` of a tensor."""
    return vector.reshape(-1, *[1] * (order - 1 - mode))


def slice_gram(core: Array, grams: Factors, mode: int) -> Array:
    """Return the Gram matrix of the slices along `mode`, for factors with these `grams`."""
    slices = unfold(core, mode)
    weighted = slices.T
    for other, (rank, weights) in enumerate(zip(core.shape, grams, strict=True)):
        if other != mode:  # Each step moves the first axis to the end.
            weighted = weighted.reshape(rank, -1).T
            weighted = weighted if weights is None else weighted @ weights.T
    gram: Array = weighted.reshape(slices.shape) @ slices.T
    return gram


def slice_sums(core: Array, mode: int) -> Array:
    """Sum each slice along `mode`, in float64."""
    return around(core, mode).sum(axis=(0, 2), dtype=np.float64)


def slice_norms(core: Array, mode: int) -> Array:
    """Return the norm of each slice along `mode`, in float64."""
    stacked = around(core, mode)
    return np.sqrt(np.einsum("aib,aib->i", stacked, stacked, dtype=np.float64))
