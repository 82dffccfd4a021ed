"""The model of observed entries: a sweep beside P-Tucker, and large tables."""

import numpy as np

from examples import real_data
from examples.benchmarks.bench import megabytes, ratio, seconds, sweep_time
from examples.benchmarks.binaries import ptucker_sweep
from examples.benchmarks.processes import in_child, or_reason
from sktucker import TuckerRegressor


def sweeps(bench):
    ratings, rows = real_data.movielens()[:: bench.size(1, 100)], []
    ratings = ratings.assign(day=ratings["time"].dt.floor("D"))
    for modes in (["user", "item"], ["user", "item", "day"]):
        coords = np.array([ratings[mode].factorize(sort=True)[0] for mode in modes])
        theirs = or_reason(ptucker_sweep, bench, coords, ratings["rating"], 10)
        model = TuckerRegressor(modes, 10, max_iter=bench.size(150, 3), random_state=0)
        ours = sweep_time(model.fit(ratings, ratings["rating"]))
        rows.append([" x ".join(modes), seconds(ours), seconds(theirs), ratio(theirs, ours)])
    header = ["MovieLens", "`TuckerRegressor`", "P-Tucker", "Ratio"]
    bench.table("A sweep over the observed entries, at rank 10", header, rows)


def scaling(bench):
    shape, rows = bench.size((10**5, 10**4, 100), (40, 30, 5)), []
    for n_entries in bench.size((10**6, 10**7), (2000,)):
        duration, memory, error = in_child("regress", n_entries, *shape)
        rows.append([f"{n_entries:,}", seconds(duration), megabytes(memory), f"{error:.3f}"])
    header = ["Events", "Default fit", "Memory beyond the input", "Test RMSE (the noise is 0.5)"]
    bench.table(f"`TuckerRegressor` on {shape} at rank (10, 10, 4)", header, rows)
