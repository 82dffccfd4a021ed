"""HOQRI sweeps in arrays that are set up once, for a back end that can bind its passes to them.

The steps are those of `updates.hoqri_update`, with Householder QR where one is ill-conditioned.
They cost a few calls each, where its own cost more than a whole pass over a small tensor.
"""

import math

import numpy as np

from sktucker._backends.protocol import BoundProjection, Tensor
from sktucker._kernels import buffers, core_algebra
from sktucker._kernels.buffers import FLOAT64
from sktucker._linalg import qr
from sktucker._linalg.multilinear import Tucker, compressed, unfold
from sktucker._runtime.typing import Array
from sktucker._solvers.alternating_sweeps import Alternating
from sktucker._solvers.updates import (
    SHARE_OF_GAIN,
    Slope,
    Step,
    is_resolved,
    measure_slope,
    orthonormalise,
)

_MAX_RANK, _MAX_CORE = 64, 1 << 17  # Beyond these, LAPACK and the memory matter more.
_BASIS_LIMITS = np.array(qr.cholesky_limits(FLOAT64))  # The core is float64 for any tensor.


class _Mode:
    """The arrays and calls of one mode's update. Modes share all that is large."""

    def __init__(
        self, tensor: Tensor, model: Tucker, mode: int, bound: BoundProjection, tall: list[Array]
    ) -> None:
        core, self.factor = model.core, compressed(model.factors)[mode]
        rank, dtype = core.shape[mode], tensor.dtype
        self.bound, self.small = (
            bound,
            buffers.copy_with_padding(np.zeros((core_algebra.N_SMALL, rank, rank)), FLOAT64),
        )
        cells = unfold(np.arange(core.size).reshape(core.shape), mode)
        places = cells[0, bound.columns], math.prod(core.shape[mode + 1 :])
        shape = len(bound.columns), self.small.shape[2]
        stack = [array[: math.prod(shape)].reshape(shape) for array in tall]
        tall_stack = (*stack, bound.basis)[: core_algebra.N_TALL]
        self.arrays = core.reshape(-1), places, self.small, tall_stack
        self.mixes = buffers.copy_with_padding(np.zeros((4, rank, rank)), dtype)
        terms = [*zip([bound.product, self.factor] * 2, self.mixes[:, :, :rank], strict=True)]
        self.combinations = [
            qr.bind_combination(tensor.team, self.factor, terms[:n]) for n in (1, 2)
        ]
        self.residual = qr.bind_combination(tensor.team, None, terms[2:])

    def use_basis(self, basis: Array, coefficients: Array) -> None:
        """Finish what `core_algebra.find_basis` refused, given G.T = W S."""
        rank, exact = len(coefficients), self.arrays[-1][core_algebra.BASIS]
        exact[:, rank:] = 0
        exact[:, :rank] = self.bound.basis[:, :rank] = basis[self.bound.columns]
        self.small[core_algebra.COEFFICIENTS, :, :rank] = coefficients
        self.small[core_algebra.GRAM, :, :rank] = coefficients.T @ coefficients


class InPlace(Alternating):
    _modes: list[_Mode]
    _limits: Array

    @classmethod
    def if_possible(cls, tensor: Tensor, model: Tucker) -> Alternating:
        """It takes over the model's arrays."""
        shape, given = model.core.shape, compressed(model.factors)
        fits = max(shape) <= _MAX_RANK and max(shape) ** 2 <= math.prod(shape) <= _MAX_CORE
        if fits and len(given) == len(shape):
            factors = [buffers.as_padded(factor, tensor.dtype) for factor in given.values()]
            model = Tucker(np.array(model.core, np.float64, order="C"), factors)
            if projections := tensor.bind_projections(factors):
                size = max(model.core.size // k * buffers.padded_width(k, FLOAT64) for k in shape)
                count = core_algebra.N_TALL - (tensor.dtype == FLOAT64)  # The last is the basis.
                tall = [buffers.allocate(size, FLOAT64) for _ in range(count)]
                self = cls(tensor, model)
                self._modes = [_Mode(tensor, model, *pair, tall) for pair in enumerate(projections)]
                self._limits = np.array([*qr.cholesky_limits(tensor.dtype), SHARE_OF_GAIN])
                return self
        return Alternating(tensor, model)

    def _update_mode(self, mode: int, step: Step) -> tuple[Slope, None]:
        own, limits, tensor = self._modes[mode], self._limits, self._tensor
        core, factors = self.model
        if not core_algebra.find_basis(*own.arrays, own.bound.basis, _BASIS_LIMITS):
            own.use_basis(*np.linalg.qr(unfold(core, mode).T))
        own.bound.run()
        n_terms, total, size = core_algebra.find_mixes(
            *own.arrays, own.bound.sums, own.mixes, limits, step.momentum
        )
        if step.bound_gain:
            slope = self._measure_slope(own, step)
        elif is_resolved(total, size, tensor.dtype):
            slope = Slope(4 * (total - size))
        else:
            slope = Slope(4 * size * float(own.residual().sum()))
        if n_terms:
            own.combinations[n_terms - 1]()
        else:
            product, rank = own.bound.product, core.shape[mode]
            own.factor[...], core[...] = orthonormalise(tensor, factors, mode, product, rank)
        return slope, None

    @staticmethod
    def _measure_slope(own: _Mode, step: Step) -> Slope:
        upper, product = (
            own.small[core_algebra.COEFFICIENTS, :, : own.factor.shape[1]],
            own.bound.product,
        )
        return measure_slope(
            own.factor, upper.T @ upper, 0.0, lambda rows: product[rows] @ upper, step.bound_gain
        )

    def alternating(self, is_last: bool = False) -> Alternating:
        return Alternating(self._tensor, self.model)  # Without the workspace.
