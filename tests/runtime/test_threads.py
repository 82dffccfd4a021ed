"""Threads, processes, signals and BLAS limits."""

import contextlib
import gc
import itertools
import multiprocessing
import operator
import os
import signal
import sys
import threading
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import dask
import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sktucker import TuckerHOQRI
from sktucker._runtime import threads
from sktucker.datasets import make_random_tensor
from tests.helpers import (
    StopAtSweep,
    fixed_sweeps,
    in_chunks,
    linux_only,
    needs_callbacks,
    run_python,
)
from tests.reference import assert_identical, random_dense

SPARSE = make_random_tensor((20_000, 3000, 50), 100_000, skew=0.7, random_state=0)
DENSE = random_dense((600, 50, 40))
INPUTS = {"sparse": lambda: SPARSE, "dense": lambda: DENSE, "dask": lambda: in_chunks(DENSE[:60])}


def fit(kind, solver, **options):
    return fixed_sweeps(8, 3, solver=solver, **options).fit(INPUTS[kind]())


def limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def limits_around_a_fit():
    def during():
        with threads.thread_team(1):
            return limits()

    with ThreadPoolExecutor(1) as other_thread:
        return [limits(), other_thread.submit(during).result(), limits()]


def helper_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("sktucker")]


@pytest.mark.parametrize("kind", INPUTS)
def test_results_do_not_depend_on_threads(kind, solver, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 5)
    before = np.random.get_state()  # noqa: NPY002
    expected = fit(kind, solver, n_threads=1)
    for n_threads in (1, 2, 5):
        model = fit(kind, solver, n_threads=n_threads)
        assert_identical(model, expected)
        np.testing.assert_array_equal(
            model.transform(INPUTS[kind]()), expected.transform(INPUTS[kind]())
        )
    fit(kind, solver, random_state=None)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.slow
def test_forks_loky_and_threads_agree(kind, solver):
    expected = fit(kind, solver)
    models = []
    if kind != "dask":  # Dask's own thread pool does not survive a fork.
        with multiprocessing.get_context("fork").Pool(2) as pool:
            models += pool.starmap_async(fit, [(kind, solver)] * 2).get(120)
    models += joblib.Parallel(2)(joblib.delayed(fit)(kind, solver) for _ in range(2))
    with ThreadPoolExecutor(2) as pool:
        models += pool.map(fit, [kind] * 2, [solver] * 2)
    for model in models:
        assert_identical(model, expected)


@pytest.mark.slow
def test_workers_of_a_search_share_the_cores():
    sizes = joblib.Parallel(2)(joblib.delayed(threads.team_size)(None) for _ in range(2))
    assert sizes == [int(os.environ.get("OMP_NUM_THREADS", max(joblib.cpu_count() // 2, 1)))] * 2


@pytest.mark.parametrize(("n_threads", "expected"), [(-1, 5), (-2, 4), (-5, 1), (-64, 1)])
def test_negative_thread_counts_go_back_from_the_cores(n_threads, expected, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 5)
    assert threads.team_size(n_threads) == expected
    assert_identical(fit("dense", "hoqri", n_threads=n_threads), fit("dense", "hoqri"))


def test_an_error_in_a_helper_reaches_the_caller():
    both_inside = threading.Barrier(2)

    def work(member):
        both_inside.wait(60)
        if member:
            raise KeyError("from the helper")

    with closing(threads.Team(2)) as team, pytest.raises(KeyError, match="from the helper"):
        team.run(work, 2)
    assert helper_threads() == []


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("n_spare", [0, 2])
def test_a_fit_makes_do_with_the_threads_that_start(kind, n_spare, monkeypatch):
    expected, before = fit(kind, "hoqri"), limits()
    start, started = threading.Thread.start, itertools.count()

    def start_if_spare(thread):
        if next(started) >= n_spare:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(joblib, "cpu_count", lambda: 5)
    monkeypatch.setattr(threading.Thread, "start", start_if_spare)
    with ThreadPoolExecutor(4) as unstarted, dask.config.set(pool=unstarted):
        assert_identical(fit(kind, "hoqri", n_threads=5), expected)
    assert limits() == before
    assert helper_threads() == []


@pytest.mark.slow
def test_fits_after_the_main_thread_has_ended():
    script = """
import atexit, threading, dask.array, joblib, numpy as np, sktucker
joblib.cpu_count = lambda: 2
dense = np.random.default_rng(0).random((600, 50, 40))
inputs = dense, sktucker.as_tensor(dense), dask.array.from_array(dense, 300)
def errors():
    model = sktucker.TuckerHOQRI(3, tol=0, max_iter=2, n_threads=2, random_state=0)
    return [model.fit(X).reconstruction_err_ for X in inputs]
def late(where):
    threading.main_thread().join() if where == "thread" else None
    print(where, np.ptp(errors()) < 1e-6)
atexit.register(late, "atexit")
threading.Thread(target=late, args=["thread"]).start()
"""
    result = run_python("-c", script)
    assert result.stdout == "thread True\natexit True\n", result.stderr


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("fitting_thread", ["this", "other"])
def test_a_child_forked_during_a_fit_has_the_earlier_blas_limits(fitting_thread):
    before, team = limits(), threads.thread_team(1)
    with ThreadPoolExecutor(1) as other:
        call = operator.call if fitting_thread == "this" else lambda *a: other.submit(*a).result()
        call(team.__enter__)
        try:
            with multiprocessing.get_context("fork").Pool(1) as pool:
                in_child = pool.apply_async(limits_around_a_fit).get(120)
            assert limits() == {1}
        finally:
            call(team.__exit__, None, None, None)
    assert in_child == [before, {1}, before]


def test_blas_limits_return_after_overlapping_fits_and_errors():
    before, first, second = limits(), threads.thread_team(1), threads.thread_team(1)
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other_thread.submit(limits).result() == {1}
        other_thread.submit(second.__exit__, None, None, None).result()
        assert limits() == before
    with threadpool_limits(3, "blas"):
        with threads.thread_team(1):
            assert limits() == {1}
        with pytest.raises(ValueError, match="no non-zero"):
            TuckerHOQRI(1).fit(np.zeros((2, 2)))
        assert limits() == {3}
    assert limits() == before


@linux_only
def test_64_threads_on_one_core(solver):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        model = fit("sparse", solver, n_threads=64)
    finally:
        os.sched_setaffinity(0, allowed)
    assert_identical(model, fit("sparse", solver))


@pytest.mark.parametrize("kind", INPUTS)
@needs_callbacks
def test_ctrl_c_stops_a_fit_and_keeps_the_earlier_one(kind, solver, monkeypatch):
    model, callback = fit(kind, solver), StopAtSweep(None)
    callback.snapshots = deque(maxlen=1)  # A fit that goes on must not fill the memory.
    core, sweeps_at_signal = model.core_, []

    def interrupt():
        sweeps_at_signal.append(callback.events.count("+sweep"))
        signal.raise_signal(signal.SIGINT)

    def press_again(unraisable, report=sys.unraisablehook):
        """Python drops an interrupt that lands in a finaliser or a weak reference's callback."""
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, interrupt).start()
        else:
            report(unraisable)

    monkeypatch.setattr(sys, "unraisablehook", press_again)
    model.set_params(max_iter=10**4).set_callbacks(callback)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(INPUTS[kind]())
    finally:
        signal.signal(signal.SIGINT, previous)
    assert callback.events.count("+sweep") <= sweeps_at_signal[-1] + 1
    assert model.core_ is core
    assert helper_threads() == []


def test_a_callers_arrays_outlive_an_interrupted_wait_for_a_helper(monkeypatch):
    """Kernels reach them by address, so nothing else would keep them."""
    has_begun, may_end, references = threading.Event(), threading.Event(), []

    def interrupted(_call):
        raise KeyboardInterrupt

    def work(member):
        (has_begun.set if member else has_begun.wait)()
        if member:
            may_end.wait()

    def caller(team):
        array = np.zeros(3)
        references.append(weakref.ref(array))
        team.run(work, 2)

    monkeypatch.setattr(threads._Call, "withdraw", interrupted)
    team = threads.Team(2)
    with contextlib.suppress(KeyboardInterrupt):
        caller(team)
    gc.collect()
    was_kept = references[0]() is not None
    may_end.set()
    team.close()
    gc.collect()
    assert was_kept
    assert references[0]() is None
