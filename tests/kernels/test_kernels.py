import signal
import sys

import numpy as np
import pytest
from numba.core import event

from sktucker import ops
from sktucker.datasets import make_random_tensor
from tests.helpers import fixed_sweeps, run_python, to_coo

needs_mprotect = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX guard pages")


@needs_mprotect
@pytest.mark.slow
def test_the_cached_kernels_are_right_and_stay_in_bounds():
    assert "30 problems" in run_python("-m", "tests.kernels.guarded", 30).stdout


@pytest.mark.slow
@needs_mprotect
@pytest.mark.parametrize(
    ("n_problems", "environment"),
    [
        (200, {"NUMBA_BOUNDSCHECK": 1}),
        (60, {"NUMBA_CPU_NAME": "generic"}),
        (60, {"SKTUCKER_VECTOR_BYTES": 64}),
    ],
    ids=["this CPU, indexing checked too", "generic CPU", "64-byte vectors"],
)
def test_kernels_are_right_and_stay_in_bounds(tmp_path, n_problems, environment):
    result = run_python(
        "-m", "tests.kernels.guarded", n_problems, NUMBA_CACHE_DIR=tmp_path, **environment
    )
    assert f"{n_problems} problems" in result.stdout
    if "NUMBA_CPU_NAME" in environment:
        assert "16 bytes" in result.stdout


@needs_mprotect
@pytest.mark.slow
def test_the_guard_pages_catch_one_index_too_many():
    result = run_python("-m", "tests.kernels.guarded", 2, "--overrun", check=False)
    assert -result.returncode in (signal.SIGSEGV, signal.SIGBUS)


def test_a_new_rank_or_order_compiles_nothing():
    X = make_random_tensor((900, 50, 40), 2000, random_state=0)
    fixed_sweeps(2, solver="hooi").fit(X)
    with event.install_recorder("numba:compile") as recorder:
        fixed_sweeps((33, 7, 12)).fit(X).score(X)
        fixed_sweeps((None, 7, 1), solver="hooi").fit(X).transform(X)
        fixed_sweeps((9, 8, 7), solver="hooi").fit(X)
        fixed_sweeps((None, 7, 1)).fit(X)
        fixed_sweeps((70, 9, 9)).fit(X)
        fixed_sweeps(40).fit(make_random_tensor((900, 600), 5000, random_state=0))
        fixed_sweeps((40, 10, 10), 1).fit(make_random_tensor((20_000, 30, 20), 400_000))
        fixed_sweeps(3).fit(make_random_tensor((9,) * 5, 500, random_state=0))
    assert recorder.buffer == []


def test_a_new_rank_compiles_nothing_for_dense_input():
    X = np.random.default_rng(0).random((600, 520), np.float32)
    fixed_sweeps(300, 1).fit(X)
    with event.install_recorder("numba:compile") as recorder:
        fixed_sweeps(5, 1).fit(X)
        fixed_sweeps(40, 1).fit(X)
    assert recorder.buffer == []


@pytest.mark.slow
def test_a_later_process_compiles_nothing():
    script = """
from numba.core import event
import sktucker
X = sktucker.datasets.make_random_tensor((900, 50, 40), 2000, random_state=0)
with event.install_recorder("numba:compile") as recorder:
    sktucker.TuckerHOQRI(2, tol=0, max_iter=2).fit(X[list(range(800))])
print(len(recorder.buffer))
"""
    exec(script, {})
    assert run_python("-c", script).stdout == "0\n"


def test_denormals_work_again_after_a_kernel():
    factors = [np.array([[1.0], [1e-310]])] * 2
    assert ops.core(to_coo(np.ones((2, 2))), factors).item() == 1
    assert (np.array([1e-300]) * 1e-10).item() > 0
