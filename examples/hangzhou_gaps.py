"""Fill gaps in the passenger counts of the Hangzhou metro: station x ten minutes x day.

The cells are hidden at random, with the masks of the published comparisons in
xinychen/transdim. `TuckerImputer` has its defaults. tensorly's masked Tucker gets its best rank,
chosen on a tenth of the cells that remain. Needs the `benchmarks` extra.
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
THEIR_RANKS, SWEEPS = (3, 5, 10, 15), 150
if arguments.quick:
    PUBLISHED, THEIR_RANKS, SWEEPS = {0.3: 24.95}, (2,), 10


def ours(given, cells, rank):
    model = TuckerImputer(rank, max_iter=SWEEPS, random_state=0).fit(given)
    return model.predict_entries(np.nonzero(cells)), *model.predict_interval(np.nonzero(cells))


def tensorly(given, cells, rank):
    start = np.where(np.isnan(given), np.nanmean(given), given)
    options = {"n_iter_max": SWEEPS, "svd": "randomized_svd", "tol": 0, "random_state": 0}
    return [tucker_to_tensor(tucker(start, [rank] * 3, mask=~np.isnan(given), **options))[cells]]


def assess(method, known, hidden, rank):
    """The error at the hidden cells, the seconds, and the share inside the 90% interval."""
    cells, start = hidden & ~np.isnan(known), time.perf_counter()
    mean, *ends = method(np.where(hidden, np.nan, known), cells, rank)
    duration, errors = time.perf_counter() - start, known[cells] - mean
    inside = f"{np.mean((ends[0] <= known[cells]) & (known[cells] <= ends[1])):.1%}" if ends else ""
    return np.sqrt(np.mean(errors**2)), duration, inside


for rate, published in PUBLISHED.items():
    hidden = np.random.RandomState(1000).rand(*X.shape) < rate
    inner = np.where(hidden, np.nan, X), np.random.default_rng(1).random(X.shape) < 0.1
    print(f"\n{f'{rate:.0%} hidden':28} RMSE   Seconds  Inside the 90% interval")
    print(f"{'LRTC-TNN, as published':28} {published:.2f}")
    _, best = min((assess(tensorly, *inner, rank)[0], rank) for rank in THEIR_RANKS)
    runs = ("TuckerImputer", ours, "auto"), (f"tensorly, rank {best}", tensorly, best)
    for name, method, rank in runs:
        error, duration, inside = assess(method, X, hidden, rank)
        print(f"{name:28} {error:.2f}  {duration:7.1f}  {inside}", flush=True)
