"""Threads, precision, scaling, memory and start-up."""

import itertools
from functools import partial

import numpy as np

from examples.benchmarks.bench import fit_sweeps, median_time, megabytes, ratio, seconds
from examples.benchmarks.processes import in_child
from sktucker import TuckerHOQRI, ops
from sktucker.datasets import make_random_tensor


def threads_and_precision(bench):
    names = bench.available(
        "600³, 60k", "MovieLens", "Last", "(10⁵)³, 1M", "(10⁶)³, 10M", "Skewed, 20.5M"
    )
    tensors = {"100³, 1k": make_random_tensor((100,) * 3, 1000, random_state=0)}
    tensors |= {name: bench.tensor(name) for name in names}
    rows = []
    for name, X in tensors.items():
        one, two = (bench.sweep(X, n_threads=count) for count in (1, 2))
        single = bench.sweep(X.astype(np.float32), n_threads=2)
        rows.append([name, seconds(one), f"{one / two:.2f}x", f"{two / single:.2f}x"])
    header = ["Tensor", "One thread", "Two against one", "float32 against float64"]
    bench.table("Threads and precision, a sweep", header, rows)

    X = bench.tensor("(10⁵)³, 1M")
    factors = fit_sweeps(X, sweeps=1).factors_
    normal, tiny = (
        median_time(partial(ops.ttmctc, X, [f * scale for f in factors], 0), 7)
        for scale in (1, 1e-310)
    )
    bench.say(f"TTMcTC with denormal factors takes {ratio(tiny, normal)} the time of normal ones.")


def scaling(bench):
    names, rows = ["(10⁴)³, 100k", "(10⁵)³, 1M", "(10⁶)³, 10M"], []
    for method in ("fit", "transform", "score"):
        times, sizes = [], []
        for name in names:
            X = bench.tensor(name)
            model = TuckerHOQRI(tol=0, max_iter=10, random_state=0)
            model.fit(X)
            times.append(median_time(partial(getattr(model, method), X), 3 if X.nnz > 2e6 else 7))
            sizes.append(in_child("memory", bench.file(name, ".npz"), method)[0])
        for values, show, what in ((times, seconds, "time"), (sizes, megabytes, "memory")):
            steps = [f"{show(b)} ({ratio(b, a)})" for a, b in itertools.pairwise(values)]
            rows.append([f"`{method}`, {what}", show(values[0]), *steps])
    bench.table(
        "Ten times the non-zeros and lengths (ten sweeps; allocated memory)", ["", *names], rows
    )


def growth(bench):
    rows, times = [], []
    unchecked = {"SKTUCKER_AVAILABLE_MEMORY": "unlimited"}  # The check assumes the worst trees.
    for scale in bench.size([10, 100], [1, 2]):
        nnz, shape = scale * bench.size(2 * 10**6, 1000), (scale * 10**4, scale * 2000, 2000)
        duration, first_sweep, size = in_child("skewed_fit", nnz, *shape, **unchecked)
        times.append(duration)
        rows.append([shape, f"{nnz:,}", seconds(duration), ratio(duration, times[0])])
        rows[-1] += seconds(first_sweep), f"{size:.1f}"
    header = ["Shape", "Non-zeros", "Six sweeps", "Growth", "To the first one's end", "Bytes each"]
    bench.table("Growth, with indices drawn as length x u²", header, rows)


def start_up(bench):
    [name, *_] = bench.available("Last", "MovieLens")
    path, cache = bench.file(name, ".npz"), {"NUMBA_CACHE_DIR": bench.scratch / "cache"}
    (cold, _), (warm, compilations) = (in_child("first_fits", path, **cache) for _ in range(2))
    rows = [
        ["Extra time of the first fit after installing", seconds(cold)],
        ["Extra time of the first fit in a later process", seconds(warm)],
        ["Compilations for a new rank", compilations],
    ]
    for split_by in bench.size(["as_tensor", "sparse.COO"], ["as_tensor"]):
        total, in_kernels = in_child("search", path, split_by, **cache)
        figure = f"{seconds(total)}, {in_kernels / total:.0%} of it in kernels"
        rows.append([f"3-fold search over ranks {{10, 20}}³, split by `{split_by}`", figure])
    bench.table(f"In a fresh process, on {name}", ["", "Measured"], rows)
