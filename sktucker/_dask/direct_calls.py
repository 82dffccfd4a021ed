"""The tasks of a sweep as direct calls to a few workers, which spares the scheduler's delays.

It is only a short cut. If anything goes wrong, the same calls run as ordinary tasks, which Dask
moves, repeats and reports as usual.
"""

import itertools
import time
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sktucker._dask.scheduling import ClusterScheduler, Handle, LocalScheduler
from sktucker._runtime.optional import import_extra

MAX_CHUNKS = 8  # All their results pass through the client.
_ATTEMPTS = 3
_POLL_SECONDS = 0.5
_SECONDS_BETWEEN_TASKS = 2  # A scheduler that sees none may shut down as idle.


@dataclass(eq=False)
class _Call:
    home: str | None  # Without one, it runs on the client.
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    number: int = field(default_factory=itertools.count().__next__)
    is_kept: bool = False  # Then each worker that needs its result works it out, once.
    as_task: Handle = None

    def inputs(self) -> list["_Call"]:
        return [*_leaves(self.arguments, _Call)]


class _Result(NamedTuple):
    number: int


class _Stored(NamedTuple):
    key: Any


def _leaves(nested: Any, kind: type) -> Iterator[Any]:
    if type(nested) in (list, tuple):
        for part in nested:
            yield from _leaves(part, kind)
    elif isinstance(nested, kind):
        yield nested


def _replaced(nested: Any, kind: type, new: Callable[[Any], Any]) -> Any:
    if type(nested) in (list, tuple):
        return type(nested)(_replaced(part, kind, new) for part in nested)
    return new(nested) if isinstance(nested, kind) else nested


def _filled(nested: Any, results: dict[int, Any]) -> Any:
    return _replaced(nested, _Call, lambda call: results[call.number])


class _Order(NamedTuple):
    """What one worker is to do in one round. Results go by their calls' numbers."""

    given: dict[int, Any]
    calls: list[tuple[int, Callable[..., Any], Any]]
    wanted: list[int]
    kept: list[int]


class Runner:
    """A Dask actor. It looks chunks up as it needs them, so the worker may still spill them."""

    def __init__(self) -> None:
        self._results: dict[int, Any] = {}

    def run(self, order: _Order) -> dict[int, Any]:
        data = import_extra("distributed", "dask").get_worker().data
        results = self._results = self._results | order.given
        for number, function, arguments in order.calls:
            arguments = _replaced(arguments, _Stored, lambda stored: data[stored.key])
            results[number] = function(*_replaced(arguments, _Result, lambda r: results[r.number]))
        self._results = {number: results[number] for number in order.kept}
        return {number: results[number] for number in order.wanted}


class DirectCalls(LocalScheduler):
    def __init__(self, cluster: ClusterScheduler, homes: Sequence[str]) -> None:
        self._cluster, self._future = cluster, import_extra("distributed", "dask").Future
        self._runners = {home: cluster.actor(home, Runner) for home in set(homes)}
        self._held: dict[str, weakref.WeakSet[_Call]] = defaultdict(weakref.WeakSet)
        self._actors: dict[str, Any] = {}
        self._latest_task: tuple[float, Handle] = time.monotonic(), None
        self._failures = 0

    def task(self, home: str | None, function: Callable[..., Any], *arguments: Any) -> Handle:
        return _Call(home, function, arguments)

    def keep(self, handles: Sequence[Handle]) -> list[Handle]:
        for call in handles:
            call.is_kept = True
        return list(handles)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        calls = _in_order(handles)
        futures = [*_leaves([call.arguments for call in calls], self._future)]
        if self._failures < _ATTEMPTS and all(future.done() for future in futures):
            try:
                return list(_filled(handles, self._run(calls, {*_leaves(handles, _Call)})))
            except Exception:  # A worker is gone, a chunk has moved, or a task will tell.
                self._failures += 1
                self._held.clear()
                if self._failures == _ATTEMPTS:
                    self.close()
        for call in calls:
            if call.as_task is None:
                arguments = _replaced(call.arguments, _Call, lambda given: given.as_task)
                call.as_task = self._cluster.task(call.home, call.function, *arguments)
        return self._cluster.gather(_replaced(handles, _Call, lambda call: call.as_task))

    def close(self) -> None:
        """Actors would last until a garbage collection, and keep their workers from retiring."""
        self._failures = _ATTEMPTS
        while self._runners:
            with suppress(Exception):  # If the client has closed, they are gone already.
                self._runners.popitem()[1].cancel()

    def _run(self, calls: list[_Call], wanted: set[_Call]) -> dict[int, Any]:
        """In rounds. Each worker does all that it can without another's results."""
        pending = [call for call in calls if not call.is_kept]
        wanted |= {given for call in pending for given in call.inputs() if given.home != call.home}
        results: dict[int, Any] = {}
        while pending:
            batches: dict[str, list[_Call]] = {}
            for call in [*pending]:
                near = [*batches.get(call.home, ()), *self._held[call.home]] if call.home else []
                if all(c.is_kept or c in near or c.number in results for c in call.inputs()):
                    pending.remove(call)
                    if call.home:
                        batches.setdefault(call.home, []).append(call)
                    else:
                        results[call.number] = call.function(*_filled(call.arguments, results))
            needed = {given for call in pending for given in call.inputs()}
            answers = {
                home: self._actor(home).run(self._order(home, batch, results, wanted, needed))
                for home, batch in batches.items()
            }
            for home, answer in answers.items():
                results.update(self._wait_for(answer, home))
        return results

    def _actor(self, home: str) -> Any:
        if home not in self._actors:
            self._actors[home] = self._runners[home].result()
        return self._actors[home]

    def _order(
        self,
        home: str,
        batch: list[_Call],
        results: dict[int, Any],
        wanted: set[_Call],
        needed: set[_Call],
    ) -> _Order:
        held = self._held[home]
        lacking = {given for call in batch for given in call.inputs()} - {*held, *batch}
        calls = [*(call for call in lacking if call.is_kept), *batch]
        held = self._held[home] = weakref.WeakSet(
            call for call in [*held, *calls] if call.is_kept or call in needed
        )

        def portable(arguments: Any) -> Any:
            arguments = _replaced(arguments, _Call, lambda call: _Result(call.number))
            return _replaced(arguments, self._future, lambda future: _Stored(future.key))

        return _Order(
            {call.number: results[call.number] for call in lacking if not call.is_kept},
            [(call.number, call.function, portable(call.arguments)) for call in calls],
            [call.number for call in batch if call in wanted],
            [call.number for call in held],
        )

    def _wait_for(self, answer: Any, home: str) -> Any:
        while True:
            if time.monotonic() > self._latest_task[0] + _SECONDS_BETWEEN_TASKS:
                self._latest_task = time.monotonic(), self._cluster.task(home, int)
            if answer.done():
                return answer.result()
            if self._runners[home].status != "finished":  # Then it may never answer.
                raise ConnectionError(f"The scheduler has given up on the worker at {home}.")
            with suppress(TimeoutError):
                answer.result(_POLL_SECONDS)


def _in_order(handles: Sequence[Handle]) -> list[_Call]:
    """All the calls behind these, each after its inputs."""
    calls, unseen = set(), [*_leaves(handles, _Call)]
    while unseen:
        calls.add(call := unseen.pop())
        unseen += call.inputs()
    return sorted(calls, key=lambda call: call.number)


def for_sweeps(scheduler: LocalScheduler, homes: Sequence[str | None]) -> LocalScheduler:
    """Direct calls where they pay, given each chunk's home. A worker answers on one thread."""
    if not isinstance(scheduler, ClusterScheduler) or len(homes) > MAX_CHUNKS:
        return scheduler
    with suppress(ValueError):  # Outside a task. Fits inside tasks would queue for that thread.
        import_extra("distributed", "dask").get_worker()
        return scheduler
    threads, counts = scheduler.threads(), Counter(homes)
    if all(home in threads and min(threads[home], count) == 1 for home, count in counts.items()):
        return DirectCalls(scheduler, [*filter(None, counts)])
    return scheduler
