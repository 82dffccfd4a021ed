"""Features, targets and contexts stay with their own samples, or are refused."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sktucker import TensorEncoder, TuckerEmbedder, TuckerHOQRI, TuckerRecommender, as_tensor

MODES = ["user", "item"]
PLANS = list("abcd")
EVENTS = pd.DataFrame({"user": [2, 2, 0, 3, 1, 1, 0, 3], "item": [5, 6, 7, 5, 6, 7, 5, 6]})
EVENTS["plan"] = np.array(PLANS)[EVENTS["user"]]
# One event a user, so that the tensor has as many rows as the table.
SINGLES = pd.DataFrame({"user": [2, 0, 1], "item": 7, "n": [100.0, 1.0, 10.0], "plan": list("cab")})


def per_user(modes=MODES, value=None):
    return make_pipeline(TensorEncoder(modes, value), TuckerHOQRI(1, random_state=0))


CHANGES = {
    "as it is": lambda table: table,
    "sorted": lambda table: table.sort_values("item"),
    "renumbered": lambda table: table.sort_values("item", ignore_index=True),
    "filtered": lambda table: table[table["item"] > 5],
    "filtered and renumbered": lambda table: table[table["item"] > 5].reset_index(drop=True),
    "one a user": lambda table: table.drop_duplicates("user"),
    "one a user, renumbered": lambda table: table.drop_duplicates("user", ignore_index=True),
    "named rows": lambda table: table.rename_axis("event"),
}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("change", CHANGES)
def test_align_refuses_a_column_of_any_version_of_the_events(change, library):
    table, encoder = library(CHANGES[change](EVENTS)), TensorEncoder(MODES).fit(EVENTS)
    for other in CHANGES.values():
        with pytest.raises(ValueError, match="rename_axis"):
            encoder.align(table, other(EVENTS)["plan"])
    assert encoder.align(table, "plan").tolist() == PLANS


def test_align_takes_what_is_clearly_indexed_by_id():
    table = EVENTS.assign(user=EVENTS["user"] + 100)
    encoder, by_id = TensorEncoder(MODES).fit(table), table.groupby("user")["plan"].first()[::-1]
    for y in (
        by_id,
        by_id.rename_axis(None),
        by_id.rename_axis("user_id"),
        pd.Series({**by_id, 999: "z"}),
        by_id.astype("category"),
        table.set_index("user")["plan"],
    ):
        assert encoder.align(table, y).tolist() == PLANS


def test_align_refuses_other_indexes_and_containers():
    encoder = TensorEncoder(MODES).fit(EVENTS)
    with pytest.raises(ValueError, match="rename_axis"):
        encoder.align(EVENTS, pd.Series(PLANS).rename_axis("item"))
    for y in (pl.Series(PLANS), EVENTS[["plan"]]):
        with pytest.raises(TypeError, match="indexed by sample id"):
            encoder.align(EVENTS, y)


def classifier():
    return make_pipeline(*per_user(value="n").named_steps.values(), DecisionTreeClassifier())


@pytest.mark.parametrize("container", [pd.Series, pl.Series, np.array, list])
def test_a_pipeline_refuses_a_target_for_each_event(container):
    y, ordered = container(SINGLES["plan"].tolist()), SINGLES.sort_values("user")
    with pytest.raises(ValueError, match="Sort the events by 'user'"):
        classifier().fit(SINGLES, y)
    pipeline = classifier().fit(ordered, ordered["plan"])
    assert pipeline.score(ordered, ordered["plan"]) == 1
    with pytest.raises(ValueError, match="Sort the events by 'user'"):
        pipeline.score(SINGLES, y)


def test_a_pipeline_checks_the_index_of_its_target():
    by_id = SINGLES.set_index("user")["plan"]
    assert classifier().fit(SINGLES, by_id.sort_index()).predict(SINGLES).tolist() == list("abc")
    with pytest.raises(ValueError, match="indexed by 'user'"):
        classifier().fit(SINGLES, by_id)
    with pytest.raises(ValueError, match="in another order"):
        classifier().fit(SINGLES.sort_values("user"), SINGLES["plan"])
    with pytest.raises(ValueError, match="index of some of the events"):
        classifier().fit(EVENTS.assign(n=1), EVENTS.drop_duplicates("user")["plan"])


def beside_n(branch, **options):
    return ColumnTransformer([("t", branch, [*MODES, "n"]), ("n", "passthrough", ["n"])], **options)


def only_n():
    return FunctionTransformer(lambda table: table[["n"]])


JOINS = {
    "columns": lambda: beside_n(per_user(value="n")),
    "columns in workers": lambda: beside_n(per_user(value="n"), n_jobs=2),
    "union": lambda: make_union(per_user(value="n"), only_n()),
    "union in workers": lambda: make_union(per_user(value="n"), only_n(), n_jobs=2),
    "nested": lambda: make_pipeline(beside_n(make_union(per_user(value="n")))),
}


@pytest.mark.filterwarnings("ignore:.*guesses the index")
@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("name", JOINS)
def test_a_join_needs_the_rows_of_the_events(name, output):
    join, ordered = JOINS[name]().set_output(transform=output), SINGLES.sort_values("user")
    with joblib.parallel_config("threading"):
        with pytest.raises(ValueError, match="wrong rows"):
            join.fit_transform(SINGLES)
        joined = np.asarray(join.fit_transform(ordered))
        np.testing.assert_allclose(np.abs(joined), [[1, 1], [10, 10], [100, 100]])
        with pytest.raises(ValueError, match="wrong rows"):
            join.transform(SINGLES)


@pytest.mark.parametrize(
    "other", [StandardScaler(), per_user(MODES[::-1])], ids=["events", "items"]
)
def test_a_union_does_not_pad_rows_of_different_kinds(other):
    with pytest.raises(ValueError, match="TuckerEmbedder"):
        make_union(per_user(), other).set_output(transform="pandas").fit_transform(EVENTS[MODES])


@pytest.mark.filterwarnings("ignore:.*guesses the index")
def test_joins_of_matching_rows_work():
    union = make_union(per_user(), per_user(value="n")).set_output(transform="pandas")
    sizes = union.fit_transform(SINGLES).iloc[:, 1].abs().to_dict()
    assert sizes == pytest.approx({0: 1, 1: 10, 2: 100})
    counts = FunctionTransformer(lambda table: table.groupby("user")[["item"]].count())
    assert make_union(per_user(), counts).fit_transform(EVENTS)[:, 1].tolist() == [2] * 4

    def joined_on_ids(table):
        features = per_user(value="n").set_output(transform="pandas").fit_transform(table)
        return features.loc[table["user"]].abs().to_numpy()

    joined = beside_n(FunctionTransformer(joined_on_ids)).fit_transform(SINGLES)
    np.testing.assert_allclose(joined[:, 0], SINGLES["n"])


def test_frames_of_features_carry_the_ids(frame):
    table = frame({"user": list("cab"), "item": [1, 1, 1], "n": [3.0, 1.0, 2.0]})
    pipeline = per_user(value="n").set_output(transform="pandas")
    features = pipeline.fit_transform(table)
    assert features.index.name == "user"
    assert features.iloc[:, 0].abs().to_dict() == pytest.approx({"a": 1, "b": 2, "c": 3})
    X = pipeline[0].transform(table)
    for part in (
        X[[2, 0]],
        X[::-2],
        as_tensor(X[[2, 0]]).copy(),
        pickle.loads(pickle.dumps(X))[::-2],
    ):
        pd.testing.assert_frame_equal(pipeline[1].transform(part), features.loc[["c", "a"]])
    assert pipeline.set_output(transform="polars").transform(table).columns == ["tuckerhoqri0"]


def test_an_index_of_times_joins_to_their_column():
    table = SINGLES.assign(user=pd.to_datetime(SINGLES["user"], unit="D", utc=True))
    table["user"] = table["user"].dt.tz_convert("Asia/Tokyo")
    features = per_user(value="n").set_output(transform="pandas").fit_transform(table)
    np.testing.assert_allclose(table.join(features, on="user")["tuckerhoqri0"].abs(), table["n"])


def test_the_way_back_checks_the_ids():
    encoder = TensorEncoder(MODES, "n")
    X = encoder.fit_transform(SINGLES)
    for other in (X[::-1], encoder.transform(SINGLES.assign(user=[7, 8, 9]))):
        with pytest.raises(ValueError, match="pass sample_ids"):
            encoder.inverse_transform(other)
    with pytest.raises(ValueError, match="each other's ids"):
        encoder.inverse_transform(X, SINGLES["user"])
    assert encoder.inverse_transform(X[::-1], pl.Series([2, 1, 0]))["n"].tolist() == [100, 10, 1]
    assert encoder.inverse_transform(X, list("xyz"))["user"].tolist() == list("xyz")


def test_the_embedder_checks_the_index_of_its_target():
    embedder = TuckerEmbedder(MODES, rank=1, use_target=True, random_state=0)
    table, y = EVENTS.sort_values("item"), EVENTS["user"] * 1.5
    with pytest.raises(ValueError, match="y has the index of X in another order"):
        embedder.fit(table, y)
    y = y.loc[table.index]
    expected = embedder.fit(table, y).transform(table)
    unrelated = y.set_axis(range(100, 108))
    np.testing.assert_array_equal(embedder.fit(table, unrelated).transform(table), expected)


def test_row_labels_that_look_like_ids_are_harmless_if_shared():
    table = SINGLES.assign(user=SINGLES["user"] + 1).set_axis([1, 2, 3]).sort_values("user")
    assert classifier().fit(table, table["plan"]).predict(table).tolist() == list("abc")
    model = TuckerRecommender(1, context="plan", random_state=0).fit(table)
    lists = model.recommend(table["user"], context=table["plan"], exclude_seen=False)
    assert lists["plan"].tolist() == list("abc")


def test_contexts_stay_with_their_users():
    model = TuckerRecommender(2, context="plan", random_state=0).fit(EVENTS)
    ordered = SINGLES.sort_values("user")
    for arguments in (
        {"users": ordered["user"], "context": SINGLES["plan"]},
        {"users": ordered["user"], "context": SINGLES[["plan"]]},
        {"users": [0, 1, 2], "context": SINGLES.set_index("user")["plan"]},
        {"events": SINGLES, "context": SINGLES["plan"].tolist()},
    ):
        with pytest.raises(ValueError, match="context 'plan'"):
            model.recommend(**arguments)
    lists = model.recommend(SINGLES["user"], context=SINGLES["plan"], n=1)
    assert lists[["user", "plan"]].to_numpy().tolist() == [[2, "c"], [0, "a"], [1, "b"]]
