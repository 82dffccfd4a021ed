"""`surprises` judges each sample by itself, with the noise that the model learnt in its fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

from sktucker import NonNegativeTucker, TuckerEmbedder, TuckerHOQRI, TuckerRecommender
from sktucker._backends.sampling import sample_cells, spread_over
from sktucker._solvers.noise import Noise
from sktucker.inspection import surprises
from tests.helpers import ROOT, fixed_sweeps, in_chunks, to_coo
from tests.inspection.problems import MODES, sales
from tests.reference import assert_close
from tests.stored import MODELS

NOISES = {
    "constant": lambda rng, means: rng.normal(means, 1),
    "proportional": lambda rng, means: means * rng.gamma(25, 1 / 25, means.shape),
    "poisson": lambda rng, means: rng.poisson(means).astype(float),
    "overdispersed": lambda rng, means: 1.0 * rng.negative_binomial(3, 3 / (3 + means)),
}
FEW_SWEEPS = {"max_iter": 60, "tol": 0, "random_state": 0}
ESTIMATORS = {
    "hoqri": lambda rank: TuckerHOQRI(rank, random_state=0),
    "non-negative": lambda rank: NonNegativeTucker(rank, random_state=0),
    "poisson": lambda rank: NonNegativeTucker(rank, loss="poisson", **FEW_SWEEPS),
}


def days(noise, shape=(90, 12, 8), rank=2, level=100, spread=0.4):
    rng = np.random.default_rng(0)
    factors = [rng.lognormal(0, spread, (length, rank)) for length in shape]
    operands = [part for mode, factor in enumerate(factors) for part in (factor, [mode, 9])]
    return NOISES[noise](rng, level * np.einsum(*operands, range(len(shape))) / rank)


def of_all_cells(model, X, column="surprise"):
    indices = np.indices(X.shape).reshape(X.ndim, -1)
    cells = {f"mode_{mode}": row for mode, row in enumerate(indices)}
    return surprises(model, X, cells=cells)[column].to_numpy().reshape(X.shape)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_sample_gets_the_same_verdict_alone_as_in_any_batch(name, noise):
    X = days(noise)
    model, new = ESTIMATORS[name](2).fit(X[:60]), X[60:66].copy()
    new[0, 3, 4], new[1, 2, 2], new[2] = 30 * new[0, 3, 4], 0, 0.37 * new[2, ::-1]
    together = of_all_cells(model, new)
    for day in range(4):
        assert np.abs(of_all_cells(model, new[[day]]) - together[day]).max() < 1e-3
    assert together[0, 3, 4] == together[0].max() > 8


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_ordinary_new_samples_are_standard_normal(name, noise):
    X = days(noise, level=30)
    found = of_all_cells(ESTIMATORS[name](2).fit(X[:60]), X[60:])
    assert found.std() == pytest.approx(1, abs=0.12)
    assert np.abs(found).max() < 5


@pytest.mark.parametrize("rank", [(5, 5), (5, None)])
def test_a_close_fit_of_few_samples_does_not_understate_the_noise(rank):
    X = days("constant", (60, 100))
    model = fixed_sweeps(rank, 30).fit(X[:9])
    trained, new = (
        part - model.inverse_transform(model.transform(part)) for part in (X[:9], X[9:])
    )
    assert new.std() > 1.7 * trained.std()
    assert of_all_cells(model, X[9:]).std() == pytest.approx(1, abs=0.2)


def test_a_tiny_fit_knows_its_noise():
    X = days("constant", (7, 6), rank=1, level=1000)
    X[6, 2] += 100
    found = of_all_cells(fixed_sweeps(1).fit(X[:5]), X[5:])
    assert np.argwhere(np.abs(found) > 5).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "model", [fixed_sweeps(3, 30), fixed_sweeps((None, 3), 30), ESTIMATORS["non-negative"](3)]
)
@pytest.mark.parametrize(
    "wild", [{3: 1e7}, {3: 0}, {3: 5000, 11: 2000, 12: 0}, dict.fromkeys(range(4), 0)]
)
def test_wild_cells_do_not_pull_the_rest_of_their_sample(model, wild):
    X = days("constant", (81, 24), rank=3, level=1000)
    today = X[80:].copy()
    today[0, [*wild]] = [*wild.values()]
    table = surprises(model.fit(X[:80]), today, 24)
    assert {*table.query("abs(surprise) > 5")["mode_1"]} == {*wild}
    assert np.abs(table["expected"] - X[80, table["mode_1"]]).max() < 5


def test_outliers_in_the_fit_do_not_hide_later_ones():
    X = days("constant", (201, 50), rank=1)
    X.flat[::53] += 20
    X[200, 1] += 10
    assert of_all_cells(fixed_sweeps(1).fit(X[:200]), X[200:])[0, 1] == pytest.approx(10, 0.25)


def test_what_is_common_in_a_sparse_fit_is_no_surprise():
    rng = np.random.default_rng(0)
    X = (rng.random((120, 40, 30)) < 0.02) * rng.choice([1.0, 10.0], (120, 40, 30), p=[0.85, 0.15])
    X[119, 0, 0] = 200
    found = surprises(fixed_sweeps(1).fit(to_coo(X[:100])), to_coo(X[100:]), 2)
    assert found["observed"].tolist() == [200, 10]
    assert found["surprise"][0] > 5 > found["surprise"][1]


@pytest.mark.parametrize("shape", [0.7, 3, 30])
def test_the_poisson_loss_allows_for_overdispersion(shape):
    rng = np.random.default_rng(0)
    means = days("constant", level=1e4, spread=0.8).clip(1) / 200
    X = rng.negative_binomial(shape, shape / (shape + means)).astype(float)
    model, new = ESTIMATORS["poisson"](2).fit(X[:60]), X[60:]
    assert (np.abs(new - means[60:]) > 5 * np.sqrt(means[60:])).sum() > 10
    new[0, 1, 1] = 50 * means[60, 1, 1] // 1
    assert np.argwhere(np.abs(of_all_cells(model, new)) > 5).tolist() == [[0, 1, 1]]


@pytest.mark.parametrize("stored", [np.asarray, to_coo])
@pytest.mark.parametrize("loss", ["squared_error", "poisson"])
def test_missing_cells_are_skipped(loss, stored):
    X = days("poisson")
    is_missing = np.random.default_rng(1).random(X.shape) < 0.4
    is_missing[80, 2, 2] = is_missing[81, 3, 3] = False
    X[is_missing], X[80, 2, 2], X[81, 3, 3] = np.nan, 0, 1e5
    model = NonNegativeTucker(2, loss=loss, handle_missing="ignore", **FEW_SWEEPS)
    model, new = model.fit(stored(X[:60])), X[60:]
    table = surprises(model, stored(new), new.size)
    assert len(table) == np.count_nonzero(~is_missing[60:])
    assert table.query("abs(surprise) > 5")["observed"].tolist() == [1e5, 0]
    assert table["surprise"][2:].std() == pytest.approx(1, abs=0.12)
    for column in "observed", "surprise":
        assert (np.isnan(of_all_cells(model, new, column)) == is_missing[60:]).all()
    assert (of_all_cells(model, new, "expected") > 10).all()
    assert not len(surprises(model, np.full_like(new[:1], np.nan)))


def test_a_sign_that_the_fit_never_saw_counts():
    X = days("poisson", level=3)
    X[89, 1, 1] = -30
    top = surprises(fixed_sweeps(2).fit(X[:89]), X[89:], 1).iloc[0]
    assert top["observed"] == -30
    assert top["surprise"] < -8


def test_the_surprise_is_the_deviance_residual():
    levels = np.geomspace(1, 1e4, 50)
    noise = Noise(1.0, False, [*(levels - 1)], [*levels], 1.0)  # Poisson, for values less 1.
    observed, expected = np.array([[1, 3, 40, 900, 3e4, 50], [20, 1, 30, 1000, 2e4, 50.01]])
    gain = poisson.logpmf(observed, observed) - poisson.logpmf(observed, expected)
    residuals = np.sign(observed - expected) * np.sqrt(2 * gain)
    assert noise.surprise(observed - 1, expected - 1) == pytest.approx(residuals, 3e-3)
    assert noise.level_for(-residuals[0]) == pytest.approx(19, 3e-3)


@pytest.mark.parametrize("n_days", [30, 600])
@pytest.mark.parametrize("level", [0.1, 100])
def test_every_back_end_learns_the_same_noise(level, n_days):
    X = days("poisson", (n_days, 12, 8), level=level) * 2.0**20
    expected = of_all_cells(fixed_sweeps(2).fit(X), X[:5])
    for stored in to_coo(X), in_chunks(X):  # Of a large tensor, they sample other cells.
        found = of_all_cells(fixed_sweeps(2).fit(stored), X[:5])
        assert_close(found, expected, 1e-6 if n_days == 30 else 0.1)


def test_neither_threads_nor_pickling_nor_later_changes_to_x_matter():
    X = days("poisson", (300, 12, 8))
    expected = surprises(fixed_sweeps(2, n_threads=1).fit(X), X[:5])
    model = fixed_sweeps(2, n_threads=3).fit(overwritten := X.copy())
    overwritten[:] = 1
    for same in pickle.loads(pickle.dumps(model)), model:
        pd.testing.assert_frame_equal(surprises(same, X[:5]), expected, check_exact=True)


@pytest.mark.parametrize(
    "model",
    [
        TuckerEmbedder(MODES, rank=3, random_state=0),
        TuckerEmbedder(MODES, rank=3, use_target=True, random_state=0),
        TuckerRecommender(3, user="shop", item="good", context="hour", aggregate="sum"),
    ],
)
def test_event_estimators_judge_a_sample_by_itself(model):
    events = sales()
    y = events["hour"] + np.random.default_rng(0).normal(size=len(events))
    model.set_params(random_state=0).fit(events, y)
    mine = events["shop"] == "b1"
    alone = surprises(model, events[mine], 5, y=y[mine])
    pd.testing.assert_frame_equal(surprises(model, events, y=y, cells=alone[MODES]), alone)
    assert 1 < alone["surprise"].abs().max() < 5


@pytest.mark.parametrize("name", ["tucker", "embedder", "embedder_target", "recommender"])
def test_a_stored_model_without_noise_learns_it_from_x(name):
    model = pickle.loads((ROOT / "tests" / "stored" / "format2" / f"{name}.pickle").read_bytes())
    X = MODELS[name][1]
    table = surprises(pickle.loads(pickle.dumps(model)), X, 3, y=np.cos(np.arange(len(X))))
    assert 0.5 < np.abs(table["surprise"].to_numpy()).min() < 10


def test_a_stored_model_without_noise_still_finds_a_miss_in_one_sample():
    X = days("constant", (51, 24), rank=1, level=1000)
    X[50, 3] += 100
    state = fixed_sweeps(1).fit(X[:50]).__getstate__()
    del state["_noise"]
    (model := TuckerHOQRI()).__setstate__(state)
    assert np.argwhere(np.abs(of_all_cells(model, X[50:])) > 5).tolist() == [[0, 3]]


@pytest.mark.parametrize("length", [0, 99, 100, 101, 150, 24 * 100, 10**12])
def test_positions_are_distinct_and_follow_no_period(length):
    positions = spread_over(length, 100)
    assert len(positions) == min(length, 100)
    assert (np.diff(positions, prepend=-1, append=length) > 0).all()
    assert length < 99 or len({*positions % 24}) > 20


@pytest.mark.parametrize("density", [0.002, 0.1, 0.6])
def test_a_sample_of_an_array_holds_its_non_zeros(density):
    rng = np.random.default_rng(0)
    array = rng.normal(size=(50, 40, 30)) * (rng.random((50, 40, 30)) < density)
    coords, values, count = sample_cells(array, 1000).nonzeros()
    assert_close(values, array[tuple(coords)], 0)
    assert min(200, np.count_nonzero(array)) <= np.count_nonzero(values) == len(values) <= 1000
    assert count == pytest.approx(np.count_nonzero(array), 0.15)
