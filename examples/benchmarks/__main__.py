"""Measure sktucker and its peers in one run, and write tables and plots.

Run it with nothing else on the machine. Peers that are not given or not installed are
skipped. All of it takes about two hours and 16 GB of memory.
"""

import argparse
import tempfile
from pathlib import Path

from examples.benchmarks import (
    against_peers,
    cluster,
    counts,
    high_ranks,
    many_cores,
    missing,
    non_negative,
    paper,
    ranks,
    resources,
    special_paths,
    tables,
)
from examples.benchmarks.bench import Bench

SECTIONS = {
    "sweeps": against_peers.sweeps,
    "fits": against_peers.whole_fits,
    "matrices": high_ranks.matrices,
    "high-ranks": high_ranks.tensors,
    "heavy-slice": high_ranks.heavy_slice,
    "special-paths": special_paths.gains,
    "dense": against_peers.dense,
    "non-negative": non_negative.against_tensorly,
    "counts": counts.against_cp_apr,
    "poisson-sweeps": counts.sweeps,
    "surprises": non_negative.on_last,
    "ranks": ranks.choosing,
    "threads": resources.threads_and_precision,
    "many-cores": many_cores.simulation,
    "scaling": resources.scaling,
    "growth": resources.growth,
    "start-up": resources.start_up,
    "paper": paper.experiments,
    "kernels": paper.kernels,
    "missing": missing.sweeps,
    "missing-at-scale": missing.scaling,
    "tables": tables.event_tables,
    "serving": tables.serving,
    "files": tables.files,
    "cluster": cluster.sweeps,
    "spill": cluster.larger_than_memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splatt", type=Path, help="a binary of SPLATT's tucker branch")
    parser.add_argument("--paper", type=Path, help="a binary of the HOQRI paper's C++ code")
    parser.add_argument("--ptucker", type=Path, help="a binary of P-Tucker")
    parser.add_argument("--lastfm", type=Path, help="HetRec 2011's user_taggedartists.dat")
    parser.add_argument("--beauty", type=Path, help="the Amazon Beauty sequences, a user a line")
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier sktucker")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--timeout", type=float, default=60, help="seconds for a slower peer")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        for name in options.only:
            SECTIONS[name](bench)
