"""A short-lived thread team for serial, GIL-free kernels.

numba's own `parallel=True` is avoided: depending on its threading layer, it kills
forked children or aborts when two Python threads call it at once.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import joblib

from sktucker._runtime.blas import openmp_limit, serial_blas, serial_in_this_thread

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

        def work(member: int) -> None:
            with serial_in_this_thread() if member else nullcontext():
                while True:
                    try:
                        position, item = pending.pop()
                    except IndexError:
                        return
                    try:
                        results[position] = function(item)
                    except BaseException:
                        pending.clear()  # Or the others would finish the job first.
                        raise

        self.run(work, len(results))
        return results

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)


def team_size(n_threads: int | None) -> int:
    """The threads to use: never more than the cores that this process may run on.

    As in joblib, -1 is all cores, -2 all but one, and so on down to one thread.
    """
    if n_threads is None:
        n_threads = openmp_limit()
    if n_threads == 1:
        return 1
    cores: int = joblib.cpu_count()
    if n_threads is None:
        return cores
    return max(cores + 1 + n_threads, 1) if n_threads < 0 else min(n_threads, cores)


@contextmanager
def thread_team(n_threads: int | None) -> Iterator[Team]:
    """A team that ends with the block. Serial BLAS makes results repeat exactly."""
    team = Team(team_size(n_threads))
    with serial_blas():
        try:
            yield team
        finally:
            team.close()
