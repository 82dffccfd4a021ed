"""Trouble with numba's cache, on one tiny kernel. A new kernel stands for a new process."""

import errno
import multiprocessing
import os
import shutil
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

from sktucker._kernels.jit import kernel
from tests.helpers import run_python


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def new_kernel():
    def count_up(counter):
        counter[0] += 1
        if counter[0] > 100:
            raise OverflowError

    return kernel(count_up)


def compilations(count_up=None, dtype=np.int64):
    """How many a call takes. The kernel must run exactly once."""
    counter = np.zeros(1, dtype)
    with event.install_recorder("numba:compile") as recorder:
        (count_up or new_kernel())(counter)
    assert counter[0] == 1
    return sum(e.is_start and "count_up" in str(e.data["dispatcher"]) for _, e in recorder.buffer)


def blank_machine_code(data):
    start = max(data.find(b"\x7fELF"), 0) + 64
    return data[:start] + bytes(200) + data[start + 200 :]


DAMAGE = {
    "empty": lambda data: b"",
    "cut off": lambda data: data[: len(data) // 2],
    "noise": lambda data: np.random.default_rng(0).bytes(len(data)),
    "blanked": blank_machine_code,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sha256"])
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    assert [compilations(), compilations()] == [1, 0]
    [path] = folder.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sha256"])
def test_a_file_that_can_be_neither_read_nor_removed(folder, suffix):
    compilations()
    [path] = folder.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()  # Permissions do not bind root.
    count_up = new_kernel()
    assert [compilations(count_up), compilations(count_up)] == [1, 0]


@pytest.mark.parametrize("blocked", [False, True])
def test_the_folder_goes_between_two_compilations(folder, blocked):
    count_up = new_kernel()
    compilations(count_up)
    shutil.rmtree(folder)
    if blocked:
        folder.touch()
    assert [compilations(count_up, np.float32), compilations(count_up, np.float32)] == [1, 0]


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_full_disk_costs_no_second_compilation(monkeypatch, suffix):
    replace = os.replace

    def replace_if_room(source, target):
        if Path(target).suffix == suffix:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_if_room)
        assert compilations() == 1
    assert [compilations(), compilations()] == [1, 0]


def test_a_kernels_own_errors_pass_and_leave_the_cache():
    count_up, counter = new_kernel(), np.array([100])
    with pytest.raises(OverflowError):
        count_up(counter)
    assert counter[0] == 101
    with pytest.raises(numba.TypingError):
        count_up(1.5)
    assert compilations() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_while_another_thread_compiles():
    compiling = threading.Event()

    class Signal(event.Listener):
        def on_start(self, _):
            compiling.set()

        def on_end(self, _):
            pass

    with event.install_listener("numba:compile", Signal()):
        thread = threading.Thread(target=compilations)
        thread.start()
        assert compiling.wait(60)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(compilations, (None, np.float32)).get(60) == 1
        thread.join()


def test_without_the_compiler_plain_kernels_run_and_the_others_say_why_not():
    script = """
from sktucker import TuckerHOQRI, as_tensor
X = as_tensor([[[3, 4]]])
print(TuckerHOQRI(1).fit(X.todense()).core_.round(9))
print(TuckerHOQRI(1, kernel="elementwise").fit(X).core_.round(9))
import numpy as np
noise = np.random.default_rng(0).random((60, 9, 8))
print(TuckerHOQRI((None, 3, 2), tol=0, max_iter=6, random_state=0).fit(noise).n_iter_)
TuckerHOQRI(1).fit(X)
"""
    result = run_python("-c", script, check=False, NUMBA_DISABLE_JIT=1)
    assert result.stdout == "[[[5.]]]\n" * 2 + "6\n"
    assert result.stderr.splitlines()[-1].startswith("RuntimeError: NUMBA_DISABLE_JIT is set")


@pytest.mark.slow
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
print(model.core_.round(9), process_rows.dispatcher.stats.cache_path)
"""
    assert run_python("-B", "-c", script).stdout == "[[5.]] None\n"
