"""One mode's update by HOQRI (the paper's Algorithm 2), and what all updates share.

Y is the unfolding of the tensor times all other factors, U the mode's factor, and
G = U.T @ Y the unfolded core.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from sktucker._backends.protocol import Tensor
from sktucker._linalg import qr
from sktucker._linalg.long_sums import matmul, sum_of_squares
from sktucker._linalg.multilinear import compressed, fold, replaced, unfold
from sktucker._runtime.typing import Array, Factors

# An extrapolated step must gain this share of the least that a plain one gains. Any
# positive share preserves the paper's proof of convergence.
SHARE_OF_GAIN = 0.2
_RESIDUAL_ROWS = 1 << 12
_RESOLUTION = {size: float(np.finfo(f"f{size}").eps) ** (2 / 3) for size in (4, 8)}


class Step(NamedTuple):
    momentum: float = 0.0
    bound_gain: bool = False  # Whether to work out `Slope.least_gain`.


class Slope(NamedTuple):
    """How far a factor is from a stationary point."""

    squared_gradient: float
    least_gain: float = 0.0  # What a plain step adds to the objective, at the least.


class Update(NamedTuple):
    factor: Array
    core: Array
    slope: Slope  # Before the update.
    objective: float | None = None  # If the update had to sum it anyway.


def is_resolved(total: float, size: float, dtype: np.dtype[Any]) -> bool:
    """Whether `total` - `size` keeps a third of the digits."""
    return total - size > total * _RESOLUTION[dtype.itemsize]


def measure_slope(
    factor: Array,
    core_gram: Array,
    total: float,
    rows_of_ttmctc: Callable[[slice], Array],
    bound_gain: bool,
) -> Slope:
    """From R = Y G.T - U G G.T, given `total` = |Y G.T|^2 or 0 if that is not known.

    The gradient is 2 R, and a step gains at least trace(R inv(G G.T) R.T). The paper's
    difference of two norms gives |R|^2 for free, but cancels near a stationary point.
    """
    size = sum_of_squares(core_gram)
    if not bound_gain and is_resolved(total, size, factor.dtype):
        return Slope(4 * (total - size))
    starts = range(0, len(factor), _RESIDUAL_ROWS)
    blocks = (slice(start, start + _RESIDUAL_ROWS) for start in starts)
    residuals = (rows_of_ttmctc(rows) - factor[rows] @ core_gram for rows in blocks)
    if not (bound_gain and size):
        return Slope(4 * sum(map(sum_of_squares, residuals)))
    squares = sum((block.T @ block for block in residuals), np.zeros_like(core_gram))
    return Slope(4 * float(squares.trace()), _least_gain(core_gram, squares, factor.dtype))


def _least_gain(core_gram: Array, squares: Array, dtype: np.dtype[Any]) -> float:
    """Given R.T @ R. The ridge keeps the rounding errors of empty components from counting."""
    ridge = 100 * float(np.finfo(dtype).eps) * sum_of_squares(core_gram) ** 0.5
    return float(np.linalg.solve(core_gram + ridge * np.eye(len(squares)), squares).trace())


def with_factor(tensor: Tensor, factors: Factors, mode: int, factor: Array) -> tuple[Array, Array]:
    factor = factor.astype(tensor.dtype, copy=False)
    return factor, tensor.core_in_sweep(replaced(factors, mode, factor), mode)


def orthonormalise(
    tensor: Tensor,
    factors: Factors,
    mode: int,
    product: Array,
    rank: int,
    gram: Array | None = None,
) -> tuple[Array, Array]:
    """The safe way from any product: complete it, then find the core anew.

    `gram` is product.T @ product, if that is known.
    """
    if product.shape[1] < rank:
        product, gram = np.pad(product, [(0, 0), (0, rank - product.shape[1])]), None
    return with_factor(tensor, factors, mode, qr.thin_qr(tensor.team, product, known=gram)[0])


def extrapolation(overlap: Array, weight: float) -> tuple[Array, Array]:
    """Mixes of two orthonormal bases that give one `weight` of a step past the new one.

    `overlap` is old.T @ new. The step starts from the new basis's projection on the old one.
    """
    gram = overlap.T @ overlap
    gram *= -weight * (2 + weight)
    gram.flat[:: len(gram) + 1] += (1 + weight) ** 2
    inverse = lapack.dtrtri(lapack.dpotrf(gram)[0])[0]
    return (1 + weight) * inverse, overlap @ (-weight * inverse)


def hoqri_update(tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step) -> Update:
    """Replace U by an orthonormal basis of Y @ G.T. This may overwrite `core`."""
    if whole := [m for m, factor in enumerate(factors) if factor is None]:
        lengths = [tensor.full_shape[m] if m in whole else k for m, k in enumerate(core.shape)]
        if math.prod(lengths) > tensor.full_shape[mode] * lengths[mode]:
            return _update_beside_large_core(tensor, factors, mode, core, step)
    if tensor.projects_in_one_pass(factors, mode):
        return _update_by_projection(tensor, factors, mode, core, step)
    far = _momentum_in_two_passes(tensor, factors, mode, core, step) if step.momentum else None
    return far or _plain_in_two_passes(tensor, factors, mode, core, step)


def _slope_of_product(old: Array, product: Array, gram: Array, mix: Array, step: Step) -> Slope:
    """Given A = Y W, A.T @ A and S, where G.T = W S."""
    total = float(np.vdot(mix, gram @ mix))
    return measure_slope(old, mix.T @ mix, total, lambda rows: product[rows] @ mix, step.bound_gain)


def _update_by_projection(
    tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step
) -> Update:
    """One pass over the data.

    With G.T = W S, the product A = Y W spans the same space as Y G.T and is far better
    conditioned. The pass also gives A.T @ Y, hence A.T @ A = R.T @ R, the factor
    A @ inv(R) and its core. Any mix of the old and new factor has a known core too,
    so a step with momentum is judged before it is taken and costs no second pass.
    A plain step's objective is at least |A|^2.
    """
    old, team, slices = compressed(factors)[mode], tensor.team, unfold(core, mode)
    basis, coefficients = qr.thin_qr(team, slices.T, keep=True)
    product, contraction = tensor.project(factors, mode, basis)
    gram = np.asarray(matmul(contraction, basis), np.float64)
    slope = _slope_of_product(old, product, gram, coefficients, step)
    pair = qr.cholesky_pair(gram.T, tensor.dtype, indirect=True)
    if pair is None or len(gram) < len(slices):
        return Update(*orthonormalise(tensor, factors, mode, product, len(slices)), slope)
    if step.momentum:
        new_mix, old_mix = extrapolation(coefficients.T @ pair[1], step.momentum)
        new_mix, before = pair[1] @ new_mix, sum_of_squares(slices)
        far_slices = new_mix.T @ contraction + old_mix.T @ slices
        if sum_of_squares(far_slices) >= before + SHARE_OF_GAIN * abs(gram.trace() - before):
            factor = qr.combine(team, product, new_mix, old, old_mix)
            return Update(factor, fold(far_slices, mode, core.shape), slope)
    new_core = fold(pair[1].T @ contraction, mode, core.shape)
    return Update(qr.combine(team, product, pair[1]), new_core, slope)


def _plain_in_two_passes(
    tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step
) -> Update:
    basis, coefficients = qr.thin_qr(tensor.team, unfold(core, mode).T, keep=True)
    product = tensor.multiply(factors, mode, basis)
    gram = qr.gram(tensor.team, product)
    slope = _slope_of_product(compressed(factors)[mode], product, gram, coefficients, step)
    return Update(*orthonormalise(tensor, factors, mode, product, core.shape[mode], gram), slope)


def _momentum_in_two_passes(
    tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step
) -> Update | None:
    """None if the step gains too little. It spares a long factor all but one multiplication.

    Y times the pseudo-inverse of G is U + E, with E orthogonal to U. So the step with momentum
    spans U + (1 + momentum) E, which needs no mixing of columns.
    """
    old, team, reach = compressed(factors)[mode], tensor.team, 1 + step.momentum
    basis, coefficients = qr.thin_qr(team, unfold(core, mode).T, keep=True)
    rank, core_gram = old.shape[1], coefficients.T @ coefficients
    sizes = np.abs(coefficients.diagonal())
    if len(sizes) < rank or sizes.min() <= sizes.max() * np.finfo(tensor.dtype).eps ** 0.5:
        return None
    far = tensor.multiply(factors, mode, basis @ (reach * lapack.dtrtri(coefficients)[0].T))
    gram = qr.subtract_multiple(team, far, step.momentum, old)
    gains = core_gram @ (gram - np.eye(rank)) / reach**2  # G G.T E.T E
    slope = measure_slope(
        old,
        core_gram,
        sum_of_squares(core_gram) + float(np.vdot(gains, core_gram)),
        lambda rows: (far[rows] + step.momentum * old[rows]) @ (core_gram / reach),
        step.bound_gain,
    )
    factor, core = orthonormalise(tensor, factors, mode, far, rank, gram)
    enough = core_gram.trace() + SHARE_OF_GAIN * abs(gains.trace())
    return Update(factor, core, slope) if sum_of_squares(core) >= enough else None


def _update_beside_large_core(
    tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step
) -> Update:
    """Two passes, but no arithmetic on the core and no copy of it.

    A step with momentum is judged after it is taken.
    """
    old, team = compressed(factors)[mode], tensor.team
    product = tensor.multiply_core(factors, mode, core)
    core_gram, total = qr.inner(team, old, product), sum_of_squares(product)
    slope = measure_slope(old, core_gram, total, product.__getitem__, step.bound_gain)
    pair = qr.cholesky_pair(qr.gram(team, product), tensor.dtype)
    if pair is None:
        product, upper = np.linalg.qr(product)
        pair, overlap = (upper.astype(np.float64), np.eye(len(upper))), qr.inner(team, old, product)
    else:
        overlap = core_gram @ pair[1]
    upper, mix = pair  # A plain step leads to product @ mix.
    if step.momentum:
        squares = upper.T @ upper - core_gram.T @ core_gram
        least_gain = abs(_least_gain(core_gram, squares, tensor.dtype))
        new_mix, old_mix = extrapolation(overlap, step.momentum)
        far = qr.combine(team, product, mix @ new_mix, old, old_mix, keep=True)
        core = tensor.core_in_place_of(core, replaced(factors, mode, far))
        objective = sum_of_squares(core, team)
        if objective - core_gram.trace() >= SHARE_OF_GAIN * least_gain:
            return Update(far, core, slope, objective)
    factor = qr.combine(team, product, mix)
    return Update(factor, tensor.core_in_place_of(core, replaced(factors, mode, factor)), slope)
