import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

from sktucker import (
    NonNegativeTucker,
    TensorEncoder,
    TuckerEmbedder,
    TuckerHOQRI,
    TuckerImputer,
    TuckerRecommender,
    TuckerRegressor,
)
from sktucker._linalg.multilinear import Tucker
from sktucker.datasets import make_random_tensor
from sktucker.inspection import _empty_cells, surprises
from tests.events_data import column
from tests.helpers import fixed_sweeps, in_chunks, raw_coo, to_coo
from tests.inspection.problems import MODES, sales, with_anomalies
from tests.reference import assert_close, random_dense, random_factors


def flat_cells(table, shape):
    return np.ravel_multi_index(table.iloc[:, : len(shape)].T.to_numpy(), shape)


@pytest.mark.parametrize("estimator", [TuckerHOQRI, NonNegativeTucker])
@pytest.mark.parametrize("noise", ["poisson", "overdispersed", "amounts"])
@pytest.mark.parametrize("seed", range(3))
def test_planted_anomalies_are_in_the_top_thirty(estimator, noise, seed):
    X, emptied, raised = with_anomalies(seed, noise)
    model = estimator(3, random_state=0).fit(to_coo(X))
    table = surprises(model, to_coo(X), 30)
    planted, found = np.r_[emptied, raised], flat_cells(table, X.shape)
    assert np.isin(planted, found).sum() >= 18
    assert (table["surprise"][np.isin(found, emptied)] < 0).all()
    expected = model.inverse_transform(model.transform(X))
    assert_close(table["observed"], X.flat[found], 0)
    # Few of the planted cells pull their samples enough to be left out in placing them.
    assert np.isclose(table["expected"], expected.flat[found], 1e-10).sum() >= 28
    # Plain residuals would list the busiest cells instead.
    assert np.isin(planted, np.argsort(-np.abs(X - expected), None)[:30]).sum() < 18


@pytest.mark.parametrize("noise", ["poisson", "constant", "proportional"])
def test_surprise_is_in_standard_deviations_at_every_level(noise):
    rng = np.random.default_rng(0)
    levels = Tucker(
        np.full((1, 1, 1), 30.0), [rng.uniform(1, 6, (n, 1)) for n in (30, 25, 20)]
    ).dense()
    spread = {"poisson": levels**0.5, "constant": 3, "proportional": 0.05 * levels}[noise]
    X = levels + spread * rng.standard_normal(levels.shape)
    cells = pd.DataFrame(np.indices(X.shape).reshape(3, -1).T).add_prefix("mode_")
    table = surprises(fixed_sweeps(1).fit(X), X, cells=cells)
    spreads = table.groupby(pd.qcut(table["expected"], 5), observed=True)["surprise"].std()
    assert_close(spreads, np.ones(5), 0.15)


@pytest.mark.parametrize("direction", ["both", "above", "below"])
@pytest.mark.parametrize("ranks", [(3, 2, 2), (None, 2, 3), (2, None, 2), (None, None, 1)])
@pytest.mark.parametrize("is_signed", [False, True])
def test_the_list_is_the_top_of_all_cells(ranks, direction, is_signed):
    array = random_dense((9, 8, 7), 0.6) + 2
    array[array == 2] = 0
    array = array * (-1) ** np.arange(7) if is_signed else np.abs(array)
    model, cells = fixed_sweeps(ranks).fit(array), np.indices(array.shape).reshape(3, -1)
    everything = surprises(model, array, cells={f"mode_{m}": cells[m] for m in range(3)})
    assert_close(everything["observed"], array.ravel(), 0)
    sizes = (
        everything["surprise"]
        * {"both": np.sign(everything["surprise"]), "above": 1, "below": -1}[direction]
    )
    table = surprises(model, to_coo(array), 25, direction=direction)
    assert flat_cells(table, array.shape).tolist() == sizes.nlargest(25).index.tolist()


@settings(max_examples=50)
@given(st.lists(st.integers(1, 9), min_size=2, max_size=5), st.integers(0, 999), st.integers(1, 40))
def test_the_search_for_empty_cells_is_exact(shape, seed, n):
    rng = np.random.default_rng(seed)
    ranks = [None if rng.random() < 0.2 else int(rng.integers(1, length + 1)) for length in shape]
    core = rng.standard_normal([k or length for k, length in zip(ranks, shape, strict=True)])
    model, filled = Tucker(core, random_factors(shape, ranks, seed)), rng.random(shape) < 0.4
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_empty_cells, "_BLOCK_ELEMENTS", int(rng.choice([7, 300])))
        index = _empty_cells.CellIndex(np.array(np.nonzero(filled)))
        found = _empty_cells.EmptyCells(model, index, n, 0.01, [1])
    dense, coords, values = model.dense(), found.coords, found.values
    assert np.allclose(values, dense[tuple(coords)])
    assert np.allclose(np.sort(values), np.sort(dense[~filled & (dense > 0.01)])[-n:])


def test_a_tensor_too_large_to_enumerate():
    block = np.indices((3,) * 5).reshape(5, -1)[:, 1:] * 3000 + 256
    noise = make_random_tensor((10**4,) * 5, 300, random_state=0)
    X = raw_coo(np.c_[block, noise.coords], np.r_[np.full(242, 30.0), np.ones(300)], noise.shape)
    row = surprises(TuckerHOQRI(1, random_state=0).fit(X), X, 1).iloc[0]
    assert row.tolist()[:6] == [256] * 5 + [0]


def test_a_search_that_cannot_finish_says_so(monkeypatch):
    monkeypatch.setattr(_empty_cells, "_MOST_ELEMENTS", 10)
    X = with_anomalies(0)[0]
    with pytest.warns(UserWarning, match="not all could be checked") as caught:
        surprises(fixed_sweeps(3).fit(X), X)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e25), ("f4", 1e-25), ("f8", 1e150)])
def test_units_do_not_matter(dtype, scale):
    X = with_anomalies(0, "amounts")[0]
    expected = surprises(fixed_sweeps(3).fit(X), X, 10)
    X = (X * scale).astype(dtype)
    table = surprises(fixed_sweeps(3).fit(X), X, 10)
    assert_close(table["surprise"], expected["surprise"].to_numpy(), 1e-3)
    assert_close(table["expected"] / scale, expected["expected"].to_numpy(), 1e-3)


SALES = sales().query("not (shop == 'a2' and good == 203 and hour == 9)")
SALES = pd.concat(
    [*[SALES] * 3, pd.DataFrame({"shop": "c1", "good": [200] * 40, "hour": 9})], ignore_index=True
)
TABLE_MODELS = {
    "pipeline": make_pipeline(TensorEncoder(MODES), NonNegativeTucker(3, random_state=0)),
    "embedder": TuckerEmbedder(MODES, rank=3, random_state=0),
    "recommender": TuckerRecommender(
        3, user="shop", item="good", context="hour", aggregate="sum", random_state=0
    ),
}


@pytest.mark.parametrize("name", TABLE_MODELS)
def test_tables_in_and_ids_out(name, frame):
    table = frame(SALES.to_dict("list"))
    model = TABLE_MODELS[name].fit(table)
    for direction, cell, observed in ("above", ["c1", 200, 9], 40), ("below", ["a2", 203, 9], 0):
        found = surprises(model, table, 1, direction=direction)
        assert [column(found, name)[0] for name in (*MODES, "observed")] == [*cell, observed]
    assert column(found, "expected")[0] == pytest.approx(75, 0.2)

    renamed = SALES.query("shop in ('a2', 'b0')").replace({"shop": {"a2": "new"}})
    asked = surprises(model, renamed, cells={"shop": ["new", "b0"], "good": 203, "hour": 9})
    assert column(asked, "shop") == ["new", "b0"]
    assert column(asked, "expected") == pytest.approx([column(found, "expected")[0], 0], abs=0.5)
    with pytest.raises(ValueError, match="'good' has no id 7"):
        surprises(model, table, cells={"shop": "a2", "good": 7, "hour": 9})


def test_samples_take_their_ids_from_x():
    X = TensorEncoder(MODES).fit_transform(SALES)
    model = fixed_sweeps(3).fit(X)
    assert surprises(model, X[[4, 2]], 1, direction="below")["shop"].item() == "a2"
    unlabelled = surprises(model, X.todense()[::-1], 1, direction="below")
    assert unlabelled.iloc[0, :3].to_dict() == {"mode_0": 12, "good": 203, "hour": 9}
    with pytest.raises(TypeError, match="fitted on a tensor"):
        surprises(model, SALES)
    with pytest.raises(TypeError, match="in memory"):
        surprises(model, in_chunks(X.todense()))
    assert not len(surprises(model, np.zeros((2, *X.shape[1:]))))


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("n_empty", [0, 4, 6, 70])
def test_empty_blocks_do_not_hide_a_surprise(n_empty, unit):
    array = unit * np.random.default_rng(0).normal(20, 1, (30, 100, 10))
    array[:, 100 - n_empty :], array[3, 4, 5] = 0, unit * 30
    array = array.round() if unit > 1 else array
    assert surprises(fixed_sweeps(1).fit(array), array, 1)["surprise"].item() == pytest.approx(
        9, 0.15
    )


@pytest.mark.parametrize("name", TABLE_MODELS)
def test_events_with_unknown_ids_are_not_dropped_silently(name):
    model = TABLE_MODELS[name].fit(SALES)
    with pytest.warns(UserWarning, match="7 events of X have ids of 'hour' that fit") as caught:
        surprises(model, pd.concat([SALES, SALES[:7].assign(hour=3)]))
    assert caught[0].filename == __file__


def test_a_frames_numbered_columns_must_keep_their_order():
    table = pd.DataFrame(np.abs(random_dense((9, 3))), columns=[2020, 2021, 2022])
    with pytest.raises(ValueError, match="not in the places"):
        surprises(fixed_sweeps(1).fit(table), table.iloc[:, ::-1])


def test_one_exact_block_does_not_make_all_else_astonishing():
    array = 4.0 * (np.random.default_rng(0).random((60, 60, 60)) < 0.005)
    array[:6, :6, :6] = 5
    assert surprises(fixed_sweeps(1).fit(array), array, 1)["surprise"].item() < 3


def test_cells_by_period():
    table = SALES.assign(hour=pd.to_datetime(SALES["hour"], unit="h"))
    model = make_pipeline(TensorEncoder(MODES, period="hour_of_day"), fixed_sweeps(3)).fit(table)
    for hour in 9, pd.Timestamp("2020-05-05 09:30"):
        found = surprises(model, table, cells={"shop": "c1", "good": 200, "hour": hour})
        assert found[["hour", "observed"]].to_numpy().tolist() == [[9, 40]]


def test_models_of_observed_cells():
    rng = np.random.default_rng(0)
    array = np.outer(rng.uniform(1, 2, 30), rng.uniform(1, 2, 20)) + rng.normal(0, 0.05, (30, 20))
    array[7, 5] -= 0.4
    array[2, 3] = np.nan
    user, item = np.nonzero(~np.isnan(array))
    events, y = pd.DataFrame({"mode_0": user, "mode_1": item}), array[user, item]
    options = {"rank": 1, "max_iter": 30, "random_state": 0}
    regressor = TuckerRegressor([*events], **options).fit(events, y)
    embedder = TuckerEmbedder([*events], use_target=True, absent="missing", **options).fit(
        events, y
    )
    for model, X in (
        (TuckerImputer(**options).fit(array), array),
        (regressor, events),
        (embedder, events),
    ):
        top = surprises(model, X, 1, y=y).iloc[0]
        assert top.tolist()[:3] == [7, 5, array[7, 5]]
        assert top["surprise"] < -3.5
        asked = surprises(model, X, y=y, cells={"mode_0": [2, 7], "mode_1": [3, 5]})
        assert_close(asked.iloc[1], top.to_numpy(), 1e-6)
        assert asked.iloc[0].isna().tolist() == [False, False, True, False, True]
    with pytest.raises(ValueError, match="pass y too"):
        surprises(regressor, events)
