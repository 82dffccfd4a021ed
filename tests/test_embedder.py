import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from sktucker import TuckerEmbedder
from tests.reference import assert_close, rebuild

MODES = ["user", "item", "place"]


def random_events(n=3000, lengths=(300, 200, 4), seed=0):
    rng = np.random.default_rng(seed)
    events = {
        name: rng.integers(length, size=n) for name, length in zip(MODES, lengths, strict=True)
    }
    return {**events, "v": rng.standard_normal(n)}


def planted_events():
    events, rng = random_events(4000, (30, 20, 4)), np.random.default_rng(1)
    users, items = rng.standard_normal((30, 2)), rng.standard_normal((20, 2))
    events["v"] = np.sum(users[events["user"]] * items[events["item"]], axis=1) + 0.1 * events["v"]
    return events


def test_features_are_embeddings_and_the_cells_value(frame):
    embedder = TuckerEmbedder(MODES, "v", (2, 3, None), handle_missing="drop", random_state=0)
    embedder.fit(frame(random_events(200, (9, 8, 4))))
    model = embedder.tucker_
    users, items = (model.factors_[m] * model.singular_values_[m] for m in (0, 1))
    new = frame({"user": [5, 99, 5, None], "item": [2, 2, 2, 2], "place": [1, 1, 7, 1]})
    expected = [
        [*users[5], *items[2], rebuild(model.core_, model.factors_)[5, 2, 1]],
        [0, 0, *items[2], 0],
        [*users[5], *items[2], 0],
        [0, 0, *items[2], 0],
    ]
    assert_close(embedder.transform(new), np.array(expected))
    names = ["user_0", "user_1", "item_0", "item_1", "item_2", "tucker_value"]
    assert list(embedder.set_output(transform="pandas").transform(new)) == names
    with pytest.raises(ValueError, match="did not see"):
        embedder.set_params(handle_unknown="error").transform(new)


@pytest.mark.parametrize("options", [{"value": "v"}, {"use_target": True}], ids=str)
def test_nothing_leaks_from_pure_noise(options):
    table = pd.DataFrame(random_events())
    embedder = TuckerEmbedder(MODES, rank=10, random_state=0, **options)

    def predictability(features):
        learner = HistGradientBoostingRegressor(max_iter=40, random_state=0)
        return cross_val_score(learner, features, table["v"], cv=3).mean()

    features = embedder.fit_transform(table, table["v"])
    assert abs(np.corrcoef(features[:, -1], table["v"])[0, 1]) < 0.05
    assert predictability(features) < 0.01
    assert predictability(embedder.transform(table)) > 0.1


def test_cross_fitted_features_keep_their_meaning():
    table = pd.DataFrame(planted_events())
    embedder = TuckerEmbedder(MODES, "v", (2, 2, 1), random_state=0)
    crossed = embedder.fit_transform(table)
    plain = embedder.transform(table)
    assert np.all(np.linalg.norm(crossed - plain, axis=0) < 0.3 * np.linalg.norm(plain, axis=0))


@pytest.mark.parametrize("aggregate", ["sum", "mean", "max", "last"])
def test_cross_fitting_keeps_the_scale(aggregate):
    table = pd.DataFrame(random_events(3000, (4, 4, 4))).assign(v=4.0)
    embedder = TuckerEmbedder(MODES, "v", 1, aggregate=aggregate, random_state=0)
    crossed = embedder.fit_transform(table)
    assert_close(crossed.mean(axis=0), embedder.transform(table).mean(axis=0), 0.02)


def test_incomplete_rows_keep_their_place():
    table = pd.DataFrame(planted_events())
    table.loc[0, "user"] = table.loc[1, "v"] = np.nan
    embedder = TuckerEmbedder(MODES, "v", 2, handle_missing="drop", cv=KFold(3), random_state=0)
    features = embedder.fit_transform(table)
    assert (features[:2] != 0).tolist() == [[False] * 2 + [True] * 4 + [False], [True] * 7]


def test_in_a_column_transformer_and_a_search(frame):
    events = planted_events()
    y = events.pop("v")
    embedder = TuckerEmbedder(MODES, use_target=True, aggregate="mean", random_state=0)
    pipeline = make_pipeline(make_column_transformer((embedder, MODES)), Ridge())
    name = "columntransformer__tuckerembedder__rank"
    search = GridSearchCV(pipeline, {name: [1, (2, 2, 1)]}, cv=3).fit(frame(events), y)
    assert search.best_params_ == {name: (2, 2, 1)}
    assert search.best_score_ > 0.85
    loaded = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_close(loaded.predict(frame(events)), search.predict(frame(events)), 0)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"use_target": True}, None, "needs a y"),
        ({"use_target": True}, list("abc") * 10, "numeric or binary"),
        ({"use_target": True}, [1.0, 2.0], "one value for each"),
        ({"cv": ShuffleSplit(2)}, None, "exactly once"),
    ],
)
def test_bad_input(options, y, message):
    embedder = TuckerEmbedder(MODES, rank=1, **options)
    with pytest.raises(ValueError, match=message):
        embedder.fit_transform(pd.DataFrame(random_events(30, (3, 3, 3))), y)
    assert not hasattr(embedder, "tucker_")
