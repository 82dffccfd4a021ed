"""Matrices at ranks that get filtered sweeps."""

import numpy as np
import pytest

from sktucker import TuckerHOQRI
from sktucker._solvers import filtered_sweeps
from sktucker.datasets import make_random_tensor
from tests import reference
from tests.helpers import StopAtSweep, fixed_sweeps, needs_callbacks, to_coo
from tests.reference import assert_close, assert_orthonormal, assert_same_subspaces, random_factors

RANK = 33
ARRAY = reference.random_dense((150, 110), 0.1)
ARRAY[:7] = ARRAY[:, 20:25] = 0


@pytest.fixture
def even_if_full(monkeypatch):
    monkeypatch.setattr(filtered_sweeps, "are_worthwhile", lambda *_: True)


def with_spectrum(values):
    left, right = random_factors((150, 110), (len(values),) * 2)
    return left * values @ right.T


@pytest.mark.parametrize("ranks", [(RANK, RANK), (None, RANK), (RANK, None)])
@pytest.mark.parametrize("array", [ARRAY, ARRAY.T.copy()], ids=["tall", "wide"])
def test_they_give_the_svd(backend, array, ranks):
    left, values, right = np.linalg.svd(array)
    model = fixed_sweeps(ranks, 12).fit(backend(array))
    expected = [u[:, :k] if k else None for u, k in zip((left, right.T), ranks, strict=True)]
    assert_same_subspaces(model.factors_, expected, 1e-8)
    assert_orthonormal(model.factors_)
    assert_close(model.core_, reference.ttmc(array, model.factors_))
    assert_close(model.singular_values_[ranks.index(RANK)], values[:RANK])
    assert np.diff(model.history_["objective"]).min() > -1e-12 * np.sum(array**2)


def test_each_back_end_takes_the_same_steps(backend):
    model, expected = (fixed_sweeps(RANK, 2).fit(X) for X in (backend(ARRAY), ARRAY))
    assert_close(model.core_, expected.core_, 1e-9)
    assert model.history_["objective"][-1] == pytest.approx(np.sum(model.core_**2), rel=1e-10)


def test_the_gradient_is_that_before_the_sweep():
    before, after = (fixed_sweeps((None, RANK), n).fit(ARRAY) for n in (1, 2))
    expected = np.linalg.norm(reference.gradient(ARRAY, before.factors_, 1))
    assert after.history_["grad_norm"][1] == pytest.approx(expected, rel=1e-7)


def test_ordinary_sweeps_take_over_from_the_right_core(backend, even_if_full):
    array = 1000 + np.random.default_rng(0).standard_normal((300, 120))
    model, expected = (fixed_sweeps(RANK, 1).fit(X) for X in (backend(array), to_coo(array)))
    assert_close(model.history_["grad_norm"], expected.history_["grad_norm"], 1e-2)


@pytest.mark.parametrize(("density", "is_filtered"), [(0.4, True), (0.6, False)])
def test_a_matrix_with_many_nonzeros_gets_ordinary_sweeps(backend, density, is_filtered):
    X = backend(reference.random_dense((150, 110), density))
    default, plain = (fixed_sweeps(RANK, 1, momentum=m).fit(X).core_ for m in (True, False))
    assert np.allclose(default, plain) != is_filtered


def test_they_save_most_sweeps():
    X = make_random_tensor((900, 700), 9000, random_state=0)
    fast = TuckerHOQRI(40, random_state=0).fit(X)
    plain = fixed_sweeps(40, 10 * fast.n_iter_, momentum=False).fit(X)
    assert fast.history_["objective"][-1] > plain.history_["objective"][-1]


@pytest.mark.parametrize(
    "values",
    [
        np.geomspace(1, 1e-9, RANK),
        np.geomspace(1, 1e-3, RANK),
        np.geomspace(1, 1e-4, 100),
        np.r_[1e3, np.linspace(2, 1, 99)],
        np.ones(RANK),
        np.ones(110),
        np.r_[np.ones(5), np.zeros(RANK)],
    ],
    ids=["steep", "exact", "long tail", "one giant", "equal", "all equal", "low rank"],
)
def test_hard_spectra(backend, values, even_if_full):
    model = fixed_sweeps(RANK, 25).fit(backend(with_spectrum(values)))
    assert_orthonormal(model.factors_)
    np.testing.assert_allclose(model.singular_values_[0], values[:RANK], rtol=1e-5)
    assert np.diff(model.history_["objective"]).min() > -1e-11 * np.sum(values**2)


@pytest.mark.parametrize("n_used", [1, RANK, RANK + 3])
def test_few_slices_hold_data(n_used):
    array = ARRAY.copy()
    array[:, 30 + n_used :] = array[:, :30] = 0
    model = TuckerHOQRI(RANK, random_state=0).fit(to_coo(array))
    assert_orthonormal(model.factors_)
    assert_close(model.singular_values_[0], np.linalg.svd(array)[1][:RANK], 1e-6)


def test_float32_stays_float32():
    model = TuckerHOQRI(RANK, random_state=0).fit(to_coo(ARRAY.astype(np.float32)))
    assert {a.dtype for a in (model.core_, *model.factors_)} == {np.dtype(np.float32)}
    assert_close(model.singular_values_[0], np.linalg.svd(ARRAY)[1][:RANK], 1e-5)


@pytest.mark.parametrize("ranks", [RANK, (RANK, None)])
def test_a_warm_start(ranks):
    model = TuckerHOQRI(ranks, tol=1e-12, warm_start=True, random_state=0).fit(ARRAY)
    assert model.n_iter_ > 2
    assert model.fit(ARRAY).n_iter_ == 1


@needs_callbacks
def test_a_callback_sees_and_stops_the_sweeps():
    watched = fixed_sweeps(RANK).set_callbacks(stop := StopAtSweep(2)).fit(to_coo(ARRAY))
    assert_close(stop.snapshots[0].core_, fixed_sweeps(RANK, 1).fit(ARRAY).core_, 1e-9)
    assert_close(watched.core_, fixed_sweeps(RANK, 2).fit(ARRAY).core_, 1e-9)


@pytest.mark.parametrize("ranks", [(None, RANK), (RANK, None)])
@pytest.mark.parametrize("shape", [(100, 120), (120, 100)])
@pytest.mark.parametrize("n_used", [20, RANK, RANK + 3])
def test_few_slices_of_an_uncompressed_mode_hold_data(ranks, shape, n_used):
    array = np.zeros(shape)
    array[np.diag_indices(n_used)] = np.arange(n_used, 0, -1)
    model = TuckerHOQRI(ranks, tol=1e-12, random_state=0).fit(to_coo(array))
    assert_orthonormal(model.factors_)
    expected = np.linalg.svd(array)[1][:RANK]
    assert_close(model.singular_values_[ranks.index(RANK)], expected, 1e-6)
