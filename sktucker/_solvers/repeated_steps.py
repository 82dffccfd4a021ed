"""HOQRI's sweeps where Y is tiny beside the data, in the notation of `updates`.

A step on a stored Y then costs far less than the pass that made it, so each pass gets several.
"""

import math
import operator
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from sktucker._backends.protocol import Tensor
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, fold
from sktucker._runtime.typing import Array, Factors, Ranks
from sktucker._solvers.alternating_sweeps import Alternating, Iterate
from sktucker._solvers.updates import (
    SHARE_OF_GAIN,
    Slope,
    Step,
    Update,
    extrapolation,
    hoqri_update,
    is_resolved,
    measure_slope,
)

N_STEPS = 6  # More save hardly another sweep.
LEAST_NONZEROS = 1 << 20  # With fewer, NumPy's calls cost as much as a pass.
NONZEROS_PER_ENTRY = 32  # Of the largest Y.
_QR_COST = 4  # Of an entry of the factor, in entries of Y.
SETTLED_SHARE = 0.1  # Of the gains of all modes.
MAX_ROUNDS = 8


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
    before, product = sum_of_squares(slices), (slices @ rows.T).T
    slope = measure_slope(old, slices @ slices.T, 0.0, product.__getitem__, step.bound_gain)
    for count in range(N_STEPS):
        # Householder QR, without the checks that would cost NumPy as much again.
        factor = lapack.dorgqr(*lapack.dgeqrf((new @ rows.T).T if count else product)[:2])[0]
        new = factor.T @ rows
    new_mix, old_mix = extrapolation(old.T @ factor, step.momentum)
    far = new_mix.T @ new + old_mix.T @ slices
    if sum_of_squares(far) >= before + SHARE_OF_GAIN * abs(sum_of_squares(new) - before):
        factor, new = factor @ new_mix + old @ old_mix, far
    return Update(factor.astype(tensor.dtype), fold(new, mode, core.shape), slope)


class Repeating(Alternating):
    """Where one factor has settled, a sweep updates the others in several rounds before it.

    A dense array is multiplied by that factor once, and the rounds then need no pass over it.
    """

    def __init__(self, tensor: Tensor, model: Tucker) -> None:
        super().__init__(tensor, model, repeated_update)
        self._gains = [0.0] * model.core.ndim  # Of each mode's latest update.
        # Only a factor that shrinks the array well makes the rounds cheap.
        kept = np.divide(model.core.shape, tensor.full_shape)
        self._may_settle: list[int] = np.flatnonzero(kept <= min(4 * kept.min(), 0.25)).tolist()

    def sweep(self, step: Step) -> tuple[Iterate, Slope]:
        modes = range(len(self._gains))
        settled = min(self._may_settle, key=self._gains.__getitem__, default=None)
        if settled is None or not step.momentum or not self._lags(settled, SETTLED_SHARE):
            return self, self._round(modes, step)
        self._tensor.hold(self.model.factors, settled)
        others = [mode for mode in modes if mode != settled]
        slope = self._round(others, step)
        for _ in range(MAX_ROUNDS - 1):
            if not self._lags(settled, 1 / 2):
                break
            self._round(others, step)
        return self, Slope(*map(operator.add, slope, self._round([settled], step)))

    def _lags(self, mode: int, share: float) -> bool:
        """Whether it gained less than this share of all gains, and they are not just noise."""
        total, objective = sum(self._gains), self.objective
        is_real = is_resolved(objective, objective - total, self._tensor.dtype)
        return is_real and self._gains[mode] < share * total

    def _round(self, modes: Iterable[int], step: Step) -> Slope:
        slopes = []
        for mode in modes:
            slopes.append(self._update_mode(mode, step)[0])
            before, self.objective = self.objective, sum_of_squares(self.model.core)
            self._gains[mode] = self.objective - before
        return Slope(*map(sum, zip(*slopes, strict=True)))
