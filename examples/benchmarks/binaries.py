"""The compiled peers, run from ready binaries and timed by their own reports."""

import os
import re

import numpy as np

from examples.benchmarks.processes import NoResult, run


class Splatt:
    """SPLATT's Tucker on one tensor, at the best of its settings."""

    def __init__(self, bench, name, rank=10):
        if not bench.options.splatt:
            raise NoResult("not given")
        X, cores = bench.tensor(name), os.cpu_count()
        self._command = [bench.options.splatt, "tucker", bench.file(name, ".tns"), "-r", rank]
        self._large = X.nnz > 2e6
        self._times = {}
        self._try([(own, blas, X.ndim) for own in {1, cores} for blas in {1, cores}])
        self._try([(*self.setting[:2], trees) for trees in range(1, X.ndim)])

    def _try(self, settings):
        for self.setting in settings:
            try:
                self._times[self.setting] = self.sweep(1 if self._large else 7)
            except NoResult:
                if not self._times:
                    raise
        self.setting = min(self._times, key=self._times.get)

    def _run(self, *options, watch=False):
        own, blas, trees = self.setting
        command = [*self._command, "-t", own, "--csf", trees, "--nowrite", *options]
        timeout = 300 if self._large else 60
        return run(command, timeout, watch, OPENBLAS_NUM_THREADS=blas, MKL_NUM_THREADS=blas)

    def sweep(self, count=None):
        """It prints whole milliseconds, and leaves out the forming of the core."""
        output, _ = self._run("-i", count or (3 if self._large else 15), "--tol", 0)
        return float(np.median(list(map(float, re.findall(r"its = +\d+ \(([\d.]+)s", output)))))

    def fit(self, seed):
        """With its default stopping rule: seconds without reading, and the relative error."""
        output, _ = self._run("--seed", seed)
        error = 1 - float(re.findall(r"fit = ([\d.]+)", output)[-1])
        return float(re.search(r"TUCKER +([\d.]+)s", output)[1]), error

    def peak_memory(self):
        return self._run("-i", 1, watch=True)[1]


def paper_sweep(bench, name, rank):
    X = bench.tensor(name)
    if not bench.options.paper or X.ndim != 3:
        raise NoResult("3 modes only" if bench.options.paper else "not given")
    shape, ranks = ",".join(map(str, X.shape)), f"{rank},{rank},{rank}"
    command = [bench.options.paper, shape, ranks, bench.file(name, ".tns"), 3]
    output, _ = run(command, bench.options.timeout)
    clock = list(map(float, re.findall(r"^\d+\s+([\d.e-]+)\s", output, re.MULTILINE)))
    return float(np.median(np.diff([0, *clock])))


def ptucker_sweep(bench, coords, values, rank):
    """The median of its sweeps, at the better of one thread and all."""
    if not bench.options.ptucker:
        raise NoResult("not given")
    path = bench.scratch / "observed.txt"
    np.savetxt(path, np.vstack([coords, values]).T, ["%d"] * len(coords) + ["%.1f"])
    times = []
    for threads in {1, os.cpu_count()}:
        output, _ = run(
            [bench.options.ptucker, path, bench.scratch, len(coords), rank, threads], 300
        )
        times.append(np.median([*map(float, re.findall(r"Elapsed Time:\s+([\d.]+)", output))]))
    return float(min(times))
