import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from sktucker import TuckerEmbedder, TuckerRegressor
from tests.completion.problems import rmse
from tests.reference import assert_close

MODES = ["user", "item"]


def ratings(n=4000, seed=0):
    """Films of three genres. Odd users are three times as noisy as even ones."""
    rng = np.random.default_rng(seed)
    user, item = rng.integers(60, size=n), rng.integers(90, size=n)
    genres, length = rng.standard_normal((3, 2)), rng.standard_normal(90)
    users, items = (
        rng.standard_normal((60, 2)),
        genres[np.arange(90) % 3] + 0.2 * rng.standard_normal((90, 2)),
    )
    table = pd.DataFrame({"user": user, "item": item, "day": rng.integers(7, size=n)})
    table["genre"], table["length"] = np.array([*"abc"])[item % 3], 100 + 20 * length[item]
    table["truth"] = 3 + (users[user] * items[item]).sum(axis=1) + 0.7 * length[item]
    table["y"] = table["truth"] + (0.2 + 0.4 * (user % 2)) * rng.standard_normal(n)
    return table


TABLE = ratings()
TRAIN, TEST = TABLE[:3000], TABLE[3000:]


def regressor(modes=MODES, rank=4, **options):
    return TuckerRegressor(modes, rank, **{"max_iter": 40, "random_state": 0, **options})


@pytest.fixture(scope="module")
def model():
    return regressor(max_iter=80).fit(TRAIN, TRAIN["y"])


class OnArrays(TuckerRegressor):
    """scikit-learn's checks pass arrays of numbers, which become two ids and features here."""

    def _table(self, X):
        table = pd.DataFrame(np.asarray(X, float))
        return table.assign(a=table.iloc[:, 0] > 0, b=table.iloc[:, -1] > 0)

    def fit(self, X, y):
        table = self._table(X)
        inner = TuckerRegressor(**self.get_params()).set_params(features=list(table)[:-2])
        self.inner_ = inner.fit(table, y)
        self.n_iter_ = inner.n_iter_
        return self

    def predict(self, X):
        return self.inner_.predict(self._table(X))


@pytest.mark.parametrize(
    "name",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimators_unfitted",
        "check_requires_y_none",
    ],
)
def test_checks_that_need_no_table(name):
    getattr(estimator_checks, name)("TuckerRegressor", regressor())


@pytest.mark.parametrize(
    "name",
    [
        "check_estimators_fit_returns_self",
        "check_estimators_overwrite_params",
        "check_estimators_pickle",
        "check_fit_idempotent",
        "check_fit_score_takes_y",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_non_transformer_estimators_n_iter",
        "check_pipeline_consistency",
        "check_regressors_int",
        "check_regressors_train",
    ],
)
def test_checks_on_arrays(name):
    getattr(estimator_checks, name)("OnArrays", OnArrays(["a", "b"], max_iter=10, random_state=0))


def test_predictions_and_intervals(model):
    mean, std = model.predict(TEST, return_std=True)
    assert rmse(mean, TEST["truth"]) < 0.16
    for parity, noise in [(0, 0.2), (1, 0.6)]:
        rows = TEST["user"] % 2 == parity
        assert np.median(std[rows]) == pytest.approx(noise, rel=0.25)
        assert 0.85 < np.mean((abs(mean - TEST["y"]) < 1.645 * std)[rows]) < 0.95
    assert_close(model.predict(TEST[5:6]), mean[5:6])
    assert model.predict(TEST[:0]).shape == (0,)


def test_a_useless_mode_does_no_harm(model):
    wider = regressor([*MODES, "day"], 10, max_iter=80).fit(TRAIN, TRAIN["y"])
    assert rmse(wider.predict(TEST), TEST["y"]) < 1.02 * rmse(model.predict(TEST), TEST["y"])


def test_unknown_ids_fall_back_on_what_is_known(model, frame):
    items = list(range(90))
    known = [model.predict(frame({"user": [u] * 90, "item": items}), True) for u in range(0, 60, 3)]
    mean, std = model.predict(frame({"user": [999] * 90, "item": items}), True)
    assert rmse(mean, TABLE.groupby("item")["truth"].mean()) < 0.4
    assert (std > np.median([std for _, std in known], axis=0)).all()
    mean, std = model.predict(frame({"user": [999], "item": [999]}), True)
    assert mean == pytest.approx(TRAIN["y"].mean(), abs=0.3)
    assert std == pytest.approx(TRAIN["y"].std(), rel=0.25)


def test_features_describe_unknown_ids(frame):
    train, test = (frame(part.to_dict("list")) for _, part in TABLE.groupby(TABLE["item"] >= 75))
    plain = regressor().fit(train, train["y"])
    model = regressor(features=["genre", "length"]).fit(train, train["y"])
    assert model.feature_modes_ == {"genre": "item", "length": "item"}
    assert (
        rmse(model.predict(test), test["truth"])
        < 0.4
        < 0.8
        < rmse(plain.predict(test), test["truth"])
    )
    assert_close(model.predict(test[7:8]), model.predict(test)[7:8])


def test_features_of_events_have_a_linear_effect():
    rng = np.random.default_rng(1)
    table = TABLE.assign(
        price=1e200 * rng.random(len(TABLE)), wet=rng.choice(["no", "yes"], len(TABLE))
    )
    effect = 2e-200 * table["price"] - (table["wet"] == "yes")
    model = regressor(features=["price", "wet"]).fit(table[:3000], (table["y"] + effect)[:3000])
    assert model.feature_modes_ == {"price": None, "wet": None}
    assert rmse(model.predict(table[3000:]), (table["truth"] + effect)[3000:]) < 0.17
    odd = table[:2].assign(price=[np.nan, None], wet=["snow", None])
    assert np.isfinite(model.predict(odd, True)).all()


def test_features_with_gaps_and_without_information():
    table = TRAIN.assign(
        same=1, title=TRAIN["item"].astype(str), length=TRAIN["length"].mask(TRAIN["day"] > 2)
    )
    model = regressor(features=["same", "title", "length"]).fit(table, table["y"])
    assert model.feature_modes_["length"] == "item"
    assert rmse(model.predict(table), table["truth"]) < 0.16


def test_repeated_events_are_averaged_and_ratings_stay_in_range():
    table = pd.DataFrame({"user": [0, 0, 1, 1] * 50, "item": [0, 0, 0, 1] * 50})
    predictions = regressor().fit(table, [1, 3, 5, 0] * 50).predict(table[1:4])
    assert predictions == pytest.approx([2, 5, 0], abs=0.2)
    stars = TRAIN["y"].round().clip(1, 5)
    predictions = regressor(max_iter=10).fit(TRAIN, stars).predict(TEST)
    assert (predictions.min(), predictions.max()) == (1, 5)


def test_policies_and_periods():
    table = TRAIN.assign(
        time=pd.to_datetime(TRAIN["day"], unit="D"), user=TRAIN["user"].astype(float)
    )
    table.loc[0, "user"] = np.nan
    model = regressor([*MODES, "time"], period="week", max_iter=3, handle_missing="drop")
    assert model.fit(table, table["y"]).rank_ == (4, 4, 2)
    assert model.predict(table[:1]) == model.predict(table[:1].assign(user=999))
    with pytest.raises(ValueError, match="did not see"):
        model.set_params(handle_unknown="error").predict(table[:1].assign(user=999))
    with pytest.raises(TypeError, match="held numbers in fit"):
        model.predict(table[:1].assign(user="a"))


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, TRAIN["y"].mask(TRAIN["day"] == 0), "y is missing"),
        ({}, TRAIN["y"][1:], "one value for each"),
        ({}, TRAIN["y"][::-1], "order"),
        ({}, TRAIN["genre"], "numeric"),
        ({"features": "colour"}, TRAIN["y"], "no column 'colour'"),
        ({"features": "user"}, TRAIN["y"], "both modes and features"),
        ({"features": "time"}, TRAIN["y"], "holds datetimes"),
        ({"features": "empty"}, TRAIN["y"], "missing in every event"),
        ({"features": "huge"}, TRAIN["y"], "infinity"),
        ({"rank": (2, None)}, TRAIN["y"], "positive integer"),
        ({"handle_unknown": "zero"}, TRAIN["y"], "handle_unknown"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_leaves_an_earlier_fit_intact(options, y, message):
    model = regressor(max_iter=1).fit(TEST, TEST["y"]).set_params(**options)
    before = dict(vars(model))
    table = TRAIN.assign(time=pd.Timestamp("2024"), empty=np.nan, huge=np.inf)
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(table, y)
    assert all(vars(model)[name] is before[name] for name in before)


def test_a_search_over_a_pipeline():
    pipeline = make_pipeline(regressor(max_iter=20))
    search = GridSearchCV(pipeline, {"tuckerregressor__rank": [1, 4]}, cv=2).fit(TRAIN, TRAIN["y"])
    assert search.best_params_ == {"tuckerregressor__rank": 4}
    assert len(search.best_estimator_.predict(TEST, return_std=True)) == 2


def test_distances_of_embeddings_are_differences_of_predictions(model):
    grid = pd.DataFrame(np.indices((60, 90)).reshape(2, -1).T, columns=MODES)
    rows, shares = model.predict(grid).reshape(60, 90), np.bincount(TRAIN["item"]) / len(TRAIN)
    users = model.embeddings_[0]
    assert_close(
        np.linalg.norm(users - users[0], axis=1), np.sqrt((rows - rows[0]) ** 2 @ shares), 0.05
    )


def embedder(**options):
    options = {
        "rank": 3,
        "absent": "missing",
        "max_iter": 20,
        "cv": 3,
        "random_state": 0,
        **options,
    }
    return TuckerEmbedder(MODES, **options)


def test_the_embedder_takes_absent_cells_as_missing():
    model = embedder(use_target=True)
    crossed, plain = model.fit_transform(TRAIN, TRAIN["y"]), model.transform(TRAIN)
    assert list(model.get_feature_names_out())[2:] == [
        "user_2",
        *(f"item_{k}" for k in range(3)),
        "tucker_value",
    ]
    assert rmse(crossed[:, -1], TRAIN["truth"]) < 0.3
    assert np.linalg.norm(crossed - plain) < 0.1 * np.linalg.norm(plain)
    assert_close(plain[:, -1], model.tucker_.predict(TRAIN))
    assert_close(
        clone(model).set_params(use_target=False, value="y").fit(TRAIN).transform(TRAIN), plain
    )
    new = model.transform(TRAIN[:1].assign(user=999))[0]
    assert not new[:3].any()
    assert new[-1] == model.tucker_.predict(TRAIN[:1].assign(user=999))
    with pytest.raises(ValueError, match="needs values"):
        embedder().fit(TRAIN)
    with pytest.raises(ValueError, match="absent must be"):
        embedder(absent="nan").fit(TRAIN)


def test_nothing_leaks_from_pure_noise_into_the_embedder():
    y = np.random.default_rng(0).standard_normal(len(TRAIN))
    features = embedder(use_target=True).fit_transform(TRAIN, y)
    assert cross_val_score(Ridge(1e-6), features, y, cv=KFold(3)).mean() < 0.01


def test_a_feature_that_ids_nearly_determine_reaches_unknown_ids():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"user": rng.integers(12, size=3000), "item": rng.integers(40, size=3000)})
    table["distance"] = 50 * table["item"] + rng.integers(3, size=3000)
    y, new = 0.1 * table["distance"] + 8 * rng.standard_normal(3000), table["item"] % 39 == 0
    model = TuckerRegressor(MODES, 3, features="distance", max_iter=40, random_state=0)
    assert rmse(model.fit(table[~new], y[~new]).predict(table[new]), y[new]) < 10


@pytest.mark.parametrize("jitter", [0, 0.01], ids=["of ids", "of events"])
def test_features_place_unknown_ids_that_differ_in_level(jitter):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"user": rng.integers(30, size=2000), "item": rng.integers(40, size=2000)})
    table["size"] = table["item"] + jitter * rng.random(2000)
    levels = 100 * table["item"] + 100 * rng.standard_normal(40)[table["item"]]
    y, new = levels + table["user"] / 10 + rng.standard_normal(2000), table["item"] % 39 == 0
    model = TuckerRegressor(MODES, 3, features="size", max_iter=40, random_state=0)
    mean, std = model.fit(table[~new], y[~new]).predict(table[new], return_std=True)
    assert rmse(mean, y[new]) < 200
    assert 60 < std.min() <= std.max() < 200


def test_skewed_values_are_not_underestimated():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers((1500, 30), size=(24_000, 2)), columns=MODES)
    truth = 1 + table["item"] / 10
    y = truth * rng.exponential(4, 24_000) * (rng.random(24_000) < 0.25)
    model = TuckerRegressor(MODES, 3, max_iter=60, random_state=0).fit(table[::2], y[::2])
    predictions = model.predict(table[1::2])
    assert predictions.mean() == pytest.approx(y[::2].mean(), rel=0.03)
    assert rmse(predictions, truth[1::2]) < truth.std()
