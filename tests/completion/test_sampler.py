"""Each step of the Gibbs sampler draws from the distribution that it should."""

import numpy as np
import pytest

from sktucker._runtime.threads import Team, thread_team
from sktucker.completion import _sampler, _sorted_entries
from sktucker.completion._priors import NoisePrior, Regression, RowPrior
from sktucker.completion._sorted_entries import SortedEntries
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
        monkeypatch.setattr(_sorted_entries, "_TASK_WORK", 500)
        monkeypatch.setattr(_sorted_entries, "_GRAM_ELEMENTS", 1)
    check_kernels(shape, ranks, n_entries, seed=0)


@pytest.mark.parametrize(("tolerance", "slack"), [(1e-9, 0.15), (_sampler._CORE_TOLERANCE, 0.2)])
@pytest.mark.slow
def test_cores_are_draws_from_their_posterior(tolerance, slack, monkeypatch):
    monkeypatch.setattr(_sampler, "_CORE_TOLERANCE", tolerance)
    rng, shape = np.random.default_rng(0), (9, 8, 7)
    coords, values, core, factors, roots = random_state(shape, (1, 2, 1), 150, rng)
    entries, prior = SortedEntries(coords, shape, 1, Team()), 40 * rng.random(core.shape)
    entries.set_values(values)
    rows, weights, draws = design(coords, factors), weights_of(coords, roots), []
    for _ in range(800):
        counts = [*map(np.bincount, coords)]
        core = _sampler.draw_core(entries, core, factors, roots, counts, prior, rng)
        draws.append(core.ravel())
    precision = (rows.T * weights) @ rows + np.diag(prior.ravel())
    mean = np.linalg.solve(precision, (weights * values) @ rows)
    whitened = (np.array(draws) - mean) @ np.linalg.cholesky(precision)
    assert abs(whitened.mean(axis=0)).max() < slack
    assert_close(np.cov(whitened.T), np.eye(core.size), slack)


def test_the_prior_of_rows_finds_their_regression_and_spread():
    rng = np.random.default_rng(0)
    descriptors, mixing = rng.standard_normal((5000, 3)), np.array([[1.0, 0.5], [0, 0.3]])
    coefficients = np.array([[1.0, -2], [0.5, 0], [0, 0]])
    rows = descriptors @ coefficients + rng.standard_normal((5000, 2)) @ mixing
    prior = RowPrior(descriptors, np.array([0, 0, 1]), 2)
    for _ in range(5):
        prior.update(rows, rng)
    assert_close(prior.regression.coefficients, coefficients, 0.04)
    assert_close(np.linalg.inv(prior.precision), mixing.T @ mixing, 0.08)


def test_coefficients_scatter_as_the_errors_do():
    rng, precision, draws = np.random.default_rng(0), np.array([[2.0, 1], [1, 1]]), []
    for _ in range(2000):
        regression = Regression(np.zeros(1, int), 2)
        regression.update(np.array([[90.0]]), np.zeros((1, 2)), precision, rng)
        draws.append(regression.coefficients[0])
    assert_close(100 * np.cov(np.transpose(draws)), np.linalg.inv(precision), 0.1)


@pytest.mark.parametrize("freedom", [6, 40])
def test_the_prior_of_noise_finds_how_much_ids_differ(freedom):
    rng, prior = np.random.default_rng(0), NoisePrior(np.full(3000, 50))
    errors = rng.chisquare(50, 3000) / rng.gamma(freedom / 2, 2 / freedom, 3000)
    for _ in range(100):
        prior.update(errors, 1.0, rng)
    assert prior.freedom == pytest.approx(freedom, rel=0.2)
