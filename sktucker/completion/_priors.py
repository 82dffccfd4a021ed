"""State what the model assumes of the core, of the factors' rows and of the noise.

Each prior is learnt: it is drawn anew in every sweep. The values are standardised, so the same
constants serve any data. They are judgements.

Which films someone rated says much about how they rate. So a row's prior mean is a linear
function of its id's side features, and of features of its observed cells, which HOQRI finds.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from sktucker._backends.protocol import Entries
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._solvers.canonical import canonical_form
from sktucker._solvers.hoqri import hoqri
from sktucker._solvers.iteration import Settings, solve
from sktucker.completion import _tasks
from sktucker.completion._sorted_entries import GaussianRows

_EVEN_NOISE, _UNEVEN_NOISE = 1000.0, 4.0  # The range of `NoisePrior.freedom`.
_WIDEST_WEIGHTS = 30  # No id's weight is more times that of the lower quartile.
_PATTERN_SWEEPS = 6
_FEATURES_OF_A_PAIR, _FEATURES_OF_A_MODE = 20, 40
_DAMPING = 0.35  # Busy ids would otherwise take all the components of the patterns.


def draw_precisions(rng: np.random.Generator, counts: Array, squares: Any, floor: float) -> Array:
    """Draw the precision of each group of numbers about zero, from its sum of squares.

    `floor` is a sum of squares that is always assumed.
    """
    precisions: Array = _chi_squares(rng, 1 + counts) / (floor + squares)
    return precisions


def draw_errors(rng: np.random.Generator, count: int, root: Array) -> Array:
    """Draw `count` Gaussian rows about zero, of precision R @ R.T for the upper triangular root."""
    return _solve(root.T, rng.standard_normal((count, len(root))).T).T


# On arrays as small as a prior's, the usual functions spend longer on checks than on their work,
# and other threads wait meanwhile. These three do without the checks.


def _chi_squares(rng: np.random.Generator, freedoms: Array) -> Array:
    return np.array([*map(rng.chisquare, freedoms.tolist())])


def _cholesky(matrix: Array) -> Array:
    """Return the lower triangular L for which L @ L.T is the matrix."""
    lower, failure = lapack.dpotrf(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return np.asarray(lower)


def _solve(lower: Array, right: Array, transposed: bool = False) -> Array:
    """Return the inverse of a lower triangular matrix, or of its transpose, times `right`."""
    return np.asarray(blas.dtrsm(1.0, lower, right, lower=True, trans_a=transposed))


class CorePrior:
    """The core has one precision for each block: the mean, and each set of modes."""

    def __init__(self, widths: Shape) -> None:
        grid: tuple[Array, ...] = np.indices(widths, sparse=True)
        self._blocks = sum(((axis > 0) << mode for mode, axis in enumerate(grid)), np.zeros(1, int))
        self._sizes = np.bincount(self._blocks.ravel())
        self.precisions = self._sizes[self._blocks].astype(float)

    def update(self, core: Array, rng: np.random.Generator) -> None:
        squares = np.bincount(self._blocks.ravel(), core.ravel() ** 2)
        precisions = draw_precisions(rng, self._sizes, squares, 1e-3)
        precisions[0] = 1
        self.precisions = precisions[self._blocks]


class NoisePrior:
    """Each id multiplies the precision of its entries by a Gamma weight with a mean of 1.

    The fewer degrees of `freedom` that distribution has, the more the ids differ.
    """

    def __init__(self, counts: Array, team: Team) -> None:
        self.freedom, self.weights = 50.0, np.ones(len(counts))
        self._gammas = _tasks.Gammas(team, counts)  # The weights' posterior.
        self._errors, self._worth = self._gammas.counts, 1.0
        self.n_entries = float(counts.sum())
        self.n_silent = 0.0  # Entries whose errors are far smaller than their capped weights say.

    def _log_odds(self, proposal: float) -> float:
        """Return the evidence for a freedom over the present one, with weights integrated out."""
        halves = proposal / 2, self.freedom / 2
        proposed, present = (math.lgamma(half) - half * math.log(half) for half in halves)
        posteriors = self._gammas.log_ratio(halves, self._worth / 2, self._errors)
        return posteriors - len(self.weights) * (proposed - present)

    def update(self, errors: Array, worth: float, rng: np.random.Generator) -> None:
        """Draw the weights, given each id's squared errors weighted by all but its own weight.

        An entry tells as much about its id's noise as `worth` Gaussian ones would.
        """
        self._errors, self._worth = errors, worth
        proposal = self.freedom * math.exp(0.4 * rng.standard_normal())
        if _UNEVEN_NOISE < proposal < _EVEN_NOISE and self._log_odds(proposal) > -rng.exponential():
            self.freedom = proposal
        self.weights = self._gammas.draw(self.freedom / 2, worth / 2, errors, rng)
        self.n_silent = 0.0
        # A constant column can be fitted exactly, and would drown out the others.
        if self.weights.max() > _WIDEST_WEIGHTS * self.weights.min():
            drawn, counts = self.weights, self._gammas.counts
            usual = np.quantile(drawn[counts > 0], 0.25, method="lower")
            self.weights = drawn.clip(max=_WIDEST_WEIGHTS * usual)
            self.n_silent = float(counts @ (1 - self.weights / drawn))

    def rescale(self, rng: np.random.Generator) -> float:
        """Draw a factor for all the weights, which the caller must take out of the precision.

        The data shows only their product. Left alone, the two could drift apart without end.
        """
        factor = rng.chisquare(self.freedom * len(self.weights) - 1)
        factor /= self.freedom * self.weights.sum()
        self.weights, self._errors = self.weights * factor, self._errors / factor
        return float(factor)

    def total_weights(self) -> Array:
        """Return each id's weight times its number of entries."""
        totals: Array = self.weights * self._gammas.counts
        return totals

    def variances(self) -> Array:
        """Return the expected inverse of each id's weight, and last that of a new id."""
        freedom, worth = self.freedom, self._worth
        seen = (freedom / worth + self._errors) / ((freedom - 2) / worth + self._gammas.counts)
        return np.concatenate([seen, [freedom / (freedom - 2)]])


class Regression:
    """A regression draws Gaussian coefficients, with one precision for each group of columns."""

    def __init__(self, groups: Array, n_outputs: int) -> None:
        self.groups, self._sizes = groups, np.bincount(groups) * n_outputs
        self.ridges = np.full(len(self._sizes), 10.0)
        self.ranges = np.tile([0, np.inf], (len(self._sizes), 1))  # That the ridges keep to.
        self.coefficients = np.zeros((len(groups), n_outputs))

    def whiten(self, gram: Array, moments: Array) -> tuple[Array, Array]:
        """Return Cholesky's L of X.T X plus the ridges, and inv(L) X.T Y, given X.T X and X.T Y."""
        ridged = gram.copy()
        ridged.ravel()[:: len(gram) + 1] += self.ridges[self.groups]
        lower = _cholesky(ridged)
        return lower, _solve(lower, moments)

    def update(self, lower: Array, whitened: Array, root: Array, rng: np.random.Generator) -> None:
        """Draw the coefficients and their precisions, given the results of `whiten`.

        The precision of the errors in a row of Y has the upper triangular `root`.
        """
        noisy = whitened + draw_errors(rng, len(lower), root)
        self.coefficients = _solve(lower, noisy, transposed=True)
        scaled = self.coefficients.dot(root)
        squares = np.bincount(self.groups, np.vecdot(scaled, scaled))
        self.ridges = draw_precisions(rng, self._sizes, squares, 1e-2).clip(*self.ranges.T)


class RowPrior:
    """A factor's rows are Gaussian about a linear function of what describes their ids.

    That is the dense `features`, followed by any sparse `side` features. The `factor` comes from
    `with_ones`, and is changed in place between updates. Only the rows of the mask `seen` teach
    the prior: the others are its own draws, and would slow it down.
    """

    def __init__(
        self,
        factor: Array,
        features: Array,
        side: Any,
        groups: Array,
        team: Team,
        seen: Array | None = None,
        least_scatter: float = 1.0,
    ) -> None:
        self._rows, rank = factor[:, 1:], factor.shape[1] - 1
        self._features, self._side = np.ascontiguousarray(features), side
        self._moments = _tasks.Moments(team, factor, self._features)
        self.regression, self._least_scatter = (
            Regression(groups, rank),
            least_scatter * np.eye(rank),
        )
        self.precision = self.root = np.eye(rank)  # The root is upper triangular.
        self._seen, self._seen_side, n_seen = _tasks.NOTHING, side, len(factor)
        if seen is not None and not seen.all():
            self._seen, features, n_seen = (
                seen.astype(float),
                features * seen[:, None],
                int(seen.sum()),
            )
            self._seen_side = side = None if side is None else (side * seen[:, None]).tocsr()
        self._gram = features.T @ features
        if side is not None:
            mixed = side.T @ features
            self._gram = np.block([[self._gram, mixed.T], [mixed, (side.T @ side).toarray()]])
        self._above_diagonal = np.tri(rank, k=-1).T.copy()
        # The diagonal of a Wishart draw has these, for rank + 1 + n_seen degrees of freedom.
        self._freedoms = n_seen + 2.0 + np.arange(rank)

    def distribution(self) -> GaussianRows:
        """Return what the latest draw of the prior says about the rows."""
        coefficients, n_dense = self.regression.coefficients, self._features.shape[1]
        offsets = _tasks.NO_ROWS if self._side is None else self._side @ coefficients[n_dense:]
        return GaussianRows(self.precision, self._features, coefficients[:n_dense], offsets)

    def means(self, coefficients: Array) -> Array:
        """Return the rows' prior means under any draw of the coefficients."""
        dense, of_side = np.split(coefficients, [self._features.shape[1]])
        return self._features @ dense + (0 if self._side is None else self._side @ of_side)  # type: ignore[no-any-return]

    def update(self, rng: np.random.Generator) -> None:
        """Draw the precision, with the coefficients integrated out, and then the coefficients."""
        rank, products = len(self.precision), self._moments(self._seen)
        squares, moments = products[1 : rank + 1, 1:], products[rank + 1 :, 1:]
        if self._seen_side is not None:
            moments = np.vstack([moments, self._seen_side.T @ self._rows])
        lower, whitened = self.regression.whiten(self._gram, moments)
        scatter = squares - whitened.T.dot(whitened) + self._least_scatter
        # Bartlett's construction of a Wishart draw.
        triangle = rng.standard_normal((rank, rank)) * self._above_diagonal
        triangle.ravel()[:: rank + 1] = np.sqrt(_chi_squares(rng, self._freedoms))
        self.root = _solve(_cholesky(scatter), triangle, transposed=True)
        self.precision = self.root.dot(self.root.T)
        self.regression.update(lower, whitened, self.root, rng)


class PatternFeatures(NamedTuple):
    """These features describe one mode's ids by their observed cells. The fields are plain data."""

    bases: dict[int, Array]  # For each other mode, a vector for each of its ids.
    centre: Array
    scale: Array
    bounds: Array  # New ids are kept within these, since a linear function extrapolates badly.
    unseen: Array  # For an id without entries: the mean of the rarest ids.

    @property
    def groups(self) -> Array:
        """Return the number of each feature's prior. Features of one kind share one."""
        widths = [1, *(basis.shape[1] for basis in self.bases.values())]
        return np.repeat(np.arange(len(widths)), widths)

    def describe(self, coords: Array, mode: int, length: int) -> Array:
        """Return the features of `length` ids of `mode`, whose observed cells are `coords`."""
        counts = np.bincount(coords[mode], minlength=length)
        sums = [
            _pair_counts(coords[mode], coords[other], (length, len(basis))) @ basis
            for other, basis in self.bases.items()
        ]
        return self._standardised(_raw_features(sums, counts), counts)

    def _standardised(self, raw: Array, counts: Array) -> Array:
        features = ((raw - self.centre) / self.scale).clip(*self.bounds)
        features[counts == 0] = self.unseen
        return features


def learn_patterns(
    coords: Array, counts: Sequence[Array], rng: np.random.Generator, team: Team
) -> list[tuple[PatternFeatures, Array]]:
    """Return for each mode how to describe its ids, and the features of those in `coords`."""
    order, damping = len(counts), [count.clip(1) ** -_DAMPING for count in counts]
    most = min(_FEATURES_OF_A_PAIR, max(_FEATURES_OF_A_MODE // (order - 1), 1))
    bases: list[dict[int, Array]] = [{} for _ in counts]
    sums: list[list[Array]] = [[] for _ in counts]
    for first, second in itertools.combinations(range(order), 2):
        shape = len(counts[first]), len(counts[second])
        pairs = _pair_counts(coords[first], coords[second], shape)
        cells = np.array(pairs.tocoo().coords, np.int64)
        values = pairs.data * damping[first][cells[0]] * damping[second][cells[1]]
        left, right = _factors(Entries(cells, values, shape), (min(most, *shape),) * 2, rng, team)
        for mode, other, matrix, factor in (
            (first, second, pairs, right),
            (second, first, pairs.T, left),
        ):
            bases[mode][other] = factor * damping[other][:, None]
            sums[mode].append(matrix @ bases[mode][other])
    return [*map(_fit_features, bases, sums, counts)]


def _factors(entries: Entries, ranks: Shape, rng: np.random.Generator, team: Team) -> list[Array]:
    """Return the factors that a few sweeps of HOQRI find."""
    tensor = SparseTensor(entries, team, ranks)
    run = solve(tensor, Settings(ranks, hoqri, "auto", 1, _PATTERN_SWEEPS, 0.0, True), rng)
    return list(compressed(canonical_form(tensor, run.model()).factors).values())


def _fit_features(
    bases: dict[int, Array], sums: Sequence[Array], counts: Array
) -> tuple[PatternFeatures, Array]:
    """Learn how to standardise one mode's features, and return that with the result."""
    raw, seen = _raw_features(sums, counts), counts > 0
    known = raw[seen]
    centre, blank = known.mean(axis=0), np.empty(0)
    groups = PatternFeatures(bases, blank, blank, blank, blank).groups
    # One scale for a whole group keeps its weak directions weak.
    known -= centre
    squares = np.einsum("ij,ij->j", known, known)
    variances = np.bincount(groups, squares) / np.bincount(groups) / len(known)
    scale = np.where(variances > 1e-12, np.sqrt(variances), np.inf)[groups]
    known /= scale
    rarest = counts[seen] <= np.quantile(counts[seen], 0.1)
    bounds = np.array([known.min(axis=0), known.max(axis=0)])
    pattern = PatternFeatures(bases, centre, scale, bounds, known[rarest].mean(axis=0))
    return pattern, pattern._standardised(raw, counts)


def _raw_features(sums: Sequence[Array], counts: Array) -> Array:
    sizes = counts.clip(1)[:, None]
    return np.hstack([np.log(sizes), *(part / np.sqrt(sizes) for part in sums)])


def _pair_counts(rows: Array, columns: Array, shape: Shape) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
