"""The experiments of the HOQRI paper, as plots."""

from functools import partial

import numpy as np
from matplotlib import pyplot

from examples.benchmarks.bench import fit_sweeps, seconds, sweep_time
from sktucker.datasets import make_random_tensor
from sktucker.plot import ConvergenceDisplay

METHODS = {
    "HOQRI": {},
    "HOQRI with momentum": {"momentum": True},
    "HOOI": {"solver": "hooi"},
}


def _panels(rows, columns):
    return pyplot.subplots(rows, columns, figsize=(4 * columns, 3.2 * rows), layout="constrained")


def _converge(ax, X, rank, sweeps, y, title):
    models = {name: fit_sweeps(X, rank, sweeps, **options) for name, options in METHODS.items()}
    ConvergenceDisplay.from_estimator(models, ax=ax, x="time", y=y, marker="")
    ax.set(title=title)


def _sweep_times(bench, ax, xs, tensor_and_rank, **labels):
    problems = list(map(tensor_and_rank, xs))
    for name in ("HOQRI", "HOOI"):
        ax.plot(
            xs, [bench.sweep(*problem, **METHODS[name]) for problem in problems], ".-", label=name
        )
    ax.set(ylabel="Seconds a sweep", yscale="log", **labels)
    ax.legend()


def experiments(bench):
    random, sweeps = partial(make_random_tensor, random_state=0), bench.size(100, 2)
    figure, axes = _panels(2, 3)
    for column, (order, length) in enumerate([(3, 600), (4, 200), (5, 80)]):
        for row, per_index in enumerate((10, 100)):
            X, title = (
                random((length,) * order, per_index * length),
                f"Order {order}, I = {length}, {per_index} I non-zeros",
            )
            _converge(axes[row, column], X, 10, sweeps, "relative_error", title)
    bench.save(figure, "error-against-time")

    figure, (left, right) = _panels(1, 2)
    lengths = [10**power for power in range(2, bench.size(7, 4))]
    labels = {"xlabel": "I", "xscale": "log", "title": "I³, 10 I non-zeros, rank 10"}
    _sweep_times(bench, left, lengths, lambda n: (random((n,) * 3, 10 * n), 10), **labels)
    X, ranks = bench.tensor("600³, 60k"), np.arange(4, 21, 2)
    labels = {"xlabel": "Rank", "xticks": ranks, "title": "600³, 100 I non-zeros"}
    _sweep_times(bench, right, ranks, lambda rank: (X, rank), **labels)
    bench.save(figure, "sweep-scaling")

    for name in bench.available("Last"):
        figure, axes = _panels(1, 2)
        for ax, rank in zip(axes, (10, 15), strict=True):
            _converge(
                ax, bench.tensor(name), rank, bench.size(25, 2), "objective", f"Last, rank {rank}"
            )
        bench.save(figure, "last-convergence")


def kernels(bench):
    names = ("blocked", "elementwise", "matrix")
    cases = {
        "20³, 100, rank 2": (make_random_tensor((20,) * 3, 100, random_state=0), 2),
        "600³, 60k, rank 1": (bench.tensor("600³, 60k"), 1),
        "600³, 60k, rank 4": (bench.tensor("600³, 60k"), 4),
        "600³, 60k, rank 10": (bench.tensor("600³, 60k"), 10),
        "200⁴, 20k, rank 6": (bench.tensor("200⁴, 20k"), 6),
        "MovieLens, rank 10": (bench.tensor("MovieLens"), 10),
    }
    times = np.array(
        [
            [sweep_time(fit_sweeps(X, rank, 7, kernel=name, n_threads=1)) for name in names]
            for X, rank in cases.values()
        ]
    )
    rows = [[case, *map(seconds, row)] for case, row in zip(cases, times, strict=True)]
    bench.table("The three kernels: a sweep on one thread", ["Tensor", *names], rows)
    figure, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for name, column in zip(names, times.T, strict=True):
        ax.plot(column, list(cases), "o", label=name)
    ax.set(xscale="log", xlabel="Seconds a sweep, on one thread")
    ax.legend()
    bench.save(figure, "kernels")
