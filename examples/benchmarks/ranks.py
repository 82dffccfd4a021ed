"""What choosing ranks costs, and how well the choice predicts."""

import contextlib
import io
import re
from functools import partial

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold

from examples import real_data
from examples.benchmarks.bench import median_time, ratio, seconds
from examples.benchmarks.processes import timed
from sktucker import TensorEncoder, TuckerHOQRI
from sktucker.datasets import make_planted_tensor


def _explained(model, X):
    """R² about zero of the fitted model, as a prediction of another tensor of its shape."""
    overlap = model.reconstruct_entries(X.coords) @ X.data
    return (2 * overlap - np.sum(model.core_**2)) / np.sum(X.data**2)


def _cost_in_fits(X, seed, **options):
    """The time of "auto", over that of a plain fit at the largest ranks that it tries."""
    model = TuckerHOQRI("auto", random_state=seed, **options)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        model.set_params(verbose=1).fit(X)
    largest = re.findall(r"trying ranks up to \((.*)\)", printed.getvalue())[-1]
    plain = TuckerHOQRI([*map(int, largest.split(","))], random_state=seed)
    return timed(partial(model.set_params(verbose=0).fit, X)) / timed(partial(plain.fit, X))


def choosing(bench):
    seeds, modes = range(bench.size(10, 1)), ["destination", "carrier", "hour", "month"]
    flights = real_data.flights()[:: bench.size(1, 300)]
    first = np.random.default_rng(0).random(len(flights)) < 0.5
    encoder = TensorEncoder(modes, "count").fit(flights.assign(count=1))
    train, test = (encoder.transform(flights.assign(count=half)) for half in (first, ~first))
    grid = {"rank": bench.size([1, 2, 4, 8, 16, 32, 64, 100], [1, 2])}
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(TuckerHOQRI(tol=1e-4, random_state=0), grid, cv=folds).fit(train)
    best = search.best_estimator_
    rows = [["A search over destinations", best.rank_, f"{_explained(best, test):.3f}", ""]]
    for holdout in ("events", "cells"):
        models = [TuckerHOQRI("auto", holdout=holdout, random_state=s).fit(train) for s in seeds]
        scores = [_explained(model, test) for model in models]
        cost = np.median([_cost_in_fits(train, seed, holdout=holdout) for seed in seeds])
        span = f"{min(scores):.3f} to {max(scores):.3f}"
        rows.append([f'"auto", holdout="{holdout}"', models[0].rank_, span, f"{cost:.1f}"])
    header = ["Choice", "Ranks, seed 0", "R² on the other half", "Cost in plain fits"]
    bench.table("Ranks for half of the flights", header, rows)

    rows = []
    for shape, planted in [((90, 30, 40), (4, 3, 5)), ((30, 20, 25, 15), (4, 3, 5, 2))]:
        for noise in bench.size((0, 0.5), (0,)):
            tensors = [
                make_planted_tensor(shape, planted, noise=noise, random_state=s) for s in seeds
            ]
            found = [TuckerHOQRI("auto", random_state=0).fit(X).rank_ for X in tensors]
            cost = np.median([_cost_in_fits(X, 0) for X in tensors])
            rows.append([shape, noise, f"{found.count(planted)} of {len(found)}", f"{cost:.1f}"])
    bench.table("Planted ranks", ["Shape", "Noise", "Found", "Cost in plain fits"], rows)

    [name, *_] = bench.available("Last", "MovieLens")
    X, rows = bench.tensor(name), []
    for rank in bench.size((10, 50, (100, 100, 10)), (2,)):
        model = TuckerHOQRI(rank, tol=1e-4, random_state=0)
        fit, score = timed(partial(model.fit, X)), median_time(partial(model.score, X))
        rows.append([rank, seconds(fit), seconds(score), ratio(fit, score)])
    bench.table(f"`score` on {name}", ["Rank", "Fit", "Score", "Fit / score"], rows)
