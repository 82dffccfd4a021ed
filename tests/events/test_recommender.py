import datetime as dt
import tracemalloc
from contextlib import closing
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import ndcg_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

from sktucker import TuckerRecommender, metrics
from sktucker._runtime.threads import Team
from sktucker.events.recommender import _fitting, _ranking
from tests.events_data import column, taste_events
from tests.reference import assert_close


def fitted(table, rank=4, **options):
    return TuckerRecommender(rank, random_state=0, **options).fit(table)


def test_lists_hold_the_unseen_items_of_the_users_taste(frame):
    events = taste_events()
    lists = fitted(frame(events)).recommend(n=5)
    assert isinstance(lists, frame)
    assert list(lists.columns) == ["user", "item", "rank", "score"]
    assert column(lists, "rank") == [1, 2, 3, 4, 5] * 120
    assert np.diff(np.reshape(column(lists, "score"), (120, 5))).max() <= 0
    for user, items in enumerate(np.reshape(column(lists, "item"), (120, 5))):
        assert set(items) == set(range(user % 4, 60, 4)) - set(
            events["item"][events["user"] == user]
        )


def test_scores_are_the_liked_slice_projected_on_items_and_levels():
    table = pd.DataFrame(taste_events())
    table["stars"] = np.random.default_rng(0).integers(1, 6, len(table))
    model = fitted(table, (12, 12, 2), rating="stars", shrinkage=0)
    _, items, levels = model.tucker_.factors_
    own, matrix = table[table["user"] == 7], np.zeros((60, 5))
    matrix[own["item"]] = np.arange(1, 6) <= own["stars"].to_numpy()[:, None]
    expected = (items @ items.T @ matrix @ levels @ levels.T)[:, 3]
    scores = model.recommend(7, n=99, exclude_seen=False).sort_values("item")["score"].to_numpy()
    assert model.min_liked_ == 4
    assert_close(scores / scores.max(), expected / expected.max())


def test_dislikes_count_as_dislikes(frame):
    events, rng = taste_events(), np.random.default_rng(0)
    events["stars"] = rng.integers(1, 6, 1200)
    new = {"user": [500] * 5, "item": [0, 4, 8, 12, 1], "stars": [1, 1, 1, 1, 5]}
    lists = fitted(frame(events), rating="stars").recommend(events=frame(new), n=5)
    assert {item % 4 for item in column(lists, "item")} == {1}
    lists = fitted(frame(events)).recommend(events=frame(new), n=5)
    assert {item % 4 for item in column(lists, "item")} == {0}


def test_folding_in_equals_having_been_fitted(frame):
    events = taste_events()
    model = fitted(frame(events))
    expected = model.recommend([3, 9, 3])
    renamed = frame({**events, "user": events["user"] + 1000})
    for lists in (
        model.recommend([1003, 1009, 1003], events=renamed),
        model.recommend([3, 9, 3], events=renamed),
        model.recommend(frame({"user": [3, 9, 3]})),
        model.recommend([3, 9, 3], events=frame(events)),
    ):
        assert column(lists, "item") == column(expected, "item")
        assert_close(column(lists, "score"), column(expected, "score"))
    best = column(expected, "item")[0]
    later = model.recommend(events=frame({"user": [3], "item": [best]}), n=60)
    assert set(column(later, "item")) == set(column(model.recommend(3, n=60), "item")) - {best}


def test_top_three_of_five_items(frame):
    table = frame({"user": ["four"] * 4 + ["five"] * 5, "item": list("abcd" + "abcde")})
    model = fitted(table, 40)
    lists = model.recommend(["none", "four", "five"], n=3)
    assert column(lists, "user") == ["none"] * 3 + ["four"]
    assert column(lists, "item")[3] == "e"
    assert "e" not in column(lists, "item")[:3]
    assert len(model.recommend("five")) == len(model.recommend([])) == 0
    assert len(model.recommend("five", n=3, exclude_seen=False)) == 3


def test_unknown_ids(frame):
    model = fitted(frame(taste_events()), handle_unknown="error")
    new = frame({"user": [500], "item": [0]})
    assert len(model.recommend(events=new)) == 10
    for call in (
        lambda: model.recommend([1, 999]),
        lambda: model.recommend([500, 999], events=new),
        lambda: model.recommend(events=frame({"user": [500], "item": [999]})),
        lambda: model.similar_items(999),
    ):
        with pytest.raises(ValueError, match=r"did not see, such as \[999\]"):
            call()
    with pytest.raises(TypeError, match="held numbers in fit but holds strings"):
        model.set_params(handle_unknown="ignore").recommend(["1"])


def context_events():
    """On Mondays users pick among items 0-59, on Saturdays among 100-159."""
    monday, saturday = taste_events(), taste_events(seed=1)
    return {
        "user": np.append(monday["user"], saturday["user"]),
        "item": np.append(monday["item"], saturday["item"] + 100),
        "time": np.repeat(np.array(["2024-01-01", "2024-01-06"], "datetime64[us]"), 1200),
    }


@pytest.mark.parametrize("rank", [8, (8, 8, None)])
def test_context_chooses_the_list(frame, rank):
    model = fitted(frame(context_events()), rank, context="time", period="day_of_week")
    for context in (5, {"time": 5}, dt.datetime(2025, 3, 8), np.datetime64("2025-03-08")):
        lists = model.recommend([2], context=context, n=5)
        assert list(lists.columns) == ["user", "item", "rank", "score"]
        assert {(item >= 100, item % 4) for item in column(lists, "item")} == {(True, 2)}
    for context in ([0, 5], frame({"time": [0, 5]})):
        lists = model.recommend([2, 2], context=context, n=5)
        assert column(lists, "time") == [0] * 5 + [5] * 5
        assert [item >= 100 for item in column(lists, "item")] == [False] * 5 + [True] * 5
    unknown, anywhere = model.recommend(2, context=3), model.recommend(2)
    assert column(unknown, "item") == column(anywhere, "item")
    assert sum(item >= 100 for item in column(anywhere, "item")) == 5
    assert min(column(model.recommend(999, context=5), "item")) >= 100
    with pytest.raises(ValueError, match="2 ids of 'time' for 1 users"):
        model.recommend([2], context=[0, 5])
    with pytest.raises(ValueError, match="fitted contexts"):
        model.recommend([2], context={"place": 1})


@pytest.mark.parametrize(("seen_in", "expected"), [("any", {"z"}), ("context", {"y", "z"})])
def test_seen_in(seen_in, expected):
    table = pd.DataFrame({"user": [0, 0, 1], "item": list("xyz"), "place": list("abb")})
    model = fitted(table, (2, None, 2), context=["place"], seen_in=seen_in)
    assert set(model.recommend(0, context="a")["item"]) == expected
    assert set(model.recommend(0)["item"]) == {"z"}
    elsewhere = pd.DataFrame({"user": [5], "item": ["x"], "place": ["new"]})
    assert set(model.recommend(events=elsewhere)["item"]) == {"y", "z"}


@pytest.mark.parametrize("rank", [4, (4, None)])
def test_similar_items(frame, rank):
    lists = fitted(frame(taste_events()), rank).similar_items([6, 1], n=14)
    assert column(lists, "item") == [6] * 14 + [1] * 14
    assert set(column(lists, "similar_item")[:14]) == set(range(2, 60, 4)) - {6}
    assert_close(column(lists, "score"), np.ones(28), 1e-3)


def test_metrics_match_their_definitions():
    table = pd.DataFrame(taste_events(per_user=8))
    table["stars"] = np.random.default_rng(0).integers(1, 6, len(table))
    test = table.sample(frac=0.4, random_state=0)
    model = fitted(table.drop(test.index), 6, rating="stars")
    test = test[test["user"].isin(model.categories_[0])].copy()
    test.loc[test.index[:20], "item"] += 1000
    rows = []
    for user, own in test[test["stars"] >= 4].groupby("user"):
        hits = model.recommend(user, n=3)["item"].isin(own["item"]).to_numpy()
        truth = [*hits, *[1] * (len(own) - hits.sum())]
        precisions = hits * np.cumsum(hits) / [1, 2, 3]
        ndcg = ndcg_score([truth], [-np.arange(len(truth))], k=3)
        rows.append([ndcg, hits.sum() / len(own), precisions.sum() / min(3, len(own))])
    scorers = metrics.ndcg_scorer, metrics.recall_scorer, metrics.map_scorer
    assert_close([scorer(model, test, n=3) for scorer in scorers], np.mean(rows, axis=0))
    assert model.score(test) == metrics.ndcg_scorer(model, test)
    with pytest.warns(UserWarning, match="No list can find"):
        assert model.score(test[test["stars"] < 4]) == model.score(test[:0]) == 0


@pytest.mark.parametrize("cv", [KFold(4, shuffle=True, random_state=0), GroupKFold(5)], ids=repr)
@pytest.mark.slow
def test_a_search_works_unaided(frame, cv):
    events = taste_events()
    groups = events["user"] if isinstance(cv, GroupKFold) else None
    search = GridSearchCV(TuckerRecommender(random_state=0), {"rank": [1, 4, 40]}, cv=cv)
    assert search.fit(frame(events), groups=groups).best_params_ == {"rank": 4}
    search.set_params(scoring=partial(metrics.recall_scorer, n=15)).fit(
        frame(events), groups=groups
    )
    assert search.best_score_ > 0.99


def test_new_users_are_not_scored_on_what_was_folded_in():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"user": np.arange(8000) // 20, "item": rng.integers(500, size=8000)})
    assert fitted(table[:4000], 30).score(table[4000:]) < 0.04


@given(st.integers(1, 1500), st.integers(1, 200), st.integers(2, 5000), st.integers(0, 99))
def test_top_lists_match_a_full_sort(n_items, n, n_values, seed):
    scores = np.random.default_rng(seed).integers(n_values, size=(5, n_items)).astype(float)
    scores[scores % 3 == 0] = -np.inf
    with patch.object(_ranking, "_TILE_BYTES", 400 * (1 + seed)):
        rows, items, _, _ = _ranking.top_lists(
            lambda block: lambda tile: scores[block, tile], scores.shape, n, 8, 1 << 21, Team()
        )
    for row, values in enumerate(scores):
        best = np.argsort(-values, kind="stable")[:n]
        assert items[rows == row].tolist() == best[np.isfinite(values[best])].tolist()


@pytest.mark.parametrize("n_threads", [1, 16])
def test_pairs_are_mirrored_and_summed_on_any_number_of_threads(n_threads, monkeypatch):
    monkeypatch.setattr(_fitting, "_PAIRS_PER_TASK", 10)
    rng, expected = np.random.default_rng(0), np.zeros((9, 9, 4))
    pairs, values = rng.integers([[7], [9], [2]], size=(3, 500)), rng.random(500)
    np.add.at(expected, tuple(pairs), values)
    expected[..., 2:] = expected[..., :2].transpose(1, 0, 2)
    with closing(Team(n_threads)) as team:
        found = _fitting._both_ways(pairs, values, expected.shape, team)
    assert np.array_equal(found.coords, expected.nonzero())
    assert_close(found.values, expected[expected > 0])


KINDS_OF_SCORES = [
    (8, {}),
    (8, {"time": "time"}),
    (8, {"context": "place"}),
    (8, {"rating": "stars"}),
    ((4, None, 2), {"context": "place"}),
]


def random_events(n_users, n_items):
    """Every item has as many events, so cold lists are full of ties."""
    rng, time = np.random.default_rng(0), np.arange(4 * n_users)
    columns = {"user": time // 4, "item": rng.permutation(time) % n_items, "time": time}
    return pd.DataFrame({**columns, "place": time % 3, "stars": rng.integers(1, 6, len(time))})


@pytest.mark.parametrize(("rank", "options"), KINDS_OF_SCORES)
@pytest.mark.slow
def test_scoring_takes_at_most_8_mb_a_thread(rank, options):
    model = fitted(random_events(6000, 6000), rank, tol=0, max_iter=2, n_threads=1, **options)
    newcomers = pd.DataFrame({"user": -1 - np.arange(3000), "item": -1, "place": 0, "stars": 5})
    for make_lists in (
        partial(model.recommend, np.arange(6000), n=3),
        partial(model.recommend, events=newcomers, n=3),
        partial(model.similar_items, np.arange(6000), n=3),
    ):
        tracemalloc.start()
        try:
            assert len(make_lists()) >= 9000
            assert tracemalloc.get_traced_memory()[1] < 8e6
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(("rank", "options"), [*KINDS_OF_SCORES, ((4, None), {})])
def test_tiles_do_not_change_the_lists(rank, options, monkeypatch):
    model = fitted(random_events(90, 60), rank, tol=0, max_iter=2, **options)
    whole = model.recommend(n=5), model.similar_items(np.arange(60), n=5)
    monkeypatch.setattr(_ranking, "_TILE_BYTES", 5000)
    tiled = model.recommend(n=5), model.similar_items(np.arange(60), n=5)
    for found, expected in zip(tiled, whole, strict=True):
        assert_close(found["score"].to_numpy(), expected["score"].to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"item": "user"}, "different columns"),
        ({"context": "score"}, "Rename the column"),
        ({"min_liked": 3}, "needs a rating"),
        ({"rating": "stars", "min_liked": 9}, "up to the top rating"),
        ({"rating": "stars", "rank": (2, 2)}, "has 3 modes"),
        ({"damping": -1}, "damping"),
        ({"context_weight": 2}, "at most 1"),
        ({"aggregate": "mean"}, "aggregate"),
        ({"verbose": -1}, "verbose"),
    ],
    ids=str,
)
def test_bad_parameters(options, message):
    table = pd.DataFrame({**taste_events(), "stars": 3, "score": 1})
    with pytest.raises(ValueError, match=message):
        TuckerRecommender(**options).fit(table)
