"""A simulation of whole fits on more cores than the machine has. `replay` explains the method."""

import sys
import warnings
from functools import partial

import numpy as np

from examples import real_data
from examples.benchmarks.bench import seconds
from examples.benchmarks.processes import timed
from examples.benchmarks.replay import Replay, bytes_touched, share_with_gil
from sktucker import NonNegativeTucker, TuckerHOQRI, TuckerRecommender, TuckerRegressor

CORES = 2, 8, 16, 64


def _fits(bench):
    """Yield each case's name, its estimator, and the arguments of its fit."""
    for name, rank, options in (
        ("Last", 10, {}),
        ("Last", 50, {}),
        ("Last", 100, {"max_iter": 10}),
        ("(10⁵)³, 1M", 10, {"tol": 0, "max_iter": 20}),
        ("Beauty", 300, {}),
    ):
        if bench.available(name):
            model = TuckerHOQRI(bench.size(rank, 2), **options)
            sweeps = f", {options['max_iter']} sweeps" if options else ""
            yield f"{name}, rank {rank}{sweeps}", model, [bench.tensor(name)]
    if bench.available("Last"):
        yield "`NonNegativeTucker` on Last", NonNegativeTucker(), [bench.tensor("Last")]
    ratings = real_data.movielens()[:: bench.size(1, 100)]
    regressor = TuckerRegressor(["user", "item"], bench.size(10, 2))
    yield "`TuckerRegressor` on MovieLens, rank 10", regressor, [ratings, ratings["rating"]]
    if bench.available("Beauty"):
        reviews = real_data.beauty(bench.options.beauty)
        yield "`TuckerRecommender` with `time` on Beauty", TuckerRecommender(time="time"), [reviews]


def simulation(bench):
    rows = []
    for name, model, data in _fits(bench):
        model.set_params(random_state=0, **bench.size({}, {"max_iter": 2}))

        def fit(n_threads=None, model=model, data=data):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Short fits do not converge.
                model.set_params(n_threads=n_threads).fit(*data)

        turns = []
        for _ in range(bench.size(5 if timed(fit) < 1 else 3, 1)):
            alone, *replays = (Replay(fit, cores).seconds for cores in (1, *CORES))
            real = timed(partial(fit, 1)) / timed(partial(fit, 2))
            turns.append([alone, real, *(alone / time for time in replays)])
        alone, *gains = np.median(turns, axis=0)
        rows.append([name, seconds(alone), *(f"{gain:.1f}x" for gain in gains), "", ""])
        if sys.platform == "linux":
            on_sixteen = alone / gains[1 + CORES.index(16)]
            rate = bytes_touched(fit, 16) / on_sixteen
            rows[-1][-2:] = f"{rate / 1e9:.0f} GB/s", f"{share_with_gil(fit, 16):.1%}"
    header = ["Whole fit", "One thread", "2 real cores", *(f"{n} simulated" for n in CORES)]
    bench.table("Many cores", [*header, "Memory read on 16", "GIL held on 16"], rows)
