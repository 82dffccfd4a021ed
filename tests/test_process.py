"""Threads, processes, signals and memory limits."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sktucker import TuckerHOQRI
from sktucker._runtime import memory, threads
from sktucker.datasets import make_random_tensor
from tests.helpers import fixed_sweeps, in_chunks, run_python
from tests.reference import assert_identical, random_dense
from tests.test_sklearn import StopAtSweep

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process controls")
SPARSE = make_random_tensor((20_000, 3000, 50), 100_000, skew=0.7, random_state=0)
DENSE = random_dense((600, 50, 40))
INPUTS = {"sparse": lambda: SPARSE, "dense": lambda: DENSE, "dask": lambda: in_chunks(DENSE[:60])}


def fit(kind, solver, **options):
    return fixed_sweeps(8, 3, solver=solver, **options).fit(INPUTS[kind]())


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


def test_workers_of_a_search_share_the_cores():
    sizes = joblib.Parallel(2)(joblib.delayed(threads.team_size)(None) for _ in range(2))
    assert sizes == [int(os.environ.get("OMP_NUM_THREADS", max(joblib.cpu_count() // 2, 1)))] * 2


def test_blas_limits_return_after_overlapping_fits_and_errors():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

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
def test_ctrl_c_stops_a_fit_and_keeps_the_earlier_one(kind, solver):
    model, callback = fit(kind, solver), StopAtSweep(None)
    core, sweeps_at_signal = model.core_, []

    def interrupt():
        sweeps_at_signal.append(callback.events.count("+sweep"))
        signal.raise_signal(signal.SIGINT)

    model.set_params(max_iter=10**6).set_callbacks(callback)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(INPUTS[kind]())
    finally:
        signal.signal(signal.SIGINT, previous)
    assert callback.events.count("+sweep") <= sweeps_at_signal[0] + 1
    assert model.core_ is core
    assert helper_threads() == []


def test_a_read_only_install_fits_without_the_cache():
    # Permissions do not bind root, so refuse the writes themselves.
    script = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise PermissionError(13, "Read-only file system")
import sklearn.base, sparse
sys.addaudithook(refuse)
import sktucker
from sktucker._kernels.blocked import process_rows
model = sktucker.TuckerHOQRI(1).fit(sktucker.as_tensor([[3, 4]]))
print(model.core_.round(9), process_rows.stats.cache_path)
"""
    assert run_python("-B", "-c", script).stdout == "[[5.]] None\n"


def test_importing_loads_no_extra_and_compiles_nothing():
    script = """
import sys
from numba.core import event
import sklearn.base, sklearn.callback, sklearn.model_selection, sklearn.pipeline, sparse
before = set(sys.modules)  # scikit-learn itself loads pandas where there is one.
with event.install_recorder("numba:compile") as recorder:
    import sktucker
extras = {"dask", "distributed", "matplotlib", "pandas", "polars", "pyarrow", "pyttb", "tensorly"}
print(extras & (set(sys.modules) - before), recorder.buffer)
"""
    assert run_python("-c", script).stdout == "set() []\n"


@linux_only
def test_a_fit_under_a_memory_cap():
    script = """
import resource, psutil, sktucker
from sktucker.datasets import make_random_tensor
X = make_random_tensor((10**6,) * 3, 10**6, random_state=0)
model = sktucker.TuckerHOQRI(2, tol=0, max_iter=1).fit(X)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 700 * 10**6, -1))
try:
    model.set_params(rank=40).fit(X)
except ValueError as error:
    print(error)
print(model.set_params(rank=4).fit(X).rank_)
"""
    refusal, ranks = run_python("-c", script).stdout.splitlines()
    assert "GB of memory, but only" in refusal
    assert ranks == "(4, 4, 4)"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8_192_000),
        (
            {
                "proc/self/cgroup": "0::/pod/box",
                "sys/fs/cgroup/pod/box/memory.max": "max",
                "sys/fs/cgroup/pod/memory.max": "5000",
                "sys/fs/cgroup/pod/memory.current": "3000",
                "sys/fs/cgroup/pod/memory.stat": "anon 9\ninactive_file 500",
            },
            2500,
        ),
        (
            {
                "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu:/",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000",
            },
            6000,
        ),
    ],
    ids=["none", "version 2", "version 1"],
)
def test_container_limits(tmp_path, files, expected):
    for name, text in {
        "proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:  8000 kB",
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available_bytes(tmp_path) == expected
