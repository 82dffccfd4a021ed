"""Compile kernels, with a cache on disk whose faults cost no more than a compilation."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba import TypingError, extending
from numba.core.compiler_lock import global_compiler_lock

from sktucker._kernels.target import VECTOR_BYTES

Compiled = Callable[..., Any]


def _source_digest() -> str:
    digest = hashlib.sha256(str(VECTOR_BYTES).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


IS_ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_DIGEST = _source_digest()
_njit: Callable[..., Compiled] = numba.njit
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _interpreted(function: Compiled) -> Compiled:
    """Run a kernel as Python, for NUMBA_DISABLE_JIT. One with intrinsics says that it cannot."""

    def run(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but sktucker's fast kernels cannot run as plain "
                "Python. Unset it, or set it to 0, before Python starts."
            ) from error

    return run


def kernel(function: Compiled) -> Compiled:
    """Compile an entry point on its first call: GIL-free, and cached where possible."""
    if not IS_ENABLED:
        return _interpreted(function)
    # numba's cache watches only the function's own file. With the digest in the
    # name, a change to a helper in another file cannot leave stale code behind.
    function.__qualname__ += f"_{_DIGEST}"
    return CachedKernel(function, partial(_njit, nogil=True, **_OPTIONS))


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Compiled) -> Compiled:
    """Compile a helper whose call would cost as much as its work, into its callers."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def intrinsic(function: Compiled) -> Compiled:
    """Define a function by the LLVM code that it writes. Callers omit the first argument."""
    defined: Compiled = extending.intrinsic(function)
    return defined


# One call may fail to load, the next to save. The third finds the code in memory.
_TRIES = 3


class CacheFiles:
    """A kernel has an index and data files in the cache, and a checksum beside each data file.

    numba would load and run machine code that is damaged, so the checksums are ours.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._pattern = Path(folder), f"*.{name}-*"

    def _find(self, suffix: str) -> list[Path]:
        return list(self._folder.glob(self._pattern + suffix))

    @staticmethod
    def _checksum(path: Path) -> bytes:
        return hashlib.sha256(path.read_bytes()).hexdigest().encode()

    def record_checksums(self) -> None:
        with suppress(OSError):
            for data in self._find(".nbc"):
                data.with_suffix(".sha256").write_bytes(self._checksum(data))

    def match_checksums(self) -> bool:
        try:
            return all(
                record.read_bytes() == self._checksum(record.with_suffix(".nbc"))
                for record in self._find(".sha256")
            )
        except OSError:
            return False

    def discard(self) -> None:
        """Remove the files. Data goes first, as a new index would take old data for its own."""
        with suppress(OSError):
            for suffix in (".nbc", ".nbi", ".sha256"):
                for path in self._find(suffix):
                    path.unlink(missing_ok=True)


class CachedKernel:
    """A kernel is compiled by `jit(cache=...)`, with the cache for as long as that works."""

    def __init__(self, function: Callable[..., Any], jit: Callable[..., Any]) -> None:
        self._uncached = jit(cache=False)(function)
        self._n_signatures, self._verified = 0, False
        try:
            self.dispatcher = jit(cache=True)(function)
        except (RuntimeError, OSError):  # No folder is writable.
            self.dispatcher = self._uncached
        else:
            name = function.__qualname__.rpartition(".")[2]
            self._files = CacheFiles(self.dispatcher.stats.cache_path, name)

    def __call__(self, *arguments: Any) -> Any:
        if not self._verified:
            self._verify()
        for _ in range(_TRIES):
            if (dispatcher := self.dispatcher) is self._uncached:
                break
            try:
                result = dispatcher(*arguments)
            except Exception as error:
                if not _may_come_from_cache(error):
                    raise
                self._files.discard()
            else:
                if len(dispatcher.overloads) != self._n_signatures:
                    self._n_signatures = len(dispatcher.overloads)
                    if dispatcher.stats.cache_misses:
                        self._files.record_checksums()
                return result
        self.dispatcher = self._uncached
        return self._uncached(*arguments)

    def _verify(self) -> None:
        if self.dispatcher is not self._uncached and not self._files.match_checksums():
            self._files.discard()
            if not self._files.match_checksums():  # The files are not ours to remove.
                self.dispatcher = self._uncached
        self._verified = True


def _may_come_from_cache(error: Exception) -> bool:
    """Judge an error by where it arose, since a damaged pickle can raise anything.

    Only compiling and loading run numba's Python code. A kernel that has run must not run again.
    """
    callee = error.__traceback__.tb_next if error.__traceback__ else None
    module = callee.tb_frame.f_globals.get("__name__", "") if callee else ""
    return module.startswith("numba.") and not isinstance(error, TypingError)
