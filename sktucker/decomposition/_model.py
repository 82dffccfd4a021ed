"""Project, rebuild and score tensors with a fitted core and factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.optimize import nnls

from sktucker._backends.cellwise import Part, evaluate
from sktucker._backends.protocol import Tensor
from sktucker._linalg.floats import (
    choose_scale,
    in_callers_units,
    largest_magnitude,
    rescaled,
    sum_of_squares,
)
from sktucker._linalg.multilinear import (
    Tucker,
    along,
    around,
    compressed,
    fold,
    replaced,
    slice_gram,
    unfold,
)
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape

_NULL_SHARE = 1e-13  # Of the largest eigenvalue of a Gram matrix.
# Of a component that lies almost wholly in a sample's missing cells, `transform` could find any
# amount. So it takes at least these shares as seen: of the best seen one's, and of the whole. They
# are judgements.
_LEAST_SEEN = 0.05, 1e-3


def shortfall(shares: Array) -> Array:
    """Return what must be added to the components' seen shares, which run along the last axis."""
    least = np.maximum(_LEAST_SEEN[0] * shares.max(axis=-1, keepdims=True), _LEAST_SEEN[1])
    return (least - shares).clip(0)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Model:
    """This fitted model has orthonormal factors."""

    core: Array
    factors: Factors
    sample_sizes: Array  # The norms of the core's slices along mode 0.
    is_linear: ClassVar[bool] = True  # Whether `transform` needs only linear products of X.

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

    def unit_core(self) -> Array:
        """Return the core with its slices along mode 0 scaled to size 1. Empty ones stay zero."""
        norms = np.where(self.sample_sizes > 0, self.sample_sizes, 1)
        return self.core / along(norms, 0, self.core.ndim)

    def _project(self, tensor: Tensor) -> Array:
        if self.factors[0] is None:
            return tensor.ttmc(self.factors, 0)
        return tensor.ttmctc(self.factors, 0, self.unit_core())

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return np.zeros((tensor.shape[0], self.n_features), tensor.dtype)
        return in_callers_units(self._project(tensor), tensor.dtype, tensor.scale)

    def for_samples(self, features: Array | None) -> Tucker:
        """Return the model whose samples are those of `features`."""
        if features is None:
            return Tucker(self.core, self.factors)
        if self.factors[0] is None:
            return Tucker(features.reshape(len(features), *self.core.shape[1:]), self.factors)
        return Tucker(self.unit_core(), replaced(self.factors, 0, features))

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
        """Return 1 - squared error / |X|^2, with each cell predicted from its sample's others."""
        if not tensor.has_nonzeros:
            return 0.0
        features = self._project(tensor)
        extra_error = tensor.total(_extra_error, self.for_samples(features))
        return float((sum_of_squares(features) - extra_error) / tensor.squared_norm)

    def entry_shares(self, error: float) -> Array:
        """Return each core entry's share of |X|^2, given the norm of what the model leaves out."""
        unit = max(float(self.sample_sizes.max()), error)
        shares = np.square(self.core / np.float64(unit))
        shares /= shares.sum() + (error / unit) ** 2
        return shares

    def energy_shares(self, error: float) -> Array:
        """Return each feature's share of |X|^2, given the norm of what the model leaves out."""
        unit = max(float(self.sample_sizes.max()), error)
        sizes = self.sample_sizes / np.float64(unit)
        total = sum_of_squares(sizes) + (error / unit) ** 2
        if self.factors[0] is not None:
            return (sizes**2 / total).astype(self.core.dtype)
        features = unfold(self.core, 0) / np.float64(unit)
        return (np.einsum("ij,ij->j", features, features) / total).astype(self.core.dtype)


def _extra_error(part: Part, boosts: Array | None = None) -> float:
    """Sum what hiding each cell adds to its squared residual: r becomes r + leverage * value."""
    predictions, leverages = part.predictions_and_leverages()
    lost = leverages * part.values
    if boosts is not None:
        lost *= boosts[next(part.indices())]
    return float(np.vdot(lost, 2 * (part.values - predictions) + lost))


def _filled(part: Part) -> Array:
    return part.values * part.predictions()  # type: ignore[no-any-return]


def _squared_predictions(part: Part) -> float:
    return sum_of_squares(_filled(part))


@dataclass(frozen=True)
class PartsModel(Model):
    """This model is non-negative. Its columns sum to 1, and `sample_sizes` are its slices' sums."""

    def _grams(self) -> list[Array]:
        factors = (f.astype(np.float64, copy=False) for f in compressed(self.factors).values())
        return [factor.T @ factor for factor in factors]

    def _unit_slices(self) -> Array:
        return self.unit_core().astype(np.float64)

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return super().transform(tensor)
        return in_callers_units(self._least_squares(tensor), tensor.dtype, tensor.scale)

    def _least_squares(self, tensor: Tensor) -> Array:
        gram, products = slice_gram(self._unit_slices(), self._grams(), 0), self._project(tensor)
        features = _non_negative_solutions(gram, products)
        if tensor.gaps is not None:
            (squares, axes), is_used = np.linalg.eigh(gram), gram.diagonal() > 0
            kept = squares > _NULL_SHARE * squares[-1]
            root, inverse = (axes[:, kept] * squares[kept] ** power for power in (0.5, -0.5))
            for row, lost in self._grams_of_gaps(tensor.gaps):
                shares, mixtures = np.linalg.eigh(inverse.T @ (gram - lost) @ inverse)
                own = root @ mixtures * np.sqrt(shares + shortfall(shares))
                features[row] = _non_negative_solutions(own @ own.T * is_used, products[row, None])
        return features

    def _grams_of_gaps(self, gaps: Tensor) -> Iterator[tuple[int, Array]]:
        """Give each sample that has missing cells, and the components' Gram matrix on those."""
        n_samples, rank = gaps.shape[0], len(self.core)
        rows = np.flatnonzero(self._project(gaps).any(axis=1))
        require_memory(
            len(rows) * rank * rank * 8,
            f"Folding in {len(rows)} samples that have missing cells",
            "Take fewer samples at a time.",
        )
        grams = np.empty((len(rows), rank, rank))
        for component, unit in enumerate(np.eye(rank)):
            alone = self.for_samples(np.broadcast_to(unit, (n_samples, rank)))
            grams[:, component] = gaps.weighted(alone, False, [0]).products[0][rows]
        return zip(rows.tolist(), grams, strict=True)

    def score(self, tensor: Tensor) -> float:
        """Score the orthonormal model that has the same span."""
        pairs = [np.linalg.qr(f.astype(np.float64)) for f in compressed(self.factors[1:]).values()]
        slices = Tucker(self._unit_slices(), [None, *(pair.R for pair in pairs)]).dense()
        _, sizes, axes = np.linalg.svd(unfold(slices, 0), full_matrices=False)
        axes = axes[sizes > sizes[0] * np.finfo(self.core.dtype).eps ** 0.8]
        factors = [np.empty((0, len(axes))), *(pair.Q for pair in pairs)]
        span = Model(fold(axes, 0, slices.shape), factors, np.ones(len(axes)))
        if tensor.gaps is None or not tensor.has_nonzeros:
            return span.score(tensor)
        fills = tensor.gaps.revalued(_filled, self.for_samples(self._least_squares(tensor)))
        seen = span._project(tensor).astype(np.float64)
        features = seen + span._project(fills)
        overlaps, squares = (np.einsum("ik,ik->i", of, features) for of in (seen, features))
        # A cell also acts through the fills, so its leverage grows with their share of the sample.
        boosts = np.divide(squares, overlaps, out=np.ones_like(squares), where=overlaps > 0)
        model = span.for_samples(features)
        explained = (
            2 * overlaps.sum() - squares.sum() + tensor.gaps.total(_squared_predictions, model)
        )
        extra_error = tensor.total(partial(_extra_error, boosts=boosts), model)
        return float((explained - extra_error) / tensor.squared_norm)

    def entry_shares(self, error: float) -> Array:
        """Credit each entry with its inner product with the whole model, since parts overlap."""
        unit = max(float(self.core.max()), error)
        core = self.core / np.float64(unit)
        shares: Array = core * Tucker(core, self._grams()).dense()
        return shares / (shares.sum() + (error / unit) ** 2)  # type: ignore[no-any-return]

    def energy_shares(self, error: float) -> Array:
        return around(self.entry_shares(error), 0).sum(axis=(0, 2)).astype(self.core.dtype)


def _non_negative_solutions(gram: Array, products: Array) -> Array:
    """Find, for each row p of `products`, the z >= 0 with the least z.T @ gram @ z - 2 z.T @ p."""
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
