"""Sweeps and whole fits beside SPLATT, the paper's C++, pyttb and tensorly."""

import importlib.util
from functools import partial

import numpy as np
from matplotlib import pyplot

from examples.benchmarks.bench import (
    REAL,
    describe,
    fit_sweeps,
    median_time,
    megabytes,
    ratio,
    seconds,
    sweep_time,
)
from examples.benchmarks.binaries import Splatt, paper_sweep
from examples.benchmarks.processes import NoResult, in_child, or_reason, timed
from sktucker import TuckerHOQRI
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._runtime.threads import Team
from sktucker.decomposition._tensors import check_tensor

WORK = [
    *[(name, 10) for name in ("Last", "Last, renumbered", "MovieLens")],
    ("Last", 20),
    *[(name, 10) for name in ("600³, 60k", "200⁴, 20k", "80⁵, 8k", "Flights")],
    *[(name, 10) for name in ("(10⁵)³, 1M", "(10⁶)³, 10M", "Skewed, 20.5M")],
]


def sweep_flops(X, rank):
    """The arithmetic of an ascent for each mode and the two products with each row, unpadded."""
    ranks = (rank,) * X.ndim
    tensor = SparseTensor(check_tensor(X), Team(), ranks)
    tensor.prepare(ranks, needs_rows=True)
    weights = 2.0 * rank ** np.arange(1, X.ndim + 1) * ([1] * (X.ndim - 1) + [2])
    trees = [ascent.tree for ascent in tensor.ascents.values()]
    return sum(t.cuts[-1] @ weights for tree in trees for t in (tree, tree.pieces) if t)


def python_peer(bench, package, name, rank):
    if importlib.util.find_spec(package) is None:
        raise NoResult("not installed")
    path = bench.file(name, ".npz")
    return in_child(f"{package}_sweep", path, rank, timeout=bench.options.timeout)


def sweeps(bench):
    main, others, ratios = [], [], {}
    for name, rank in bench.size(WORK, [("600³, 60k", 10), ("MovieLens", 5)]):
        if not bench.available(name):
            continue
        X, label = bench.tensor(name), name if rank == 10 else f"{name}, rank {rank}"
        splatt, rounds = or_reason(Splatt, bench, name, rank), []
        # In turns, since a shared host drifts.
        for _ in range(bench.size(1 if X.nnz > 2e6 else 7, 1)):
            theirs = np.nan if isinstance(splatt, str) else splatt.sweep()
            rounds.append((theirs, bench.sweep(X, rank), bench.sweep(X, rank, solver="hooi")))
        (theirs, ours, hooi), setting = np.median(rounds, axis=0), ""
        if isinstance(splatt, str):
            theirs = splatt
        else:
            ratios[name, rank], setting = theirs / ours, "{}, {}, {}".format(*splatt.setting)
        share = sweep_flops(X, rank) / ours / bench.peak_flops
        times = [seconds(ours), f"{share:.0%}", seconds(theirs), setting, ratio(theirs, ours)]
        main.append([label, *times, seconds(hooi), ratio(theirs, hooi)])
        slower = [or_reason(paper_sweep, bench, name, rank)]
        slower += [
            or_reason(python_peer, bench, peer, name, rank) for peer in ("pyttb", "tensorly")
        ]
        others.append([label, *map(seconds, slower)])
        if X.nnz > 2e6:
            _large_tensor(bench, name, splatt)
    header = ["Tensor", "HOQRI", "Of peak", "SPLATT", "Its threads, BLAS threads, trees", "Ratio"]
    bench.table("A sweep", [*header, "Our HOOI", "Ratio"], main)
    bench.table(
        "A sweep of the other peers", ["Tensor", "The paper's C++", "pyttb", "tensorly"], others
    )
    bench.save(speed_figure(ratios), "speed")


def speed_figure(ratios):
    """One bar for each (tensor, rank): SPLATT's time for a sweep divided by ours."""
    figure, ax = pyplot.subplots(figsize=(8.4, 6), layout="constrained")
    cases = sorted(ratios, key=lambda case: case[0] not in REAL)
    bars = ax.barh(
        [describe(*case) for case in cases],
        [ratios[case] for case in cases],
        color=["C0" if name in REAL else "C7" for name, _ in cases],
    )
    ax.bar_label(bars, fmt="%.1fx", padding=3)
    ax.axvline(1, color="black", linestyle=":", label="SPLATT's speed")
    ax.margins(x=0.12, y=0.02)  # Room for the label of the longest bar.
    ax.invert_yaxis()
    ax.set(title="One sweep on real (blue) and random (grey) tensors")
    ax.set(xlabel="Times faster than SPLATT")
    ax.legend(loc="best")
    return figure


def _large_tensor(bench, name, splatt):
    models = [fit_sweeps(bench.tensor(name), sweeps=4) for _ in range(3)]
    sweep = np.median([sweep_time(model) for model in models])
    set_up = np.median([model.history_["time"][0] for model in models]) - sweep
    resident = in_child("memory", bench.file(name, ".npz"), "fit")[1]
    theirs = splatt if isinstance(splatt, str) else or_reason(splatt.peak_memory)
    bench.say(
        f"{name}: set-up {seconds(set_up)}, or {set_up / sweep:.1f} sweeps. Peak memory beyond "
        f"the tensor {megabytes(resident)}; SPLATT in all, {megabytes(theirs)}."
    )


def whole_fits(bench):
    rows, seeds = [], range(bench.size(15, 2))
    for name in bench.available("Last", "MovieLens"):
        X, splatt = bench.tensor(name), or_reason(Splatt, bench, name)
        models = [TuckerHOQRI(random_state=seed) for seed in seeds]
        whole = np.median([timed(partial(model.fit, X)) for model in models])
        norms = [np.linalg.norm(model.core_) for model in models]
        rows.append(
            [name, seconds(whole), f"{np.median(norms[:5]):.1f}", f"{np.median(norms):.1f}"]
        )
        if isinstance(splatt, str):
            rows[-1] += [splatt, "", "", ""]
            continue
        theirs, error = np.median([splatt.fit(seed + 1) for seed in seeds], axis=0)
        times = []
        for model in models:  # Time a whole fit that ends at the sweep that gets there.
            reached = np.flatnonzero(model.history_["relative_error"] <= error)
            if len(reached):
                model.set_params(tol=0, max_iter=int(reached[0]) + 1)
            times.append(median_time(partial(model.fit, X)) if len(reached) else np.inf)
        goal, ours = np.linalg.norm(X.data) * (1 - error**2) ** 0.5, np.median(times)
        reached = f"{seconds(ours)} ({np.isfinite(times).sum()} of {len(times)} seeds get there)"
        rows[-1] += [seconds(theirs), f"{goal:.1f}", reached, ratio(theirs, ours)]
    header = ["Tensor", "Default fit", "‖G‖, seeds 0-4", "‖G‖, all seeds", "SPLATT", "Its ‖G‖"]
    bench.table("A whole fit", [*header, "Our fit to that ‖G‖", "Ratio"], rows)


def dense(bench):
    if importlib.util.find_spec("tensorly") is None:
        return
    import tensorly
    from tensorly.decomposition import tucker

    X = bench.tensor("Indian Pines")
    rows, seeds = [], range(bench.size(7, 1))

    def turn(options, seed):
        fit = partial(tucker, X, [10] * 3, random_state=seed, **options)
        error = np.linalg.norm(X - tensorly.tucker_to_tensor(fit())) / np.linalg.norm(X)
        times = [median_time(fit)]
        for solver in ("hoqri", "hooi"):
            own = partial(fit_sweeps, X, momentum=True, solver=solver, random_state=seed)
            errors = own(sweeps=50).history_["relative_error"]
            reached = np.flatnonzero(errors <= error)
            times.append(
                median_time(partial(own, sweeps=1 + reached[0])) if len(reached) else np.inf
            )
        return error, *times

    for options in ({}, {"svd": "randomized_svd"}, {"init": "random"}):
        error, theirs, *ours = np.median([turn(options, seed) for seed in seeds], axis=0)
        rows.append([options or "default", f"{error:.5f}", seconds(theirs)])
        rows[-1] += [text for own in ours for text in (seconds(own), ratio(theirs, own))]
    header = ["tensorly's options", "Its error", "tensorly", "HOQRI", "Ratio", "Our HOOI", "Ratio"]
    bench.table("Dense Indian Pines, to the same relative error: medians over seeds", header, rows)
