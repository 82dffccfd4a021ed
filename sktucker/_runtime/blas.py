"""Hold BLAS to one thread, so that it neither competes with a team nor changes results.

Depending on the library, the limit belongs to a thread or to the whole process. A
process-wide one must be restored by the last of any overlapping fits, yet threadpoolctl
lets only the thread that set it do so. A keeper thread therefore sets and restores it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


@cache
def _libraries(api: str = "blas") -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


def openmp_limit() -> int | None:
    """Return the thread limit that scikit-learn obeys. joblib lowers it in a search's workers."""
    return min((lib.num_threads for lib in _libraries("openmp").lib_controllers), default=None)


def _is_serial() -> bool:
    return all(library.num_threads == 1 for library in _libraries().lib_controllers)


def serial_in_this_thread() -> AbstractContextManager[object]:
    return nullcontext() if _is_serial() else _libraries().limit(limits=1)


class _Keeper:
    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._restore_in_child)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users: set[object] = set()
        self._running: tuple[threading.Thread, threading.Event] | None = None
        self._earlier_limits: list[tuple[LibController, int]] = []

    def _restore_in_child(self) -> None:
        """Lift the limit in a forked child, which inherits it but not the keeper thread."""
        earlier_limits = self._earlier_limits
        self._reset()
        for library, limit in earlier_limits:
            if library.num_threads == 1 != limit:
                library.set_num_threads(limit)
        if earlier_limits:
            with _libraries().limit():  # Leaving a block lets other threads set limits again.
                pass

    @staticmethod
    def _hold(ready: threading.Event, done: threading.Event) -> None:
        try:
            with serial_in_this_thread():
                if _is_serial():  # Otherwise the limit is some other thread's to set.
                    ready.set()
                    done.wait()
        finally:
            ready.set()

    def join(self, user: object) -> None:
        with self._lock:
            if not self._users:
                libraries = _libraries().lib_controllers
                self._earlier_limits = [(library, library.num_threads) for library in libraries]
            self._users.add(user)
            if self._running is None and not _is_serial():
                ready, done = threading.Event(), threading.Event()
                thread = threading.Thread(
                    None, self._hold, "sktucker-blas", (ready, done), daemon=True
                )
                self._running = thread, done
                try:
                    thread.start()
                except RuntimeError:  # No thread can start, so the caller holds the limit itself.
                    self._running = None
                else:
                    ready.wait()

    def leave(self, user: object) -> None:
        with self._lock:
            self._users.discard(user)
            if self._running is not None and not self._users:
                (thread, done), self._running = self._running, None
                done.set()
                if thread.is_alive():
                    thread.join()
            if not self._users:
                self._earlier_limits = []


_keeper = _Keeper()


@contextmanager
def serial_blas() -> Iterator[None]:
    user = object()
    try:
        _keeper.join(user)
        with serial_in_this_thread():
            yield
    finally:
        _keeper.leave(user)
