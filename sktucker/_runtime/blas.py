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

from threadpoolctl import ThreadpoolController


@cache
def _libraries(api: str = "blas") -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


def openmp_limit() -> int | None:
    """What scikit-learn's own estimators obey. joblib lowers it in a search's workers."""
    return min((lib.num_threads for lib in _libraries("openmp").lib_controllers), default=None)


def _is_serial() -> bool:
    return all(library.num_threads == 1 for library in _libraries().lib_controllers)


def serial_in_this_thread() -> AbstractContextManager[object]:
    return nullcontext() if _is_serial() else _libraries().limit(limits=1)


class _Keeper:
    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users: set[object] = set()
        self._running: tuple[threading.Thread, threading.Event] | None = None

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
            self._users.add(user)
            if self._running is None and not _is_serial():
                ready, done = threading.Event(), threading.Event()
                thread = threading.Thread(
                    None, self._hold, "sktucker-blas", (ready, done), daemon=True
                )
                self._running = thread, done
                thread.start()
                ready.wait()

    def leave(self, user: object) -> None:
        with self._lock:
            self._users.discard(user)
            if self._running is not None and not self._users:
                (thread, done), self._running = self._running, None
                done.set()
                if thread.is_alive():
                    thread.join()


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
