"""Predict MovieLens ratings from ids alone, beside myfm, a Bayesian factorisation machine.

A random fifth of the ratings is the test set. TuckerRegressor runs with its defaults. myfm
gets 150 sweeps, a prior for each column, and the rank that is best on a tenth of the training
ratings. Times include predicting. Needs the `benchmarks` extra.
"""

import argparse
import contextlib
import io
import time

import myfm
import numpy as np
import real_data
from sklearn.metrics import root_mean_squared_error
from sklearn.preprocessing import OneHotEncoder

from sktucker import TuckerRegressor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tenth of the data, and few sweeps")
QUICK = parser.parse_args().quick

ratings = real_data.movielens()[: 10_000 if QUICK else None]
ratings["day"] = ratings["time"].dt.floor("D")
draw = np.random.default_rng(0).random(len(ratings))
SWEEPS = 10 if QUICK else 150


def machine(modes, train, test, rank):
    encoder = OneHotEncoder(handle_unknown="ignore")
    X, groups = encoder.fit_transform(train[modes]), [*map(len, encoder.categories_)]
    y = train["rating"].to_numpy(copy=True)
    with contextlib.redirect_stderr(io.StringIO()):  # Its progress bar.
        model = myfm.MyFMRegressor(rank, random_seed=0).fit(
            X, y, n_iter=SWEEPS, n_kept_samples=SWEEPS * 4 // 5, group_shapes=groups
        )
    return model.predict(encoder.transform(test[modes])).clip(0.5, 5)


def tucker(modes, train, test, sweeps):
    model = TuckerRegressor(modes, max_iter=sweeps, random_state=0)
    return model.fit(train, train["rating"]).predict(test)


def assess(model, modes, train, test, setting):
    start = time.perf_counter()
    predictions = model(modes, train, test, setting)
    return root_mean_squared_error(test["rating"], predictions), time.perf_counter() - start


train, test = ratings[draw >= 0.2], ratings[draw < 0.2]
inner = ratings[draw >= 0.28], ratings[(draw >= 0.2) & (draw < 0.28)]
tucker(["user", "item"], train, test, 1)  # Compile before any timing.
for modes in (["user", "item"], ["user", "item", "day"]):
    ranks = [2] if QUICK else [5, 10, 20]
    rank = min(ranks, key=lambda rank, modes=modes: assess(machine, modes, *inner, rank))
    theirs, their_time = assess(machine, modes, train, test, rank)
    print(f"\n{' x '.join(modes):34} RMSE    Seconds")
    print(f"{f'myfm, rank {rank}':34} {theirs:.4f}  {their_time:.2f}")

    start = time.perf_counter()
    model = TuckerRegressor(modes, max_iter=SWEEPS, random_state=0).fit(train, train["rating"])
    mean, std = model.predict(test, return_std=True)
    error, duration = root_mean_squared_error(test["rating"], mean), time.perf_counter() - start
    print(f"{'TuckerRegressor':34} {error:.4f}  {duration:.2f}")
    for sweeps in range(10, SWEEPS + 1, 5):
        error, duration = assess(tucker, modes, train, test, sweeps)
        if error <= theirs:
            label = f"  to reach myfm ({sweeps} sweeps)"
            print(
                f"{label:34} {error:.4f}  {duration:.2f}, {duration / their_time:.0%} of its time"
            )
            break
    inside = np.mean(abs(test["rating"] - mean) < 1.645 * std)
    print(f"Ratings inside the 90% interval: {inside:.1%}", flush=True)
