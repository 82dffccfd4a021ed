"""numba's cache on disk, made optional: trouble with it costs a compilation and no more."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import TypingError

# One call may fail to load, the next to save. The third finds the code in memory.
_TRIES = 3


class CacheFiles:
    """One kernel's index and data files, and a checksum beside each data file.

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
        """Data goes first: a new index would take old data files for its own."""
        with suppress(OSError):
            for suffix in (".nbc", ".nbi", ".sha256"):
                for path in self._find(suffix):
                    path.unlink(missing_ok=True)


class CachedKernel:
    """A function that `jit(cache=...)` compiles, with the cache for as long as that works."""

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
    """A damaged pickle can raise anything, so tell by where the error arose.

    Only compiling and loading run numba's Python code. A kernel that has run must not run again.
    """
    callee = error.__traceback__.tb_next if error.__traceback__ else None
    module = callee.tb_frame.f_globals.get("__name__", "") if callee else ""
    return module.startswith("numba.") and not isinstance(error, TypingError)
