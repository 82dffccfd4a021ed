"""One mode's update by HOOI (the paper's Algorithm 1), in the notation of `updates`."""

from functools import cache, partial

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import qr
from sktucker._linalg.eigen import gram_times, leading_eigenvectors, leading_of_operator
from sktucker._linalg.long_sums import matmul, sum_of_squares
from sktucker._linalg.multilinear import compressed, fold, replaced, unfold
from sktucker._runtime.threads import Team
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


def _eigenvector_update(
    tensor: Tensor, factors: Factors, mode: int, core: Array, bound_gain: bool
) -> Update:
    """Work with Y.T @ Y or Y @ Y.T, whichever is smaller; implicitly if both are large."""
    old, slices = compressed(factors)[mode], unfold(core, mode).astype(np.float64, copy=False)
    (rank, width), length = slices.shape, len(old)
    narrow = width <= min(length, _longest_side(rank))
    if length * width <= (_CACHED_ELEMENTS if narrow else STORED_ELEMENTS):
        rows = tensor.ttmc(factors, mode).astype(np.float64, copy=False)
        ttmctc = qr.times(tensor.team, rows, slices.T)
        total = sum_of_squares(ttmctc)
        slope = measure_slope(old, slices @ slices.T, total, ttmctc.__getitem__, bound_gain)
        factor = _left_singular_vectors(tensor.team, rows, old, slices)
        new_core = fold(qr.inner(tensor.team, factor, rows), mode, core.shape)
        return Update(factor.astype(tensor.dtype), new_core, slope)

    gram = tensor.gram(factors, mode) if narrow else None
    product = cache(lambda: tensor.multiply_core(factors, mode, core))
    total = 0.0 if gram is None else float(np.vdot(slices, slices @ gram))
    slope = measure_slope(old, slices @ slices.T, total, lambda at: product()[at], bound_gain)
    product.cache_clear()

    if gram is not None:
        basis = leading_eigenvectors(gram, rank)
    elif width <= length:
        basis = leading_of_operator(
            lambda block: tensor.project(factors, mode, block)[1].T, slices.T, tensor.dtype
        )
    else:
        factor = leading_of_operator(
            lambda block: tensor.ttmctc(replaced(factors, mode, block), mode), old, tensor.dtype
        )
        return Update(*with_factor(tensor, factors, mode, factor), slope)

    tall, contraction = tensor.project(factors, mode, basis)
    pair = qr.cholesky_pair(matmul(contraction, basis).T, tensor.dtype, indirect=True)
    if pair is None or width < rank:
        return Update(*orthonormalise(tensor, factors, mode, tall, rank), slope)
    factor = qr.combine(tensor.team, tall, pair[1])
    return Update(factor, fold(pair[1].T @ contraction, mode, core.shape), slope)


def _left_singular_vectors(team: Team, rows: Array, old: Array, slices: Array) -> Array:
    """Of a stored Y. The old factor and core slices are the first guess."""
    rank, is_wide = len(slices), len(rows) < rows.shape[1]
    tall, guess = (rows.T, old) if is_wide else (rows, slices.T)
    if tall.shape[1] <= _longest_side(rank):
        vectors = leading_eigenvectors(qr.gram(team, tall), rank)
    else:
        vectors = leading_of_operator(partial(gram_times, team, tall.T), guess, rows.dtype)
    if is_wide:
        return vectors
    product = np.zeros((len(rows), rank))
    product[:, : vectors.shape[1]] = qr.times(team, rows, vectors)
    return qr.thin_qr(team, product)[0]
