"""`partial_fit`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from sktucker import TuckerRecommender
from sktucker._runtime.threads import Team
from sktucker.events.recommender import _fitting
from sktucker.events.recommender._events import Events, extended, make_history
from sktucker.inspection import loadings, surprises
from tests.events.timed_events import assert_same_lists, fitted, walks
from tests.events_data import column, taste_events
from tests.reference import assert_close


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
    old = model._state.main
    fans = pd.DataFrame({"user": np.r_[1:41:4, 500, 500], "item": [*[-7] * 11, 1], "time": 2000})
    model.partial_fit(fans)
    assert model._state.main.core is old.core
    assert np.array_equal(model._state.main.factors[1][1:], old.factors[1])
    assert set(model.similar_items(-7, n=5)["similar_item"] % 4) == {1}
    assert set(model.recommend(500, n=5)["item"] % 4) == {1}
    assert -7 in set(model.recommend(101, n=6)["item"])

    lists, model = model.recommend(), pickle.loads(pickle.dumps(model))
    assert_same_lists(model.recommend(), lists)
    swept = []
    for day in range(1, 5):
        core = model._state.main.core
        model.partial_fit(fans.assign(item=-7 - 4 * day, time=2000 + day))
        swept.append(model._state.main.core is not core)
    assert swept == [False, False, True, False]  # At 48 of some 1240 events.
    assert_close(
        model.tucker_.singular_values_[1], fitted(table, 4).tucker_.singular_values_[1], 0.1
    )


def test_the_decomposition_of_an_updated_model_has_a_row_for_each_id():
    table = pd.DataFrame(taste_events())
    model = fitted(table, 4, time=None)
    old, stored = model.tucker_, pickle.dumps(model.tucker_)
    fans = pd.DataFrame({"user": np.r_[1:41:4], "item": -7})  # Its row comes before all others.
    model.partial_fit(fans)
    assert pickle.dumps(old) == stored
    assert [len(factor) for factor in model.tucker_.factors_] == [120, 61]
    assert model.tucker_.transform(np.eye(61)).shape == (61, 4)
    users, items = model.tucker_.factors_
    assert_close(model.tucker_.transform(model.tucker_.inverse_transform(np.eye(4))), np.eye(4))
    assert_close(items.T @ items, np.eye(4))
    folded = model._state.main
    expected = folded.factors[0] @ folded.core @ folded.factors[1].T
    assert_close(users @ model.tucker_.core_ @ items.T, expected)

    after = loadings(model, 61).query("mode == 'item'").set_index(["component", "id"])["loading"]
    assert after.xs(-7, level="id").abs().idxmax() == after.xs(1, level="id").abs().idxmax()
    cells = pd.DataFrame({"user": [1, 2], "item": -7})
    fan, other = surprises(model, pd.concat([table, fans]), cells=cells)["expected"]
    assert fan > 0.1 > 100 * abs(other)


def test_a_new_item_keeps_learning_between_sweeps():
    table = pd.DataFrame(taste_events()).assign(time=np.arange(1200))
    fans = pd.DataFrame({"user": [0, *range(1, 81, 4)], "item": np.uint64(77), "time": 2000})
    at_once, dripped = fitted(table, 4).partial_fit(fans), fitted(table, 4)
    for row in range(len(fans)):
        dripped.partial_fit(fans[row : row + 1])
    assert_same_lists(dripped.recommend(n=3), at_once.recommend(n=3))
    assert set(dripped.similar_items(77, n=5)["similar_item"] % 4) == {1}
    assert dripped.categories_[1].dtype == np.int64


@pytest.mark.parametrize("n_calls", [1, 12])
@pytest.mark.parametrize("rank", [8, (None, 8)], ids=str)
def test_new_items_that_only_new_users_have_are_learnt(rank, n_calls):
    old = pd.DataFrame(taste_events())
    new = pd.DataFrame(taste_events(seed=1)).query("user % 4 < 2") + 1000
    held_out = new.groupby("user").tail(1)
    new, model = new.drop(held_out.index), fitted(old, rank, time=None)
    for rows in np.array_split(new.index, n_calls):
        model.partial_fit(new.loc[rows])
    refitted = fitted(pd.concat([old, new]), rank, time=None)
    assert model.score(held_out) > 0.8 * refitted.score(held_out) > 0.2


@pytest.mark.parametrize("rank", [(6, 6, None), (None, None, None), (6, None, 2)], ids=str)
def test_any_mode_may_be_uncompressed(rank):
    table = random_events(np.random.default_rng(0), 300)
    model = fitted(table[:250], rank, rating="stars", time=None)
    assert len(model.partial_fit(table[250:].assign(item=99)).categories_[1]) > 55


def test_a_failed_update_changes_nothing(monkeypatch):
    table = walks()
    model = TuckerRecommender(30, time="time", random_state=0).partial_fit(table)
    before, lists = pickle.dumps(model), model.recommend(n=2)
    with pytest.raises(TypeError, match="holds strings"):
        model.partial_fit(table.assign(item="x"))
    monkeypatch.setattr(_fitting, "_liked_shares", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.partial_fit(table.assign(item=table["item"] + 5))
    assert pickle.dumps(model.partial_fit(table[:0])) == before
    assert_same_lists(model.recommend(n=2), lists)


def random_events(rng, n, n_users=150, n_items=60):
    highest = {"user": n_users, "item": n_items, "shop": 3, "stars": 4, "time": 12, "spend": 4}
    return pd.DataFrame({name: rng.integers(1, top + 1, n) for name, top in highest.items()})


@pytest.mark.parametrize("aggregate", ["last", "sum"])
@pytest.mark.parametrize("has_times", [True, False])
def test_an_extended_history_is_that_of_all_events(aggregate, has_times):
    rng = np.random.default_rng(0)

    def events(n):
        user, item, shop, stars, time, spend = random_events(rng, n, 40, 5).to_numpy().T
        return Events(user, item, shop[None], stars, time if has_times else None, spend)

    old, new = events(400), events(30)
    history = extended(make_history(old, aggregate), new, aggregate)
    np.testing.assert_equal(vars(history), vars(make_history(old.followed_by(new), aggregate)))


def assert_folded_in(before, after, entries):
    """Assert that each new or changed row is its slice's projection, shortened to below 1."""
    tensor = np.zeros(entries.shape)
    tensor[tuple(entries.coords)] = entries.values
    assert after.core is before.core
    factors = []
    for old, new in zip(before.factors, after.factors, strict=True):
        old = np.pad(old, [(0, len(new) - len(old)), (0, 0)])  # The new ids sort last.
        factors.append(np.where(old == new, old, 0))
    for mode, factor in enumerate(after.factors):
        projected = tensor
        for other in set(range(tensor.ndim)) - {mode}:
            projected = np.moveaxis(np.tensordot(projected, factors[other], (other, 0)), -1, other)
        slices, core = (
            np.moveaxis(a, mode, 0).reshape(a.shape[mode], -1) for a in (projected, after.core)
        )
        rows = slices @ core.T / before.singular_values[mode] ** 2
        rows /= np.hypot(1, np.linalg.norm(rows, axis=1, keepdims=True))
        factors[mode] = np.where(factors[mode].any(axis=1, keepdims=True), factors[mode], rows)
        assert factor.any(axis=1).all()
        assert_close(factor, factors[mode])


@pytest.mark.parametrize("new_ids", [{}, {"item": 99}, {"user": 999}, {"shop": 9}])
def test_folded_rows_are_projections_of_the_whole_tensors(new_ids):
    rng = np.random.default_rng(0)
    columns = {"context": "shop", "rating": "stars", "weight": "spend"}
    table = random_events(rng, 900)
    old = fitted(table.assign(item=(table["user"] + table["time"]) % 60 + 1), 6, **columns)
    new = copy.copy(old).partial_fit(random_events(rng, 12).assign(**new_ids))

    events = {"schema": new._state.schema, "history": new._state.history, "dtype": float}
    main = _fitting._main_tensor(**events, settings=new._state.settings, damping=new.damping)
    pairs = _fitting._sequence_tensor(
        **events, window=len(new.sequence_tucker_.factors_[2]) // 2, team=Team()
    )
    assert_folded_in(old._state.main, new._state.main, main)
    assert_folded_in(old._state.sequence, new._state.sequence, pairs)


def test_an_update_applies_a_changed_aggregate_to_all_users():
    table = walks()
    twice = fitted(pd.concat([table, table]), aggregate="sum").set_params(aggregate="last")
    assert len(twice.partial_fit(table[:1])._state.history) == len(table)


def test_a_small_update_may_bring_the_first_events_in_a_known_order():
    model = fitted(walks(50, 20).assign(time=0), 5)
    assert model.sequence_tucker_ is None
    model.partial_fit(pd.DataFrame({"user": 99, "item": [1, 2, 3], "time": [1, 2, 3]}))
    assert model.sequence_tucker_.rank_ == (5, 5, 2)
