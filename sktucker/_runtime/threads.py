"""A short-lived thread team for serial, GIL-free kernels.

numba's own `parallel=True` is avoided: depending on its threading layer, it kills
forked children or aborts when two Python threads call it at once.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team:
    """The calling thread and `size - 1` helpers, which start when first needed."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._helpers = ThreadPoolExecutor(max(size - 1, 1), "sktucker")

    def run(self, work: Callable[[int], None], n_tasks: int) -> None:
        """Call `work(member)` on up to `n_tasks` members at once.

        `work` must claim tasks until none is left, so that any one call can finish
        the job. The caller then never waits for a helper that is slow to wake.
        """
        helpers = [
            self._helpers.submit(work, member) for member in range(1, min(self.size, n_tasks))
        ]
        try:
            work(0)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `function`, which should release the GIL, to each item."""
        pending = list(enumerate(items))[::-1]
        results: list[Any] = [None] * len(pending)

        def work(_member: int) -> None:
            while True:
                try:
                    position, item = pending.pop()
                except IndexError:
                    return
                results[position] = function(item)

        try:
            self.run(work, len(results))
        finally:
            pending.clear()
        return results

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)


def team_size(n_threads: int | None) -> int:
    """The threads to use: never more than the cores that this process may run on."""
    if n_threads is None:
        # joblib and Dask set this variable in their workers, to share out the cores.
        limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        n_threads = int(limit) if limit.isdecimal() and int(limit) else None
    if n_threads == 1:
        return 1
    cores: int = joblib.cpu_count()
    return cores if n_threads is None else min(n_threads, cores)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread until the last of any overlapping users leaves.

    The limit is global to the process, so threadpoolctl's own context managers
    restore the wrong value when two threads interleave them.
    """

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limiter = _blas_libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limiter.restore_original_limits()


_serial_blas = _SerialBlas()


@contextmanager
def thread_team(n_threads: int | None) -> Iterator[Team]:
    """A team that ends with the block. Serial BLAS makes results repeat exactly."""
    team = Team(team_size(n_threads))
    with _serial_blas:
        try:
            yield team
        finally:
            team.close()
