"""What a fitted core and factors can do: project, rebuild and score."""

import math
from dataclasses import dataclass

import numpy as np

from sktucker._backends.model_values import evaluate
from sktucker._backends.protocol import Tensor
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, replaced, unfold
from sktucker._linalg.scaling import choose_scale, in_callers_units, largest_magnitude, rescaled
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.scoring import leave_one_out_score


@dataclass(frozen=True)
class Model:
    core: Array
    factors: Factors
    sample_sizes: Array  # The norms of the core's slices along mode 0.

    @property
    def shape(self) -> Shape:
        return self.for_samples(None).shape

    @property
    def n_features(self) -> int:
        keeps_samples = self.factors[0] is None
        return math.prod(self.core.shape[1:]) if keeps_samples else len(self.core)

    @property
    def feature_ranks(self) -> Ranks:
        return (None, *(None if f is None else f.shape[1] for f in self.factors[1:]))

    def basis(self) -> Array:
        """W: the core's slices along mode 0 as unit columns. Empty slices stay zero."""
        norms = np.where(self.sample_sizes > 0, self.sample_sizes, 1)
        return unfold(self.core, 0).T / norms

    def _project(self, tensor: Tensor) -> Array:
        if self.factors[0] is None:
            return tensor.ttmc(self.factors, 0)
        return tensor.multiply(self.factors, 0, self.basis())

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return np.zeros((tensor.shape[0], self.n_features), tensor.dtype)
        return in_callers_units(self._project(tensor), tensor.dtype, tensor.scale)

    def for_samples(self, features: Array | None) -> Tucker:
        """The model whose samples are those of `features`."""
        if features is None:
            return Tucker(self.core, self.factors)
        if self.factors[0] is None:
            return Tucker(features.reshape(len(features), *self.core.shape[1:]), self.factors)
        core = self.basis().T.reshape(self.core.shape)
        return Tucker(core, replaced(self.factors, 0, features))

    def inverse_transform(self, features: Array) -> Array:
        shape = (len(features), *self.shape[1:])
        require_memory(
            2 * math.prod(shape) * np.result_type(features, self.core).itemsize,
            f"Building a dense tensor of shape {shape}",
            "Use reconstruct_entries for the cells that you need, or pass fewer samples.",
        )
        if not len(features):
            return np.zeros(shape, features.dtype)
        features = features.astype(np.result_type(features, self.core), copy=False)
        scale = choose_scale(largest_magnitude(features), features.dtype, linear=True)
        result = self.for_samples(rescaled(features, scale)).dense()
        return in_callers_units(result, result.dtype, scale)

    def entries(self, coords: Array, features: Array | None, team: Team) -> Array:
        model = self.for_samples(features)
        dtype = np.result_type(model.core, *compressed(model.factors).values())
        return in_callers_units(evaluate(model, coords, team)[0], dtype, 1.0)

    def score(self, tensor: Tensor) -> float:
        if not tensor.has_nonzeros:
            return 0.0
        features = self._project(tensor)
        return leave_one_out_score(tensor, features, self.for_samples(features))

    def entry_shares(self, error: float) -> Array:
        """Each core entry's share of |X|^2, given the norm of what the model leaves out."""
        unit = max(float(self.sample_sizes.max()), error)
        shares = np.square(self.core / np.float64(unit))
        shares /= shares.sum() + (error / unit) ** 2
        return shares

    def energy_shares(self, error: float) -> Array:
        """Each feature's share of |X|^2, given the norm of what the model leaves out."""
        unit = max(float(self.sample_sizes.max()), error)
        sizes = self.sample_sizes / np.float64(unit)
        total = sum_of_squares(sizes) + (error / unit) ** 2
        if self.factors[0] is not None:
            return (sizes**2 / total).astype(self.core.dtype)
        features = unfold(self.core, 0) / np.float64(unit)
        return (np.einsum("ij,ij->j", features, features) / total).astype(self.core.dtype)
