"""Times: next items, honest evaluation, and updates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

from sktucker import TuckerRecommender
from sktucker.events.recommender import _fitting
from sktucker.model_selection import LastEventsSplit
from tests.events_data import column, taste_events
from tests.reference import assert_close


def walks(n_users=300, length=6, n_items=40, seed=0):
    """Each user takes consecutive items, going round from a random one."""
    starts = np.random.default_rng(seed).integers(n_items, size=n_users)
    user, time = np.indices((n_users, length)).reshape(2, -1)
    return pd.DataFrame({"user": user, "item": (starts[user] + time) % n_items, "time": time})


def fitted(table, rank=30, **options):
    return TuckerRecommender(rank, **{"time": "time", "random_state": 0, **options}).fit(table)


def assert_same_lists(left, right):
    assert column(left, "item") == column(right, "item")
    assert_close(column(left, "score"), column(right, "score"), 1e-7)


def test_the_next_item_comes_first(frame):
    table = walks()
    model = fitted(frame(table.to_dict("list")))
    last = table.groupby("user")["item"].last()
    assert column(model.recommend(n=1), "item") == ((last + 1) % 40).tolist()
    backwards = fitted(table.assign(time=-table["time"]))
    assert column(backwards.recommend(n=1), "item") == ((last - 6) % 40).tolist()


def test_times_of_any_type_and_row_order_agree():
    table = walks().assign(time=lambda t: t["time"] // 2)
    expected = fitted(table).recommend(n=3)
    days = pd.to_datetime(table["time"], unit="D")
    for times in (table["time"] + 0.5, days, days.dt.tz_localize("Asia/Tokyo")):
        shuffled = table.assign(time=times).sample(frac=1, random_state=0)
        assert_same_lists(fitted(shuffled).recommend(n=3), expected)


def test_equal_times_say_nothing_of_order():
    model = fitted(walks().assign(time=0), 40, shrinkage=0.2)
    visitor = pd.DataFrame({"item": [10, 11, 12], "time": 0})
    scores = model.recommend(events=visitor, n=40).set_index("item")["score"]
    assert set(scores.index[:2]) == {9, 13}
    forward, backward = np.split(model.sequence_tucker_.factors_[2][:, 0], 2)
    assert_close(forward, backward, 1e-6)


def test_meaningless_times_are_given_no_weight():
    rng = np.random.default_rng(0)
    tastes = rng.integers(30, size=(900, 4))
    user = np.arange(900).repeat(16)
    item = tastes[user, np.arange(14400) % 4] * 10 + rng.integers(10, size=14400)
    model = fitted(pd.DataFrame({"user": user, "item": item, "time": rng.random(14400)}))
    assert model.settings_["recency"] < 1


def test_the_last_of_repeated_events_goes_by_time():
    table = pd.DataFrame(taste_events()).assign(stars=5, time=0)
    table.loc[::7, "stars"] = 1
    model = fitted(table, 4, rating="stars")
    changed = pd.DataFrame({"user": 999, "item": [0, 0, 1], "stars": [1, 5, 5], "time": [9, 2, 1]})
    assert_same_lists(model.recommend(events=changed), model.recommend(events=changed.drop(1)))


def test_a_visitor_without_times_has_just_come():
    model = fitted(walks())
    assert model.recommend(events=pd.DataFrame({"item": [7]}), n=1)["item"].tolist() == [8]
    returning = pd.DataFrame({"user": [0], "item": [(walks()["item"][0] + 20) % 40]})
    expected = model.recommend(events=returning.assign(time=99))
    assert_same_lists(model.recommend(events=returning), expected)


def test_bad_times():
    table = walks().astype({"time": float})
    with pytest.raises(TypeError, match="datetimes or numbers"):
        fitted(table.assign(time="noon"))
    with pytest.raises(TypeError, match="held numbers in fit but holds datetimes"):
        fitted(table).score(table.assign(time=pd.Timestamp(0)))
    gappy = table.assign(time=table["time"].where(table.index != 3))
    with pytest.raises(ValueError, match="missing in 1 events, first at row 3"):
        fitted(gappy)
    expected = fitted(table.drop(3)).recommend(0)
    assert_same_lists(fitted(gappy, handle_missing="drop").recommend(0), expected)


def test_new_users_are_judged_on_their_future():
    model, later = fitted(walks()), walks(50, 5, seed=1)
    later["user"] += 1000
    assert model.score(later.sample(frac=1, random_state=0)) == 1
    with pytest.warns(UserWarning, match="fit with time='time'"):
        fitted(walks(), time=None).score(later.assign(time=later["time"] + 10))


def test_known_users_lists_leave_out_their_future():
    table = walks()
    middle = table["time"] == 3
    expected = fitted(table[~middle])
    lists = expected.recommend(
        events=table[table["time"] < 3].assign(user=lambda t: t["user"] + 1000), n=1
    )
    hits = np.mean(lists["item"].to_numpy() == table[middle]["item"].to_numpy())
    assert expected.evaluate(table[middle], 1)["recall"] == pytest.approx(hits)


def test_the_splitter(frame):
    table = {"who": list("aaabbbbcdd"), "when": [3, 1, 2, 1, 5, 5, 2, 1, 4, 4]}
    splitter = LastEventsSplit(user="who", time="when")
    [(train, test)] = splitter.split(frame(table))
    assert (train.tolist(), test.tolist()) == ([1, 2, 3, 6, 7, 8, 9], [0, 4, 5])
    [(_, test)] = LastEventsSplit(2, user="who", time="when").split(frame(table))
    assert test.tolist() == [0, 2, 4, 5]
    with pytest.raises(ValueError, match="none can be held out"):
        next(LastEventsSplit(9, user="who", time="when").split(frame(table)))


def test_a_search_over_last_events():
    model = TuckerRecommender(time="time", random_state=0)
    search = GridSearchCV(model, {"rank": [1, 30]}, cv=LastEventsSplit()).fit(walks())
    assert search.best_params_ == {"rank": 30}
    assert search.best_score_ > 0.95


def test_an_update_learns_new_users_and_items(frame):
    table = walks()
    table["item"], table["user"] = table["item"].astype(str), table["user"].astype(str)
    late = table["user"].isin(table["user"][table["item"] == "17"])
    model = fitted(frame(table[~late].to_dict("list")))
    model.partial_fit(frame(table[late].to_dict("list")))
    whole = fitted(table)
    for ours, theirs in zip(model.categories_, whole.categories_, strict=True):
        assert ours.tolist() == theirs.tolist()
    same = np.equal(column(model.recommend(n=1), "item"), column(whole.recommend(n=1), "item"))
    assert same.mean() > 0.95
    visitor = frame({"item": ["14", "15", "16"], "time": [0, 1, 2]})
    assert "17" in column(model.recommend(events=visitor, n=3), "item")


def test_a_small_update_folds_new_ids_in_until_a_sweep_is_due():
    table = pd.DataFrame(taste_events()).assign(time=np.arange(1200))
    model = fitted(table, 4)
    old = model.tucker_
    fans = pd.DataFrame({"user": np.r_[1:41:4, 500, 500], "item": [*[-7] * 11, 1], "time": 2000})
    model.partial_fit(fans)
    assert model.tucker_.core_ is old.core_
    assert np.array_equal(model.tucker_.factors_[1][1:], old.factors_[1])
    assert set(model.similar_items(-7, n=5)["similar_item"] % 4) == {1}
    assert set(model.recommend(500, n=5)["item"] % 4) == {1}
    assert -7 in set(model.recommend(101, n=6)["item"])

    model = pickle.loads(pickle.dumps(model))
    swept = []
    for day in range(1, 5):
        core = model.tucker_.core_
        model.partial_fit(fans.assign(item=-7 - 4 * day, time=2000 + day))
        swept.append(model.tucker_.core_ is not core)
    assert swept == [False, False, True, False]  # At 48 of some 1240 events.
    assert_close(
        model.tucker_.singular_values_[1], fitted(table, 4).tucker_.singular_values_[1], 0.1
    )


def test_a_new_item_keeps_learning_between_sweeps():
    table = pd.DataFrame(taste_events()).assign(time=np.arange(1200))
    fans = pd.DataFrame({"user": [0, *range(1, 81, 4)], "item": np.uint64(77), "time": 2000})
    at_once, dripped = fitted(table, 4).partial_fit(fans), fitted(table, 4)
    for row in range(len(fans)):
        dripped.partial_fit(fans[row : row + 1])
    assert_same_lists(dripped.recommend(n=3), at_once.recommend(n=3))
    assert set(dripped.similar_items(77, n=5)["similar_item"] % 4) == {1}
    assert dripped.categories_[1].dtype == np.int64


def test_a_failed_update_changes_nothing(monkeypatch):
    table = walks()
    model = TuckerRecommender(30, time="time", random_state=0).partial_fit(table)
    before, lists = pickle.dumps(model), model.recommend(n=2)
    with pytest.raises(TypeError, match="holds strings"):
        model.partial_fit(table.assign(item="x"))
    monkeypatch.setattr(_fitting, "crowd_profiles", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.partial_fit(table.assign(item=table["item"] + 5))
    assert pickle.dumps(model.partial_fit(table[:0])) == before
    assert_same_lists(model.recommend(n=2), lists)
