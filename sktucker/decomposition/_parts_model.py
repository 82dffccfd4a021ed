"""What a fitted non-negative core and factors can do."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from sktucker._backends.protocol import Tensor
from sktucker._linalg.multilinear import Tucker, around, compressed, fold, slice_gram, unfold
from sktucker._linalg.scaling import in_callers_units
from sktucker._runtime.typing import Array
from sktucker.decomposition._model import Model

_NULL_SHARE = 1e-13  # Of the largest eigenvalue of a Gram matrix.


def _non_negative_solutions(gram: Array, products: Array) -> Array:
    """For each row p of `products`, the z >= 0 with the least z.T @ gram @ z - 2 z.T @ p."""
    solutions, used = np.zeros(products.shape), np.flatnonzero(gram.diagonal() > 0)
    lengths = np.sqrt(gram.diagonal()[used])
    squares, axes = np.linalg.eigh(gram[np.ix_(used, used)] / lengths / lengths[:, None])
    kept = squares > _NULL_SHARE * squares[-1]
    root, inverse = (axes[:, kept] * squares[kept] ** power for power in (0.5, -0.5))
    root, sizes = np.ascontiguousarray(root.T), products.max(axis=1).astype(np.float64)
    for row in np.flatnonzero(sizes > 0):
        target = products[row, used] / sizes[row] / lengths @ inverse
        solutions[row, used] = nnls(root, target, maxiter=100 * len(used))[0] / lengths * sizes[row]
    return solutions


@dataclass(frozen=True)
class PartsModel(Model):
    """The factors' columns sum to 1, and `sample_sizes` are the sums of the core's slices."""

    def _grams(self) -> list[Array]:
        factors = (f.astype(np.float64, copy=False) for f in compressed(self.factors).values())
        return [factor.T @ factor for factor in factors]

    def _unit_slices(self) -> Array:
        return fold(self.basis().T.astype(np.float64), 0, self.core.shape)

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return super().transform(tensor)
        gram = slice_gram(self._unit_slices(), self._grams(), 0)
        features = _non_negative_solutions(gram, self._project(tensor))
        return in_callers_units(features, tensor.dtype, tensor.scale)

    def score(self, tensor: Tensor) -> float:
        """That of the orthonormal model with the same span."""
        pairs = [np.linalg.qr(f.astype(np.float64)) for f in compressed(self.factors[1:]).values()]
        slices = Tucker(self._unit_slices(), [None, *(pair.R for pair in pairs)]).dense()
        _, sizes, axes = np.linalg.svd(unfold(slices, 0), full_matrices=False)
        axes = axes[sizes > sizes[0] * np.finfo(self.core.dtype).eps ** 0.8]
        factors = [np.empty((0, len(axes))), *(pair.Q for pair in pairs)]
        return Model(fold(axes, 0, slices.shape), factors, np.ones(len(axes))).score(tensor)

    def entry_shares(self, error: float) -> Array:
        """Parts overlap, so each entry is credited with its inner product with the whole model."""
        unit = max(float(self.core.max()), error)
        core = self.core / np.float64(unit)
        shares: Array = core * Tucker(core, self._grams()).dense()
        return shares / (shares.sum() + (error / unit) ** 2)  # type: ignore[no-any-return]

    def energy_shares(self, error: float) -> Array:
        return around(self.entry_shares(error), 0).sum(axis=(0, 2)).astype(self.core.dtype)
