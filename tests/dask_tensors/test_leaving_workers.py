"""Fits while workers retire or fail, on a cluster of threads."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from sktucker import NonNegativeTucker, TuckerHOQRI
from sktucker._dask import worker_tasks
from tests.helpers import StopAtSweep, fixed_sweeps, in_chunks, needs_callbacks
from tests.reference import assert_close, random_dense

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)

ARRAY = np.abs(random_dense((24, 20, 16)))


@pytest.fixture
def client():
    options = {"processes": False, "protocol": "tcp://", "silence_logs": logging.CRITICAL}
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


class AtSecondSweep(StopAtSweep):
    def __init__(self, action):
        super().__init__(None)
        self.action = action

    def on_fit_task_end(self, estimator, context):
        if (context.task_name, context.task_id) == ("sweep", 1):
            self.action()


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@needs_callbacks
def test_a_retiring_worker_hands_over_data_that_cannot_be_recomputed(client):
    pairs = zip(np.split(ARRAY, 2), client.nthreads(), strict=True)
    held = [client.scatter(half.copy(), workers=[worker], hash=False) for half, worker in pairs]
    X = da.concatenate([da.from_delayed(half, (12, 20, 16), float) for half in held])

    def retire_one():
        assert client.retire_workers([next(iter(client.nthreads()))])
        wait_until(lambda: len(client.nthreads()) == 1)

    model = fixed_sweeps(3).set_callbacks(AtSecondSweep(retire_one)).fit(X)
    assert_close(model.core_, fixed_sweeps(3).fit(ARRAY).core_)


@needs_callbacks
def test_an_error_that_cannot_be_pickled_reaches_the_caller(client, monkeypatch):
    def fail(*arguments):
        raise ValueError("A lock cannot be pickled.", threading.Lock())

    breaker = AtSecondSweep(lambda: monkeypatch.setattr(worker_tasks, "project", fail))
    model, pool = fixed_sweeps(3).set_callbacks(breaker), ThreadPoolExecutor(1)
    error = pool.submit(model.fit, in_chunks(ARRAY, (12, -1, -1))).exception(timeout=120)
    pool.shutdown()
    assert "A lock cannot be pickled" in str(error)


@pytest.mark.parametrize("estimator", [TuckerHOQRI, NonNegativeTucker])
@needs_callbacks
def test_an_interrupted_fit_frees_its_trees(client, estimator):
    def n_trees():
        keys = [key for held in client.has_what().values() for key in held]
        return sum(str(key).startswith("sort") for key in keys)

    def interrupt():
        assert n_trees() >= 6
        raise KeyboardInterrupt

    model = estimator(2, tol=0).set_callbacks(AtSecondSweep(interrupt))
    with pytest.raises(KeyboardInterrupt) as kept_traceback:
        model.fit(in_chunks(ARRAY, (12, -1, -1)))
    wait_until(lambda: not n_trees())
    del kept_traceback
