"""Each step of the Gibbs sampler draws from the distribution that it should."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats

from sktucker._runtime.threads import Team, thread_team
from sktucker.completion import _sampler, _tasks
from sktucker.completion._priors import NoisePrior, Regression, RowPrior
from sktucker.completion._sorted_entries import GaussianRows, SortedEntries, with_ones
from tests.completion.problems import check_kernels, design, random_state, weights_of
from tests.reference import assert_close


@pytest.fixture(autouse=True)
def serial_blas():
    """As in a fit. Threads slow down such small products."""
    with thread_team(1):
        yield


@pytest.mark.parametrize("small_tasks", [False, True])
@pytest.mark.parametrize(
    ("shape", "ranks", "n_entries"),
    [
        ((40, 30), (5, 17), 900),
        ((1, 1), (1, 1), 1),
        ((70, 5, 9), (4, 3, 8), 2000),
        ((300, 200, 100), (2, 3, 1), 60),
        ((6, 5, 4, 30), (2, 4, 1, 3), 100),
        ((9, 8, 7, 9, 8), (1, 2, 3, 2, 2), 40),
    ],
    ids=str,
)
def test_kernels_equal_their_definitions(shape, ranks, n_entries, small_tasks, monkeypatch):
    if small_tasks:
        monkeypatch.setattr(_tasks, "_TASK_WORK", 500)
        monkeypatch.setattr(_tasks, "_WORK_OF_A_SUM", 1)
    check_kernels(shape, ranks, n_entries, seed=0)


@pytest.mark.parametrize(("tolerance", "slack"), [(1e-9, 0.15), (_sampler._CORE_TOLERANCE, 0.2)])
@pytest.mark.slow
def test_cores_are_draws_from_their_posterior(tolerance, slack, monkeypatch):
    monkeypatch.setattr(_sampler, "_CORE_TOLERANCE", tolerance)
    rng, shape = np.random.default_rng(0), (9, 8, 7)
    coords, values, core, factors, roots = random_state(shape, (1, 2, 1), 150, rng)
    entries = SortedEntries(coords, factors, roots, 1, _tasks.Workspace(Team()))
    prior = 40 * rng.random(core.shape)
    entries.set_values(values)
    rows, weights, draws = design(coords, factors), weights_of(coords, roots), []
    masses = [np.bincount(ids) * root**2 for ids, root in zip(coords, roots, strict=True)]
    moments = [(factor.T * mass) @ factor for factor, mass in zip(factors, masses, strict=True)]
    for _ in range(800):
        core = _sampler.draw_core(entries, core, moments, prior, rng)
        draws.append(core.ravel())
    precision = (rows.T * weights) @ rows + np.diag(prior.ravel())
    mean = np.linalg.solve(precision, (weights * values) @ rows)
    whitened = (np.array(draws) - mean) @ np.linalg.cholesky(precision)
    assert abs(whitened.mean(axis=0)).max() < slack
    assert_close(np.cov(whitened.T), np.eye(core.size), slack)


def assert_uniform_and_independent(levels):
    """The rows of `levels` are from separate calls. Each bound allows for some 35 such checks."""
    assert scipy.stats.kstest(levels.ravel(), "uniform").pvalue > 1e-4
    for tail in (levels < 1e-3, levels > 1 - 1e-3):
        assert scipy.stats.binomtest(int(tail.sum()), tail.size, 1e-3).pvalue > 1e-4
    for first, second in [levels, *((levels[0, lag:], levels[0, :-lag]) for lag in (1, 2, 5))]:
        table = np.histogram2d(first, second, 10, [(0, 1)] * 2)[0]
        assert scipy.stats.chisquare(table.ravel()).pvalue > 1e-4


def test_rows_are_independent_draws_from_their_posterior():
    rng, shape, rank = np.random.default_rng(0), (40_000, 3), 5
    coords, values, core, factors, roots = random_state(shape, (rank, 2), 50_000, rng)
    entries = SortedEntries(coords, factors, roots, 0, _tasks.Workspace(Team()))
    entries.set_values(values)
    prior = GaussianRows(np.eye(rank) + 0.3, rng.random((shape[0], 2)), rng.random((2, rank)))
    means, _ = entries.fold_in(core, prior, np.zeros(rank))
    vectors = factors[1][coords[1]] @ core[1:].T * weights_of(coords, roots)[:, None] ** 0.5
    precisions = np.tile(prior.precision, (shape[0], 1, 1))
    np.add.at(precisions, coords[0], vectors[:, :, None] * vectors[:, None])
    whitened = []
    for _ in range(2):
        entries.draw_rows(core, prior, rng)
        jitter = factors[0][:, 1:] - means
        whitened.append(np.einsum("ri,rij->rj", jitter, np.linalg.cholesky(precisions)).ravel())
    assert_uniform_and_independent(scipy.stats.norm.cdf(whitened))


def test_gamma_numbers_follow_their_law():
    rng = np.random.default_rng(0)
    for shape in (0.2, 1.0, 2.5, 1e6):
        gammas, squares = (
            _tasks.Gammas(Team(), np.full(100_000, 2 * shape - 0.2)),
            rng.random(100_000),
        )
        numbers = [gammas.draw(0.1, 0.5, squares, rng) * (0.1 + squares / 2) for _ in range(2)]
        assert_uniform_and_independent(scipy.stats.gamma.cdf(numbers, shape))
    assert np.isnan(_tasks.Gammas(Team(), np.array([np.nan])).draw(0.0, 1.0, np.ones(1), rng)).all()


@pytest.mark.parametrize("n_ids", [1, 50_000])
def test_the_ratio_of_normalising_constants_equals_its_definition(n_ids):
    rng, shifts = np.random.default_rng(0), np.array([[3.0], [7.5]])
    counts, squares = rng.integers(40, size=n_ids), 30 * rng.random(n_ids)
    shapes, rates = shifts + 0.3 * counts, shifts + 0.3 * squares
    first, second = (scipy.special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1)
    found = _tasks.Gammas(Team(), counts).log_ratio((3.0, 7.5), 0.3, squares)
    assert found == pytest.approx(first - second, rel=1e-10)


def test_the_prior_of_rows_is_drawn_from_its_normal_wishart_posterior():
    rng, n_rows, rank = np.random.default_rng(0), 5, 3
    features, rows = 3 * rng.standard_normal((n_rows, 2)), rng.standard_normal((n_rows, rank))
    prior, draws = RowPrior(with_ones(rows), features, None, np.array([0, 1]), Team()), []
    ridged = features.T @ features + np.diag([2.0, 5.0])
    mean = np.linalg.solve(ridged, features.T @ rows)
    lower = np.linalg.cholesky(np.eye(rank) + rows.T @ rows - mean.T @ ridged @ mean)
    for _ in range(4000):
        prior.regression.ridges = np.array([2.0, 5.0])
        prior.update(rng)
        # Bartlett's triangle has independent elements, and so have the whitened coefficients.
        triangle = np.linalg.cholesky(lower.T @ prior.precision @ lower)
        errors = np.linalg.cholesky(ridged).T @ (prior.regression.coefficients - mean)
        normal = np.append(
            errors @ np.linalg.cholesky(prior.precision), triangle[np.tril_indices(rank, -1)]
        )
        diagonal = scipy.stats.chi2.cdf(np.diag(triangle) ** 2, rank + 1 + n_rows - np.arange(rank))
        draws.append(np.append(scipy.stats.norm.cdf(normal), diagonal))
    for levels in np.transpose(draws):
        assert scipy.stats.kstest(levels, "uniform").pvalue > 1e-4
    assert_close(np.corrcoef(np.transpose(draws)), np.eye(len(draws[0])), 0.07)


@pytest.mark.parametrize("n_dense", [3, 1])
def test_the_prior_of_rows_finds_their_regression_and_spread(n_dense):
    rng = np.random.default_rng(0)
    descriptors, mixing = rng.standard_normal((5000, 3)), np.array([[1.0, 0.5], [0, 0.3]])
    coefficients = np.array([[1.0, -2], [0.5, 0], [0, 0]])
    rows = descriptors @ coefficients + rng.standard_normal((5000, 2)) @ mixing
    side = scipy.sparse.csr_array(descriptors[:, n_dense:]) if n_dense < 3 else None
    prior = RowPrior(with_ones(rows), descriptors[:, :n_dense], side, np.array([0, 0, 1]), Team())
    for _ in range(5):
        prior.update(rng)
    _, features, slopes, offsets = prior.distribution()
    means = features @ slopes + (0 if side is None else offsets)
    assert_close(means, descriptors @ prior.regression.coefficients)
    assert_close(prior.regression.coefficients, coefficients, 0.04)
    assert_close(np.linalg.inv(prior.precision), mixing.T @ mixing, 0.08)


def test_rows_without_entries_teach_their_prior_nothing():
    rng, seen = np.random.default_rng(0), np.arange(30) % 3 > 0
    features, rows = rng.standard_normal((30, 2)), rng.standard_normal((30, 3))
    side, groups = scipy.sparse.csr_array(rng.random((30, 1))), np.array([0, 0, 1])
    masked = RowPrior(with_ones(rows), features, side, groups, Team(), seen)
    alone = RowPrior(
        with_ones(rows[seen]), features[seen], side[np.flatnonzero(seen)], groups, Team()
    )
    for prior in masked, alone:
        prior.update(np.random.default_rng(1))
    assert_close(masked.precision, alone.precision)
    assert_close(masked.regression.coefficients, alone.regression.coefficients)


def test_coefficients_scatter_as_the_errors_do():
    rng, root, draws = np.random.default_rng(0), np.array([[1.0, 1], [0, 1]]), []
    for _ in range(2000):
        regression = Regression(np.zeros(1, int), 2)
        regression.update(*regression.whiten(np.array([[90.0]]), np.zeros((1, 2))), root, rng)
        draws.append(regression.coefficients[0])
    assert_close(100 * np.cov(np.transpose(draws)), np.linalg.inv(root @ root.T), 0.1)


@pytest.mark.parametrize("freedom", [6, 40])
def test_the_prior_of_noise_finds_how_much_ids_differ(freedom):
    rng, prior = np.random.default_rng(0), NoisePrior(np.full(3000, 50), Team())
    errors = rng.chisquare(50, 3000) / rng.gamma(freedom / 2, 2 / freedom, 3000)
    for _ in range(100):
        prior.update(errors, 1.0, rng)
    assert prior.freedom == pytest.approx(freedom, rel=0.2)


def test_the_common_factor_of_the_weights_is_drawn_from_its_posterior():
    """With the products of the weights and the precision fixed, only their priors depend on it."""
    rng, weights, factors = np.random.default_rng(0), [0.5, 1, 3], []
    for _ in range(2000):
        prior = NoisePrior(np.ones(3), Team())
        prior.freedom, prior.weights = 5.0, np.array(weights)
        factors.append(prior.rescale(rng))
        assert_close(prior.weights, np.multiply(weights, factors[-1]))
    grid = np.linspace(1e-4, 6, 5000)
    of_weights = scipy.stats.gamma.pdf(np.outer(grid, weights), 2.5, scale=1 / 2.5).prod(axis=1)
    of_precision, jacobian = grid**0.5, grid ** (len(weights) - 1) / grid
    totals = np.cumsum(of_weights * of_precision * jacobian)
    assert (
        scipy.stats.kstest(np.interp(factors, grid, totals / totals[-1]), "uniform").pvalue > 1e-3
    )
