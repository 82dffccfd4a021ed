"""One mode's update by HOOI (the paper's Algorithm 1), in the notation of `updates`."""

from functools import cache, partial

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.buffers import as_padded
from sktucker._linalg import qr
from sktucker._linalg.eigen import gram_times, leading_eigenpairs, leading_of_operator
from sktucker._linalg.long_sums import matmul, sum_of_squares
from sktucker._linalg.multilinear import compressed, fold, replaced, unfold
from sktucker._linalg.stored_rows import StoredRows
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.updates import (
    Step,
    Update,
    hoqri_update,
    measure_slope,
    orthonormalise,
    with_factor,
)

# The largest Gram matrix, and the most of Y that is stored.
GRAM_SIDE = 1024
STORED_ELEMENTS = 1 << 22
_CACHED_ELEMENTS = 1 << 18  # Where one pass gives the Gram matrix, only this much is stored.
_SIDE_PER_RANK = 40  # Up to here, a Gram matrix costs less than the passes of an iteration.


def hooi_update(tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step) -> Update:
    """Replace U by the leading left singular vectors of Y."""
    update = _eigenvector_update(tensor, factors, mode, core, step.bound_gain)
    first, last = map(sum_of_squares, update.core.swapaxes(0, mode)[[0, -1]])
    if last > first * float(np.finfo(tensor.dtype).eps) ** 0.5:
        return update
    # Squaring lost the smallest singular values to rounding; a QR step does not square.
    factors = replaced(factors, mode, update.factor)
    polished = hoqri_update(tensor, factors, mode, update.core, Step())
    return polished._replace(slope=update.slope)


def _longest_side(rank: int) -> int:
    return min(GRAM_SIDE, _SIDE_PER_RANK * max(rank, 4))


class _ImplicitRows:
    """Y as `StoredRows` offers it, but each product is a pass over the data."""

    def __init__(self, tensor: Tensor, factors: Factors, mode: int) -> None:
        self.gram = partial(tensor.gram, factors, mode)
        self.multiply = partial(tensor.multiply, factors, mode)
        self.project = partial(tensor.project, factors, mode)


def _eigenvector_update(
    tensor: Tensor, factors: Factors, mode: int, core: Array, bound_gain: bool
) -> Update:
    """Work with Y.T @ Y or Y @ Y.T, whichever is smaller; implicitly if both are large."""
    old, slices = compressed(factors)[mode], unfold(core, mode).astype(np.float64, copy=False)
    (rank, width), length = slices.shape, len(old)
    is_narrow = width <= min(length, _longest_side(rank))
    is_stored = length * width <= (_CACHED_ELEMENTS if is_narrow else STORED_ELEMENTS)
    if is_stored and width > length:
        return _update_of_wide(tensor, factors, mode, core, bound_gain)
    rows = (
        StoredRows(tensor.team, tensor.ttmc(factors, mode))
        if is_stored
        else _ImplicitRows(tensor, factors, mode)
    )
    gram = rows.gram() if is_narrow else None
    product = cache(lambda: rows.multiply(slices.T))
    total = sum_of_squares(product()) if gram is None else float(np.vdot(slices, slices @ gram))
    slope = measure_slope(old, slices @ slices.T, total, lambda at: product()[at], bound_gain)
    product.cache_clear()

    if width > length:
        factor = leading_of_operator(
            lambda block: tensor.ttmctc(replaced(factors, mode, block), mode), old, tensor.dtype
        )
        return Update(*with_factor(tensor, factors, mode, factor), slope)
    if gram is None:
        basis = leading_of_operator(lambda block: rows.project(block)[1].T, slices.T, tensor.dtype)
    else:
        values, basis = leading_eigenpairs(gram, rank)
        # The factor loses orthogonality by the ratio of these.
        if width >= rank and values[0] < values[-1] * qr.cholesky_limits(tensor.dtype)[1]:
            factor = rows.multiply(basis / values**0.5).astype(tensor.dtype, copy=False)
            return Update(factor, fold((basis * values**0.5).T, mode, core.shape), slope)

    tall, contraction = rows.project(basis)
    pair = qr.cholesky_pair(matmul(contraction, basis).T, tensor.dtype, indirect=True)
    if pair is None or width < rank:
        return Update(*orthonormalise(tensor, factors, mode, tall, rank), slope)
    factor = qr.combine(tensor.team, tall, pair[1]).astype(tensor.dtype, copy=False)
    return Update(factor, fold(pair[1].T @ contraction, mode, core.shape), slope)


def _update_of_wide(
    tensor: Tensor, factors: Factors, mode: int, core: Array, bound_gain: bool
) -> Update:
    """For a Y that has more columns than rows, and can be stored."""
    old, slices = compressed(factors)[mode], unfold(core, mode).astype(np.float64, copy=False)
    rows, team = tensor.ttmc(factors, mode).astype(np.float64, copy=False), tensor.team
    if len(rows) <= _longest_side(len(slices)):
        gram = qr.gram(team, rows.T)
        factor, product = leading_eigenpairs(gram, len(slices))[1], gram @ old
    else:
        factor = leading_of_operator(partial(gram_times, team, rows), old, rows.dtype)
        product = rows @ slices.T
    total = sum_of_squares(product)
    slope = measure_slope(old, slices @ slices.T, total, product.__getitem__, bound_gain)
    return Update(as_padded(factor, tensor.dtype), fold(factor.T @ rows, mode, core.shape), slope)
