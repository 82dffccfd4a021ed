"""Fits on a local Dask cluster of two one-thread workers."""

import os
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import psutil
import sparse
from distributed import Client, LocalCluster, wait

from examples.benchmarks.bench import fit_sweeps, megabytes, seconds, sweep_time
from examples.benchmarks.processes import in_child, watching_memory
from sktucker.datasets import make_random_tensor


@contextmanager
def two_workers(**options):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", **options}
    environment = dict(os.environ)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        yield client
    os.environ.clear()  # Dask leaves its workers' thread limits here.
    os.environ.update(environment)


def random_chunks(shape, nnz, n_chunks):
    """Made on the workers, each a range of samples."""
    size, meta = (shape[0] // n_chunks, *shape[1:]), sparse.zeros((0,) * len(shape))
    make = dask.delayed(make_random_tensor)
    chunks = [make(size, nnz // n_chunks, random_state=seed) for seed in range(n_chunks)]
    return da.concatenate([da.from_delayed(chunk, size, meta=meta) for chunk in chunks])


def _bytes_on_loopback(X, sweeps):
    """Of all processes, so each hop counts, and the scheduler's own messages too."""
    counters = psutil.net_io_counters
    before = counters().bytes_sent
    model = fit_sweeps(X, sweeps=sweeps)
    return counters().bytes_sent - before, model


def sweeps(bench):
    cases = [((162_540, 49_994, 9083), 20), ((30_000,) * 3, 20), ((30_000,) * 3, 80)]
    rows = []
    with two_workers() as client:
        for shape, millions in bench.size(cases, [((40, 30, 20), 0.002)]):
            X = random_chunks(shape, int(millions * 10**6), 2).persist()
            wait(X)
            whole = sparse.concatenate(dask.compute(*X.to_delayed().flat))
            fit_sweeps(X, sweeps=1)  # Moves the chunks to their workers.
            few, rounds = _bytes_on_loopback(X, 2)[0], []
            # In turns, since a shared host drifts.
            for _ in range(bench.size(7 if millions < 50 else 3, 1)):
                many, model = _bytes_on_loopback(X, 7)
                local = fit_sweeps(whole, sweeps=7, n_threads=2)
                rounds.append((sweep_time(model), sweep_time(local)))
            del whole
            on_cluster, in_memory = np.median(rounds, axis=0)
            times = seconds(on_cluster), seconds(in_memory), f"{on_cluster / in_memory:.2f}"
            factors = megabytes(sum(factor.nbytes for factor in model.factors_))
            label = f"{' x '.join(map(str, shape))}, {millions}M"
            rows.append([label, *times, megabytes((many - few) / 5), factors])
            client.cancel(X)
    header = ["Uniform tensor", "Two workers", "In memory", "Ratio", "Sent in a sweep", "Factors"]
    bench.table("A sweep on a cluster", header, rows)


def fit_with_spilling(nnz, limit, folder):
    """Runs in a fresh process, so that its memory is that of a client and scheduler alone."""
    X = (
        random_chunks((10**6, 10**5, 10**4), nnz, 40)
        if nnz > 10**6
        else random_chunks((40, 30, 20), nnz, 4)
    )
    with two_workers(memory_limit=limit, local_directory=folder) as client:
        workers = client.run(os.getpid)
        with watching_memory(os.getpid(), *workers.values()) as peaks:
            model = fit_sweeps(X, sweeps=3)
        restarted = client.run(os.getpid) != workers
    times = model.history_["time"]
    return X.shape, times[0] - sweep_time(model), sweep_time(model), peaks, restarted


def larger_than_memory(bench):
    nnz, limit = bench.size(120 * 10**6, 2000), 1500 * 10**6
    shape, set_up, sweep, peaks, restarted = in_child("spill", nnz, limit, bench.scratch)
    bench.say(
        f"{nnz:,} non-zeros of shape {tuple(shape)} are {megabytes(32 * nnz)} unsorted. On two "
        f"workers limited to {megabytes(limit)} each: set-up {seconds(set_up)}, a sweep "
        f"{seconds(sweep)}. Peak memory: client and scheduler {megabytes(peaks[0])}, workers "
        f"{megabytes(peaks[1])} and {megabytes(peaks[2])}. Workers restarted: {restarted}."
    )
