"""Ranks of 100 and more, an uncompressed mode, and a slice that dwarfs the others."""

import json
import sys
from functools import partial
from operator import itemgetter
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.decomposition import TruncatedSVD
from sparse import COO

from examples.benchmarks.against_peers import sweep_flops
from examples.benchmarks.bench import (
    fit_sweeps,
    gain_of_threads,
    median_time,
    megabytes,
    ratio,
    seconds,
    sweep_time,
)
from examples.benchmarks.processes import NoResult, or_reason, run
from sktucker import as_tensor
from sktucker._backends.sparse.fibres import Fibres
from sktucker.datasets import make_random_tensor


def _objective(matrix, components):
    return np.sum((matrix @ components.T) ** 2)


def _fastest_svds(matrix, rank, goal):
    """Seconds for each of SciPy's solvers, at the loosest tolerance that reaches `goal`."""
    times = {}
    for solver in ("arpack", "propack"):
        for tol in (0.3, 0.1, 1e-2, 1e-3, 0):
            fit = partial(svds, matrix, rank, tol=tol, solver=solver, random_state=0)
            if _objective(matrix, np.linalg.qr(fit()[2].T)[0].T) >= goal:
                times[f'`svds`, solver="{solver}", tol={tol}'] = median_time(fit)
                break
    return times


def _matrix_flops(fit, matrix, rank):
    """Passes cost 4 for each non-zero and column, and Ritz steps 5 for each entry and column."""
    with mock.patch.object(
        Fibres, "gram_times", autospec=True, side_effect=Fibres.gram_times
    ) as spy:
        steps = fit().n_iter_ + 1
    columns = sum(call.args[1].shape[1] for call in spy.call_args_list)
    return 4 * matrix.nnz * columns + 5 * (steps * min(matrix.shape) + max(matrix.shape)) * rank**2


def matrices(bench):
    rows = []
    for name in bench.available("Beauty"):
        X = bench.tensor(name)
        matrix = X.tocsr()
        for rank in bench.size((100, 300), (3,)):
            best = np.sum(svds(matrix, rank, random_state=0)[1] ** 2)
            randomised = TruncatedSVD(rank, random_state=0)
            theirs = median_time(partial(randomised.fit, matrix))
            default = median_time(partial(svds, matrix, rank, random_state=0))
            peers = {
                0.9999 * best: {"`svds`": default, **_fastest_svds(matrix, rank, 0.9999 * best)},
                _objective(matrix, randomised.components_): {"`TruncatedSVD`": theirs},
            }
            reached = fit_sweeps(X, rank, 8, momentum=True).history_["objective"]
            for goal, times in peers.items():
                fit = partial(fit_sweeps, X, rank, int((reached < goal).sum()) + 1, momentum=True)
                ours = median_time(fit)
                share = _matrix_flops(fit, matrix, rank) / ours / bench.peak_flops
                own = [rank, f"{goal / best:.4f}", seconds(ours), f"{share:.0%}"]
                rows += [[*own, peer, seconds(t), ratio(t, ours)] for peer, t in times.items()]
    header = [
        "Rank",
        "Share of the best objective",
        "HOQRI",
        "Of peak",
        "Peer",
        "Its time",
        "Ratio",
    ]
    bench.table("Beauty as a matrix: whole fits", header, rows)


def _fit(bench, name, options, earlier=False):
    if earlier and not bench.options.earlier:
        raise NoResult("not given")
    script, root = Path(__file__).with_name("timed_fit.py"), Path(__file__).parents[2]
    command = [sys.executable, script, bench.file(name, ".npz"), json.dumps(options)]
    output, _ = run(command, 900, PYTHONPATH=bench.options.earlier if earlier else root)
    return json.loads(output.splitlines()[-1])


def _median_fit(results):
    """Or the reason why one of them is missing."""
    reasons = [result for result in results if isinstance(result, str)]
    return reasons[0] if reasons else sorted(results, key=itemgetter("seconds"))[len(results) // 2]


def _time_to(result, goal):
    """The whole fit's time, less that of the sweeps after the one that reaches `goal`."""
    reached = np.flatnonzero(np.array(result["objective"]) >= goal)
    if not len(reached):
        return "never"
    return result["seconds"] - result["time"][-1] + result["time"][reached[0]]


def _sweep(result):
    return float(np.median(np.diff(result["time"])))


def _groceries_flops(X, ranks):
    """A descent, a Gram matrix and a step with momentum; then three ascents on shared fibres."""
    (k0, k1, k2), fibres = ranks, np.unique(X.coords[[0, 2]], axis=1).shape[1]
    rows = 4 * X.shape[0] * k0 * k1 * k2 + 2.5 * X.shape[1] * k1**2
    return 2 * (2 * X.nnz * k1 + fibres * k1 * (3 * k2 + k0) + rows)


def _uncompressed_flops(X, ranks):
    """Four passes, and the products of the long factor with small matrices."""
    return 2 * (4 * X.nnz * ranks[1] + 7 * X.shape[1] * ranks[1] ** 2)


def tensors(bench):
    rows, (high, long) = [], bench.size(((100, 100, 10), (None, 200, 1)), ((3, 3, 2), (None, 3, 1)))
    for name, options, flops in (
        ("Groceries", {"rank": high}, _groceries_flops),
        ("Long", {"rank": long, "tol": 0, "max_iter": 6}, _uncompressed_flops),
    ):
        if not bench.available(name):
            continue
        # In turns, since a shared host drifts.
        turns = [
            (_fit(bench, name, options), or_reason(_fit, bench, name, options, True))
            for _ in range(bench.size(3, 1))
        ]
        ours, earlier = map(_median_fit, zip(*turns, strict=True))
        share = flops(bench.tensor(name), options["rank"]) / _sweep(ours) / bench.peak_flops
        for label, result in ("Now", ours), ("Earlier", earlier):
            if isinstance(result, str):
                continue
            goal = (ours if isinstance(earlier, str) else earlier)["objective"][-1]
            times = _sweep(result), result["seconds"], _time_to(result, goal)
            rows.append([f"{name}, rank {options['rank']}", label, len(result["time"])])
            rows[-1] += [*map(seconds, times), megabytes(result["memory"])]
            rows[-1].append(f"{share:.0%}" if result is ours else "")
    header = ["Tensor", "Version", "Sweeps", "A sweep", "Fit", "To the earlier one's objective"]
    bench.table("High ranks", [*header, "Memory", "Of peak"], rows)


def heavy_slice(bench):
    shape, nnz = bench.size(((20_000,) * 3, 2_000_000), ((30,) * 3, 500))
    even = make_random_tensor(shape, nnz, random_state=0)
    rows, coords = [], even.coords.copy()
    coords[0, ::2] = 0
    for label, X in (
        ("None", even),
        ("Half of the non-zeros", as_tensor(COO(coords, even.data, shape))),
    ):
        rounds = [
            [*(sweep_time(fit_sweeps(X, sweeps=9, n_threads=n)) for n in (1, 2)), gain_of_threads()]
            for _ in range(bench.size(25, 1))
        ]
        one, two, most = np.median(rounds, axis=0)
        share = sweep_flops(X, 10) / two / bench.peak_flops
        ratios = f"{one / two:.2f}x", f"{most:.2f}x"
        rows.append([label, seconds(one), seconds(two), *ratios, f"{share:.0%}"])
    header = ["The heavy slice holds", "One thread", "Two threads", "Ratio"]
    header += ["That of plain matrix products", "Of peak"]
    bench.table(f"A sweep on {nnz:,} non-zeros of shape {shape}", header, rows)
