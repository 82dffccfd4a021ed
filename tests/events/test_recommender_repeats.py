"""Users who come back to the same items."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from sktucker import TuckerRecommender
from sktucker.metrics import recall_scorer
from sktucker.model_selection import LastEventsSplit
from tests.events.timed_events import assert_same_lists, fitted, walks
from tests.events_data import column


def baskets(n_users=120, n_baskets=8):
    """Each basket has three of its user's five staples, and one item of 200 at random."""
    rng, rows = np.random.default_rng(0), []
    for user in range(n_users):
        staples = rng.choice(200, 5, replace=False)
        for time in range(n_baskets):
            items = [*rng.choice(staples, 3, replace=False), rng.integers(200)]
            rows += [(user, item, time) for item in items]
    return pd.DataFrame(rows, columns=["user", "item", "time"])


TABLE = baskets()
PAST, LAST = TABLE.query("time < 7"), TABLE.query("time == 7")


@pytest.fixture(scope="module")
def model():
    return fitted(PAST, 8, repeats=True)


@pytest.mark.parametrize("options", [{}, {"time": None}, {"context": "shop"}], ids=str)
@pytest.mark.parametrize("rank", [8, (8, None)], ids=str)
def test_lists_hold_the_staples(rank, options):
    rank = (*rank, 2) if "context" in options and rank != 8 else rank
    model = fitted(PAST.assign(shop=PAST["time"] % 2), rank, repeats=True, **options)
    assert model.evaluate(LAST.assign(shop=1), n=6)["recall"] > 0.68  # 0.75 is the most to expect.


def test_seen_items_can_still_be_left_out(model):
    assert len(model.recommend().merge(PAST)) > 0
    lists = model.recommend(exclude_seen=True)
    assert (len(lists), len(lists.merge(PAST))) == (1200, 0)


def test_all_scores_are_those_of_the_lists(model):
    hits = model.recommend().merge(LAST.drop_duplicates()).groupby("user").size()
    recall = (hits / LAST.groupby("user")["item"].nunique()).fillna(0).mean()
    found = model.evaluate(LAST), model.report(LAST).iloc[0]
    for value in recall_scorer(model, LAST), *(each["recall"] for each in found):
        assert value == pytest.approx(recall)


def test_every_occurrence_counts_in_updates_and_requests():
    model = fitted(PAST, 8, repeats=True)
    rare = min(set(range(200)) - set(model.recommend(0)["item"]))
    craze = pd.DataFrame({"user": 0, "item": rare, "time": np.arange(10, 20)})
    asked = model.recommend(events=craze)
    assert column(asked, "item")[0] == rare
    model = pickle.loads(pickle.dumps(model)).partial_fit(craze)
    assert len(model._state.history) == len(PAST) + 10
    assert column(model.recommend(0), "item")[0] == rare


def test_the_order_within_a_basket_does_not_matter(model):
    shuffled = fitted(PAST.sample(frac=1, random_state=0), 8, repeats=True)
    assert_same_lists(shuffled.recommend(), model.recommend())


def test_items_that_no_one_else_has_are_listed():
    loner = pd.DataFrame({"user": 999, "item": [900, 901, 901], "time": [0, 0, 1]})
    lists = fitted(pd.concat([PAST, loner]), 8, repeats=True).recommend(999, n=2)
    assert column(lists, "item") == [901, 900]


def test_an_item_that_people_return_to_beats_one_that_they_have_once():
    users = np.arange(120)
    once = pd.DataFrame({"user": users, "item": 500, "time": 3})
    often = pd.DataFrame({"user": users % 20, "item": 501, "time": users // 20})
    model = fitted(pd.concat([PAST, once, often]), 8, repeats=True)
    visitor = pd.DataFrame({"item": [500, 501], "time": 0})
    assert column(model.recommend(events=visitor, n=1), "item") == [501]


def test_rounds_are_learnt_as_sequences():
    table = walks(200, 14, n_items=6)
    last = table.groupby("user")["item"].last()
    lists = fitted(table, 6, repeats=True).recommend(n=1)
    assert column(lists, "item") == ((last + 1) % 6).tolist()


def test_the_report_tells_repeated_from_new_items(model):
    report = model.report(LAST).query("users == 'all'").set_index("model")
    assert list(report.index) == ["tucker", "popularity", "own_most_frequent"]
    is_repeat = LAST.merge(PAST[["user", "item"]].drop_duplicates(), "left", indicator=True)
    is_repeat = (is_repeat["_merge"] == "both").to_numpy()
    for name, part in ("ndcg_repeated", LAST[is_repeat]), ("ndcg_new", LAST[~is_repeat]):
        assert report.loc["tucker", name] == pytest.approx(model.score(part))
    assert report.loc["own_most_frequent", "recall_repeated"] > 0.95


def test_repeats_that_no_list_may_hold_are_noticed():
    model = fitted(PAST.query("time < 4"), 8)
    model = pickle.loads(pickle.dumps(model)).partial_fit(PAST.query("time >= 4"))
    with pytest.warns(UserWarning, match=r"7\d% of the targets are repeats.*repeats=True"):
        report = model.report(LAST).query("users == 'all'").set_index("model")
    assert report.loc["tucker", "ndcg_repeated"] == 0
    counted = fitted(PAST, 8, repeats=True).report(LAST).iloc[-1]
    assert report.loc["own_most_frequent", "ndcg"] == pytest.approx(counted["ndcg"], abs=0.02)
    with pytest.warns(UserWarning, match="pass repeats=True"):
        fitted(PAST, 8, seen_in="context")


def test_a_search_finds_that_users_repeat():
    model = TuckerRecommender(8, time="time", random_state=0)
    search = GridSearchCV(model, {"repeats": [False, True]}, cv=LastEventsSplit())
    with pytest.warns(UserWarning, match="are repeats"):
        assert search.fit(TABLE).best_params_ == {"repeats": True}


@pytest.mark.parametrize("time", ["time", None])
def test_new_users_are_judged_on_their_repeats_too(time):
    model = TuckerRecommender(8, time=time, repeats=True, random_state=0)
    assert cross_val_score(model, TABLE, groups=TABLE["user"], cv=GroupKFold(2)).min() > 0.55


def test_a_table_of_counts_does_as_well_as_its_users_most_frequent():
    counts = PAST.groupby(["user", "item"], as_index=False).size()
    model = fitted(counts, 8, repeats=True, time=None, weight="size")
    ndcg = model.report(LAST.assign(size=1)).groupby("model")["ndcg"].first()
    assert ndcg["tucker"] > 0.98 * ndcg["own_most_frequent"]


def test_repeats_of_new_users_without_times_are_noticed():
    model = fitted(PAST.query("user < 80"), 8, time=None)
    with pytest.warns(UserWarning, match=r"\d\d% of the events in X repeat.*repeats=True"):
        model.score(PAST.query("user >= 80"))
