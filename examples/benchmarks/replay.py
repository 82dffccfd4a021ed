"""Run a fit on one thread, and work out how long it would take on more cores.

The fit gets a team that claims to have that many members. Each of its tasks is timed, and booked
to the member that is free first. A *region* is one call of the team. It lasts until its busiest
member is done, and everything outside the regions is serial.
"""

import ctypes
import signal
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from pathlib import Path
from time import thread_time  # Other processes then disturb the figures far less.
from unittest.mock import patch

import numba
import numpy as np

from sktucker._runtime import threads


class Replay:
    """A replay records one fit for `cores`. Each region runs inside the context `watch()`."""

    def __init__(self, fit, cores, watch=nullcontext):
        self.in_regions = 0.0  # Seconds that they took here,
        self.region_times = Counter()  # and would take on the cores, by the name of their work.
        self.watch, self.is_in_region = watch, False
        with (
            patch.object(threads, "team_size", lambda _: cores),
            patch.object(threads, "Team", lambda size: _Team(size, self)),
        ):
            began = thread_time()
            fit()
            self.serial = thread_time() - began - self.in_regions
        self.seconds = self.serial + self.region_times.total()


def _timed(function, *arguments):
    began = thread_time()
    function(*arguments)
    return thread_time() - began


class _Team(threads.Team):
    def __init__(self, size, replay):
        super().__init__(1)
        self.size, self._replay = size, replay

    def map(self, function, items, at_once=None):
        items, results = list(items), []

        def book(busy):
            for item in items:
                busy[busy.index(min(busy))] += _timed(lambda x: results.append(function(x)), item)

        is_booked = self._region(function, len(items), at_once, book)
        return results if is_booked else [function(item) for item in items]

    def share(self, work, n_tasks, at_once=None):
        def book(busy):
            if self._replay.watch is not nullcontext:  # Extra calls would hold the GIL.
                counter = np.array([0, n_tasks])
                for member in range(len(busy)):
                    work(member, counter)
                return
            # A real member calls the kernel once for all its tasks, so it pays for one call.
            nothing = np.zeros(2, np.int64)
            busy[:] = [_timed(work, member, nothing) for member in range(len(busy))]
            call = min(*busy, _timed(work, 0, nothing))
            for task in range(n_tasks):
                member = busy.index(min(busy))
                busy[member] += max(_timed(work, member, np.array([task, task + 1])) - call, 0)

        if not self._region(work, n_tasks, at_once, book):
            work(0, np.array([0, n_tasks]))

    def _region(self, work, n_tasks, at_once, book):
        """Have `book` fill in each member's time. Return False if only one would take part."""
        replay, n_members = self._replay, min(self.size, n_tasks, at_once or n_tasks)
        if n_members <= 1 or replay.is_in_region:
            return False
        began, busy, replay.is_in_region = thread_time(), [0.0] * n_members, True
        with replay.watch():
            book(busy)
        replay.region_times[getattr(work, "func", work).__qualname__] += max(busy)
        replay.is_in_region = False
        replay.in_regions += thread_time() - began
        return True


def share_with_gil(fit, cores):
    """Return the share of the regions' time in which the GIL is held, from 5000 looks a second.

    The looks come from a signal handler in machine code, since one in Python waits for the GIL.
    """
    state = np.zeros(3, np.int64)  # Whether to look, the looks, and those that found it held.
    pointer, holds_gil = state.ctypes.data, ctypes.CFUNCTYPE(ctypes.c_int)(_holds_gil_address())

    @numba.cfunc("void(intc)")
    def look(_signal):
        counts = numba.carray(_as_pointer(pointer), 3, np.int64)
        counts[1] += counts[0]
        counts[2] += counts[0] * holds_gil()

    @contextmanager
    def watch():
        state[0] = 1
        yield
        state[0] = 0

    earlier = signal.getsignal(signal.SIGALRM)
    ctypes.CDLL(None).signal(signal.SIGALRM, ctypes.c_void_p(look.address))
    signal.setitimer(signal.ITIMER_REAL, 2e-4, 2e-4)
    try:
        Replay(fit, cores, watch)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    return state[2] / max(state[1], 1)


def _holds_gil_address():
    return ctypes.cast(ctypes.pythonapi.PyGILState_Check, ctypes.c_void_p).value


@numba.extending.intrinsic
def _as_pointer(_typing, address):
    def codegen(context, builder, signature, values):
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(numba.types.int64), codegen


def bytes_touched(fit, cores):
    """Sum the sizes of the pages that each region reads or writes, as Linux reports them.

    That is the memory traffic if the caches keep everything within a region, and nothing after it.
    """
    assert sys.platform == "linux"
    total, process = 0, Path("/proc/self")

    def referenced():
        lines = (process / "smaps_rollup").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if "Referenced" in line)

    @contextmanager
    def watch():
        nonlocal total
        for command in "14":  # The second empties the TLB, which would hide accesses.
            (process / "clear_refs").write_text(command)
        before = referenced()
        yield
        total += referenced() - before

    set_no_huge_pages = 41  # They would make every small access count for 2 MB.
    ctypes.CDLL(None).prctl(set_no_huge_pages, 1, 0, 0, 0)
    try:
        Replay(fit, cores, watch)
    finally:
        ctypes.CDLL(None).prctl(set_no_huge_pages, 0, 0, 0, 0)
    return total
