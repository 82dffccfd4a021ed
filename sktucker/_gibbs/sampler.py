"""The Gibbs sampler: each sweep draws the core, every factor and the priors in turn.

A value is the core times one row of each factor, plus noise. Each factor's first column
is 1, so the core also holds the mean, each id's bias and the interactions of fewer modes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sktucker._gibbs.core_draw import draw_core
from sktucker._gibbs.observed_pattern import learn_patterns
from sktucker._gibbs.priors import CorePrior, NoisePrior, Regression, RowPrior, draw_precisions
from sktucker._gibbs.sorted_entries import SortedEntries, cheapest_row_mode, with_ones
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape

_FIXED_SWEEPS = 3  # Priors learnt from the start itself would shut out what it lacks.
_TAIL_INTERVAL, _TAIL_ENTRIES = 10, 1 << 20  # In sweeps, and the most entries looked at.
_LEAST_NOISE = 1e-8  # A variance.


class SideFeatures(NamedTuple):
    matrix: scipy.sparse.csr_array
    groups: Array  # For each column, the number of the prior that it shares.


class Observations(NamedTuple):
    coords: Array
    values: Array
    shape: Shape
    of_ids: dict[int, SideFeatures]  # By mode, with one row for each id.
    of_entries: SideFeatures | None


def _row_prior(pattern: Array, groups: Array, side: SideFeatures | None, rank: int) -> RowPrior:
    if side is None:
        return RowPrior(pattern, groups, rank)
    matrix = scipy.sparse.hstack([scipy.sparse.csr_array(pattern), side.matrix], format="csr")
    return RowPrior(matrix, np.append(groups, groups[-1] + 1 + side.groups), rank)


class Sampler:
    """The chain's current state. The values must be standardised."""

    def __init__(
        self, data: Observations, ranks: Shape, rng: np.random.Generator, team: Team
    ) -> None:
        coords, shape, widths = data.coords, data.shape, tuple(rank + 1 for rank in ranks)
        self.data, self.rng, self.n_sweeps = data, rng, 0
        self.counts = [np.bincount(ids, minlength=n) for ids, n in zip(coords, shape, strict=True)]
        # HOQRI of the values would be a worse start: on sparse data it picks out single cells.
        rows = map(rng.standard_normal, zip(shape, ranks, strict=True))
        self.factors, self.core = [*map(with_ones, rows)], np.zeros(widths)
        self.patterns, self.row_priors = [], []
        for mode, (pattern, features) in enumerate(learn_patterns(coords, self.counts, rng, team)):
            side = data.of_ids.get(mode)
            self.patterns.append(pattern)
            self.row_priors.append(_row_prior(features, pattern.groups, side, ranks[mode]))
        self.core_prior, self.noise_priors = CorePrior(widths), [*map(NoisePrior, self.counts)]
        self.shortfall = 0.0  # The mean residual, which the ids' weights can keep from zero.
        self._worth = 1.0
        self.precision = 2.0  # Of the noise, before the ids' weights.
        groups = np.empty(0, int) if data.of_entries is None else data.of_entries.groups
        self.linear = Regression(groups, 1)
        self._sorted = team.map(lambda m: SortedEntries(coords, shape, m, team), range(len(shape)))
        self._for_core = self._sorted[cheapest_row_mode(shape, widths, len(data.values))]
        self._set_values(data.values)

    def _set_values(self, values: Array) -> None:
        for entries in self._sorted:
            entries.set_values(values)

    def _roots(self) -> list[Array]:
        roots = [np.sqrt(prior.weights) for prior in self.noise_priors]
        roots[0] *= self.precision**0.5
        return roots

    def sweep(self) -> float:
        """Returns the new draw's root mean squared error on the observed entries."""
        rng, learning = self.rng, self.n_sweeps >= _FIXED_SWEEPS
        state = self.core, self.factors, self._roots(), self.counts, self.core_prior.precisions
        self.core = draw_core(self._for_core, *state, rng)
        if learning:
            self.core_prior.update(self.core, rng)
        for mode in sorted(range(len(self.factors)), key=self.data.shape.__getitem__):
            squares = self._draw_factor(mode, learning)
        n_entries = len(self.data.values)
        self.precision = draw_precisions(rng, n_entries, squares, _LEAST_NOISE * n_entries)
        self.n_sweeps += 1
        model = Tucker(self.core, self.factors)
        if self.data.of_entries is not None:
            self._draw_linear(self.data.of_entries.matrix, self._for_core.predictions(model))
        residuals = self._for_core.residuals(model)
        self.shortfall, error = float(residuals.mean()), float(residuals @ residuals) / n_entries
        if self.n_sweeps % _TAIL_INTERVAL == _FIXED_SWEEPS:
            self._measure_tails(residuals)
        return error**0.5

    def _measure_tails(self, residuals: Array) -> None:
        """With heavy tails, a large error says little about an id's other entries.

        Distrusting that id would lower the predictions of skewed values, such as delays.
        """
        some = slice(None, None, 1 + len(residuals) // _TAIL_ENTRIES)
        cells = self.data.coords[:, self._for_core.order[some]]
        squares = (residuals[some] * product_at(self._roots(), cells)) ** 2
        relative_variance = squares.var() / max(squares.mean() ** 2, 1e-300)
        self._worth = 2 / max(float(relative_variance), 2)

    def _draw_factor(self, mode: int, learning: bool) -> float:
        """Returns the sum of squared errors, weighted by the ids' weights."""
        prior, noise = self.row_priors[mode], self.noise_priors[mode]
        normal = self.rng.standard_normal(size=(len(prior.means), len(prior.precision)))
        rows, jitter, errors = self._sorted[mode].row_posteriors(
            self.core, self.factors, self._roots(), prior.precision, prior.means, normal
        )
        rows += jitter
        self.factors[mode] = with_ones(rows)
        prior.update(rows, self.rng)
        if not mode:  # Its own weights, which the errors leave out, carry the precision.
            errors *= self.precision
        if learning:
            noise.update(errors, self._worth, self.rng)
        return float(errors @ noise.weights) / self.precision

    def _draw_linear(self, matrix: Any, predictions: Array) -> None:
        residuals = self.data.values - predictions
        weighted = matrix.T * product_at(self._roots(), self.data.coords) ** 2
        gram, moments = (weighted @ matrix).toarray(), weighted @ residuals[:, None]
        self.linear.update(gram, moments, np.ones((1, 1)), self.rng)
        effects = matrix @ self.linear.coefficients[:, 0]
        self._set_values(self.data.values - effects)


def product_at(by_mode: Sequence[Array], coords: Array) -> Array:
    product = np.ones(coords.shape[1])
    for numbers, ids in zip(by_mode, coords, strict=True):
        product *= numbers[ids]
    return product
