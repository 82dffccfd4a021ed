"""HOQRI sweeps in arrays that are set up once, for a back end that can bind its passes to them.

The steps are those of `updates.hoqri_update`, which takes over wherever one is ill-conditioned.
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
    hoqri_update,
    is_resolved,
    measure_slope,
)

_MAX_RANK, _MAX_CORE = 64, 1 << 17  # Beyond these, LAPACK and the memory matter more.


class _Mode:
    """The arrays and calls of one mode's update. Modes share all that is large."""

    def __init__(
        self, tensor: Tensor, model: Tucker, mode: int, bound: BoundProjection, tall: Array
    ) -> None:
        core, self.factor = model.core, compressed(model.factors)[mode]
        rank, dtype = core.shape[mode], tensor.dtype
        self.bound, self.small = (
            bound,
            buffers.copy_with_padding(np.zeros((core_algebra.N_SMALL, rank, rank)), FLOAT64),
        )
        places = unfold(np.arange(core.size, dtype=np.uint32).reshape(core.shape), mode)
        places = np.ascontiguousarray(places[:, bound.columns].T)
        shape = core_algebra.N_TALL, len(places), self.small.shape[2]
        self.arrays = core.reshape(-1), places, self.small, tall[: math.prod(shape)].reshape(shape)
        self.mixes = buffers.copy_with_padding(np.zeros((2, rank, rank)), dtype)
        new, old = (bound.product, self.mixes[0, :, :rank]), (self.factor, self.mixes[1, :, :rank])
        self.combinations = [
            qr.bind_combination(tensor.team, self.factor, terms) for terms in ([new], [new, old])
        ]


class InPlace(Alternating):
    _modes: list[_Mode]
    _limits: Array

    @classmethod
    def if_possible(cls, tensor: Tensor, model: Tucker) -> Alternating:
        """It takes over the model's arrays."""
        shape, given = model.core.shape, compressed(model.factors)
        if len(given) == len(shape) and max(shape) <= _MAX_RANK and math.prod(shape) <= _MAX_CORE:
            factors = [buffers.as_padded(factor, tensor.dtype) for factor in given.values()]
            model = Tucker(np.array(model.core, np.float64, order="C"), factors)
            if projections := tensor.bind_projections(factors):
                size = max(model.core.size // k * buffers.padded_width(k, FLOAT64) for k in shape)
                tall = buffers.allocate(core_algebra.N_TALL * size, FLOAT64)
                self = cls(tensor, model)
                self._modes = [_Mode(tensor, model, *pair, tall) for pair in enumerate(projections)]
                self._limits = np.array([*qr.cholesky_limits(tensor.dtype), SHARE_OF_GAIN])
                return self
        return Alternating(tensor, model)

    def _update_mode(self, mode: int, step: Step) -> tuple[Slope, None]:
        own, limits = self._modes[mode], self._limits
        if core_algebra.find_basis(*own.arrays, own.bound.basis, limits):
            own.bound.run()
            n_terms, total, size = core_algebra.find_mixes(
                *own.arrays, own.bound.sums, own.mixes, limits, step.momentum
            )
            if n_terms:
                slope = Slope(4 * (total - size))
                if step.bound_gain or not is_resolved(total, size, self._tensor.dtype):
                    slope = self._measure_slope(own, step)
                own.combinations[n_terms - 1]()
                return slope, None
        core, factors = self.model
        own.factor[...], core[...], slope, _ = hoqri_update(self._tensor, factors, mode, core, step)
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
