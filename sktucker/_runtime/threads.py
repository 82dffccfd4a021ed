"""Run serial, GIL-free kernels on a short-lived team of threads.

numba's own `parallel=True` is avoided: depending on its threading layer, it kills
forked children or aborts when two Python threads call it at once. So is
`ThreadPoolExecutor`, which refuses all work once the main thread has ended.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from queue import SimpleQueue
from typing import Any, TypeVar

import joblib
import numpy as np

from sktucker._runtime.blas import openmp_limit, serial_blas, serial_in_this_thread
from sktucker._runtime.typing import Array

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Call:
    """A call offers work to a helper. Its plain lock costs far less than a `Future`."""

    def __init__(self, work: Callable[[int], None], member: int) -> None:
        self._work: Callable[[int], None] | None = work
        self._member, self._running = member, threading.Lock()
        self.error: BaseException | None = None
        self.interrupt: BaseException | None = None

    def answer(self) -> None:
        with self._running:
            work, self._work = self._work, None
            try:
                if work is not None:
                    work(self._member)
            except BaseException as error:
                self.error = error

    def withdraw(self) -> None:
        """Wait for the work if it has started. Otherwise it never will."""
        self._work = None
        with self._running:
            pass


def _withdraw(calls: list[_Call]) -> None:
    try:
        for call in calls:
            call.withdraw()
    except BaseException as interrupt:
        # Helpers go on, and reach the callers' arrays by address. The traceback keeps those alive.
        for call in calls:
            call.interrupt = interrupt
        raise


def _serve(calls: SimpleQueue[_Call | None]) -> None:
    while call := calls.get():
        call.answer()
        del call  # Or an idle helper would keep an error's arrays alive.


class Team:
    """A team is the calling thread and up to `size - 1` helpers, which start when first needed."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._most_helpers = size - 1
        self._helpers: list[threading.Thread] = []
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        self._starting = threading.Lock()

    def _start_helpers(self, count: int) -> None:
        with self._starting:
            while len(self._helpers) < min(count, self._most_helpers):
                name = f"sktucker-{len(self._helpers) + 1}"
                helper = threading.Thread(None, _serve, name, (self._calls,), daemon=True)
                self._helpers.append(helper)  # First, so that Ctrl-C cannot hide it from `close`.
                try:
                    helper.start()
                except RuntimeError:  # The system has no thread to spare, or Python is exiting.
                    self._helpers.pop()
                    self._most_helpers = len(self._helpers)

    def run(self, work: Callable[[int], None], n_tasks: int) -> None:
        """Call `work(member)` on up to `n_tasks` members at once.

        `work` must claim tasks until none is left, so that any one call can finish
        the job. The caller then never waits for a helper that is slow to wake.
        """
        if n_tasks <= 1:
            return work(0)
        if min(n_tasks - 1, self._most_helpers) > len(self._helpers):
            self._start_helpers(n_tasks - 1)
        calls = [_Call(work, member) for member in range(1, min(len(self._helpers) + 1, n_tasks))]
        try:
            for call in calls:
                self._calls.put(call)
            work(0)
        finally:
            _withdraw(calls)
        for call in calls:
            if call.error is not None:
                raise call.error

    def share(
        self, work: Callable[[int, Array], None], n_tasks: int, at_once: int | None = None
    ) -> None:
        """Call `work(member, counter)`, which runs a kernel that claims tasks from the counter.

        The counter holds the next task's number, and the number at which to stop. Unlike those
        of `map`, these tasks need no GIL, so they may be very short.
        """
        counter = np.array([0, n_tasks], np.int64)
        self.run(lambda member: work(member, counter), min(n_tasks, at_once or n_tasks))

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], at_once: int | None = None
    ) -> list[Result]:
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

        self.run(work, min(len(results), at_once or len(results)))
        return results

    def close(self) -> None:
        with self._starting:
            helpers, self._helpers, self._most_helpers = self._helpers, [], 0
        for _ in helpers:
            self._calls.put(None)
        for helper in helpers:
            if helper.is_alive():
                helper.join()


def power_of_two(*limits: float) -> int:
    """Return the largest power of two within the limits, or 1. Such tasks split evenly."""
    return 1 << (int(max(min(limits), 1)).bit_length() - 1)


def team_size(n_threads: int | None) -> int:
    """Count the threads to use: never more than the cores that this process may run on.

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
    """Make a team that ends with the block. Serial BLAS makes results repeat exactly."""
    team = Team(team_size(n_threads))
    with serial_blas():
        try:
            yield team
        finally:
            team.close()
