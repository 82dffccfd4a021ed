"""Candidates, weights, visitors, reports, and what lists do with ratings or without knowledge."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from sktucker import TuckerRecommender
from tests.events_data import column, taste_events
from tests.reference import assert_close

EVENTS = pd.DataFrame(taste_events())


def fitted(table, rank=4, **options):
    return TuckerRecommender(rank, random_state=0, **options).fit(table)


def test_candidates_and_exclusions():
    model = fitted(EVENTS)
    everything = column(model.recommend(5, n=60), "item")
    lists = model.recommend(5, items=[*everything[2:9], 999], exclude={everything[3], -1})
    assert column(lists, "item") == [everything[2], *everything[4:9]]
    assert column(lists, "rank") == [1, 2, 3, 4, 5, 6]
    assert len(model.recommend(5, items=[])) == 0
    with pytest.raises(TypeError, match="holds strings"):
        model.recommend(5, exclude="1")


@pytest.mark.parametrize("mapping", [dict, pd.Series])
def test_candidates_and_exclusions_for_each_user(mapping):
    model = fitted(EVENTS)
    best = {user: column(model.recommend(user, n=4), "item") for user in (1, 2, 3)}
    items = mapping({2: np.array([*best[2][1:], 999]), 1: set(), 77: [0]})
    lists = model.recommend([2, 1, 3, 2], n=2, items=items, exclude=mapping({3: best[3][:1]}))
    assert column(lists, "user") == [2, 2, 3, 3, 2, 2]
    assert column(lists, "item") == best[2][1:3] + best[3][1:3] + best[2][1:3]


def test_other_mappings_are_their_keys():
    model = fitted(EVENTS)
    best = column(model.recommend(2, n=3), "item")
    assert column(model.recommend(2, items=dict.fromkeys(best, 9.5)), "item") == best
    with pytest.warns(UserWarning, match="its keys are read as items"):
        assert column(model.recommend(2, items={best[0]: [1], best[1]: 1}), "item") == best[:2]
    with pytest.warns(UserWarning, match="are the users asked for"):
        model.recommend(2, exclude={2: best[0]})
    with pytest.warns(UserWarning, match="limits no list"):
        model.recommend(2, items={5: best})
    with pytest.raises(ValueError, match="anonymous visitor"):
        model.recommend(events=pd.DataFrame({"item": [1]}), exclude={2: best})
    with pytest.raises(TypeError, match="holds strings"):
        model.recommend(2, exclude={"2": best})


def test_a_visitor_needs_no_id(frame):
    model = fitted(frame(taste_events()), handle_unknown="error")
    lists = model.recommend(events=frame({"item": [1, 5]}))
    assert list(lists.columns) == ["item", "rank", "score"]
    named = model.recommend(events=frame({"user": [999, 999], "item": [1, 5]}))
    assert column(lists, "item") == column(named, "item")
    with pytest.raises(ValueError, match="need the column 'user'"):
        model.recommend(3, events=frame({"item": [1]}))


def test_slips_in_a_request_are_noticed():
    model = fitted(EVENTS.assign(stars=5), rating="stars")
    for argument in "users", "items", "exclude":
        with pytest.raises(TypeError, match="not a mask"):
            model.recommend(**{argument: pd.Series([True, False])})
    with pytest.raises(ValueError, match="without context columns"):
        model.recommend(1, context=3)
    with pytest.warns(UserWarning, match="If 'userId' holds the users"):
        model.recommend(events=pd.DataFrame({"userId": [1, 2], "item": 3, "stars": 5}))
    with pytest.warns(UserWarning, match="the rating 1 counts as liked"):
        model.partial_fit(EVENTS[:2].assign(stars=1))
    assert column(model.recommend(1, items=iter([4, 8]), exclude_seen=False), "rank") == [1, 2]


def test_newcomers_may_have_a_shrinkage_of_their_own():
    model = fitted(EVENTS, 8)
    events = pd.concat([EVENTS.query("user == 0").assign(user=999), EVENTS.query("user == 1")])
    expected = {
        value: fitted(EVENTS, 8).set_params(shrinkage=value).recommend(events=events)
        for value in (0.1, 0.6)
    }
    model.settings_.update(shrinkage=0.6, newcomer_shrinkage=0.1)
    model = pickle.loads(pickle.dumps(model))
    mixed = pd.concat([expected[0.6].query("user == 1"), expected[0.1].query("user == 999")])
    assert_close(model.recommend(events=events)["score"], column(mixed, "score"))
    given = model.set_params(shrinkage=0.6).recommend(events=events)
    assert_close(given["score"], column(expected[0.6], "score"))


def test_a_weight_counts_as_so_many_events():
    plays = 1 + (np.random.default_rng(0).random(len(EVENTS)) < 0.3)
    options = {"rank": 3, "aggregate": "sum", "shrinkage": 0.2, "tol": 1e-10}
    expected = fitted(EVENTS.loc[EVENTS.index.repeat(plays)], **options).recommend(n=3)
    for unit in (1, 0.01):
        lists = fitted(EVENTS.assign(w=unit * plays), weight="w", **options).recommend(n=3)
        assert_close(lists["score"], column(expected, "score"), 1e-6)


def test_weights_steer_a_list_and_are_checked():
    model = fitted(EVENTS.assign(w=1), weight="w")
    visitor = pd.DataFrame({"item": [0, 4, 1, 5], "w": [1, 1, 9, 0]})
    lists = model.recommend(events=visitor, n=5)
    assert set(lists["item"] % 4) == {1}
    assert 5 not in set(lists["item"])
    for weights, message in (-1.0, "no weight above 0"), (np.arange(1200) - 1, "negative"):
        with pytest.raises(ValueError, match=message):
            fitted(EVENTS.assign(w=weights), weight="w")


def test_a_stored_model_answers_from_several_threads():
    model = fitted(EVENTS, n_threads=1)
    stored = pickle.loads(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        lists = pd.concat(pool.map(stored.recommend, range(120)), ignore_index=True)
    assert_close(lists["score"], column(model.recommend(), "score"))


def test_the_report(frame):
    test = EVENTS.sample(frac=0.2, random_state=0)
    train = EVENTS.drop(test.index).query("user < 100")
    test = pd.concat([test.query("user < 100"), EVENTS.query("user >= 100")])
    model = fitted(frame(train.to_dict("list")))
    report = model.report(test, 5)
    report = pd.DataFrame({name: column(report, name) for name in report.columns})
    report = report.set_index(["model", "users"])
    for users, part in ("all", test), ("known", test.query("user < 100")):
        assert report.loc[("tucker", users), "ndcg"] == pytest.approx(
            model.evaluate(part, 5)["ndcg"]
        )
    assert report.loc["tucker", "lists"].tolist() == [
        test["user"].nunique(),
        test["user"].nunique() - 20,
        20,
    ]
    assert report.loc[("popularity", "all"), "ndcg"] < report.loc[("tucker", "all"), "ndcg"] / 3
    known = model.recommend(np.unique(test.query("user < 100")["user"]), n=5)
    assert report.loc[("tucker", "known"), "coverage"] == len(set(column(known, "item"))) / 60


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 1), (1, 5)])
@pytest.mark.parametrize("rank", [3, (3, 3, None)])
def test_dislikes_count_against_similar_items(low, high, rank):
    user, item = np.indices((80, 12)).reshape(2, -1)
    table = pd.DataFrame({"user": user, "item": item})
    table["vote"] = np.where(item // 6 == (user % 3 == 0), high, low)
    model = fitted(table.sample(frac=0.6, random_state=0), rank, rating="vote")
    hater = pd.DataFrame({"item": [0], "vote": low})
    assert model.recommend(events=hater, n=4)["item"].min() >= 6


@pytest.mark.parametrize(
    ("rank", "points"), [("auto", 1), ("auto", 4), ((8, None, 2), 4), ((8, 8, None), 1)], ids=str
)
def test_low_ratings_lead_to_what_those_who_gave_them_liked(points, rank):
    """Those who dislike genre 0 love genre 1, and the reverse. So it is with genres 2 and 3."""
    rng = np.random.default_rng(0)
    user, item = np.nonzero(rng.random((400, 60)) < 0.4)
    stars = rng.integers(1, 5, len(user))
    stars = np.where(item % 4 == user % 4, rng.integers(8, 11, len(user)), stars)
    table = pd.DataFrame({"user": user, "item": item, "stars": stars})
    model = fitted(table[item % 4 // 2 == user % 4 // 2], rank, rating="stars")
    visitor = pd.DataFrame({"item": [0, 4, 8, 12], "stars": points})
    assert set(model.recommend(events=visitor, n=5)["item"] % 4) == {1}


@pytest.mark.parametrize("options", [{}, {"time": "time"}, {"repeats": True}], ids=str)
def test_a_rating_that_only_goes_to_other_genres_is_no_weak_like(options):
    rng = np.random.default_rng(0)
    user, item = np.nonzero(rng.random((400, 120)) < 0.4)
    is_own, is_other = item % 4 == user % 4, item % 4 == (user + 1 + user // 4 % 3) % 4
    stars = np.where(is_own, rng.integers(8, 11, len(user)), rng.integers(1, 5, len(user)))
    table = pd.DataFrame(
        {"user": user, "item": item, "stars": stars, "time": rng.random(len(user))}
    )
    model = fitted(table[is_own | is_other], "auto", rating="stars", **{"time": None} | options)
    visitor = pd.DataFrame({"item": [0, 4, 8], "stars": 4})
    assert 0 not in set(model.recommend(events=visitor)["item"] % 4)


def test_a_middling_rating_is_a_weak_like_where_the_data_agrees():
    stars = np.random.default_rng(0).integers(1, 6, len(EVENTS))
    model = fitted(EVENTS.assign(stars=stars), "auto", rating="stars")
    liked, middling = (
        model.recommend(events=pd.DataFrame({"item": [5], "stars": stars})) for stars in (4, 3)
    )
    assert column(middling, "item") == column(liked, "item")


@pytest.mark.parametrize("stray", [6, 10, 99, -99, -3])
def test_a_stray_rating_does_not_redefine_liking(stray):
    stars = np.random.default_rng(0).integers(1, 6, len(EVENTS))
    stars[0] = stray
    with pytest.warns(UserWarning, match="from 4 up count as liked. Set min_liked"):
        assert fitted(EVENTS.assign(stars=stars), rating="stars").min_liked_ == 4


def test_rare_low_ratings_are_part_of_the_scale():
    stars = np.random.default_rng(0).integers(2, 6, len(EVENTS))
    stars[0] = 1
    assert fitted(EVENTS.assign(stars=stars), rating="stars").min_liked_ == 4


def test_a_long_tail_of_ratings_gets_few_levels():
    plays = np.random.default_rng(0).lognormal(0, 2, len(EVENTS))
    with pytest.warns(UserWarning, match="min_liked"):
        model = fitted(EVENTS.assign(plays=plays), rating="plays")
    assert np.mean(plays >= model.min_liked_) == pytest.approx(0.25, abs=0.01)
    assert model.min_liked_ in model.categories_[-1]
    assert len(model.categories_[-1]) <= 13


def test_without_knowledge_lists_go_by_popularity():
    rng = np.random.default_rng(0)
    crowd = pd.DataFrame(
        {"user": rng.integers(200, size=3000), "item": rng.integers(80, size=3000)}
    )
    model = fitted(
        pd.concat([crowd, pd.DataFrame({"user": [900, 901, 901], "item": [700, 700, 701]})]), 3
    )
    counts = crowd.drop_duplicates()["item"].value_counts()
    neighbours = model.similar_items(700, n=5)
    assert not neighbours["score"].any()
    for items in neighbours["similar_item"], *(model.recommend(u, n=5)["item"] for u in (900, -1)):
        assert counts[items].tolist() == counts[:5].tolist()


def test_other_islands_follow_by_popularity():
    lists = fitted(EVENTS).recommend(0, n=20)
    assert set(lists["item"][:5] % 4) == {0}
    assert not lists["score"][5:].any()
    assert EVENTS["item"].value_counts()[lists["item"][5:]].is_monotonic_decreasing


def test_whole_items_are_related_through_the_core():
    lists = fitted(EVENTS, (4, None)).recommend(n=5)
    assert (lists["item"] % 4 == lists["user"] % 4).all()


def test_evaluate_counts_repeats_as_fit_does():
    table = EVENTS.assign(stars=np.arange(1200) % 5 + 1)
    best = fitted(table, rating="stars").recommend([0, 1], n=1)["item"]
    later = pd.DataFrame({"user": [0, 0, 1], "item": best[[0, 0, 1]].tolist(), "stars": [1, 5, 5]})
    withdrawn = later.assign(item=[999, 999, best[1]], stars=[5, 1, 5])
    for aggregate, recall in ("last", 1), ("sum", 0.5):
        model = fitted(table, rating="stars", aggregate=aggregate)
        assert model.evaluate(later)["recall"] == 1
        assert model.evaluate(withdrawn)["recall"] == recall


def test_nothing_to_find_is_said():
    model = fitted(EVENTS)
    for table in EVENTS, EVENTS[:0], EVENTS.assign(item=999):
        with pytest.warns(UserWarning, match="No list can find anything"):
            assert model.score(table) == 0
