"""HOQRI's update where Y is tiny beside the data, in the notation of `updates`.

A step on a stored Y then costs far less than the pass that made it, so each pass gets several.
"""

import math
import operator

import numpy as np
from scipy.linalg import lapack

from sktucker._backends.protocol import Tensor
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import compressed, fold
from sktucker._runtime.typing import Array, Factors, Ranks
from sktucker._solvers.updates import (
    SHARE_OF_GAIN,
    Step,
    Update,
    extrapolation,
    hoqri_update,
    measure_slope,
)

N_STEPS = 6  # More save hardly another sweep.
LEAST_NONZEROS = 1 << 20  # With fewer, NumPy's calls cost as much as a pass.
NONZEROS_PER_ENTRY = 32  # Of the largest Y.
_QR_COST = 4  # Of an entry of the factor, in entries of Y.


def repeating_pays(tensor: Tensor, ranks: Ranks) -> bool:
    """This depends on the values, not on their storage, so all back ends take the same steps."""
    shape, sizes = tensor.full_shape, [rank for rank in ranks if rank is not None]
    if len(sizes) < len(shape):
        return False  # Beside an uncompressed mode, each Y would need a tree of its own.
    widths = [math.prod(sizes) // rank for rank in sizes]
    if all(map(operator.le, widths, sizes)):
        return False  # One step is exact.
    largest = max(n * max(w, _QR_COST * k) for n, w, k in zip(shape, widths, sizes, strict=True))
    needed = max(LEAST_NONZEROS, NONZEROS_PER_ENTRY * largest)
    return math.prod(shape) > needed and tensor.has_more_nonzeros(needed)


def repeated_update(tensor: Tensor, factors: Factors, mode: int, core: Array, step: Step) -> Update:
    """Each step raises the objective, so together they gain at least what the first does.

    The first sweeps, which have no momentum yet, take single steps. Solving exactly for a random
    start leads to poorer optima.
    """
    if not step.momentum:
        return hoqri_update(tensor, factors, mode, core, step)
    old = compressed(factors)[mode]
    rows = tensor.ttmc(factors, mode).astype(np.float64, copy=False)
    new = slices = old.T @ rows
    before, product = sum_of_squares(slices), rows @ slices.T
    slope = measure_slope(old, slices @ slices.T, 0.0, product.__getitem__, step.bound_gain)
    for _ in range(N_STEPS):
        # Householder QR, without the checks that would cost NumPy as much again.
        factor = lapack.dorgqr(*lapack.dgeqrf((new @ rows.T).T)[:2])[0]
        new = factor.T @ rows
    new_mix, old_mix = extrapolation(old.T @ factor, step.momentum)
    far = new_mix.T @ new + old_mix.T @ slices
    if sum_of_squares(far) >= before + SHARE_OF_GAIN * abs(sum_of_squares(new) - before):
        factor, new = factor @ new_mix + old @ old_mix, far
    return Update(factor.astype(tensor.dtype), fold(new, mode, core.shape), slope)
