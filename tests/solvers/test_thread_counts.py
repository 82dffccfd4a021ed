"""Solvers give the same bits on 1, 3 and 16 real threads, on data that all their steps divide."""

import joblib
import numpy as np
import pytest

from sktucker import NonNegativeTucker
from sktucker._backends.protocol import Entries
from sktucker._linalg.multilinear import Tucker, unfold
from sktucker._runtime.threads import thread_team
from sktucker._solvers.canonical import canonical_form
from sktucker.datasets import make_random_tensor
from sktucker.decomposition._tensors import open_tensor
from tests import reference
from tests.events.timed_events import fitted, walks
from tests.helpers import fixed_sweeps
from tests.reference import assert_close, assert_orthonormal


@pytest.fixture(autouse=True)
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)


def same_on_any_threads(arrays_on):
    """Return the arrays that the function gives for a number of threads, if they never differ."""
    expected = arrays_on(1)
    for n_threads in 3, 16:
        for found, wanted in zip(arrays_on(n_threads), expected, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)
    return expected


def arrays_of(model):
    return [model.core_, *model.factors_, model.history_["objective"], model.history_["grad_norm"]]


# The first has an even number of panels. The second has an odd one, and a narrower last panel.
@pytest.mark.parametrize(("rank", "dtype"), [(170, np.float64), (178, np.float32)])
def test_filtered_sweeps(rank, dtype):
    X = make_random_tensor((2500, 2000), 12_000, skew=0.5, random_state=0).astype(dtype)
    core, left, right, objective, _ = same_on_any_threads(
        lambda n: arrays_of(fixed_sweeps(rank, 2, n_threads=n).fit(X))
    )
    tolerance = 1e-10 if dtype == np.float64 else 1e-4
    assert_close(core, left.T @ X.todense() @ right, tolerance)
    assert_close(core, np.diag(core.diagonal()), tolerance)
    assert objective[-1] == pytest.approx(np.sum(core**2), rel=tolerance)


@pytest.mark.parametrize("least", [1, 1e-2, 1e-3, 1e-8])
def test_the_canonical_form_of_a_large_core(least):
    shape, ranks = (4000, 3500, 80), (70, 61, 66)
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((66, 66)))[0]
    core = rng.standard_normal(ranks) * np.geomspace(1, least, 66) @ turn
    X = make_random_tensor(shape, 6000, random_state=0)
    entries = Entries(X.coords, X.data, shape)

    def arrays_on(n_threads):
        with thread_team(n_threads) as team:
            tensor = open_tensor(entries, team, ranks=ranks)
            factors = reference.random_factors(tensor.shape, ranks)
            found = canonical_form(tensor, Tucker(core, factors))
        first = [tensor.support.get(m, np.arange(n))[:20] for m, n in enumerate(shape)]
        corner = Tucker(found.core, [f[rows] for f, rows in zip(found.factors, first, strict=True)])
        assert_close(corner.dense(), Tucker(core, [f[:20] for f in factors]).dense())
        return [found.core, *found.factors]

    found, *factors = same_on_any_threads(arrays_on)
    assert_orthonormal(factors)
    for mode in range(3):
        norms = np.linalg.norm(unfold(found, mode), axis=1)
        assert_close(norms, np.linalg.svd(unfold(core, mode), compute_uv=False))
        directions = unfold(found, mode) / norms[:, None]
        assert_close(directions @ directions.T, np.eye(len(norms)), max(1e-10, 1e-14 / least))
        signed = factors[mode].T if mode else unfold(found, 0)
        assert (signed.max(axis=1) >= -signed.min(axis=1)).all()


@pytest.mark.parametrize(("dtype", "init"), [(np.float64, "auto"), (np.float32, "random")])
@pytest.mark.slow
def test_non_negative_sweeps(dtype, init):
    X = abs(make_random_tensor((6000, 5000, 4000), 60_000, skew=0.5, random_state=0)).astype(dtype)
    options = {"init": init, "tol": 0, "max_iter": 4, "random_state": 0}
    core, *factors, loss, _ = same_on_any_threads(
        lambda n: arrays_of(NonNegativeTucker((7, 6, 5), n_threads=n, **options).fit(X))
    )
    rows = [factor[index] for factor, index in zip(factors, X.coords, strict=True)]
    values = np.einsum("abc,ia,ib,ic->i", core.astype(float), *rows, optimize=True)
    grams = [factor.T.astype(float) @ factor for factor in factors]
    explained = 2 * values @ X.data - np.vdot(core, Tucker(core, grams).dense())
    total = np.sum(X.data.astype(float) ** 2)
    assert total - loss[-1] == pytest.approx(explained, rel=1e-9 if dtype == np.float64 else 1e-3)


@pytest.mark.slow
def test_a_recommender_with_times():
    table = walks(n_users=1600, length=8, n_items=3000)

    def arrays_on(n_threads):
        model = fitted(table, 40, n_threads=n_threads, max_iter=2, tol=0)
        lists = model.recommend(np.arange(1600), n=3)
        settings = np.array([value or 0 for value in model.settings_.values()])
        cores = model.tucker_.core_, model.sequence_tucker_.core_
        return [*cores, settings, lists["item"].to_numpy(), lists["score"].to_numpy()]

    *_, items, scores = same_on_any_threads(arrays_on)
    alone = fitted(table, 40, max_iter=2, tol=0).recommend([1599], n=3)
    assert_close(alone["score"].to_numpy(), scores[-3:], 1e-9)
    assert len(items) == 3 * 1600
