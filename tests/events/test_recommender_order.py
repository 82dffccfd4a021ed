"""Times: next items and honest evaluation."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

from sktucker import TuckerRecommender
from sktucker.model_selection import LastEventsSplit
from tests.events.timed_events import assert_same_lists, fitted, walks
from tests.events_data import column, taste_events
from tests.reference import assert_close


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
    [(_, test)] = LastEventsSplit(2, user="who", time="when", unit="baskets").split(frame(table))
    assert test.tolist() == [0, 2, 4, 5, 6]
    with pytest.raises(ValueError, match="none can be held out"):
        next(LastEventsSplit(9, user="who", time="when").split(frame(table)))


def test_a_search_over_last_events():
    model = TuckerRecommender(time="time", random_state=0)
    search = GridSearchCV(model, {"rank": [1, 30]}, cv=LastEventsSplit()).fit(walks())
    assert search.best_params_ == {"rank": 30}
    assert search.best_score_ > 0.95
