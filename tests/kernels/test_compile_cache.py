"""Trouble with numba's cache, on one tiny kernel. A new kernel stands for a new process."""

import errno
import io
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import sktucker
from sktucker._kernels import ahead, cache, jit, target
from sktucker._kernels.jit import kernel, takes
from sktucker._kernels.signatures import FLOAT, reads, writes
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

    def replace_if_room(source, path):
        if Path(path).suffix == suffix:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_if_room)
        assert compilations() == 1
    assert [compilations(), compilations()] == [1, 0]


def test_two_signatures_whose_files_were_swapped_are_not_mistaken(folder):
    """Processes that save at the same time can do this."""
    assert [compilations(), compilations(dtype=np.float32)] == [1, 1]
    for suffix in "nbc", "sha256":
        first, second = folder.rglob(f"*.{suffix}")
        contents = first.read_bytes(), second.read_bytes()
        first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [compilations(), compilations(), compilations()] == [1, 1, 0]


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_cache_is_used(folder, tmp_path_factory, monkeypatch, has_home):
    """That is what another user finds in an image."""
    assert compilations() == 1
    home, open_file = tmp_path_factory.mktemp("home"), tempfile.TemporaryFile
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    locked = [folder, Path(__file__).parent, *([] if has_home else [home])]

    def open_unless_locked(dir):  # numba tries a folder in this way. Permissions do not bind root.
        if any(map(Path(dir).is_relative_to, locked)):
            raise PermissionError(errno.EROFS, "Read-only file system")
        return open_file(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", open_unless_locked)
    count_up = new_kernel()
    assert [compilations(count_up), compilations(count_up, np.float32)] == [0, 1]
    assert len([*folder.rglob("*.nbc")]) == 1
    assert str(folder) == numba.config.CACHE_DIR
    assert count_up.files.lasting.folder.is_relative_to(home if has_home else folder)


def declared_kernel(monkeypatch):
    def copy_first(source, out, sizes):
        out[0] = source[0] * sizes[0]

    monkeypatch.setattr(jit, "KERNELS", [])
    monkeypatch.setattr(ahead, "KERNELS", jit.KERNELS)
    return takes(reads(FLOAT), writes(FLOAT), (int, int))(kernel(copy_first))


def test_precompiled_types_cover_read_only_arrays_and_small_integers(folder, monkeypatch):
    declared_kernel(monkeypatch)
    assert sktucker.precompile().parent == folder
    copy_first = declared_kernel(monkeypatch)
    with event.install_recorder("numba:compile") as recorder:
        for dtype in FLOAT:
            for is_writable in True, False:
                source, out = np.full(1, 1.5, dtype), np.zeros(1, dtype)
                source.flags.writeable = is_writable
                copy_first(source, out, (np.int32(2), 1))
                assert out[0] == 3
    assert not recorder.buffer


def test_precompile_warns_if_it_cannot_store_the_code(monkeypatch):
    def refuse(source, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    declared_kernel(monkeypatch)
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR"):
        assert sktucker.precompile() is None


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    for compiles in True, False:
        jit._say_why.cache_clear()
        assert [compilations(), compilations(dtype=np.float32)] == [compiles] * 2
        assert stream.getvalue().count("\n") == stream.getvalue().count("compiling") == is_terminal


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, TimeoutError)]
)
@pytest.mark.parametrize(
    ("function", "is_cached"),
    [("_object_compiled_hook", False), ("_object_getbuffer_hook", True), ("run_pass", False)],
)
def test_a_signal_stops_compiling_and_loading_and_does_no_harm(number, error, function, is_cached):
    """LLVM calls the two hooks through ctypes, which drops their exceptions."""

    def send(frame, what, _):
        if what == "call" and frame.f_code.co_name == function:
            sys.setprofile(None)
            signal.raise_signal(number)

    def handler(*_):
        raise error

    if is_cached:
        compilations()
    count_up, counter = new_kernel(), np.zeros(1, np.int64)
    earlier = signal.signal(number, handler)
    sys.setprofile(send)
    try:
        with pytest.raises(error):
            count_up(counter)
    finally:
        sys.setprofile(None)
        assert signal.signal(number, earlier) is handler
    assert counter[0] == 0
    count_up(counter)
    assert counter[0] == 1


def test_a_call_waits_while_another_thread_loads_its_types():
    count_up, callers = new_kernel(), []
    compilations(count_up)
    counters = [np.zeros(1, dtype) for dtype in (np.float32, np.float64)]

    def call_meanwhile():
        if not callers:
            callers.extend(threading.Thread(target=count_up, args=[c]) for c in counters)
            for caller in callers:
                caller.start()

    with event.install_listener("numba:compile", jit._Listener(call_meanwhile)):
        count_up(np.zeros(1, np.float32))
    for caller in callers:
        caller.join()
    assert [counter[0] for counter in counters] == [1, 1]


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
        count_up = new_kernel()  # It outlives the fork, like the package's: freeing it locks LLVM.
        thread = threading.Thread(target=count_up, args=[np.zeros(1, np.int64)])
        thread.start()
        assert compiling.wait(60)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(compilations, (None, np.float32)).get(60) == 1
        thread.join()


@pytest.mark.slow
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
print(model.core_.round(9), process_rows.files)
"""
    assert run_python("-B", "-c", script).stdout == "[[5.]] None\n"


def kernels_alone(path):
    """Copy the kernels without the estimators, which are slow to import."""
    package = Path(sktucker.__file__).parent
    for name in "_kernels", "_runtime":
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(package / name, path / "sktucker" / name, ignore=ignored)
    (path / "sktucker" / "__init__.py").touch()
    return path / "sktucker" / "_kernels"


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".zip", ".whl"])
def test_a_new_release_in_an_archive_does_not_run_the_old_code(tmp_path, suffix):
    kernels, archive = kernels_alone(tmp_path / "source"), tmp_path / f"library{suffix}"
    (kernels / "outer.py").write_text(
        "from .jit import kernel\nfrom .inner import inner\n@kernel\ndef outer(): return inner()"
    )
    for answer in 1, 2:
        inner = f"from .jit import helper\n@helper\ndef inner(): return {answer}"
        (kernels / "inner.py").write_text(inner)
        with zipfile.ZipFile(archive, "w") as file:
            for path in kernels.parent.rglob("*.py"):
                file.write(path, path.relative_to(kernels.parents[1]))
        script = "from sktucker._kernels.outer import outer; print(outer())"
        result = run_python("-c", script, cwd=tmp_path, PYTHONPATH=archive, XDG_CACHE_HOME=tmp_path)
        assert result.stdout == f"{answer}\n"


@pytest.mark.slow
def test_precompiled_code_outlasts_an_archive_that_rounds_file_times(tmp_path):
    kernels = kernels_alone(tmp_path)
    os.utime(kernels / "sorting.py", (1e9, 1e9 + 0.5))
    script = """
from sktucker._kernels import ahead, sorting
ahead.KERNELS[:] = [sorting.mark_used]
ahead.precompile()
"""
    run_python("-c", script, cwd=tmp_path, PYTHONPATH=tmp_path)
    assert (kernels / "sorting.py").stat().st_mtime == 1e9


@pytest.mark.skipif(not target.IS_X86_64, reason="names x86 processors")
@pytest.mark.parametrize(
    ("cpu", "features", "has_avx", "expected"),
    [
        ("generic", "", True, 16),
        ("generic", "+avx2", True, 32),
        ("x86-64-v3", "", True, 32),
        ("x86-64-v3", "-avx", True, 16),
        ("x86-64-v4", "", True, 64),
        ("x86-64-v4", "-avx512f", True, 32),
        (None, None, False, 16),
    ],
)
def test_the_vector_width_follows_numbas_settings(monkeypatch, cpu, features, has_avx, expected):
    monkeypatch.delenv("SKTUCKER_VECTOR_BYTES", raising=False)
    for name, value in {"CPU_NAME": cpu, "CPU_FEATURES": features, "ENABLE_AVX": has_avx}.items():
        monkeypatch.setattr(numba.config, name, value)
    assert target._vector_bytes() == expected


@pytest.mark.parametrize(("name", "value"), [("OPT", 0), ("BOUNDSCHECK", 1), ("LOOP_VECTORIZE", 0)])
def test_code_compiled_under_other_settings_is_kept_apart(monkeypatch, name, value):
    monkeypatch.setattr(numba.config, name, value)
    assert cache._digest() != cache.DIGEST
