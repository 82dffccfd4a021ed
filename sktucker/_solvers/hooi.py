"""Higher-order orthogonal iteration is the paper's Algorithm 1. The notation is `hoqri`'s.

An update replaces U by the leading left singular vectors of Y. They come from Y.T @ Y or
Y @ Y.T, whichever is smaller: directly if it is small, and by block Lanczos iteration if not.
"""

from functools import partial

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.buffers import as_padded
from sktucker._linalg import blockwise, qr
from sktucker._linalg.eigen import gram_times, leading_eigenvectors, leading_of_operator
from sktucker._linalg.floats import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, fold, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._solvers import hoqri
from sktucker._solvers.iteration import Run, Slope, Step, measure_slope, slope_of_ttmctc
from sktucker._solvers.starts import starting_model

# The largest Gram matrix, and the most of Y that is stored.
GRAM_SIDE = 1024
STORED_ELEMENTS = 1 << 22
# Up to here, a Gram matrix costs less than an iteration on the benchmark's sparse tensors.
_SIDE_PER_RANK = 40


def hooi(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops."""
    model = starting_model(tensor, run, needs_rows=True)
    run.follow(lambda: model, sum_of_squares(model.core, tensor.team))
    while not run.has_stopped():
        step, slopes = run.begin_sweep(), []
        for mode in list(compressed(model.factors)):
            model, slope = update(tensor, model, mode, step)
            slopes.append(slope)
        run.end_sweep(sum_of_squares(model.core, tensor.team), slopes)
    return model


def update(tensor: Tensor, model: Tucker, mode: int, step: Step) -> tuple[Tucker, Slope]:
    """Return the model with a new factor for `mode`. The old core may be overwritten."""
    length, rank = compressed(model.factors)[mode].shape
    width = model.core.size // rank
    is_narrow = width <= min(length, _longest_side(rank))
    gram = tensor.gram(model.factors, mode) if is_narrow else None
    # Iterating on a stored Y only pays if that reads less than a pass over the data.
    if (
        gram is None
        and length * width <= STORED_ELEMENTS
        and (is_narrow or width > length or tensor.has_more_nonzeros(length * width))
    ):
        model, slope = _update_from_stored_y(tensor, model, mode, step)
    else:
        model, slope = _update_by_passes(tensor, model, mode, step, gram)
    first, last = map(sum_of_squares, model.core.swapaxes(0, mode)[[0, -1]])
    if last <= first * float(np.finfo(tensor.dtype).eps) ** 0.5:
        # Squaring lost the smallest singular values to rounding. A QR step recovers them.
        model = hoqri.update(tensor, model, mode, Step())[0]
    return model, slope


def _longest_side(rank: int) -> int:
    return min(GRAM_SIDE, _SIDE_PER_RANK * max(rank, 4))


def _update_from_stored_y(
    tensor: Tensor, model: Tucker, mode: int, step: Step
) -> tuple[Tucker, Slope]:
    old, team = compressed(model.factors)[mode], tensor.team
    slices = unfold(model.core, mode).astype(np.float64, copy=False)
    rows = tensor.ttmc(model.factors, mode).astype(np.float64, copy=False)
    if rows.shape[1] > len(rows):
        factor, ttmctc = _left_singular_vectors(team, rows, old)
    else:
        basis, ttmctc = _left_singular_vectors(team, rows.T, slices.T)[0], rows @ slices.T
        factor = qr.completed_basis(team, rows @ basis, len(slices))
    slope = slope_of_ttmctc(team, old, slices @ slices.T, ttmctc, step)
    core = fold(factor.T @ rows, mode, model.core.shape)
    return Tucker(core, replaced(model.factors, mode, as_padded(factor, tensor.dtype))), slope


def _left_singular_vectors(team: Team, wide: Array, guess: Array) -> tuple[Array, Array]:
    """Return as many leading ones as `guess` has columns, and wide @ wide.T @ guess."""
    if len(wide) <= _longest_side(guess.shape[1]):
        gram = blockwise.gram(team, wide.T)
        return leading_eigenvectors(gram, guess.shape[1]), gram @ guess
    operator = partial(gram_times, team, wide)
    return leading_of_operator(operator, guess, wide.dtype), operator(guess)


def _update_by_passes(
    tensor: Tensor, model: Tucker, mode: int, step: Step, gram: Array | None
) -> tuple[Tucker, Slope]:
    """Update without storing Y. `gram` is Y.T @ Y, if that is known."""
    (core, factors), old = model, compressed(model.factors)[mode]
    slices = unfold(core, mode).astype(np.float64, copy=False)
    ttmctc, core_gram = partial(tensor.ttmctc, factors, mode, core), slices @ slices.T
    if gram is None:
        slope = slope_of_ttmctc(tensor.team, old, core_gram, ttmctc(), step)
    else:  # This usually spares the pass.
        squared, identity = float(np.vdot(slices, slices @ gram)), np.eye(len(slices))
        slope = measure_slope(
            tensor.team, old, core_gram, squared, lambda: (ttmctc(), identity), step.bound_gain
        )

    def core_for(block: Array) -> Array:
        return tensor.core(replaced(factors, mode, block))

    if slices.shape[1] > len(old):
        factor = leading_of_operator(
            lambda block: tensor.ttmctc(factors, mode, core_for(block)), old, tensor.dtype
        ).astype(tensor.dtype, copy=False)
        return Tucker(core_for(factor), replaced(factors, mode, factor)), slope

    def gram_times_block(block: Array) -> Array:
        as_core = fold(block.T, mode, core.shape)
        matrix, projection = tensor.ttmctc_and_projection(factors, mode, as_core)
        return (unfold(core_for(matrix), mode) if projection is None else projection).T

    if gram is None:
        basis = leading_of_operator(gram_times_block, slices.T, tensor.dtype)
    else:
        basis = leading_eigenvectors(gram, len(slices))
    # Y times its right singular vectors gives the left ones, but for their lengths.
    product = hoqri.multiply_by_basis(tensor, model, mode, basis, slices @ basis)
    return hoqri.qr_step(tensor, model, mode, product).accept(), slope
