"""Sweeps that call the workers directly, on a cluster of threads."""

import time
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
from distributed import Client, LocalCluster, wait

from sktucker import NonNegativeTucker, TuckerHOQRI
from sktucker._dask import direct_calls
from sktucker._dask.scheduling import ClusterScheduler
from tests.helpers import StopAtSweep, fixed_sweeps, in_chunks
from tests.reference import assert_identical, random_dense

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)

ARRAY = np.abs(random_dense((24, 20, 16)))


@pytest.fixture(scope="module")
def client():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def calls(client):
    with closing(direct_calls.DirectCalls(ClusterScheduler(client), [*client.nthreads()])) as calls:
        yield calls


def runners(client):
    found = client.run(
        lambda dask_worker: [len(a._results) for a in dask_worker.state.actors.values()]
    )
    return [count for counts in found.values() for count in counts]


def assert_runners_end(client):
    deadline = time.monotonic() + 30
    while runners(client) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not runners(client)


@pytest.mark.parametrize(
    ("chunks", "rank"),
    [((12, -1, -1), (3, 1, 2)), ((8, -1, -1), 3), ((12, 10, -1), 3), ((12, -1, -1), (None, 3, 2))],
)
def test_they_give_the_same_bits_without_tasks(client, monkeypatch, chunks, rank):
    X = in_chunks(ARRAY, chunks).persist()
    monkeypatch.setattr(direct_calls, "_SECONDS_BETWEEN_TASKS", np.inf)

    def fit_and_count(sweeps):
        with mock.patch.object(client, "submit", wraps=client.submit) as submit:
            return fixed_sweeps(rank, sweeps).fit(X), submit.call_count

    model, n_tasks = fit_and_count(3)
    monkeypatch.setattr(direct_calls, "MAX_CHUNKS", 0)
    expected, all_tasks = fit_and_count(3)
    assert_identical(model, expected)
    assert n_tasks < all_tasks / 2


def test_workers_hold_only_the_current_factors_and_nothing_afterwards(client):
    class Count(StopAtSweep):
        held = ()

        def on_fit_task_end(self, estimator, context):
            self.held = [*self.held, sum(runners(client))]

    assert_runners_end(client)
    fixed_sweeps(3, 6).set_callbacks(count := Count(None)).fit(in_chunks(ARRAY, (12, -1, -1)))
    assert 0 < max(count.held) <= 6
    assert_runners_end(client)


@pytest.mark.parametrize("estimator", [TuckerHOQRI, NonNegativeTucker])
def test_an_interrupted_fit_frees_the_workers(client, estimator):
    class Interrupt(StopAtSweep):
        def on_fit_task_end(self, estimator, context):
            if runners(client):
                raise KeyboardInterrupt

    assert_runners_end(client)
    with pytest.raises(KeyboardInterrupt) as kept_traceback:
        estimator(2).set_callbacks(Interrupt(None)).fit(in_chunks(ARRAY, (12, -1, -1)))
    assert_runners_end(client)
    del kept_traceback


def test_results_travel_between_workers_and_the_client(client, calls):
    first, second = client.nthreads()
    kept = calls.keep([calls.task(first, abs, -2)])[0]
    terms = [calls.task(home, pow, kept, power) for home, power in [(first, 2), (second, 3)]]
    total = calls.task(None, sum, terms)
    last = calls.task(second, divmod, total, terms[0])
    assert calls.gather([(total, [last])]) == [(12, [(3, 0)])]
    assert last.as_task is None


def test_data_on_another_worker_is_fetched_by_a_task(client, calls):
    first, second = client.nthreads()
    wait(stored := client.submit(abs, -5, workers=[first], pure=False))
    assert calls.gather([calls.task(second, pow, stored, 2)]) == [25]


def test_an_error_reaches_the_caller(client, calls):
    with pytest.raises(ZeroDivisionError):
        calls.gather([calls.task(next(iter(client.nthreads())), divmod, 1, 0)])


def test_the_scheduler_sees_that_work_goes_on(client, calls, monkeypatch):
    monkeypatch.setattr(direct_calls, "_SECONDS_BETWEEN_TASKS", 0)
    with mock.patch.object(client, "submit", wraps=client.submit) as submit:
        assert calls.gather([calls.task(next(iter(client.nthreads())), abs, -1)]) == [1]
    assert {call.args[0] for call in submit.call_args_list} == {int}


@pytest.mark.parametrize(
    ("threads", "homes", "is_direct"),
    [
        ({"a": 1, "b": 4}, "aab", True),
        ({"a": 1, "b": 4}, "abb", False),
        ({"a": 1}, "a" * 9, False),
        ({"a": 1}, ["a", None], False),
    ],
)
def test_where_they_pay(threads, homes, is_direct):
    cluster = mock.Mock(ClusterScheduler, **{"threads.return_value": threads})
    assert (direct_calls.for_sweeps(cluster, homes) is not cluster) == is_direct
