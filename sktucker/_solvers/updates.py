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
_RESIDUAL_ROWS = 1 << 14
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
    return factor, tensor.core(replaced(factors, mode, factor))


def orthonormalise(
    tensor: Tensor, factors: Factors, mode: int, product: Array, rank: int
) -> tuple[Array, Array]:
    """The safe way from an ill-conditioned product: complete it, then find the core anew."""
    if product.shape[1] < rank:
        product = np.pad(product, [(0, 0), (0, rank - product.shape[1])])
    return with_factor(tensor, factors, mode, qr.thin_qr(tensor.team, product)[0])


def _extrapolation(overlap: Array, weight: float) -> tuple[Array, Array]:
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
    return _update_by_projection(tensor, factors, mode, core, step)


def _update_by_projection(
    tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step
) -> Update:
    """Usually one pass over the data.

    With G.T = W S, the product A = Y W spans the same space as Y G.T and is far better
    conditioned. The pass also gives A.T @ Y, hence A.T @ A = R.T @ R, the factor
    A @ inv(R) and its core. Any mix of the old and new factor has a known core too,
    so a step with momentum is judged before it is taken and costs no second pass.
    A plain step's objective is at least |A|^2.
    """
    old, team, slices = compressed(factors)[mode], tensor.team, unfold(core, mode)
    basis, coefficients = qr.thin_qr(team, slices.T, keep=True)
    if tensor.projects_in_one_pass(factors, mode):
        product, contraction = tensor.project(factors, mode, basis)
        gram = np.asarray(matmul(contraction, basis), np.float64)
    else:
        product, contraction = tensor.multiply(factors, mode, basis), None
        gram = qr.gram(team, product)
    slope = measure_slope(
        old,
        coefficients.T @ coefficients,
        float(np.vdot(coefficients, gram @ coefficients)),
        lambda rows: product[rows] @ coefficients,
        step.bound_gain,
    )
    pair = qr.cholesky_pair(gram.T, tensor.dtype, indirect=True)
    if pair is None or len(gram) < len(slices):
        return Update(*orthonormalise(tensor, factors, mode, product, len(slices)), slope)
    new_mix, old_mix = pair[1], None
    if step.momentum:
        new_mix, old_mix = _extrapolation(coefficients.T @ new_mix, step.momentum)
        new_mix = pair[1] @ new_mix
    before = sum_of_squares(slices)
    enough = before + SHARE_OF_GAIN * abs(gram.trace() - before)

    if contraction is None:
        factor = qr.combine(team, product, new_mix, None if old_mix is None else old, old_mix)
        new_core = tensor.core(replaced(factors, mode, factor))
        if old_mix is None or sum_of_squares(new_core) >= enough:
            return Update(factor, new_core, slope)
        del factor, product
        return _update_by_projection(tensor, factors, mode, core, step._replace(momentum=0.0))

    if old_mix is not None:
        far_slices = new_mix.T @ contraction + old_mix.T @ slices
        if sum_of_squares(far_slices) >= enough:
            factor = qr.combine(team, product, new_mix, old, old_mix)
            return Update(factor, fold(far_slices, mode, core.shape), slope)
    new_core = fold(pair[1].T @ contraction, mode, core.shape)
    return Update(qr.combine(team, product, pair[1]), new_core, slope)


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
    factor, upper = qr.thin_qr(team, product)
    if step.momentum:
        squares = upper.T @ upper - core_gram.T @ core_gram
        least_gain = abs(_least_gain(core_gram, squares, tensor.dtype))
        new_mix, old_mix = _extrapolation(qr.inner(team, old, factor), step.momentum)
        far = qr.combine(team, factor.copy(), new_mix, old, old_mix)
        core = tensor.core_in_place_of(core, replaced(factors, mode, far))
        if sum_of_squares(core, team) - core_gram.trace() >= SHARE_OF_GAIN * least_gain:
            return Update(far, core, slope)
    return Update(factor, tensor.core_in_place_of(core, replaced(factors, mode, factor)), slope)
