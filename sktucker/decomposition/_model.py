"""What a fitted core and factors can do: project, rebuild, and predict hidden entries."""

import math
from dataclasses import dataclass

import numpy as np

from sktucker._backends import base
from sktucker._backends.base import Tensor
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

N_FOLDS = 4
_CHUNK_ELEMENTS = 1 << 20


@dataclass(frozen=True)
class Model:
    core: Array
    factors: Factors
    sample_norms: Array  # Of the core's slices along mode 0.

    @property
    def shape(self) -> Shape:
        return tuple(
            size if factor is None else len(factor)
            for size, factor in zip(self.core.shape, self.factors, strict=True)
        )

    @property
    def n_features(self) -> int:
        keeps_samples = self.factors[0] is None
        return math.prod(self.core.shape[1:]) if keeps_samples else len(self.core)

    @property
    def feature_ranks(self) -> Ranks:
        return (None, *(None if f is None else f.shape[1] for f in self.factors[1:]))

    def basis(self) -> Array:
        """W: the core's slices along mode 0 as unit columns. Empty slices stay zero."""
        norms = np.where(self.sample_norms > 0, self.sample_norms, 1)
        return base.unfold(self.core, 0).T / norms

    def _project(self, tensor: Tensor, factors: Factors, basis: Array | None) -> Array:
        if basis is None:
            return tensor.ttmc(factors, 0)
        return tensor.multiply(factors, 0, basis)

    def _basis_if_compressed(self) -> Array | None:
        return None if self.factors[0] is None else self.basis()

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return np.zeros((tensor.shape[0], self.n_features), tensor.dtype)
        features = self._project(tensor, self.factors, self._basis_if_compressed())
        return np.ascontiguousarray(features, tensor.dtype)

    def _for_samples(self, features: Array | None) -> tuple[Array, Factors]:
        """A core and factors whose samples are those of `features`."""
        if features is None:
            return self.core, self.factors
        if self.factors[0] is None:
            return features.reshape(len(features), *self.core.shape[1:]), self.factors
        core = self.basis().T.reshape(self.core.shape)
        return core, base.replaced(self.factors, 0, features)

    def inverse_transform(self, features: Array) -> Array:
        shape = (len(features), *self.shape[1:])
        require_memory(
            2 * math.prod(shape) * np.result_type(features, self.core).itemsize,
            f"Building a dense tensor of shape {shape}",
            "Use reconstruct_entries for the cells that you need, or pass fewer samples.",
        )
        if not len(features):
            return np.zeros(shape, features.dtype)
        result, factors = self._for_samples(features)
        for mode, factor in base.compressed(factors).items():
            result = base.mode_product(result, factor, mode)
        return np.ascontiguousarray(result)

    def entries(self, coords: Array, features: Array | None) -> Array:
        core, factors = self._for_samples(features)
        given = base.compressed(factors)
        whole = [mode for mode in range(core.ndim) if mode not in given]
        modes = sorted(given, key=lambda mode: -core.shape[mode])
        core = core.transpose(*whole, *modes)
        if not whole:
            core = core.reshape(len(core), -1)
        out = np.empty(coords.shape[1], np.result_type(core, *given.values()))
        per_cell = math.prod(core.shape[len(whole) or 1 :])
        step = max(1, _CHUNK_ELEMENTS // per_cell)
        for start in range(0, len(out), step):
            cells = coords[:, start : start + step]
            rows = [given[mode][cells[mode]] for mode in modes]
            partial = core[tuple(cells[whole])] if whole else rows.pop(0) @ core
            for row in rows:
                partial = np.einsum("ck,ckr->cr", row, partial.reshape(*row.shape, -1))
            out[start : start + step] = partial.ravel()
        return out

    def held_out_score(self, tensor: Tensor) -> float:
        """1 - squared error / |X|^2, each fold of one mode predicted from the others.

        With B the model's orthonormal basis and B_f its rows in a fold, the normal
        equations and the error need only X @ B_f and B_f.T @ B_f.
        """
        mode = 1 + int(np.argmax(self.shape[1:]))
        if not tensor.has_nonzeros or (self.factors[0] is None and self.factors[mode] is None):
            return 0.0  # In the second case, nothing ties a fold to the others.
        folds = [self._fold(tensor, mode, fold) for fold in range(N_FOLDS)]
        all_products, all_grams = (sum(parts) for parts in zip(*folds, strict=True))
        # Eigenvalues lie in [0, 1]; below this they are the rounding errors of the data.
        cutoff = max(np.finfo(kind).eps for kind in (tensor.dtype, self.core.dtype)) ** 0.7
        explained = 0.0
        for product, gram in folds:
            sizes, axes = np.linalg.eigh(all_grams - gram)
            axes = axes[:, sizes > cutoff] / np.sqrt(sizes[sizes > cutoff])
            features = (all_products - product) @ (axes @ axes.T)
            explained += float(np.vdot(features, 2 * product - features @ gram))
        return explained / tensor.squared_norm

    def _fold(self, tensor: Tensor, mode: int, fold: int) -> tuple[Array, Array]:
        """X @ B_f and B_f.T @ B_f, in float64."""
        in_fold = np.arange(self.shape[mode]) % N_FOLDS == fold
        factor, factors, basis = self.factors[mode], self.factors, self._basis_if_compressed()
        if factor is None:
            assert basis is not None
            mask = in_fold.reshape(-1, *[1] * (self.core.ndim - mode))
            stacked = basis.reshape(*self.core.shape[1:], -1) * mask
            basis = stacked.reshape(basis.shape).astype(np.float64)
            gram = basis.T @ basis
        else:
            factors = base.replaced(factors, mode, factor * in_fold[:, None])
            rows = factor[fold::N_FOLDS].astype(np.float64)
            gram = rows.T @ rows
            if basis is not None:
                weighted = base.mode_product(basis.T.reshape(self.core.shape), gram, mode)
                gram = base.unfold(weighted, 0) @ basis
        product = self._project(tensor, factors, basis).astype(np.float64)
        if basis is None:  # The least squares separate into one problem for each fibre.
            product = base.unfold(product.reshape(-1, *self.core.shape[1:]), mode).T
        return product, gram
