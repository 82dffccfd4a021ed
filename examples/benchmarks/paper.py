"""The experiments of the HOQRI paper, as plots."""

from functools import partial

import numpy as np
from matplotlib import pyplot, ticker

from examples.benchmarks.bench import describe, fit_sweeps, seconds, sweep_time
from sktucker.datasets import make_random_tensor

METHODS = {
    "HOQRI": {},
    "HOQRI with momentum": {"momentum": True},
    "HOOI": {"solver": "hooi"},
}

KERNEL_MARKERS = {"blocked": "o", "elementwise": "s", "matrix": "x"}
LEAST_GAP = 1e-4  # Runs that come closer to the best leave the plot at the bottom.


def _panels(rows, columns):
    size = (4.2 * columns, 3.4 * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")


def _converge(ax, X, rank, sweeps, title):
    """Plot how far each method's squared error is above the best that any of them reaches.

    On sparse data every relative error is close to 1, which hides the differences. The
    unit here is the best model's squared core norm: the part of X that it explains.
    """
    runs = {
        name: fit_sweeps(X, rank, sweeps, **options).history_ for name, options in METHODS.items()
    }
    best = max(run["objective"].max() for run in runs.values())
    for name, run in runs.items():
        gap = (1 - run["objective"] / best).clip(LEAST_GAP / 10)
        ax.plot(run["time"], gap, label=name)
    ax.set(title=title, xlabel="Seconds", xscale="log", yscale="log", ylim=(LEAST_GAP, 1.5))
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.grid(alpha=0.3)


def _save_convergence(bench, figure, name):
    figure.supylabel("Squared error above the best,\nrelative to what the best explains", size=10)
    lines, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=len(lines), frameon=False)
    bench.save(figure, name)


def _sweep_times(bench, ax, xs, tensor_and_rank, **labels):
    problems = list(map(tensor_and_rank, xs))
    for name, colour in (("HOQRI", "C0"), ("HOOI", "C2")):
        times = [bench.sweep(*problem, **METHODS[name]) for problem in problems]
        ax.plot(xs, times, ".-", color=colour, label=name)
    ax.set(ylabel="Seconds for one sweep", yscale="log", **labels)
    ax.grid(alpha=0.3)


def experiments(bench):
    random, sweeps = partial(make_random_tensor, random_state=0), bench.size(100, 2)
    figure, axes = _panels(2, 3)
    for column, (order, length) in enumerate([(3, 600), (4, 200), (5, 80)]):
        for row, per_index in enumerate((10, 100)):
            nnz = per_index * length
            title = f"{order} modes of length {length},\n{nnz:,} non-zeros"
            _converge(axes[row, column], random((length,) * order, nnz), 10, sweeps, title)
    _save_convergence(bench, figure, "error-against-time")

    figure, (left, right) = _panels(1, 2)
    lengths = [10**exponent for exponent in range(2, bench.size(7, 4))]
    labels = {
        "title": "3 modes at rank 10,\nten non-zeros for each sample",
        "xlabel": "Length of each mode",
        "xscale": "log",
    }
    _sweep_times(bench, left, lengths, lambda n: (random((n,) * 3, 10 * n), 10), **labels)
    X, ranks = bench.tensor("600³, 60k"), np.arange(4, 21, 2)
    labels = {
        "xlabel": "Rank",
        "xticks": ranks,
        "title": "3 modes of length 600,\n60,000 non-zeros",
    }
    _sweep_times(bench, right, ranks, lambda rank: (X, rank), **labels)
    left.legend()
    bench.save(figure, "sweep-scaling")

    for name in bench.available("Last"):
        figure, axes = _panels(1, 2)
        for ax, rank in zip(axes, (10, 15), strict=True):
            title = f"Last.fm tags, rank {rank}"
            _converge(ax, bench.tensor(name), rank, bench.size(25, 2), title)
        _save_convergence(bench, figure, "last-convergence")


def kernels(bench):
    cases = [
        ("20³, 100", 2),
        *[("600³, 60k", rank) for rank in (1, 4, 10)],
        ("200⁴, 20k", 6),
        ("MovieLens", 10),
    ]
    times = np.array(
        [
            [
                sweep_time(fit_sweeps(bench.tensor(name), rank, 7, kernel=kernel, n_threads=1))
                for kernel in KERNEL_MARKERS
            ]
            for name, rank in cases
        ]
    )
    rows = [
        [f"{name}, rank {rank}", *map(seconds, row)]
        for (name, rank), row in zip(cases, times, strict=True)
    ]
    bench.table("The three kernels: a sweep on one thread", ["Tensor", *KERNEL_MARKERS], rows)
    bench.save(kernels_figure(cases, times), "kernels")


def kernels_figure(cases, times):
    """`times` has a row for each (tensor, rank) in `cases`, and a column for each kernel."""
    figure, ax = pyplot.subplots(figsize=(8.4, 4), layout="constrained")
    labels = [describe(name, rank) for name, rank in cases]
    for (kernel, marker), column in zip(KERNEL_MARKERS.items(), times.T, strict=True):
        ax.plot(column, labels, marker, label=f'kernel="{kernel}"')
    ax.set(xscale="log", xlabel="Seconds for one sweep, on one thread")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    return figure
