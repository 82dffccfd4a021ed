"""The non-negative decomposition beside tensorly's, and beside HOQRI where tensorly cannot run."""

import importlib.util
from functools import partial

import numpy as np

from examples import real_data
from examples.benchmarks.bench import median_time, ratio, seconds
from sktucker import NonNegativeTucker, TensorEncoder, TuckerHOQRI
from sktucker.inspection import surprises

TENSORLY_OPTIONS = {}, {"init": "random"}, {"svd": "randomized_svd"}


def _time_to(X, ranks, error):
    """A whole fit that ends at the first sweep with at most this error."""
    model = NonNegativeTucker(ranks, random_state=0)
    reached = np.flatnonzero(model.fit(X).history_["relative_error"] <= error)
    if not len(reached):
        return "never"
    return median_time(partial(model.set_params(tol=0, max_iter=int(reached[0]) + 1).fit, X))


def against_tensorly(bench):
    if importlib.util.find_spec("tensorly") is None:
        return
    from tensorly.decomposition import non_negative_tucker_hals

    step, rows = bench.size(1, 10), []
    modes = ["destination", "carrier", "hour", "month"]
    flights = TensorEncoder(modes).fit_transform(real_data.flights())[::step]
    pines = bench.tensor("Indian Pines")
    cases = [
        ("Flights", flights, [10] * 4),
        ("Flights", flights, [6, 6, 4, 2]),
        ("Indian Pines", pines, [10] * 3),
    ]
    for name, X, ranks in bench.size(cases, [("Indian Pines", pines, [2] * 3)]):
        array, model = X if X is pines else X.todense(), NonNegativeTucker(ranks, random_state=0)
        whole = median_time(partial(model.fit, X))
        own = f"{seconds(whole)}, {model.history_['relative_error'][-1]:.4f}"
        for options in TENSORLY_OPTIONS:
            fit = partial(
                non_negative_tucker_hals,
                array,
                ranks,
                bench.size(100, 3),
                return_errors=True,
                random_state=0,
                **options,
            )
            error, theirs = fit()[1][-1], median_time(fit, 1)
            ours = _time_to(X, ranks, error)
            lead = "" if isinstance(ours, str) else ratio(theirs, ours)
            rows.append(
                [
                    name,
                    ranks,
                    options or "default",
                    f"{error:.4f}",
                    seconds(theirs),
                    seconds(ours),
                    lead,
                    own,
                ]
            )
    header = [
        "Tensor",
        "Ranks",
        "tensorly's options",
        "Its error",
        "tensorly",
        "Ours, to that error",
    ]
    bench.table("Non-negative Tucker", [*header, "Ratio", "Our default fit and error"], rows)


def on_last(bench):
    for name in bench.available("Last"):
        X, seeds = bench.tensor(name), range(bench.size(5, 1))
        orthogonal, parts = (
            np.median([median_time(partial(kind(random_state=seed).fit, X), 1) for seed in seeds])
            for kind in (TuckerHOQRI, NonNegativeTucker)
        )
        search = median_time(partial(surprises, NonNegativeTucker(random_state=0).fit(X), X))
        bench.say(
            f"{name}, rank 10: a non-negative fit takes {seconds(parts)}, or "
            f"{parts / orthogonal:.1f} times HOQRI's. Its 20 surprises take {seconds(search)}."
        )
