"""The settings that `fit` chooses on held-out events, or is given."""

import numpy as np
import pandas as pd
import pytest

from sktucker.events.recommender import _defaults
from tests.events.timed_events import fitted, walks


def table_of(items):
    user, time = np.indices(items.shape).reshape(2, -1)
    return pd.DataFrame({"user": user, "item": items.ravel(), "time": time})


def lasting_tastes():
    """Each user has four tastes, and the order of events means nothing."""
    rng = np.random.default_rng(0)
    tastes = np.take_along_axis(rng.integers(30, size=(900, 4)), rng.integers(4, size=(900, 16)), 1)
    return table_of(tastes * 10 + rng.integers(10, size=tastes.shape))


def bestsellers():
    """Everyone has the same taste."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(5, 305)
    return table_of(
        np.array([rng.choice(300, 6, False, chances / chances.sum()) for _ in range(900)])
    )


def staples():
    """Each user keeps to six items of their own."""
    rng = np.random.default_rng(0)
    own = rng.integers(300, size=(400, 6))
    return table_of(np.take_along_axis(own, rng.integers(6, size=(400, 14)), axis=1))


CASES = {
    "recency": (lasting_tastes, {"rank": 30}),
    "sequence_weight": (lasting_tastes, {"rank": 60, "recency": 0}),
    "shrinkage": (bestsellers, {"rank": 60, "time": None}),
    "item_boost": (bestsellers, {"rank": 60, "time": None}),
    "repeat_weight": (lasting_tastes, {"rank": 30, "repeats": True, "time": None}),
}


@pytest.mark.parametrize("name", CASES)
def test_tuning_finds_better_lists_than_the_start_gives(name, monkeypatch):
    make_table, options = CASES[name]
    table = make_table().drop_duplicates(["user", "item"])
    last = table.groupby("user").tail(1)
    tuned = fitted(table.drop(last.index), **options)
    monkeypatch.setitem(_defaults.CANDIDATES, name, ())
    untuned = fitted(table.drop(last.index), **options)
    assert tuned.settings_[name] != untuned.settings_[name]
    assert tuned.score(last) > 1.01 * untuned.score(last)


@pytest.mark.parametrize("name", CASES)
def test_a_setting_can_be_given_before_or_after_the_fit(name):
    model = fitted(staples(), 8, repeats=True, **{name: 0.77})
    assert model.settings_[name] == 0.77
    before = model.recommend(0)["score"]
    assert not np.allclose(model.set_params(**{name: 0.1}).recommend(0)["score"], before)
    assert model.set_params(**{name: "auto"}).recommend(0)["score"].equals(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recency": 1, "time": None}, "needs a fit with a time column"),
        ({"sequence_weight": 1, "time": None}, "needs a fit with a time column"),
        ({"repeat_weight": 1}, "needs a fit with repeats=True"),
        ({"item_boost": -1}, "item_boost"),
        ({"recency": "yes"}, "recency"),
        ({"repeats": "yes"}, "repeats"),
    ],
    ids=str,
)
def test_a_setting_that_cannot_take_effect_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(walks(20), **options)


def test_sequences_that_were_left_out_cannot_be_weighed():
    model = fitted(walks(20), 5, sequence_weight=0)
    assert model.sequence_tucker_ is None
    with pytest.raises(ValueError, match="needs a new fit"):
        model.set_params(sequence_weight=1).recommend(0)
