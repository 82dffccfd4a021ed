"""Events with times, for the tests of the recommender."""

import numpy as np
import pandas as pd

from sktucker import TuckerRecommender
from tests.events_data import column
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
