"""One mode's update, by HOQRI (Algorithm 2) or HOOI (Algorithm 1).

Y is the unfolding of the tensor times all other factors, U the mode's factor, and
G = U.T @ Y the unfolded core.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import qr
from sktucker._linalg.eigen import leading_eigenvectors, leading_of_operator
from sktucker._linalg.long_sums import matmul, sum_of_squares
from sktucker._linalg.multilinear import compressed, replaced, unfold
from sktucker._runtime.typing import Array, Factors

# HOOI's direct methods: the largest Gram matrix, and the most of Y that it stores.
GRAM_SIDE = 1024
STORED_ELEMENTS = 1 << 22

# An extrapolated step must keep this share of the plain step's gain. Any positive
# share preserves the paper's proof of convergence.
_SHARE_OF_GAIN = 0.2
_RESIDUAL_ROWS = 1 << 14


class Step(NamedTuple):
    momentum: float = 0.0
    bound_gain: bool = False  # Whether to work out `Slope.least_gain`.


class Slope(NamedTuple):
    """How far a factor is from a stationary point."""

    squared_gradient: float
    least_gain: float = (
        0.0  # What a plain step adds to the objective, at the least, up to rounding.
    )


class Update(NamedTuple):
    factor: Array
    core: Array  # Unfolded along the mode.
    slope: Slope  # Before the update.


def _slope(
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
    size, eps = sum_of_squares(core_gram), float(np.finfo(factor.dtype).eps)
    if not bound_gain and total - size > total * eps ** (2 / 3):
        return Slope(4 * (total - size))
    starts = range(0, len(factor), _RESIDUAL_ROWS)
    blocks = (slice(start, start + _RESIDUAL_ROWS) for start in starts)
    residuals = (rows_of_ttmctc(rows) - factor[rows] @ core_gram for rows in blocks)
    if not (bound_gain and size):
        return Slope(4 * sum(map(sum_of_squares, residuals)))
    squares = sum((block.T @ block for block in residuals), np.zeros_like(core_gram))
    # The ridge keeps the rounding errors of empty components from counting as a gain.
    ridge = 100 * eps * size**0.5 * np.eye(len(squares))
    gain = np.linalg.solve(core_gram + ridge, squares).trace()
    return Slope(4 * float(squares.trace()), float(gain))


def _with_factor(tensor: Tensor, factors: Factors, mode: int, factor: Array) -> tuple[Array, Array]:
    factor = factor.astype(tensor.dtype, copy=False)
    return factor, unfold(tensor.core(replaced(factors, mode, factor)), mode)


def _orthonormalise(
    tensor: Tensor, factors: Factors, mode: int, product: Array, rank: int
) -> tuple[Array, Array]:
    """The safe way from an ill-conditioned product: complete it, then find the core anew."""
    if product.shape[1] < rank:
        product = np.pad(product, [(0, 0), (0, rank - product.shape[1])])
    return _with_factor(tensor, factors, mode, qr.thin_qr(tensor.team, product)[0])


def _extrapolation(overlap: Array, weight: float) -> tuple[Array, Array]:
    """Mixes of two orthonormal bases that give one `weight` of a step past the new one.

    `overlap` is new.T @ old. Matching principal vectors are extrapolated in pairs, and
    different pairs are orthogonal, so scaling them is all that orthonormality needs.
    """
    new_axes, cosines, old_axes = np.linalg.svd(overlap)
    lengths = np.sqrt(1 + 2 * weight * (1 + weight) * (1 - cosines))
    back = new_axes.T / lengths[:, None]
    return (1 + weight) * new_axes @ back, -weight * old_axes.T @ back


def hoqri_update(tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step) -> Update:
    """Replace U by an orthonormal basis of Y @ G.T, in one pass over the data.

    With G.T = W S, the product A = Y W spans the same space and is far better
    conditioned. The pass also gives A.T @ Y, hence A.T @ A = R.T @ R, the factor
    A @ inv(R) and its core. Any mix of the old and new factor has a known core too,
    so a step with momentum is judged before it is taken and costs no second pass.
    """
    old, team = compressed(factors)[mode], tensor.team
    basis, coefficients = qr.thin_qr(team, core.T.copy())
    product, contraction = tensor.project(factors, mode, basis)
    gram = np.asarray(matmul(contraction, basis), np.float64)
    slope = _slope(
        old,
        coefficients.T @ coefficients,
        float(np.vdot(coefficients, gram @ coefficients)),
        lambda rows: product[rows] @ coefficients,
        step.bound_gain,
    )
    pair = qr.cholesky_pair(gram.T, tensor.dtype, indirect=True)
    if pair is None or len(gram) < len(core):
        return Update(*_orthonormalise(tensor, factors, mode, product, len(core)), slope)
    inverse = pair[1]
    new_core = inverse.T @ contraction
    if step.momentum:
        new_mix, old_mix = _extrapolation(inverse.T @ coefficients, step.momentum)
        far_core = new_mix.T @ new_core + old_mix.T @ core
        before, plain, far = map(sum_of_squares, (core, new_core, far_core))
        if far - before >= _SHARE_OF_GAIN * abs(plain - before):
            factor = qr.combine(team, product, inverse @ new_mix, old, old_mix)
            return Update(factor, far_core, slope)
    return Update(qr.combine(team, product, inverse), new_core, slope)


def hooi_update(tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step) -> Update:
    """Replace U by the leading left singular vectors of Y."""
    update = _eigenvector_update(tensor, factors, mode, core, step.bound_gain)
    first, last = map(sum_of_squares, (update.core[0], update.core[-1]))
    if last > first * float(np.finfo(tensor.dtype).eps) ** 0.5:
        return update
    # Squaring lost the smallest singular values to rounding; a QR step does not square.
    factors = replaced(factors, mode, update.factor)
    polished = hoqri_update(tensor, factors, mode, update.core, Step())
    return polished._replace(slope=update.slope)


def _eigenvector_update(
    tensor: Tensor, factors: Factors, mode: int, core: Array, bound_gain: bool
) -> Update:
    """Work with Y.T @ Y or Y @ Y.T, whichever is smaller; implicitly if both are large."""
    old = compressed(factors)[mode]
    (rank, width), length = core.shape, len(old)
    core = core.astype(np.float64, copy=False)
    core_gram = core @ core.T

    if length < width and length <= GRAM_SIDE and length * width <= STORED_ELEMENTS:
        rows = tensor.ttmc(factors, mode).astype(np.float64, copy=False)
        slope = _slope(old, core_gram, 0, lambda part: rows[part] @ core.T, bound_gain)
        factor = leading_eigenvectors(rows @ rows.T, rank)
        return Update(factor.astype(tensor.dtype), factor.T @ rows, slope)

    gram = tensor.gram(factors, mode) if width <= GRAM_SIDE else None
    ttmctc = cache(lambda: tensor.multiply(factors, mode, core.T))
    total = 0.0 if gram is None else float(np.vdot(core, core @ gram))
    slope = _slope(old, core_gram, total, lambda part: ttmctc()[part], bound_gain)
    ttmctc.cache_clear()

    if gram is not None:
        basis = leading_eigenvectors(gram, rank)
    elif width <= length:
        basis = leading_of_operator(
            lambda block: tensor.project(factors, mode, block)[1].T, core.T, tensor.dtype
        )
    else:
        factor = leading_of_operator(
            lambda block: tensor.ttmctc(replaced(factors, mode, block), mode),
            old,
            tensor.dtype,
        )
        return Update(*_with_factor(tensor, factors, mode, factor), slope)

    product, contraction = tensor.project(factors, mode, basis)
    pair = qr.cholesky_pair(matmul(contraction, basis).T, tensor.dtype, indirect=True)
    if pair is None or width < rank:
        return Update(*_orthonormalise(tensor, factors, mode, product, rank), slope)
    factor = qr.combine(tensor.team, product, pair[1])
    return Update(factor, pair[1].T @ contraction, slope)
