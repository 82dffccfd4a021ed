import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sktucker import (
    NonNegativeTucker,
    TensorEncoder,
    TuckerEmbedder,
    TuckerHOQRI,
    TuckerImputer,
    TuckerRecommender,
    TuckerRegressor,
)
from sktucker.inspection import interactions, loadings, surprises
from tests.events_data import column
from tests.helpers import fixed_sweeps, raw_coo
from tests.inspection.problems import MODES, sales
from tests.reference import assert_close, random_dense

SALES = sales()
X = TensorEncoder(MODES).fit_transform(SALES)


def top_ids(table, mode, component):
    return set(table[(table["mode"] == mode) & (table["component"] == component)]["id"])


def doubled(tensor):
    return raw_coo(tensor.coords, 2 * tensor.data, tensor.shape)


def hoqri():
    return TuckerHOQRI(3, random_state=0)


FITS = {
    "orthogonal": lambda: hoqri().fit(X),
    "non-negative": lambda: NonNegativeTucker(3, random_state=0).fit(X),
    "pickled": lambda: pickle.loads(pickle.dumps(hoqri().fit(pickle.loads(pickle.dumps(X))))),
    "reversed samples": lambda: hoqri().fit(X[::-1]),
    "pipeline": lambda: make_pipeline(
        TensorEncoder(MODES), FunctionTransformer(doubled), hoqri()
    ).fit(SALES),
    "search": lambda: GridSearchCV(make_pipeline(hoqri(), Ridge()), {"ridge__alpha": [1]}).fit(
        X, np.arange(15)
    ),
    "embedder": lambda: TuckerEmbedder(MODES, rank=3, random_state=0).fit(SALES),
    "recommender": lambda: TuckerRecommender(
        3, user="shop", item="good", context="hour", aggregate="sum", random_state=0
    ).fit(SALES),
}


@pytest.mark.parametrize("name", FITS)
def test_planted_groups_by_their_own_ids(name):
    model = FITS[name]()
    table, strongest = loadings(model, 4), interactions(model, 3)
    assert list(table) == ["mode", "component", "id", "loading"]
    assert list(strongest) == [*MODES, "weight", "share"]
    assert len(table) == 3 * 3 * 4
    for kind, row in enumerate(strongest.itertuples()):
        assert {shop[0] for shop in top_ids(table, "shop", row.shop)} == {"abc"[kind]}
        assert {good // 100 for good in top_ids(table, "good", row.good)} == {2 - kind}
        assert top_ids(table, "hour", row.hour) == set(range(8 + 4 * kind, 12 + 4 * kind))


def test_non_negative_weights_count_events():
    model = NonNegativeTucker(3, random_state=0).fit(X)
    counts = SALES["shop"].str[0].value_counts().to_numpy()
    assert_close(interactions(model, 3)["weight"], counts, 0.01)
    assert_close(loadings(model, None).groupby(["mode", "component"])["loading"].sum(), np.ones(9))
    assert interactions(model, None)["share"].sum() == pytest.approx(
        model.explained_variance_ratio_.sum()
    )


def test_values_order_and_shares_without_labels():
    array = random_dense((12, 9, 8))
    model = fixed_sweeps((3, None, 2)).fit(array)
    table, strongest = loadings(model, 5), interactions(model, None)
    assert table["mode"].unique().tolist() == ["mode_0", "mode_2"]
    part = table.query("mode == 'mode_2' and component == 1")
    assert part["id"].tolist() == np.argsort(-np.abs(model.factors_[2][:, 1]))[:5].tolist()
    assert_close(part["loading"], model.factors_[2][part["id"], 1], 0)
    assert_close(strongest["weight"], model.core_[tuple(strongest.iloc[:, :3].T.to_numpy())], 0)
    assert_close(strongest["share"], np.sort(model.core_.ravel() ** 2)[::-1] / np.sum(array**2))


def test_empty_components_are_left_out_and_whole_modes_give_ids():
    table = pd.DataFrame({"share": list("xxy"), "to": [7, 8, 8], "v": [3.0, 0, 0]})
    model = fixed_sweeps((2, None)).fit(TensorEncoder(["share", "to"], "v").fit_transform(table))
    assert loadings(model).to_numpy().tolist() == [["share", 0, "x", pytest.approx(1)]]
    assert interactions(model).round(9).to_dict("records") == [
        {"share": 0, "to": 7, "weight": 3, "share_": 1}
    ]


def test_polars_in_polars_out():
    table = pl.DataFrame(SALES.to_dict("list"))
    for modes, kind in (MODES, pl.String), (MODES[1:], pl.Int64):
        model = make_pipeline(TensorEncoder(modes), hoqri()).fit(table)
        assert loadings(model).schema["id"] == kind
        assert interactions(model).columns[:-2] == modes
    assert set(column(loadings(model, 4), "id")[-12:]) == set(range(8, 20))


def test_times_keep_their_zone():
    table = SALES.assign(
        hour=pd.to_datetime(SALES["hour"], unit="h", utc=True).dt.tz_convert("Asia/Tokyo")
    )
    model = make_pipeline(TensorEncoder(MODES), hoqri()).fit(table)
    assert top_ids(loadings(model, 4), "hour", 0) == set(table["hour"][SALES["hour"] < 12])


def test_a_frame_of_numbers_has_labels():
    table = pd.crosstab(SALES["shop"], SALES["good"].astype(str))
    found = loadings(hoqri().fit(table), 5)
    assert top_ids(found, "shop", 0) == {f"a{n}" for n in range(5)}
    assert top_ids(found, "good", 0) < {f"20{n}" for n in range(6)}


@pytest.mark.parametrize("kind", ["regressor", "imputer"])
def test_models_of_observed_cells(kind):
    rng = np.random.default_rng(0)
    user, item = np.indices((30, 20)).reshape(2, -1)
    y = 50 + 3 * (-1.0) ** (user < 15) * (-1.0) ** item + (-1.0) ** item + rng.normal(0, 0.1, 600)
    if kind == "regressor":
        model = TuckerRegressor(["u", "i"], 2, max_iter=40, random_state=0)
        model.fit(pd.DataFrame({"u": user, "i": item}), y)
    else:
        model = TuckerImputer(2, max_iter=40, random_state=0).fit(y.reshape(30, 20))
    strongest, first = interactions(model, 2), loadings(model, None).query("component == 0")
    assert strongest.iloc[:, :2].to_numpy().tolist() == [[0, 0], [-1, 0]]
    assert_close(strongest["weight"].abs(), np.array([3.0, 1]), 0.05)
    assert_close(strongest["share"], np.array([0.9, 0.1]), 0.05)
    users = first[first["mode"] == first["mode"].iloc[0]].sort_values("id")["loading"]
    assert_close(users * np.sign(users.iloc[-1]), (-1.0) ** (np.arange(30) < 15), 0.1)


def test_errors(monkeypatch):
    model = hoqri().fit(X.todense())
    for function in loadings, interactions:
        with pytest.raises(NotFittedError):
            function(make_pipeline(TensorEncoder(MODES), hoqri()))
        with pytest.raises(ValueError, match="n must be an integer"):
            function(model, 0)
        for wrong in X, TensorEncoder(MODES).fit(SALES):
            with pytest.raises(TypeError, match="one fitted Tucker model"):
                function(wrong)
        with pytest.raises(TypeError, match="refit=True"):
            function(GridSearchCV(hoqri(), {"rank": [1]}, refit=False).fit(X))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"sktucker\[pandas\]"):
        loadings(model)


@pytest.mark.parametrize("part", ["model", "encoder", "pipeline", "search", "twice"])
def test_freezing_hides_nothing(part):
    # A dense array has no labels, so they have to come from the encoder.
    encoder, densify = TensorEncoder(MODES).fit(SALES), FunctionTransformer(lambda X: X.todense())
    search = GridSearchCV(hoqri(), {"tol": [1e-3]}, cv=2).fit(X.todense())
    model = search.best_estimator_
    plain = make_pipeline(encoder, densify, model)
    frozen = {
        "model": make_pipeline(encoder, densify, FrozenEstimator(model)),
        "encoder": make_pipeline(FrozenEstimator(encoder), densify, model),
        "pipeline": FrozenEstimator(plain),
        "search": make_pipeline(encoder, densify, FrozenEstimator(search)),
        "twice": make_pipeline(FrozenEstimator(FrozenEstimator(plain[:2])), model),
    }[part]
    assert loadings(frozen)["mode"].unique().tolist() == MODES
    for report in loadings, interactions, lambda model: surprises(model, SALES):
        pd.testing.assert_frame_equal(report(frozen), report(plain))
    pd.testing.assert_frame_equal(loadings(FrozenEstimator(model)), loadings(model))
    with pytest.raises(NotFittedError):
        loadings(FrozenEstimator(hoqri()))
