"""Event tables and files."""

from functools import partial

import numpy as np
import pandas as pd

from examples.benchmarks.bench import median_time, megabytes, seconds
from examples.benchmarks.processes import in_child
from sktucker import TensorEncoder


def _factorise_and_group(table, modes):
    codes = pd.DataFrame({name: table[name].factorize()[0] for name in modes})
    return codes.assign(value=table["value"]).groupby(modes)["value"].sum()


def event_tables(bench):
    rng, count = np.random.default_rng(0), bench.size(10**7, 1000)
    lengths = {"user": 500_000, "item": 50_000, "place": 100}
    numbers = pd.DataFrame({name: rng.integers(n, size=count) * 7 for name, n in lengths.items()})
    numbers["value"], modes, rows = rng.random(count), list(lengths), []
    for kind, table in (
        ("Integer", numbers),
        ("String", numbers.astype(dict.fromkeys(modes, str))),
    ):
        ours = median_time(partial(TensorEncoder(modes, "value").fit_transform, table))
        theirs = median_time(partial(_factorise_and_group, table, modes))
        rows.append([kind, seconds(ours), seconds(theirs), f"{ours / theirs:.2f}"])
    header = ["Ids", "`TensorEncoder`", "pandas factorise and group", "Ours / pandas"]
    bench.table(f"Encoding {count:,} events", header, rows)

    users, items = bench.size((100_000, 50_000), (100, 50))
    duration, peak = in_child("recommend", users, items)
    bench.say(
        f"Top 10 for {users:,} users over {items:,} items at rank 40: {seconds(duration)}, "
        f"with {megabytes(peak)} in the whole process."
    )


def serving(bench):
    events, items = bench.size((10**7, 200_000), (5000, 200))
    fit, peak, update, median, slow, rank = in_child("serve", events, items)
    bench.say(
        f"A recommender of {events:,} events with times and {items:,} items, at rank {rank}: a fit "
        f"takes {seconds(fit)}, and adding a hundredth more {seconds(update)}, with "
        f"{megabytes(peak)} in the whole process. One user's top 10 takes {seconds(median)} on one "
        f"thread, and under {seconds(slow)} for 95% of users."
    )


def files(bench):
    name, rows = "(10⁶)³, 10M", []
    X, shuffled = bench.tensor(name), bench.scratch / "shuffled.tns"
    lines = bench.file(name, ".tns").read_bytes().splitlines(keepends=True)
    np.random.default_rng(0).shuffle(lines)
    shuffled.write_bytes(b"".join(lines))
    del lines
    for order, path in (("Sorted", bench.file(name, ".tns")), ("Shuffled", shuffled)):
        (ours, peak), (theirs, _) = (in_child("read", path, by) for by in ("sktucker", "pandas"))
        rows.append([order, seconds(ours), seconds(theirs), f"{peak / X.nbytes:.1f}x"])
    header = ["Lines", "`read_tns`", "`read_csv` and `sort_values`", "Peak memory / result"]
    bench.table(f"Reading {X.nnz:,} lines", header, rows)
