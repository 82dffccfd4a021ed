"""Fill gaps in the passenger counts of the Hangzhou metro: station x ten minutes x day.

The cells are hidden at random, with the masks of the published comparisons in
xinychen/transdim. The rank is chosen by `TuckerImputer`'s error on a tenth of the cells that
remain. tensorly's masked Tucker gets its best rank the same way. Needs the `benchmarks` extra.
"""

import argparse
import time

import numpy as np
import real_data
from tensorly import tucker_to_tensor
from tensorly.decomposition import tucker

from sktucker import TuckerImputer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="your copy of tensor.mat")
parser.add_argument("--quick", action="store_true", help="one rate, and few sweeps")
arguments = parser.parse_args()

X = real_data.hangzhou(arguments.path)
PUBLISHED = {0.3: 24.95, 0.7: 29.55, 0.9: 38.05}  # LRTC-TNN.
RANKS, THEIR_RANKS, SWEEPS = (10, 20, 40), (3, 5, 10, 15), 150
if arguments.quick:
    PUBLISHED, RANKS, THEIR_RANKS, SWEEPS = {0.3: 24.95}, (2,), (2,), 10


def ours(given, cells, rank):
    model = TuckerImputer(rank, max_iter=SWEEPS, random_state=0).fit(given)
    return model.predict_entries(np.nonzero(cells), return_std=True)


def tensorly(given, cells, rank):
    start = np.where(np.isnan(given), np.nanmean(given), given)
    options = {"n_iter_max": SWEEPS, "svd": "randomized_svd", "tol": 0, "random_state": 0}
    return [tucker_to_tensor(tucker(start, [rank] * 3, mask=~np.isnan(given), **options))[cells]]


def assess(method, known, hidden, rank):
    """The error at the hidden cells, the seconds, and the share inside the 90% interval."""
    cells, start = hidden & ~np.isnan(known), time.perf_counter()
    mean, *std = method(np.where(hidden, np.nan, known), cells, rank)
    duration, errors = time.perf_counter() - start, known[cells] - mean
    inside = f"{np.mean(abs(errors) < 1.645 * std[0]):.1%}" if std else ""
    return np.sqrt(np.mean(errors**2)), duration, inside


for rate, published in PUBLISHED.items():
    hidden = np.random.RandomState(1000).rand(*X.shape) < rate
    inner = np.where(hidden, np.nan, X), np.random.default_rng(1).random(X.shape) < 0.1
    print(f"\n{f'{rate:.0%} hidden':28} RMSE   Seconds  Inside the 90% interval")
    print(f"{'LRTC-TNN, as published':28} {published:.2f}")
    runs = [("TuckerImputer, default", ours, 10)] * (not arguments.quick)
    for name, method, ranks in ("TuckerImputer", ours, RANKS), ("tensorly", tensorly, THEIR_RANKS):
        _, best = min((assess(method, *inner, rank)[0], rank) for rank in ranks)
        runs.append((f"{name}, rank {best}", method, best))
    for name, method, rank in runs:
        error, duration, inside = assess(method, X, hidden, rank)
        print(f"{name:28} {error:.2f}  {duration:7.1f}  {inside}", flush=True)
