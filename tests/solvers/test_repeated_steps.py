"""Tensors whose Y is tiny beside their non-zeros."""

import numpy as np
import pytest

from sktucker import TuckerHOQRI
from sktucker._solvers import hoqri, repeated_steps
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, assert_orthonormal, assert_same_subspaces, random_factors

ARRAY = reference.random_dense((14, 12, 10), 0.5)
ARRAY[:2] = ARRAY[:, 5] = 0


@pytest.fixture
def even_if_small(monkeypatch):
    monkeypatch.setattr(repeated_steps, "LEAST_NONZEROS", 0)
    monkeypatch.setattr(repeated_steps, "NONZEROS_PER_ENTRY", 0)


def test_the_third_sweep_repeats_the_papers_step(backend, even_if_small, monkeypatch):
    monkeypatch.setattr(hoqri, "SHARE_OF_GAIN", np.inf)  # No momentum is then enough.
    start = random_factors(ARRAY.shape, (3, 2, 4))
    factors, squares = list(start), np.zeros(3)
    for sweep, n_steps in enumerate([1, 1, repeated_steps.N_STEPS]):
        for mode in range(3):
            squares[sweep] += np.sum(reference.gradient(ARRAY, factors, mode) ** 2)
            for _ in range(n_steps):
                factors[mode] = np.linalg.qr(reference.ttmctc(ARRAY, factors, mode))[0]
    model = fixed_sweeps((3, 2, 4), 3, init=start).fit(backend(ARRAY))
    assert_same_subspaces(model.factors_, factors, 1e-12)
    assert_close(model.history_["grad_norm"], squares**0.5, 1e-8)


@pytest.mark.parametrize("ranks", [(3, 2, 4), (5, 2, 2)])
def test_momentum_keeps_the_model_sound(backend, even_if_small, ranks):
    model, expected = (fixed_sweeps(ranks, 6).fit(X) for X in (backend(ARRAY), ARRAY))
    objectives = model.history_["objective"]
    assert_orthonormal(model.factors_)
    assert_close(model.core_, reference.ttmc(ARRAY, model.factors_))
    assert np.diff(objectives).min() > -1e-12 * objectives[-1]
    assert objectives[-1] == pytest.approx(np.sum(model.core_**2))
    if ranks[0] != 5:  # Whose fifth column is arbitrary.
        assert_close(model.core_, expected.core_, 1e-9)


@pytest.mark.parametrize("kernel", ["elementwise", "matrix", "blocked"])
def test_every_kernel_takes_the_same_steps(even_if_small, kernel):
    model, expected = (fixed_sweeps(3, 5, kernel=kernel).fit(X) for X in (to_coo(ARRAY), ARRAY))
    assert_close(model.core_, expected.core_, 1e-9)


def test_components_of_very_different_sizes_are_all_found(even_if_small):
    factors = random_factors((14, 12, 10), (4, 4, 4))
    array = np.einsum("k,ak,bk,ck->abc", [1, 1e-3, 1e-7, 1e-11], *factors)
    model = fixed_sweeps(4, 4).fit(array)
    assert np.allclose(model.singular_values_[0], [1, 1e-3, 1e-7, 1e-11], rtol=1e-3, atol=0)


@pytest.mark.parametrize(("density", "repeats"), [(0.9, True), (0.3, False)])
def test_the_choice_goes_by_the_non_zeros(backend, monkeypatch, density, repeats):
    monkeypatch.setattr(repeated_steps, "LEAST_NONZEROS", 3000)
    monkeypatch.setattr(repeated_steps, "NONZEROS_PER_ENTRY", 1)
    X = backend(reference.random_dense((18, 18, 18), density))
    model = fixed_sweeps(2, 3).fit(X)
    monkeypatch.setattr(repeated_steps, "LEAST_NONZEROS", 18**3)
    assert np.allclose(model.core_, fixed_sweeps(2, 3).fit(X).core_) != repeats


def test_they_save_sweeps_on_a_large_dense_tensor(monkeypatch):
    decay, core = 0.9 ** np.arange(30), np.random.default_rng(0).standard_normal((30, 30, 30))
    factors = [factor * decay for factor in random_factors((110,) * 3, core.shape)]
    array = np.einsum("ijk,ai,bj,ck->abc", core, *factors, optimize=True)

    def mean_sweeps_and_error():
        fits = [TuckerHOQRI(5, random_state=seed).fit(array) for seed in range(5)]
        return np.mean([(fit.n_iter_, fit.history_["relative_error"][-1]) for fit in fits], axis=0)

    sweeps, error = mean_sweeps_and_error()
    monkeypatch.setattr(repeated_steps, "LEAST_NONZEROS", array.size)
    single_sweeps, single_error = mean_sweeps_and_error()
    assert sweeps < 0.85 * single_sweeps
    assert error < 1.002 * single_error
