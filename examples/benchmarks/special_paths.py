"""What each special path gains: whole fits with it, and with it switched off."""

import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

from examples.benchmarks.bench import megabytes, peak_memory, seconds
from examples.benchmarks.processes import timed
from sktucker import TuckerHOQRI
from sktucker._backends import dense
from sktucker._backends.protocol import Tensor
from sktucker._backends.sparse import layouts, tree
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._solvers import filtered_sweeps, hooi, hoqri, repeated_steps


def never(*arguments):
    return None


# A name, the attribute whose new value switches it off, a tensor, and the fit's options.
PATHS = [
    (
        "The core from the same pass",
        (SparseTensor, "ttmctc_and_projection", Tensor.ttmctc_and_projection),
        "Last",
        {},
    ),
    ("Filtered sweeps", (filtered_sweeps, "are_worthwhile", never), "Beauty", {"rank": 100}),
    ("Descents", (layouts, "_DESCENT_COSTS", (0, 0, np.inf)), "MovieLens", {"rank": 40}),
    (
        "Shared fibres",
        (layouts.Planner, "shared_leaf", never),
        "Groceries",
        {"rank": (100, 100, 10), "max_iter": 10},
    ),
    (
        "No copy of a large core",
        (hoqri, "_has_large_core", never),
        "Beauty",
        {"rank": (None, 24)},
    ),
    (
        "Heavy rows in pieces",
        (tree, "_HEAVY_COUNT", 2**62),
        "Groceries, by coupon",
        {"rank": (10, 10, None)},
    ),
    ("Repeated steps", (repeated_steps, "are_worthwhile", never), "Indian Pines", {}),
    ("Reusing a dense product", (dense._FirstProduct, "is_for", never), "Indian Pines", {}),
    ("HOOI's Gram matrices", (hooi, "GRAM_SIDE", 0), "Last", {"solver": "hooi"}),
    ("HOOI's stored Y", (hooi, "STORED_ELEMENTS", 0), "Flights", {"solver": "hooi"}),
]


def gains(bench):
    rows = []
    for label, switch, name, options in PATHS:
        if not bench.available(name):
            continue
        X = bench.tensor(name)

        def fit(is_on, X=X, switch=switch, options=options, **more):
            more |= bench.size({}, {"rank": 2, "max_iter": 2})
            with warnings.catch_warnings(), nullcontext() if is_on else patch.object(*switch):
                warnings.simplefilter("ignore")  # Short fits do not converge.
                TuckerHOQRI(**options | more).fit(X)

        memory = [peak_memory(partial(fit, is_on, max_iter=4)) for is_on in (True, False)]
        turns = [
            [timed(partial(fit, is_on, random_state=seed)) for is_on in (True, False)]
            for seed in range(bench.size(5, 1))
        ]
        gain = np.median([off / on for on, off in turns])
        case = ", ".join([name, *(f"{key}={value}" for key, value in options.items())])
        rows.append([label, case, seconds(np.median(turns, axis=0)[0]), f"{gain:.2f}x"])
        rows[-1] += map(megabytes, memory)
    header = ["Path", "Fit", "Time", "Without it", "Memory", "Without it"]
    bench.table("What the special paths gain", header, rows)
