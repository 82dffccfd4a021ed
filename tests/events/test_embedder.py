import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from sktucker import TuckerEmbedder
from tests.helpers import StopAtSweep, needs_callbacks, progress_bar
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
@pytest.mark.slow
def test_nothing_leaks_from_pure_noise(options):
    table = pd.DataFrame(random_events())
    embedder = TuckerEmbedder(MODES, rank=10, random_state=0, **options)

    def predictability(features):
        learner = HistGradientBoostingRegressor(max_iter=40, random_state=0)
        with threadpool_limits(1, "openmp"):  # On so few rows, threads only wait for each other.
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


def test_folds_in_time_learn_from_earlier_rows_only():
    table = pd.DataFrame(random_events(400, (6, 5, 4)))
    embedder = TuckerEmbedder(MODES, "v", 2, cv=TimeSeriesSplit(3), random_state=0)
    features = embedder.fit_transform(table)
    assert not features[:100].any()
    assert features[100:].all()
    table.loc[200:, "v"] *= -3
    changed = embedder.fit_transform(table)
    assert_close(changed[:300, -1], features[:300, -1])
    lengths = [np.linalg.norm(f[:300], axis=1) for f in (changed, features)]
    assert_close(*lengths)
    assert not np.allclose(changed[300:, -1], features[300:, -1])


def test_groups_reach_the_splitter(frame):
    events = random_events(300, (6, 5, 4))
    y, groups = events.pop("v"), np.arange(300) // 25
    table, folds = frame(events), list(GroupKFold(3).split(y, groups=groups))
    embedder = TuckerEmbedder(MODES, rank=2, use_target=True, cv=folds, random_state=0)
    expected = embedder.fit_transform(table, y)
    weights = Ridge().fit(expected, y).coef_
    with pytest.raises(TypeError, match="only a splitter can use"):
        embedder.fit_transform(table, y, groups=groups)

    embedder.set_params(cv=GroupKFold(3))
    pipeline = make_pipeline(make_column_transformer((embedder, MODES)), Ridge())
    for routing in (False, True):
        with config_context(enable_metadata_routing=routing):
            assert_close(embedder.fit_transform(table, y, groups=groups), expected, 0)
            with pytest.raises(ValueError, match=r"needs groups.*enable_metadata_routing"):
                pipeline.fit(table, y)
    with config_context(enable_metadata_routing=True):
        assert_close(
            make_pipeline(embedder, Ridge()).fit(table, y, groups=groups)[-1].coef_, weights
        )
        for outer in (2, GroupKFold(2)):
            search = GridSearchCV(pipeline, {}, cv=outer, error_score="raise")
            assert_close(search.fit(table, y, groups=groups).best_estimator_[-1].coef_, weights)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"use_target": True}, None, "needs a y"),
        ({"use_target": True}, list("abc") * 10, "numeric or binary"),
        ({"use_target": True}, [1.0, 2.0], "one value for each"),
        ({"cv": ShuffleSplit(2)}, None, "exactly once"),
        ({"verbose": -1}, None, "verbose"),
        ({"max_iter": 0}, None, "max_iter"),
    ],
)
def test_bad_input(options, y, message):
    embedder = TuckerEmbedder(MODES, rank=1, **options)
    with pytest.raises(ValueError, match=message):
        embedder.fit_transform(pd.DataFrame(random_events(30, (3, 3, 3))), y)
    assert not hasattr(embedder, "tucker_")


SMALL = pd.DataFrame(random_events(300, (6, 5, 4)))


@pytest.fixture(params=["zero", "missing"])
def embedder(request):
    options = {"cv": 2, "max_iter": 4, "tol": 0, "random_state": 0}
    return TuckerEmbedder(MODES, "v", 2, absent=request.param, **options)


def test_incomplete_rows_are_left_out_of_the_fit(embedder, frame):
    complete = {name: SMALL[name].tolist() for name in SMALL}
    extra = {"user": [None, 99], "item": [1, 1], "place": [1, 1], "v": [1.0, None]}
    table = frame({name: extra[name] + complete[name] for name in complete})
    expected = embedder.fit(frame(complete)).transform(frame(complete))
    features = embedder.set_params(handle_missing="drop").fit(table).transform(table)
    assert_close(features[2:], expected, 0)
    assert_close(features[0], features[1], 0)


@needs_callbacks
def test_callbacks_see_and_stop_the_sweeps(embedder):
    expected = embedder.set_params(max_iter=2).fit_transform(SMALL)
    sweeps = ["+sweep", "-sweep"] * 2
    embedder.set_params(max_iter=4).set_callbacks(callback := StopAtSweep(2)).fit(SMALL)
    assert callback.events == ["setup", "+fit", *sweeps, "-fit", "teardown"]
    assert embedder.n_iter_ == 2
    assert_close(callback.snapshots[-1].transform(SMALL), embedder.transform(SMALL), 0)

    features = embedder.set_callbacks(callback := StopAtSweep(2)).fit_transform(SMALL)
    parts = ["+all events", *sweeps, "-all events", *["+fold", *sweeps, "-fold"] * 2]
    assert callback.events == ["setup", "+fit", *parts, "-fit", "teardown"]
    assert_close(features, expected)
    assert not [name for name in vars(embedder.tucker_) if "callback" in name]


def test_verbose_names_each_fold_and_sweep(embedder, capsys):
    embedder.set_params(verbose=1).fit_transform(SMALL)
    output = capsys.readouterr().out
    assert "[TuckerEmbedder] fold 2 of 2" in output
    assert output.count("] sweep") == 3 * 4


@pytest.mark.parametrize("within", ["nothing", "pipeline", "search"])
@needs_callbacks
def test_a_progress_bar_follows_the_folds(embedder, within, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    expected, bar = embedder.fit_transform(SMALL), progress_bar(max_propagation_depth=None)
    pipeline = make_pipeline(embedder, Ridge())
    if within == "nothing":
        assert_close(embedder.set_callbacks(bar).fit_transform(SMALL), expected, 0)
    else:
        outer = pipeline if within == "pipeline" else GridSearchCV(pipeline, {}, cv=2)
        with pytest.warns(UserWarning, match="Ridge .*does not support callbacks"):
            outer.set_callbacks(bar).fit(SMALL, SMALL["v"])
    lines = capsys.readouterr().out.splitlines()
    assert any("TuckerEmbedder - fold #2" in line for line in lines)
    assert all("100%" in line for line in lines if "TuckerEmbedder" in line)


@needs_callbacks
def test_a_refit_that_fails_in_a_fold_changes_nothing(embedder):
    class FailInFold(StopAtSweep):
        def on_fit_task_begin(self, estimator, context):
            if context.task_name == "sweep" and context.parent.task_name == "fold":
                raise KeyboardInterrupt

    embedder.fit(SMALL).set_callbacks(callback := FailInFold(None))
    before = dict(vars(embedder))
    with pytest.raises(KeyboardInterrupt):
        embedder.fit_transform(SMALL[:100])
    assert vars(embedder).keys() == before.keys()
    assert all(vars(embedder)[name] is before[name] for name in before)
    assert callback.events[-1] == "teardown"
