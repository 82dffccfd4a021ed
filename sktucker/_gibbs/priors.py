"""The priors, each of which is learnt: it is drawn anew in every sweep.

The values are standardised, so the constants here suit any data.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import gammaln

from sktucker._runtime.typing import Array, Shape

_EVEN_NOISE, _UNEVEN_NOISE = 1000.0, 4.0  # The range of `NoisePrior.freedom`.


def draw_precisions(rng: np.random.Generator, counts: Any, squares: Any, floor: float) -> Any:
    """For groups of numbers about zero. `floor` is a sum of squares that is always assumed."""
    return rng.gamma((1 + counts) / 2, 2 / (floor + squares))


class CorePrior:
    """One precision for each block of the core: the mean, and each set of modes that interact."""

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


class Regression:
    """Gaussian coefficients, with one precision for each group of columns."""

    def __init__(self, groups: Array, n_outputs: int) -> None:
        self.groups, self._sizes = groups, np.bincount(groups) * n_outputs
        self.ridges = np.full(len(self._sizes), 10.0)
        self.coefficients = np.zeros((len(groups), n_outputs))

    def update(
        self, gram: Array, moments: Array, precision: Array, rng: np.random.Generator
    ) -> None:
        """From X.T X and X.T Y, where the rows of Y have errors of the given `precision`."""
        if not len(gram):
            return
        lower = np.linalg.cholesky(gram + np.diag(self.ridges[self.groups]))
        spread = np.linalg.inv(np.linalg.cholesky(precision))
        half = scipy.linalg.solve_triangular(lower, moments, lower=True, check_finite=False)
        half += rng.standard_normal(half.shape) @ spread
        self.coefficients = scipy.linalg.solve_triangular(lower.T, half, check_finite=False)
        squares = np.einsum("fk,fk->f", self.coefficients @ precision, self.coefficients)
        self.ridges = draw_precisions(rng, self._sizes, np.bincount(self.groups, squares), 1e-2)

    def scatter(self) -> Array:
        return (self.coefficients.T * self.ridges[self.groups]) @ self.coefficients


class RowPrior:
    """A factor's rows are Gaussian about a linear function of what describes their ids."""

    def __init__(self, descriptors: Any, groups: Array, rank: int) -> None:
        self._descriptors, self.regression = descriptors, Regression(groups, rank)
        gram = descriptors.T @ descriptors
        self._gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
        self.precision, self.means = np.eye(rank), np.zeros((descriptors.shape[0], rank))

    def update(self, rows: Array, rng: np.random.Generator) -> None:
        regression, rank = self.regression, rows.shape[1]
        regression.update(self._gram, self._descriptors.T @ rows, self.precision, rng)
        self.means = self._descriptors @ regression.coefficients
        errors = rows - self.means
        scatter = errors.T @ errors + regression.scatter() + np.eye(rank)
        freedom = rank + 1 + len(rows) + len(self._gram)
        # Bartlett's construction of a Wishart draw.
        triangle = np.tril(rng.standard_normal((rank, rank)), -1)
        triangle[np.diag_indices(rank)] = np.sqrt(rng.chisquare(freedom - np.arange(rank)))
        root = np.linalg.solve(np.linalg.cholesky(scatter).T, triangle)
        self.precision = root @ root.T


class NoisePrior:
    """Each id multiplies the precision of its entries by a Gamma weight with a mean of 1.

    The fewer degrees of `freedom` that distribution has, the more the ids differ.
    """

    def __init__(self, counts: Array) -> None:
        self._all_counts, self.freedom, self.weights = counts, 50.0, np.ones(len(counts))
        self._errors = self._counts = counts
        self._distinct, self._repeats = np.unique(counts, return_counts=True)

    def _log_likelihood(self, freedom: float, errors: Array, worth: float) -> float:
        half = freedom / 2
        gammas = gammaln(half + worth * self._distinct / 2) - gammaln(half) + half * np.log(half)
        logs = (half + self._counts / 2) @ np.log(half + errors / 2)
        return float(self._repeats @ gammas - logs)

    def update(self, errors: Array, worth: float, rng: np.random.Generator) -> None:
        """From each id's squared errors, weighted by all but its own weight.

        An entry tells as much about its id's noise as `worth` Gaussian ones would.
        """
        errors, self._counts = worth * errors, worth * self._all_counts
        proposal = self.freedom * np.exp(0.4 * rng.standard_normal())
        if _UNEVEN_NOISE < proposal < _EVEN_NOISE:
            odds = self._log_likelihood(proposal, errors, worth)
            if odds - self._log_likelihood(self.freedom, errors, worth) > -rng.exponential():
                self.freedom = proposal
        self.weights = rng.standard_gamma((self.freedom + self._counts) / 2)
        self.weights *= 2 / (self.freedom + errors)
        self._errors = errors

    def variances(self) -> Array:
        """The expected inverse of each id's weight, and last that of a new id."""
        errors, counts = np.append(self._errors, 0), np.append(self._counts, 0)
        variances: Array = (self.freedom + errors) / (self.freedom + counts - 2)
        return variances
