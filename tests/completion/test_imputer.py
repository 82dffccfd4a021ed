import pickle
import signal
import threading

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numba.core import event
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from sktucker import TensorEncoder, TuckerHOQRI, TuckerImputer, as_tensor
from sktucker.completion import _chain
from tests.completion.problems import planted, rmse
from tests.helpers import ROOT, raw_coo
from tests.reference import assert_close
from tests.stored import MODELS, fitted

SIGNAL, NOISY, GAPPY = planted()
GAPS = np.isnan(GAPPY)


def imputer(rank=3, sweeps=40, **options):
    return TuckerImputer(rank, **{"max_iter": sweeps, "random_state": 0, **options})


@pytest.fixture(scope="module")
def model():
    return imputer(sweeps=80).fit(GAPPY)


@estimator_checks.parametrize_with_checks([imputer(2, 5)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
    ],
)
def test_feature_name_and_output_checks(name):
    getattr(estimator_checks, name)("TuckerImputer", imputer(2, 3))


def test_gaps_are_filled_and_values_kept(model):
    before = GAPPY.copy()
    filled = model.transform(GAPPY)
    np.testing.assert_array_equal(GAPPY, before)
    np.testing.assert_array_equal(filled[~GAPS], GAPPY[~GAPS])
    assert rmse(filled[GAPS], SIGNAL[GAPS]) < 0.06
    mean, std = model.predict_entries(np.nonzero(GAPS), return_std=True)
    assert_close(mean, filled[GAPS], 1e-12)
    assert 0.87 < np.mean(abs(mean - NOISY[GAPS]) < 1.645 * std) < 0.93
    assert model.history_["train_rmse"][-1] == pytest.approx(0.1, rel=0.15)
    assert (model.n_iter_, len(model.history_["time"]), model.rank_) == (80, 80, (3, 3, 3))


@pytest.mark.parametrize(
    ("shape", "observed"), [((60, 40), 0.4), ((9, 8, 7, 6), 0.2), ((5,) * 5, 0.2)]
)
def test_other_orders(shape, observed):
    signal, _, gappy = planted(shape, 2, observed)
    assert rmse(imputer(3, 80).fit_transform(gappy)[np.isnan(gappy)], signal[np.isnan(gappy)]) < 0.1


def test_the_loss_is_a_draws_squared_error():
    history = imputer().fit(100 * GAPPY).history_
    loss = history["loss"]
    assert_close(loss, (~GAPS).sum() * history["train_rmse"] ** 2)
    noise = np.sum((100 * (NOISY - SIGNAL)[~GAPS]) ** 2)
    assert loss[0] > 10 * noise
    assert loss[-10:].mean() == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("name", ["imputer", "regressor", "embedder", "embedder_missing"])
def test_older_pickles_gain_the_loss(name):
    old = pickle.loads((ROOT / "tests" / "stored" / "format2" / f"{name}.pickle").read_bytes())
    new = fitted(name)
    assert (old.rank_, old.verbose, old.history_.keys()) == (new.rank_, 0, new.history_.keys())
    assert len(old.history_["loss"]) == old.n_iter_
    if "train_rmse" in old.history_:
        n_entries = np.count_nonzero(~np.isnan(MODELS[name][1])) if name == "imputer" else 60
        assert_close(old.history_["loss"], n_entries * old.history_["train_rmse"] ** 2)


def test_a_rank_that_is_too_high_does_little_harm():
    assert rmse(imputer(10, 100).fit_transform(GAPPY)[GAPS], SIGNAL[GAPS]) < 0.085


def test_an_integer_rank_is_lowered():
    assert imputer(10, 1).fit(np.ones((12, 4, 1))).rank_ == (10, 4, 1)
    assert imputer(10, 1).fit(raw_coo([[0]] * 6, [1.0], (20,) * 6)).rank_ == (3,) * 6


def test_draws_from_before_the_signal_was_found_are_dropped():
    signal, _, gappy = planted((40, 30, 20), observed=0.04)
    model = imputer(8, 120).fit(gappy)
    errors = model.history_["train_rmse"]
    assert errors[24] > 2 * errors[-1]
    assert rmse(model.transform(gappy), signal) < 0.2


def test_new_samples_are_folded_in():
    model, new = imputer(sweeps=60).fit(GAPPY[:22]), GAPPY[22:].copy()
    new[0] = np.nan
    filled = model.transform(new)
    assert rmse(filled[1:][GAPS[23:]], SIGNAL[23:][GAPS[23:]]) < 0.07
    assert_close(model.transform(new[3:4]), filled[3:4])
    mean, std = model.predict_entries([[0, 1], [2, 2], [3, 3]], True, X=new)
    assert mean[0] == pytest.approx(filled[0, 2, 3])
    assert std[0] > 2 * std[1]
    assert rmse(filled[0], 0) < 0.7


def test_empty_slices_get_the_prior():
    gappy = GAPPY + 5
    gappy[3] = gappy[:, 4] = gappy[:, :, 5] = np.nan
    model = imputer().fit(gappy)
    filled = model.transform(gappy)
    assert np.isfinite(filled).all()
    assert [filled[3].mean(), filled[:, 4].mean()] == pytest.approx([5, 5], abs=0.3)
    grid = np.indices(gappy.shape).reshape(3, -1)
    std = model.predict_entries(grid, True)[1].reshape(gappy.shape)
    assert min(std[3].mean(), std[:, 4].mean(), std[:, :, 5].mean()) > 3 * np.median(std)


def test_every_container_gives_the_same_model():
    matrix = np.round(planted((20, 15), 2, 0.6)[2])
    cells = np.nonzero(~np.isnan(matrix))
    stored = scipy.sparse.coo_array((matrix[cells], cells), matrix.shape)
    assert not stored.data.all()
    expected = imputer(2, 5).fit_transform(matrix)
    for X in [
        stored,
        stored.tocsr(),
        raw_coo(np.array(cells, np.uint8), matrix[cells].astype(int), matrix.shape),
        raw_coo(cells, matrix[cells], matrix.shape, fill_value=np.nan),
        raw_coo(np.indices(matrix.shape).reshape(2, -1), matrix.ravel(), matrix.shape),
        np.ma.array(np.nan_to_num(matrix, nan=99), mask=np.isnan(matrix)),
        np.asfortranarray(matrix),
        pd.DataFrame(matrix).astype("Float64"),
        pd.DataFrame(matrix).astype("Sparse[float]"),
        matrix.tolist(),
    ]:
        assert_close(imputer(2, 5).fit_transform(X), expected)


def test_repeats_are_separate_observations():
    X = raw_coo([[0, 0, 1], [0, 0, 1]], np.array([200, 100, 50], np.uint8), (2, 2))
    assert imputer(1, 5).fit_transform(X).diagonal().tolist() == [150, 50]


@pytest.mark.parametrize(
    ("dtype", "scale", "shift"),
    [
        (np.float32, 1e25, 0),
        (np.float32, 1e-25, 0),
        (float, 1e300, 0),
        (float, 1e-300, 0),
        (float, 1, 1e9),
    ],
)
def test_units_do_not_matter(dtype, scale, shift):
    X = (GAPPY * scale + shift).astype(dtype)
    model = imputer().fit(X)
    filled = model.transform(X)
    assert filled.dtype == dtype
    assert rmse((filled[GAPS].astype(float) - shift) / scale, SIGNAL[GAPS]) < 0.07
    assert 0.1 < model.predict_entries([[0], [0], [0]], True)[1] / scale < 0.2
    assert model.score(X) > 0.97


def test_columns_in_different_units_are_all_filled_well():
    signal, _, gappy = planted((200, 12), 2, 0.7)
    units, gaps = np.geomspace(1e-3, 1e6, 12), np.isnan(gappy)
    filled = imputer().fit_transform((gappy + 50) * units) / units - 50
    assert rmse(filled[gaps], signal[gaps]) < 0.08


@pytest.mark.parametrize("shape", [(4, 3), (1, 1, 2)])
def test_a_single_value(shape):
    X = np.full(shape, np.nan)
    X.flat[0] = 7
    assert (imputer(10, 5).fit_transform(X) == 7).all()


def test_a_huge_sparse_tensor_is_never_densified():
    coords = np.random.default_rng(0).integers(10**4, size=(5, 30))
    model = imputer(1, 2).fit(X := raw_coo(coords, np.arange(30.0), (10**4,) * 5))
    assert np.isfinite(model.predict_entries(coords, True)).all()
    with pytest.raises(ValueError, match="predict_entries"):
        model.transform(X)


def test_stored_draws_are_bounded(monkeypatch):
    monkeypatch.setattr(_chain, "_DRAW_BYTES", 1)
    sizes = [len(pickle.dumps(imputer(1, sweeps).fit(GAPPY)._draws)) for sweeps in (40, 80)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.full((3, 3), np.nan), {}, "no observed values"),
        ([[1, np.inf], [np.nan, 1]], {}, "infinity"),
        ([[1j, 1]], {}, "Complex"),
        ([["a", "b"]], {}, "real numbers"),
        (np.ones((3, 0)), {}, "minimum of 1"),
        (raw_coo([[0], [-1]], [1.0], (2, 2)), {}, "out of range"),
        (raw_coo([[0], [0]], [1.0], (2, 2), fill_value=2), {}, "fill_value=2"),
        (raw_coo([[0], [0]], [1.0], (10**12, 2)), {}, "needs about"),
        (np.ones((2,) * 6), {"rank": (100,) * 6}, "has length 2"),
        (raw_coo([[0]] * 6, [1.0], (100,) * 6), {"rank": (100,) * 6}, "needs about"),
        (da.ones((2, 2)), {}, "compute"),
        *[
            (GAPPY, {"rank": bad}, "positive integer")
            for bad in (0, 2.5, True, "best", (2, None, 2))
        ],
        (GAPPY, {"rank": (2, 2)}, "3 modes"),
        *[
            (GAPPY, {name: -0.5}, name)
            for name in ("max_iter", "n_threads", "random_state", "verbose")
        ],
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_leaves_an_earlier_fit_intact(X, options, message):
    model = imputer(1, 1).fit(GAPPY).set_params(**options)
    before = dict(vars(model))
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(X)
    assert all(vars(model)[name] is before[name] for name in before)


def test_bad_later_input(model):
    with pytest.raises(ValueError, match=r"has 7 features.*expecting 10.*mode 2"):
        model.transform(GAPPY[:, :, :7])
    with pytest.raises(ValueError, match="Index -1 is out of range"):
        model.predict_entries([[0], [-1], [0]])
    assert model.predict_entries([[], [], []]).shape == (0,)


def test_the_error_for_nan_points_here():
    with pytest.raises(ValueError, match="TuckerImputer"):
        TuckerHOQRI(2).fit(GAPPY)


def test_results_do_not_depend_on_threads_and_new_ranks_compile_nothing(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 5)
    gappy, before = planted((300, 60, 8), observed=0.4)[2], np.random.get_state()  # noqa: NPY002
    expected = imputer(6, 3, n_threads=1).fit_transform(gappy)
    with event.install_recorder("numba:compile") as recorder:
        for n_threads in (2, 5):
            filled = imputer(6, 3, n_threads=n_threads).fit_transform(gappy)
            np.testing.assert_array_equal(filled, expected)
        imputer((13, 1), 2, random_state=None).fit_transform(gappy[:, :, 0].astype(np.float32))
    assert recorder.buffer == []
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_ctrl_c_keeps_the_earlier_fit():
    model = imputer(sweeps=2).fit(GAPPY)
    history = model.history_
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.set_params(max_iter=10**7).fit(GAPPY)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert model.history_ is history
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("sktucker")]


def test_a_memory_mapped_model(model, tmp_path):
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_array_equal(loaded.transform(GAPPY), model.transform(GAPPY))


def test_searches_and_pipelines():
    search = GridSearchCV(imputer(sweeps=25), {"rank": [1, 3]}, cv=2).fit(GAPPY)
    assert search.best_params_ == {"rank": 3}
    pipeline = make_pipeline(imputer(), TuckerHOQRI(3, random_state=0), Ridge())
    y = SIGNAL[:, 0, 0]
    assert pipeline.fit(GAPPY[:22], y[:22]).score(GAPPY[22:], y[22:]) > 0.95


def test_a_tensor_that_has_lost_observations_is_refused():
    cells = np.indices((4, 3)).reshape(2, -1)
    zeros = scipy.sparse.coo_array((np.arange(12.0), cells))
    repeats = scipy.sparse.coo_array((np.ones(24), np.tile(cells, 2)))
    table = pd.DataFrame({"a": cells[0], "b": cells[1], "value": np.arange(12.0)})
    encoder, model = TensorEncoder(["a", "b"], value="value"), TuckerImputer(1, max_iter=3)
    for X in (*map(as_tensor, (zeros, repeats, zeros.toarray())), encoder.fit_transform(table)):
        for copy in (X, as_tensor(X), pickle.loads(pickle.dumps(X[[0, 1]]))):
            with pytest.raises(ValueError, match="dropped zeros or summed repeats"):
                model.fit(copy)
    whole = encoder.fit_transform(table.assign(value=table["value"] - 0.5))
    assert model.fit_transform(as_tensor(whole))[0, 0] == -0.5


def test_a_wild_value_is_named():
    X = np.random.default_rng(0).standard_normal((200, 4)) + np.array([0, 50, 100, 1000])
    X[7, 0] = 300
    with pytest.warns(UserWarning, match="The value 300 lies far") as caught:
        TuckerImputer(1, max_iter=2).fit(X)
    assert caught[0].filename == __file__


def test_the_levels_of_columns_earn_no_score():
    X = np.random.default_rng(0).standard_normal((400, 4)) + np.array([0, 50, 100, 1000])
    assert abs(TuckerImputer(2, max_iter=30, random_state=0).fit(X[:300]).score(X[300:])) < 0.15
