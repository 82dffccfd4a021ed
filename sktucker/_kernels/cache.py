"""Keep machine code in numba's cache on disk, so that no fault there costs more than compiling."""

import atexit
import hashlib
import inspect
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numba

from sktucker._kernels.target import VECTOR_BYTES

_config: Any = numba.config


def _digest() -> str:
    """Hash the kernels' sources, which may lie in a zip file, and the settings that shape them."""
    optimisation = int(_config.OPT), _config.LOOP_VECTORIZE, _config.BOUNDSCHECK
    settings = VECTOR_BYTES, optimisation, numba.__version__, sys.implementation.cache_tag
    digest = hashlib.sha256(repr(settings).encode())
    for source in sorted(resources.files(__package__).iterdir(), key=lambda file: file.name):
        if source.name.endswith(".py"):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


DIGEST = _digest()


class CacheFiles:
    """A kernel has an index and data files in the cache, and a checksum beside each data file.

    numba would load and run machine code that is damaged, so the checksums are ours.
    """

    def __init__(self, folder: Path, pattern: str) -> None:
        self.folder, self._pattern = folder, pattern
        self.lasting = self  # The files that later processes will find.

    def _find(self, suffix: str) -> list[Path]:
        return list(self.folder.glob(self._pattern + suffix))

    @staticmethod
    def _checksum(path: Path) -> bytes:
        return hashlib.sha256(path.read_bytes()).hexdigest().encode()

    def record_checksums(self) -> None:
        with suppress(OSError):
            for data in self._find(".nbc"):
                _write_whole(data.with_suffix(".sha256"), self._checksum(data))

    def match_checksums(self) -> bool:
        try:
            return all(
                record.read_bytes() == self._checksum(record.with_suffix(".nbc"))
                for record in self._find(".sha256")
            )
        except OSError:
            return False

    def count_signatures(self) -> int:
        return len(self._find(".sha256"))

    def copy_if_absent(self, paths: list[Path]) -> None:
        with suppress(OSError):
            if not self._find(".nbi"):
                for suffix in ".nbc", ".sha256", ".nbi":  # Each refers to those before it.
                    for path in (path for path in paths if path.suffix == suffix):
                        _write_whole(self.folder / path.name, path.read_bytes())

    def discard(self) -> None:
        """Remove the files. Data goes first, as a new index would take old data for its own."""
        with suppress(OSError):
            for suffix in (".nbc", ".nbi", ".sha256"):
                for path in self._find(suffix):
                    path.unlink(missing_ok=True)


def _write_whole(path: Path, contents: bytes) -> None:
    """Write a file so that no other process sees a part of it, and takes that for damage."""
    draft = path.with_name(uuid.uuid4().hex)
    try:
        draft.write_bytes(contents)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def with_cache(
    function: Callable[..., Any], jit: Callable[..., Any]
) -> tuple[Any, CacheFiles | None]:
    """Return a dispatcher from `jit(cache=...)`, and its files if it has a folder for them.

    numba passes over a folder that it cannot write to, even if the code is there, as it is in an
    image that another user built. Those files are copied to the folder that numba takes instead.
    """
    pattern = f"*.{function.__qualname__.rpartition('.')[2]}-*"
    if _config.CACHE_DIR:
        preferred, subfolder = Path(_config.CACHE_DIR), "*/"
    else:
        preferred, subfolder = Path(inspect.getfile(function)).parent / "__pycache__", ""
    stored: list[Path] = []
    with suppress(OSError):
        stored += preferred.glob(subfolder + pattern)
    dispatcher = _caching(function, jit)
    if is_temporary := dispatcher is None and bool(stored):
        dispatcher = _caching_in_temporary_folder(function, jit)
    if dispatcher is None:
        return jit(cache=False)(function), None
    files = CacheFiles(Path(dispatcher.stats.cache_path), pattern)
    if not files.folder.is_relative_to(preferred):
        files.copy_if_absent(stored)
    if is_temporary:
        files.lasting = CacheFiles(stored[0].parent, pattern)
    return dispatcher, files


def _caching(function: Callable[..., Any], jit: Callable[..., Any]) -> Any:
    try:
        return jit(cache=True)(function)
    except (RuntimeError, OSError, ValueError):  # No folder is writable, or the path is strange.
        return None


def _caching_in_temporary_folder(function: Callable[..., Any], jit: Callable[..., Any]) -> Any:
    earlier = _config.CACHE_DIR
    try:
        _config.CACHE_DIR = _temporary_folder()
        return _caching(function, jit)
    except OSError:
        return None
    finally:
        _config.CACHE_DIR = earlier


@cache
def _temporary_folder() -> str:
    """Make a folder that lasts as long as the process."""
    folder = tempfile.mkdtemp(prefix="sktucker-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
