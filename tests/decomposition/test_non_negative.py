import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sktucker import NonNegativeTucker, TuckerHOQRI, as_tensor
from sktucker._kernels.non_negative import descend_core
from sktucker._linalg.multilinear import Tucker
from sktucker.datasets import make_random_tensor
from tests.helpers import raw_coo, to_coo
from tests.reference import assert_close, random_dense

ARRAY = np.abs(random_dense((14, 9, 8)))


def fixed_sweeps(rank, sweeps=5, **options):
    return NonNegativeTucker(rank, **{"tol": 0, "max_iter": sweeps, "random_state": 0, **options})


def planted(shape, ranks, seed):
    """Overlapping parts, and a core in which each component has partners of its own."""
    rng = np.random.default_rng(seed)
    factors = [
        rng.random((n, k))
        * ((np.arange(n)[:, None] % k == np.arange(k)) | (rng.random((n, k)) < 0.15))
        for n, k in zip(shape, ranks, strict=True)
    ]
    core = np.zeros(ranks)
    for step in range(max(ranks) + 1):
        core[tuple((step + (step == max(ranks)) * m) % k for m, k in enumerate(ranks))] += 1 + step
    return Tucker(core, factors)


def rebuilt(model):
    return Tucker(model.core_, model.factors_).dense()


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize(
    ("shape", "ranks"), [((60, 50, 40), (4, 4, 4)), ((30, 24, 20, 16), (3,) * 4)]
)
@pytest.mark.parametrize("seed", range(3))
def test_planted_parts_are_found(shape, ranks, seed, counts):
    truth = planted(shape, ranks, seed)
    X = np.random.default_rng(seed).poisson(10 * truth.dense()) if counts else truth.dense()
    model = NonNegativeTucker(ranks, random_state=seed).fit(to_coo(X))
    for ours, theirs in zip(model.factors_, truth.factors, strict=True):
        ours, theirs = (f / np.linalg.norm(f, axis=0) for f in (ours, theirs))
        assert (ours.T @ theirs).max(axis=0).min() > 0.98


def test_back_ends_agree_and_report_the_truth(backend):
    array = ARRAY.copy()
    array[3] = array[:, 2:4] = 0
    model, expected = (fixed_sweeps((4, 3, 2)).fit(X) for X in (backend(array), array))
    assert_close(rebuilt(model), rebuilt(expected), 1e-8)
    error = np.linalg.norm(array - rebuilt(model))
    assert model.reconstruction_err_ == pytest.approx(error)
    assert model.history_["objective"][-1] == pytest.approx(error**2)
    assert_close(model.transform(backend(array)), expected.transform(array), 1e-7)
    assert model.score(backend(array)) == pytest.approx(expected.score(array))
    for mode, factor in enumerate(model.factors_):
        assert_close(factor.sum(axis=0), np.ones(factor.shape[1]))
        assert (np.diff(np.moveaxis(model.core_, mode, 0).sum(axis=(1, 2))) <= 0).all()


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 7), min_size=2, max_size=5))
    array = np.abs(
        random_dense(shape, draw(st.sampled_from([0.05, 0.3, 1])), draw(st.integers(0, 999)))
    )
    return array, [draw(st.integers(1, length)) for length in shape]


@settings(max_examples=60)
@given(problems(), st.sampled_from(["auto", "random"]), st.booleans())
def test_the_error_never_rises_and_nothing_is_negative(problem, init, is_sparse):
    array, ranks = problem
    array.flat[0] += 1
    model = fixed_sweeps(ranks, 12, init=init).fit(to_coo(array) if is_sparse else array)
    assert (np.diff(model.history_["objective"]) <= 0).all()
    error = np.sum((array - rebuilt(model)) ** 2)
    assert model.history_["objective"][-1] == pytest.approx(error, abs=1e-11 * np.sum(array**2))
    features = model.transform(array)
    assert min(a.min() for a in (model.core_, *model.factors_, features)) >= 0
    assert np.sum((array - model.inverse_transform(features)) ** 2) <= error + 1e-9


@pytest.mark.slow
def test_it_reaches_tensorlys_error():
    peer = pytest.importorskip("tensorly.decomposition")
    errors = peer.non_negative_tucker_hals(ARRAY, [4, 3, 3], 30, return_errors=True)[1]
    model = NonNegativeTucker((4, 3, 3), n_init=3, random_state=0).fit(ARRAY)
    assert model.history_["relative_error"][-1] <= errors[-1]
    assert model.history_["grad_norm"][-1] < 0.02 * model.history_["grad_norm"][0]
    kept = 1 - model.history_["relative_error"][-1] ** 2
    assert model.explained_variance_ratio_.sum() == pytest.approx(kept, 1e-3)


def test_the_core_solver_is_non_negative_least_squares():
    rng = np.random.default_rng(0)
    factors = [rng.random((6, k)) ** 3 for k in (3, 1, 4, 2)]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    design = np.kron(np.kron(*factors[:2]), np.kron(*factors[2:]))
    values, core, grams = rng.standard_normal(len(design)), np.zeros(24), np.zeros((4, 4, 4))
    for gram, factor in zip(grams, factors, strict=True):
        gram[: factor.shape[1], : factor.shape[1]] = factor.T @ factor
    descend_core(core, design.T @ values, grams, np.array([3, 1, 4, 2]), 2000)
    assert_close(core, nnls(design, values)[0], 1e-8)


def test_features_are_the_best_non_negative_amounts():
    model, new = fixed_sweeps((4, 3, 3), 20).fit(ARRAY), np.abs(random_dense((5, 9, 8), seed=3))
    new[1] = 0
    parts = model.inverse_transform(np.eye(4)).reshape(4, -1)
    features = model.transform(to_coo(new))
    assert_close(features, np.array([nnls(parts.T, sample.ravel())[0] for sample in new]), 1e-8)
    assert_close(features.sum(axis=1), model.inverse_transform(features).sum(axis=(1, 2)))
    assert_close(model.transform(new[2:3]), features[2:3])
    cells = np.array([[0, 4], [1, 8], [2, 7]])
    assert_close(model.reconstruct_entries(cells), rebuilt(model)[tuple(cells)])
    assert_close(
        model.reconstruct_entries(cells, features), model.inverse_transform(features)[tuple(cells)]
    )


def test_the_score_is_that_of_the_span_and_finds_the_rank():
    assert fixed_sweeps(1, 50).fit(ARRAY).score(ARRAY) == pytest.approx(
        TuckerHOQRI(1, tol=1e-12, random_state=0).fit(ARRAY).score(ARRAY), 1e-5
    )
    X = as_tensor(np.random.default_rng(0).poisson(planted((60, 20, 15), (3, 3, 3), 0).dense()))
    search = GridSearchCV(NonNegativeTucker(tol=1e-5, random_state=0), {"rank": [2, 3, 7]}, cv=3)
    assert search.fit(X).best_params_ == {"rank": 3}


def test_negative_input_is_refused_and_the_fit_stays(backend):
    model = fixed_sweeps(2).fit(ARRAY)
    before, signed = pickle.dumps(model), ARRAY.copy()
    signed[5, 4, 3] = -1e-9
    for method in model.fit, model.transform, model.score:
        with pytest.raises(ValueError, match=r"Negative values.*X has 1 of them.*TuckerHOQRI"):
            method(backend(signed))
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        *[({"rank": r}, ARRAY, "compresses every mode") for r in ("auto", 0.9, (None, 2, 2), True)],
        ({"rank": (2, 2)}, ARRAY, "3 modes"),
        ({"init": "hosvd"}, ARRAY, "init must be one of"),
        ({"rank": 1, "init": [-np.ones((n, 1)) for n in ARRAY.shape]}, ARRAY, "negative entries"),
        ({}, 0 * ARRAY, "no non-zero"),
        ({}, np.nan * ARRAY, "NaN"),
        ({"rank": 100}, raw_coo(np.zeros((6, 1), int), [1.0], (100,) * 6), "needs about"),
    ],
)
def test_bad_input(options, X, message):
    with pytest.raises(ValueError, match=message):
        NonNegativeTucker(**options).fit(X)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1), ("f4", 1e25), ("f4", 1e-25), ("f8", 1e150), ("f8", 1e-150)]
)
def test_extreme_scales(dtype, scale):
    expected = fixed_sweeps(2).fit(ARRAY)
    for X in (ARRAY * scale).astype(dtype), to_coo((ARRAY * scale).astype(dtype)):
        model = fixed_sweeps(2).fit(X)
        assert model.core_.dtype == model.factors_[0].dtype == model.transform(X).dtype == dtype
        assert_close(model.core_ / np.float64(scale), expected.core_, 1e-3)
        assert_close(model.transform(X) / np.float64(scale), expected.transform(ARRAY), 1e-3)
        assert_close(model.explained_variance_ratio_, expected.explained_variance_ratio_, 1e-3)
        assert model.score(X) == pytest.approx(expected.score(ARRAY), 1e-3)


@pytest.mark.parametrize(
    ("shape", "nnz"), [((3, 10**5, 10**5), 100), ((10**4,) * 5, 10), ((9, 8, 7), 1)]
)
def test_very_sparse_tensors(shape, nnz):
    X = make_random_tensor(shape, nnz, random_state=0)
    model = NonNegativeTucker(3, random_state=0).fit(X)
    assert model.reconstruction_err_**2 <= np.sum(X.data**2) - X.data.max() ** 2 / 2
    assert np.isfinite([*model.transform(X).flat, model.score(X)]).all()


def test_threads_do_not_change_the_result():
    X = make_random_tensor((9000, 300, 200), 60_000, random_state=0)
    one, two = (fixed_sweeps(6, 3, n_threads=n).fit(X) for n in (1, 2))
    assert np.array_equal(one.core_, two.core_)
    assert np.array_equal(one.factors_[0], two.factors_[0])


def test_starts():
    model = fixed_sweeps(3, 30, warm_start=True).fit(ARRAY)
    error, start = model.reconstruction_err_, model.factors_
    copies = [factor.copy() for factor in start]
    assert fixed_sweeps(3, 2, init=start).fit(ARRAY).reconstruction_err_ < 1.001 * error
    assert all(map(np.array_equal, start, copies))
    assert model.set_params(rank=4).fit(ARRAY).reconstruction_err_ < error
    assert model.fit(ARRAY[:6]).factors_[0].shape == (6, 4)
    assert model.fit(np.tile(ARRAY, 2)).factors_[-1].shape == (2 * ARRAY.shape[-1], 4)
    blind = [np.eye(2)[:, 1:]] * 2
    assert fixed_sweeps(1, init=blind).fit([[3.0, 0], [0, 0]]).core_.item() == pytest.approx(3)


def test_a_fit_that_does_not_converge_warns_its_caller():
    with pytest.warns(ConvergenceWarning, match="NonNegativeTucker did not converge") as caught:
        NonNegativeTucker(3, max_iter=1).fit(ARRAY)
    assert caught[0].filename == __file__
