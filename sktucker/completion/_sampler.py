"""Sample the model by Gibbs sweeps, which draw the core, every factor and the priors in turn.

A value is the core times one row of each factor, plus noise. Each factor's first column
is 1, so the core also holds the mean, each id's bias and the interactions of fewer modes.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion import _tasks
from sktucker.completion._observations import find_wild, product_at
from sktucker.completion._ordered import correlation
from sktucker.completion._priors import CorePrior, NoisePrior, Regression, RowPrior
from sktucker.completion._problem import Problem
from sktucker.completion._sorted_entries import SortedEntries, cheapest_row_mode, with_ones

# These constants are judgements.
_FIXED_SWEEPS = 3  # Priors learnt from the start itself would shut out what it lacks.
_TAIL_INTERVAL = 10  # In sweeps.
_WILD = 6.0  # No error of fewer standard deviations is wild.
_ORDERED_SCATTER = 0.1  # Rows may lie closer to a smooth curve than to other prior means.
# The precision of an ordered mode's changes of level lies in one of these ranges. Idle components
# would otherwise vote those changes away. Chosen on six years of Texas' housing.
_LIVELY_WALK, _NO_WALK = (0, 0.1), (1e6, np.inf)
_SERIES_CARRY = 0.8  # Residuals of neighbours that are more alike carry the level on themselves.
# However smooth, a series counts as this many values. Chosen on Gapminder and five small panels.
_LEAST_WORTH = 2.5
_LEAST_NOISE = 1e-8  # A variance.
_MAX_CORE_STEPS = 12
_CORE_TOLERANCE = 0.05  # Of the squared error of a draw, as a share of the posterior's variance.
_FEW_CORE_ENTRIES = 100  # In a small core, that share could be all of one entry's variance.


class Sampler:
    """The sampler holds the latest draw of the model. It learns nothing from `hidden` entries."""

    def __init__(
        self,
        problem: Problem,
        ranks: Shape,
        rng: np.random.Generator,
        team: Team,
        hidden: Array | None = None,
    ) -> None:
        data, self.problem, self._hidden = problem.data, problem, hidden
        coords, shape, widths = data.coords, data.shape, tuple(rank + 1 for rank in ranks)
        self.data, self.rng, self.n_sweeps, self.team = data, rng, 0, team
        self.counts = [np.bincount(ids, minlength=n) for ids, n in zip(coords, shape, strict=True)]
        if hidden is not None:
            for counts, ids in zip(self.counts, coords, strict=True):
                counts -= np.bincount(ids[hidden], minlength=len(counts))
        # HOQRI of the values would be a worse start: on sparse data it picks out single cells.
        rows = map(rng.standard_normal, zip(shape, ranks, strict=True))
        self.factors, self.core = [*map(with_ones, rows)], np.zeros(widths)
        self.patterns = [pattern for pattern, _ in problem.patterns]
        self.row_priors = [*map(self._row_prior, range(len(shape)))]
        self._moments = [_tasks.Moments(team, factor) for factor in self.factors]
        self.core_prior = CorePrior(widths)
        self.noise_priors = [NoisePrior(counts, team) for counts in self._telling_counts()]
        self.shortfall = 0.0  # The mean residual, which the ids' weights can keep from zero.
        self._worth = 1.0
        # Residuals that are smooth along a series say less than independent ones would.
        self.likeness, self.independence = dict.fromkeys(problem.neighbours, 0.0), 1.0
        self._shares: dict[int, float] = {}  # The independence along each ordered mode.
        self.precision = 2.0  # Of the noise, before the ids' weights.
        groups = np.empty(0, int) if data.of_entries is None else data.of_entries.groups
        self.linear = Regression(groups, 1)
        self._roots = [*map(np.ones, shape)]
        self._update_roots(0)
        self.workspace = _tasks.Workspace(team)
        self._sorted = team.map(
            lambda mode: SortedEntries(coords, self.factors, self._roots, mode, self.workspace),
            range(len(shape)),
        )
        self._for_core = self._sorted[cheapest_row_mode(shape, widths, len(data.values))]
        self._set_values(data.values)
        self.wild, self.first_wild_limit = find_wild(
            np.abs(data.values) * problem.may_be_wild, _WILD, coords
        )
        self.wild_limit = self.first_wild_limit
        self._own_roots: Array | None = None
        self.wildness = np.abs(data.values[self.wild]) / self.wild_limit  # Of each wild value.
        self._set_own_weights()

    def _telling_counts(self) -> list[Array]:
        """Count each id's entries. One with a tiny weight tells as little about the noise."""
        if (shares := self.data.shares()) is None:
            return self.counts
        shares = shares if self._hidden is None else shares * ~self._hidden
        pairs = zip(self.data.coords, self.data.shape, strict=True)
        return [np.bincount(ids, shares, length) for ids, length in pairs]

    def _row_prior(self, mode: int) -> RowPrior:
        """Return a prior whose mean depends on the ids' cells, positions and side features."""
        (pattern, features), side = self.problem.patterns[mode], self.data.of_ids.get(mode)
        groups, least_scatter = pattern.groups, 1.0
        if timeline := self.problem.timelines.get(mode):
            features = np.hstack([features, timeline.describe(timeline.positions)])
            groups = np.append(groups, groups[-1] + 1 + timeline.groups)
            least_scatter = _ORDERED_SCATTER
        if side is not None:
            groups = np.append(groups, groups[-1] + 1 + side.groups)
        factor, seen = self.factors[mode], self.counts[mode] > 0
        matrix = side and side.matrix
        return RowPrior(factor, features, matrix, groups, self.team, seen, least_scatter)

    def sweep(self) -> float:
        """Draw the whole model anew, and return its root mean squared error on the entries."""
        rng, learning = self.rng, self.n_sweeps >= _FIXED_SWEEPS
        pairs = zip(self._moments, self.noise_priors, strict=True)
        moments = [weighted_by(noise.total_weights()) for weighted_by, noise in pairs]
        moments[0] *= self.precision * self.independence
        self.core = draw_core(self._for_core, self.core, moments, self.core_prior.precisions, rng)
        for mode in sorted(range(len(self.factors)), key=self.data.shape.__getitem__):
            squares = self._draw_factor(mode, learning)
        for prior in self.row_priors:
            prior.update(rng)
        if learning:
            self.core_prior.update(self.core, rng)
        self._draw_precision(squares, learning)
        self.n_sweeps += 1
        if self.data.of_entries is not None:
            self._draw_linear(self.data.of_entries.matrix, self._for_core.predictions(self.core))
        with_tails = self.n_sweeps % _TAIL_INTERVAL == _FIXED_SWEEPS
        if with_tails or (_FIXED_SWEEPS < self.n_sweeps < _TAIL_INTERVAL and self.likeness):
            self._review_residuals()
        mean, mean_square, *tails = self._for_core.residual_moments(self.core, with_tails)
        self.shortfall = mean
        if with_tails:
            self._worth = _worth_of_an_entry(*tails)
        if len(wild := np.flatnonzero(self.wild)):
            residuals = self.residuals()
            residuals[wild] = 0
            self.shortfall, mean_square = float(residuals.mean()), np.mean(residuals**2)
        return math.sqrt(mean_square)

    def _draw_precision(self, squares: float, learning: bool) -> None:
        """Draw the precision of the noise, given the sum of squared errors times ids' weights."""
        n_entries = self.noise_priors[0].n_entries
        n_telling = n_entries - max(noise.n_silent for noise in self.noise_priors)
        self.precision = self.rng.chisquare(1 + n_telling) / (_LEAST_NOISE * n_entries + squares)
        for mode, noise in enumerate(self.noise_priors if learning else ()):
            self.precision /= noise.rescale(self.rng)
            self._update_roots(mode)
        self._update_roots(0)

    def residuals(self) -> Array:
        return self._values - self._for_core.predictions(self.core)

    def _review_residuals(self) -> None:
        """Find the wild values, and how alike the residuals of neighbours are."""
        data, errors = self.data, self.residuals()
        # An id looks quiet once its one large value is left out, so quiet ones count as typical.
        errors *= (product_at(self._roots, data.coords) / self.independence**0.5).clip(
            max=self.precision**0.5
        )
        if (weights := self._given_weights()) is not None:
            errors *= np.sqrt(weights)
        self.wild, self.wild_limit = find_wild(
            np.abs(errors) * self.problem.may_be_wild, _WILD, data.coords
        )
        self._set_own_weights()
        self.wildness = np.abs(errors[self.wild]) / self.wild_limit
        errors[self.wild] = 0
        for mode, pairs in self.problem.neighbours.items():
            if self._hidden is not None:
                pairs = pairs[:, ~self._hidden[pairs].any(axis=0)]
            self.likeness[mode] = correlation(errors, pairs)
            if len(self.problem.timelines[mode].groups):
                walk = _NO_WALK if self.likeness[mode] > _SERIES_CARRY else _LIVELY_WALK
                self.row_priors[mode].regression.ranges[self.patterns[mode].groups[-1] + 1] = walk
        self._shares = {
            mode: max((1 - likeness) / (1 + max(likeness, 0)), _LEAST_WORTH / data.shape[mode])
            for mode, likeness in self.likeness.items()
        }
        self.independence = min([1.0, *self._shares.values()])
        self._update_roots(0)

    def _given_weights(self) -> Array | None:
        """Return the entries' weights, lowered where a missing feature adds to the noise."""
        weights, side = self.data.weights, self.data.of_entries
        if side is None or not side.missing.any():
            return weights
        slopes = self.problem.units.standard_slopes + self.linear.coefficients[:, 0]
        effects = side.spreads() * slopes
        doubts = side.missing @ np.bincount(side.groups, effects**2)
        return 1 / (1 / (1 if weights is None else weights) + self.precision * doubts)  # type: ignore[no-any-return]

    def _set_own_weights(self) -> None:
        unused = self.wild if self._hidden is None else self.wild | self._hidden
        weights, roots = self._given_weights(), None
        if weights is not None or unused.any():
            roots = np.where(unused, 0, 1 if weights is None else np.sqrt(weights)).astype(
                np.float32
            )
        if not np.array_equal(roots, self._own_roots):  # type: ignore[arg-type]
            self._own_roots = roots
            self.team.map(lambda entries: entries.set_own_roots(roots), self._sorted)

    def _draw_factor(self, mode: int, learning: bool) -> float:
        """Draw a factor and its ids' weights, and return the weighted sum of squared errors."""
        prior, noise = self.row_priors[mode], self.noise_priors[mode]
        # An ordered mode's id has its entries in different series, so those count in full.
        independence = min([1.0, *(share for m, share in self._shares.items() if m != mode)])
        if is_changed := independence != self.independence:
            self._update_roots(0, independence)
        errors = self._sorted[mode].draw_rows(self.core, prior.distribution(), self.rng)
        if is_changed:
            self._update_roots(0)
        # Mode 0's own weights, which its errors leave out, carry the precision.
        errors *= 1 / independence if mode else self.precision
        if learning:
            noise.update(errors, min(self._worth, self.independence), self.rng)
            self._update_roots(mode)
        return float(errors.dot(noise.weights)) / self.precision

    def _draw_linear(self, matrix: Any, predictions: Array) -> None:
        """Draw the effects of the entries' side features, and take them out of the values."""
        residuals = self.data.values - predictions
        own = 1 if self._own_roots is None else self._own_roots
        weighted = matrix.T * (own * product_at(self._roots, self.data.coords)) ** 2
        gram, moments = (weighted @ matrix).toarray(), weighted @ residuals[:, None]
        self.linear.update(*self.linear.whiten(gram, moments), np.ones((1, 1)), self.rng)
        effects = matrix @ self.linear.coefficients[:, 0]
        self._set_values(self.data.values - effects)

    def _set_values(self, values: Array) -> None:
        self._values = values
        for entries in self._sorted:
            entries.set_values(values)

    def _update_roots(self, mode: int, independence: float | None = None) -> None:
        """Store the square roots of a mode's weights. Mode 0 also carries the precision."""
        roots = np.sqrt(self.noise_priors[mode].weights, out=self._roots[mode])
        if not mode:
            roots *= (self.precision * (independence or self.independence)) ** 0.5


def _worth_of_an_entry(second: float, fourth: float) -> float:
    """Estimate how much one entry tells about its id's noise, from the weighted errors' moments.

    With heavy tails, a large error says little about an id's other entries.
    Distrusting that id would lower the predictions of skewed values, such as delays.
    """
    relative_variance = fourth / max(second**2, 1e-300) - 1  # Of the squared errors.
    return 2 / max(relative_variance, 2)


def draw_core(
    entries: SortedEntries,
    core: Array,
    moments: Sequence[Array],
    prior: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw the core given the factors, as a Bayesian regression on Kronecker products of rows.

    The most probable core, after noise is added to the values and to the prior's mean, is a
    draw from the posterior. Conjugate gradients find it in a few passes over the entries,
    without the Gram matrix, whose side would be the size of the core. `prior` is the precision
    of each entry of the core. `moments` has F.T D F for each factor F, where D holds each id's
    weight times its number of entries.
    """
    precondition = _preconditioner(moments, len(entries.order), prior)
    residual = entries.noisy_gradient(core, _tasks.draw_seed(rng))
    residual += np.sqrt(prior) * rng.standard_normal(core.shape) - prior * core
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    for _ in range(_MAX_CORE_STEPS):
        image = entries.gram_times(direction) + prior * direction
        length = size / np.vdot(direction, image)
        core, residual = core + length * direction, residual - length * image
        improved = precondition(residual)
        size, previous = np.vdot(residual, improved), size
        if size < _CORE_TOLERANCE * core.size**2 / (core.size + _FEW_CORE_ENTRIES):
            break
        direction = improved + size / previous * direction
    return core


def _preconditioner(
    moments: Sequence[Array], n_entries: int, prior: Array
) -> Callable[[Array], Array]:
    """Return a function that inverts the core's precision, as if the ids were independent.

    The Gram matrix is then a Kronecker product. Centring and rotating each factor makes it
    diagonal, and leaves the prior nearly so.
    """
    axes, spectra, total = [], [], float(n_entries)
    for sums in moments:
        mass, width = float(sums[0, 0]), len(sums)
        mean, basis, spectrum = sums[0, 1:] / mass, np.zeros((width, width)), np.empty(width)
        centred = blas.dger(-mass, mean, mean, a=sums[1:, 1:])
        spectrum[1:], rotation, failure = lapack.dsyevd(centred)
        if failure:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        basis[0, 0], basis[0, 1:], basis[1:, 1:] = 1, -mean.dot(rotation), rotation
        spectrum[0], total = mass, total / n_entries
        axes.append(basis)
        spectra.append(np.maximum(spectrum, 0))

    def times_each(core: Array, matrices: Sequence[Array]) -> Array:
        for matrix in matrices:  # Each product moves the first axis to the end.
            core = core.reshape(len(matrix), -1).T.dot(matrix)
        return core.reshape(prior.shape)

    diagonal = total * reduce(np.multiply.outer, spectra)
    diagonal += times_each(prior, [basis * basis for basis in axes])
    back = [basis.T for basis in axes]
    return lambda core: times_each(times_each(core, axes) / diagonal, back)
