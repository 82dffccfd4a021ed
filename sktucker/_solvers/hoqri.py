"""Higher-order QR iteration is Algorithm 2 of the paper:

    1  initialise the factors U
    2  repeat
    3      for each mode
    4          A <- TTMcTC(X, U, mode)
    5          U[mode] <- an orthonormal basis of A, by QR
    6      end for
    7  until convergence
    8  G <- X times every transposed factor

Within an update, U is the mode's factor, Y the tensor times all other transposed factors, and
G = U.T @ Y the core; Y and G are unfolded along the mode. TTMcTC is Y @ G.T, and the objective
is |G|^2. Line 4 needs the core, so every update ends with line 8.
"""

import math
from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import blockwise, qr
from sktucker._linalg.floats import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, core_shape, fold, replaced
from sktucker._runtime.typing import Array
from sktucker._solvers import filtered_sweeps, repeated_steps
from sktucker._solvers.iteration import Run, Slope, Step, least_gain, measure_slope, slope_of_ttmctc
from sktucker._solvers.starts import starting_model

# A step with momentum must gain this share of what a plain one is sure to gain. Any positive
# share preserves the paper's proof of convergence.
SHARE_OF_GAIN = 0.2


def hoqri(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops."""
    may_repeat = repeated_steps.are_worthwhile(tensor, run.settings)
    if filtered_sweeps.are_worthwhile(tensor, run.settings):  # Only for some matrices.
        model = filtered_sweeps.solve_matrix(tensor, run)  # This usually finishes the run.
    else:
        model = starting_model(tensor, run, needs_rows=may_repeat)  # Line 1.
    # The lambda sees each later value of `model`.
    run.follow(lambda: model, sum_of_squares(model.core, tensor.team))
    while not run.has_stopped():  # Lines 2 and 7.
        step, slopes = run.begin_sweep(may_repeat), []
        for mode in list(compressed(model.factors)):  # Line 3.
            model, slope = update(tensor, model, mode, step)
            slopes.append(slope)
        run.end_sweep(sum_of_squares(model.core, tensor.team), slopes)
    return model


def update(tensor: Tensor, model: Tucker, mode: int, step: Step) -> tuple[Tucker, Slope]:
    """Return the model with a new factor for `mode`. The old core may be overwritten."""
    product, slope = ttmctc(tensor, model, mode, step)  # Line 4.
    if step.momentum:
        further = qr_step(tensor, model, mode, product, step.momentum)  # Line 5, with momentum.
        gain = sum_of_squares(further.core, tensor.team) - product.old_objective
        if gain >= SHARE_OF_GAIN * abs(product.least_gain):
            return further.accept(), slope
        del further
    return qr_step(tensor, model, mode, product).accept(), slope  # Line 5.


class Product(NamedTuple):
    """A product is a matrix A with the span of Y @ G.T, and what else is known of it."""

    matrix: Array
    gram: Array  # A.T @ A
    overlap: Array  # U.T @ A
    projection: Array | None  # A.T @ Y, the core that A gives, if the same pass found it.
    old_objective: float
    least_gain: float  # What a plain step adds to the objective, at the least.
    is_indirect: bool = True  # Whether `gram` or `overlap` was inferred, not summed from A.


def ttmctc(tensor: Tensor, model: Tucker, mode: int, step: Step) -> tuple[Product, Slope]:
    """Find a matrix A with the span of Y @ G.T, in one pass over the data.

    As a rule it is Y @ W, where G.T = W S and W is orthonormal, which is far better conditioned.
    The back end computes that as the TTMcTC of a core that holds W.
    """
    if step.repeats:
        return _repeated_ttmctc(tensor, model, mode, step)
    if _has_large_core(tensor, model, mode):
        return _ttmctc_of_large_core(tensor, model, mode, step)
    old = compressed(model.factors)[mode]
    slices = blockwise.unfold(tensor.team, model.core, mode)
    basis, triangle = qr.thin_qr(tensor.team, slices.T, keep=True)
    product = multiply_by_basis(tensor, model, mode, basis, overlap=triangle.T)
    squared = float(np.vdot(triangle, product.gram @ triangle))
    core_gram, pair = triangle.T @ triangle, (product.matrix, triangle)
    slope = measure_slope(tensor.team, old, core_gram, squared, lambda: pair, step.bound_gain)
    return product, slope


def multiply_by_basis(
    tensor: Tensor, model: Tucker, mode: int, basis: Array, overlap: Array
) -> Product:
    """Return A = Y @ basis, for an orthonormal `basis` and its `overlap` = G @ basis."""
    basis_as_core = fold(basis.T, mode, model.core.shape)
    matrix, projection = tensor.ttmctc_and_projection(model.factors, mode, basis_as_core)
    if projection is None:
        gram = blockwise.gram(tensor.team, matrix)
    else:
        gram = blockwise.inner(tensor.team, projection.T, basis)
    objective = sum_of_squares(model.core, tensor.team)
    gain = sum(gram.diagonal().tolist()) - objective
    return Product(matrix, gram, overlap, projection, objective, gain)


def qr_step(
    tensor: Tensor, model: Tucker, mode: int, product: Product, momentum: float = 0.0
) -> "Candidate":
    """Find an orthonormal basis of F = A + momentum (A - U U.T A). Without momentum, F is A.

    This is Cholesky QR: with F.T @ F = R.T @ R, the basis is F @ inv(R). It is returned as a
    candidate for the new factor.
    """
    old, gram = compressed(model.factors)[mode], product.gram
    if momentum:
        overlap = product.overlap
        gram = (1 + momentum) ** 2 * gram - momentum * (2 + momentum) * (overlap.T @ overlap)
    pair = qr.cholesky_pair(gram.T, tensor.dtype, product.is_indirect)
    if pair is None or len(gram) < old.shape[1]:
        # A is ill-conditioned or too narrow, so begin again from a Q found by a safer QR.
        matrix = qr.completed_basis(tensor.team, product.matrix, old.shape[1])
        gram, overlap = np.eye(old.shape[1]), blockwise.inner(tensor.team, old, matrix)
        basis = product._replace(matrix=matrix, gram=gram, overlap=overlap, projection=None)
        return qr_step(tensor, model, mode, basis, momentum)
    if not momentum:
        return Candidate(tensor, model, mode, product, pair[1])
    weights, old_weights = (1 + momentum) * pair[1], -momentum * (overlap @ pair[1])
    return Candidate(tensor, model, mode, product, weights, old_weights)


class Candidate:
    """A candidate is the factor A @ weights + U @ old_weights, with its core (line 8).

    If A.T @ Y is known, the core follows from it, and the factor is formed only once it is
    accepted. Otherwise the core takes a second pass over the data, which may overwrite the
    model's old core at once.
    """

    def __init__(
        self,
        tensor: Tensor,
        model: Tucker,
        mode: int,
        product: Product,
        weights: Array,
        old_weights: Array | None = None,
    ) -> None:
        self._team, self._factors, self._mode = tensor.team, model.factors, mode
        self._terms = [(product.matrix, weights)]
        if old_weights is not None:
            self._terms.append((compressed(model.factors)[mode], old_weights))
        self._needs_forming = product.projection is not None
        if product.projection is None:
            self._form_factor(keep_product=old_weights is not None)  # A plain step may follow.
            self.core = tensor.core(self._factors, out=model.core)
        else:
            terms = [(weights.T, product.projection)]
            if old_weights is not None:
                terms.append((old_weights.T, blockwise.unfold(tensor.team, model.core, mode)))
            self.core = fold(blockwise.times(tensor.team, *terms), mode, model.core.shape)

    def _form_factor(self, keep_product: bool) -> None:
        factor = qr.combine(self._team, *self._terms, keep=keep_product)
        self._factors = replaced(self._factors, self._mode, factor)

    def accept(self) -> Tucker:
        """Return the new model. This uses up A."""
        if self._needs_forming:
            self._form_factor(keep_product=False)
        return Tucker(self.core, self._factors)


def _has_large_core(tensor: Tensor, model: Tucker, mode: int) -> bool:
    """Tell whether an uncompressed mode makes the core larger than the factor.

    Empty slices count, so that the answer does not depend on the back end.
    """
    if all(factor is not None for factor in model.factors):
        return False
    shape = core_shape(tensor.full_shape, model.factors)
    return math.prod(shape) > tensor.full_shape[mode] * shape[mode]


def _ttmctc_of_large_core(
    tensor: Tensor, model: Tucker, mode: int, step: Step
) -> tuple[Product, Slope]:
    """Return A = Y @ G.T itself, which reads the core where it lies."""
    old = compressed(model.factors)[mode]
    matrix = tensor.ttmctc(model.factors, mode, model.core)
    gram, core_gram = blockwise.gram(tensor.team, matrix), blockwise.inner(tensor.team, old, matrix)
    pair = matrix, np.eye(len(gram))
    slope = measure_slope(tensor.team, old, core_gram, gram.trace(), lambda: pair, step.bound_gain)
    residual_gram = gram - core_gram.T @ core_gram
    gain = least_gain(core_gram, residual_gram, tensor.dtype) if step.momentum else 0.0
    product = Product(matrix, gram, core_gram, None, core_gram.trace(), gain, is_indirect=False)
    return product, slope


def _repeated_ttmctc(tensor: Tensor, model: Tucker, mode: int, step: Step) -> tuple[Product, Slope]:
    """Return the A that several steps on a stored Y lead to. They gain at least what one does."""
    old, rows = compressed(model.factors)[mode], tensor.ttmc(model.factors, mode)
    slices = old.T @ (rows := rows.astype(np.float64, copy=False))
    first, objective = rows @ slices.T, sum_of_squares(slices)
    slope = slope_of_ttmctc(tensor.team, old, slices @ slices.T, first, step)
    matrix = repeated_steps.factor_after_steps(rows, first)
    projection, gram = matrix.T @ rows, np.eye(len(slices))
    gain = sum_of_squares(projection) - objective
    product = Product(
        matrix.astype(tensor.dtype), gram, old.T @ matrix, projection, objective, gain
    )
    return product, slope
