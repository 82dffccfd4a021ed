import numpy as np
import pandas as pd
import polars as pl


def taste_events(n_users=120, n_items=60, n_groups=4, per_user=10, seed=0):
    """Each user picks from the items of one group: item % n_groups == user % n_groups."""
    rng = np.random.default_rng(seed)
    users = np.repeat(np.arange(n_users), per_user)
    picks = [rng.choice(n_items // n_groups, per_user, replace=False) for _ in range(n_users)]
    return {"user": users, "item": np.concatenate(picks) * n_groups + users % n_groups}


def column(frame, name):
    return frame[name].to_list()


LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame}
