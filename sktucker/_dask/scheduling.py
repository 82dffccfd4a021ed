"""Run tasks on the active Dask client, or else on Dask's local scheduler."""

import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sktucker._runtime.optional import import_extra

Handle = Any  # Stands for a task's result; may be an argument of another task.
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"
_NO_THREADS = re.compile("cannot schedule new futures|can't (start|create) new thread")
_changing_config = threading.Lock()  # Dask's settings belong to the whole process.


def _with_or_without_threads(run: Callable[..., Any], lazy: Sequence[Any], **options: Any) -> Any:
    """Run without threads if Dask's pool refuses work, as it does once the main thread ends."""
    try:
        return run(*lazy, **options)
    except RuntimeError as error:
        if not _NO_THREADS.match(str(error)):
            raise
    return run(*lazy, scheduler="synchronous", **options)


def compute(lazy: Sequence[Any], **options: Any) -> list[Any]:
    """Do `dask.compute`, also where Dask can get no threads."""
    return list(_with_or_without_threads(import_extra("dask", "dask").compute, lazy, **options))


@contextmanager
def _worker_slot_released() -> Iterator[None]:
    """Inside a Dask task, let others run: the tasks that it waits for may need its thread."""
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        # Outside a task; outside the worker's pool; or released already by the caller.
        with suppress(ValueError, AttributeError, KeyError):
            distributed.secede()
            stack.callback(distributed.rejoin)
        yield


class LocalScheduler:
    def __init__(self) -> None:
        self._dask = import_extra("dask", "dask")

    def n_processes(self) -> int:
        return 1

    def adopt(self, lazy: Sequence[Any]) -> list[Handle]:
        """Compute Dask `delayed` objects once."""
        return self.keep(lazy)

    def homes(self, data: Sequence[Handle], sizes: Sequence[int]) -> list[str | None]:
        """Choose the worker on which to run the tasks of each piece of data."""
        return [None] * len(data)

    def task(self, home: str | None, function: Callable[..., Any], *arguments: Any) -> Handle:
        return self._dask.delayed(function, pure=False)(*arguments)

    def keep(self, handles: Sequence[Handle]) -> list[Handle]:
        """Return handles whose results are computed once, however often they are used."""
        return list(_with_or_without_threads(self._dask.persist, handles, optimize_graph=False))

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return compute(handles, optimize_graph=False)


class ClusterScheduler(LocalScheduler):
    """Tasks run as futures, which start at once and so hide much of the scheduler's latency."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client

    def n_processes(self) -> int:
        return len(self.threads()) or 1

    def threads(self) -> dict[str, int]:
        """Count the threads of each worker."""
        return dict(self._client.nthreads())

    def adopt(self, lazy: Sequence[Any]) -> list[Handle]:
        return list(self._client.compute(list(lazy), optimize_graph=False))

    def homes(self, data: Sequence[Handle], sizes: Sequence[int]) -> list[str | None]:
        """Choose the worker that holds each piece, unless that worker has over its share.

        Left alone, Dask runs tasks beside their largest input, and may fill one worker.
        """
        threads, holders = self.threads(), self._client.who_has(data)
        loads = dict.fromkeys(threads, 0.0)
        homes: list[str | None] = [None] * len(data)
        share = sum(sizes) / max(sum(threads.values()), 1)
        for number in sorted(range(len(data)), key=lambda n: -sizes[n]) if loads else ():
            size = sizes[number]
            near = [w for w in holders[data[number].key] if w in loads]
            with_room = [w for w in near if loads[w] + size / 2 / threads[w] <= share]
            home = homes[number] = min(with_room or loads, key=loads.__getitem__)
            loads[home] += size / threads[home]
        return homes

    def task(self, home: str | None, function: Callable[..., Any], *arguments: Any) -> Handle:
        # A home is only a preference, so that the work moves on if its worker dies.
        place = {} if home is None else {"workers": [home], "allow_other_workers": True}
        # Matrices ride in the task on purpose: scattered data would die with its worker.
        with _changing_config, self._dask.config.set({_LARGE_GRAPH: 2**62}):
            return self._client.submit(function, *arguments, pure=False, **place)

    def keep(self, handles: Sequence[Handle]) -> list[Handle]:
        return list(handles)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        with _worker_slot_released():
            return list(self._client.gather(list(handles)))


def active_scheduler() -> LocalScheduler:
    if "distributed" in sys.modules:  # Or there can be no client.
        chosen = import_extra("dask.base", "dask").get_scheduler()
        client = getattr(chosen, "__self__", None)
        if isinstance(client, sys.modules["distributed"].Client):
            return ClusterScheduler(client)
    return LocalScheduler()
