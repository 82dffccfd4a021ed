"""Measurements that need a fresh process. Each prints its result as JSON."""

import itertools
import json
import math
import os
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import psutil
import sparse
from numba.core import event
from sklearn.model_selection import GridSearchCV

import sktucker
from examples.benchmarks.processes import RESULT_MARK, timed, watching_memory
from sktucker import TuckerHOQRI
from sktucker._backends.sparse import passes
from sktucker._backends.sparse.tensor import SparseTensor


def load(path):
    saved = np.load(path)
    shape = tuple(saved["shape"].tolist())
    return sparse.COO(saved["coords"], saved["data"], shape, sorted=True, has_duplicates=False)


def time_and_memory(function):
    """Seconds, and the peak of resident memory above that at the start."""
    before = psutil.Process().memory_info().rss
    with watching_memory(os.getpid()) as peaks:
        duration = timed(function)
    return duration, peaks[0] - before


def _peer_sweep(fit):
    """From two runs, which leaves out the set-up, unless one sweep is already slow."""
    one = timed(lambda: fit(1))
    return one if one > 8 else (timed(lambda: fit(3)) - timed(lambda: fit(1))) / 2


def pyttb_sweep(path, rank):
    import pyttb

    X = load(path)
    X = pyttb.sptensor(X.coords.T, X.data[:, None], X.shape)
    return _peer_sweep(lambda n: pyttb.tucker_als(X, int(rank), 0, n, printitn=0))


def tensorly_sweep(path, rank):
    from tensorly.decomposition import tucker

    X = load(path).todense()
    ranks = [int(rank)] * X.ndim
    return _peer_sweep(lambda n: tucker(X, ranks, n_iter_max=n, init="random", tol=0))


def memory(path, method):
    """Peaks of allocated and of resident memory; the latter misses reused pages."""
    X, model = load(path), TuckerHOQRI(tol=0, max_iter=5, random_state=0)
    model.fit(sktucker.datasets.make_random_tensor((900, 50, 40), 2000))  # Loads the kernels.
    if method != "fit":
        model.set_params(max_iter=1).fit(X)
    resident = time_and_memory(lambda: getattr(model, method)(X))[1]
    tracemalloc.start()
    getattr(model, method)(X)
    return tracemalloc.get_traced_memory()[1], resident


def skewed_fit(nnz, *shape):
    """Seconds of a six-sweep fit and of its first sweep's end, and its bytes for each non-zero."""
    shape, rng = tuple(map(int, shape)), np.random.default_rng(0)
    cells = np.zeros(int(nnz), np.int64)
    for block in np.array_split(cells, 1 + len(cells) // 2**18):
        for length in shape:
            block *= length
            block += (length * rng.random(len(block)) ** 2).astype(np.int64)
    cells.sort()
    cells = cells[np.append(True, cells[1:] != cells[:-1])]
    coords = np.empty((len(shape), len(cells)), np.int64)
    for mode in reversed(range(len(shape))):
        np.divmod(cells, shape[mode], out=(cells, coords[mode]))
    del cells, block
    X = sparse.COO(coords, 1 + rng.random(coords.shape[1]), shape, False, sorted=True)
    model = TuckerHOQRI(tol=0, max_iter=6, random_state=0)
    model.fit(sktucker.datasets.make_random_tensor((900, 50, 40), 2000))  # Loads the kernels.
    duration, peak = time_and_memory(partial(model.fit, X))
    return duration, model.history_["time"][0], peak / X.nnz


def first_fits(path):
    """Seconds that the first fit takes above the second, and compilations for a new rank."""
    X, model = load(path), TuckerHOQRI(tol=0, max_iter=5, random_state=0)
    extra = timed(lambda: model.fit(X)) - timed(lambda: model.fit(X))
    with event.install_recorder("numba:compile") as recorder:
        model.set_params(rank=(7, 11, 3)).fit(X)
    return extra, len(recorder.buffer)


def search(path, split_by):
    """Seconds for a whole search, and those of them spent sorting and in the kernel."""
    X, spent = load(path), []

    def clocked(function):
        def call(*arguments, **options):
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent.append(time.perf_counter() - start)
            return result

        return call

    passes.Pass.run = clocked(passes.Pass.run)
    SparseTensor._build = clocked(SparseTensor._build)
    grid = {"rank": list(itertools.product((10, 20), repeat=3))}
    search = GridSearchCV(TuckerHOQRI(random_state=0), grid, cv=3)
    total = timed(lambda: search.fit(sktucker.as_tensor(X) if split_by == "as_tensor" else X))
    return total, sum(spent)


def read(path, reader):
    def with_pandas():
        table = pd.read_csv(path, sep=" ", header=None)
        return table.sort_values(list(table.columns[:-1]))

    return time_and_memory(
        with_pandas if reader == "pandas" else lambda: sktucker.io.read_tns(path)
    )


def recommend(n_users, n_items):
    n_users, n_items, rng = int(n_users), int(n_items), np.random.default_rng(0)
    items = (n_items * rng.random(20 * n_users) ** 3).astype(int)
    items[:n_items] = np.arange(n_items)
    events = pd.DataFrame({"user": rng.permutation(len(items)) % n_users, "item": items})
    model = sktucker.TuckerRecommender(40, tol=0, max_iter=5, random_state=0).fit(events)
    before = psutil.Process().memory_info().rss
    duration, extra = time_and_memory(model.recommend)
    return duration, before + extra


def serve(n_events, n_items):
    """A default fit with times: its seconds and peak memory, a list's seconds, and an update's."""
    n_events, n_items, rng = int(n_events), int(n_items), np.random.default_rng(0)
    users = (n_events // 20 * rng.random(n_events) ** 1.5).astype(np.int32)
    # Each user keeps to one of 100 groups of items. In a group, some are far more popular.
    items = users % 100 + 100 * (n_items // 100 * rng.random(n_events) ** 2).astype(np.int32)
    events = pd.DataFrame({"user": users, "item": items, "time": np.arange(n_events)})
    model = sktucker.TuckerRecommender(time="time", random_state=0)
    n_old = n_events - n_events // 100
    with watching_memory(os.getpid()) as peaks:
        fit = timed(partial(model.fit, events[:n_old]))
        update = timed(partial(model.partial_fit, events[n_old:]))
    model.set_params(n_threads=1)
    lists = [timed(partial(model.recommend, user)) for user in rng.choice(users, 200).tolist()]
    return fit, peaks[0], update, *np.quantile(lists, [0.5, 0.95]).tolist(), model.tucker_.rank_[1]


def regress(n_entries, *shape):
    """Seconds and memory beyond the input for a default fit, and its error on planted values."""
    rng, shape, ranks = np.random.default_rng(0), [*map(int, shape)], (10, 10, 4)
    ids = [rng.integers(length, size=int(n_entries) + 1000) for length in shape]
    y = np.zeros(len(ids[0]))
    for _ in range(4):
        y += 0.5 * math.prod(
            rng.standard_normal(n)[i] + 0.5 for n, i in zip(shape, ids, strict=True)
        )
    y += 0.5 * rng.standard_normal(len(y))
    events = pd.DataFrame(dict(enumerate(ids)))
    model = sktucker.TuckerRegressor([0, 1, 2], np.minimum(ranks, shape), random_state=0)
    sktucker.TuckerRegressor([0, 1, 2], max_iter=1).fit(events[:1000], y[:1000])  # Compiles.
    duration, extra = time_and_memory(lambda: model.fit(events[1000:], y[1000:]))
    return duration, extra, float(np.sqrt(np.mean((model.predict(events[:1000]) - y[:1000]) ** 2)))


def spill(nnz, limit, folder):
    from examples.benchmarks.cluster import fit_with_spilling

    return fit_with_spilling(int(nnz), int(limit), folder)


if __name__ == "__main__":
    print(RESULT_MARK + json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
