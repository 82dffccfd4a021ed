"""Run a peer or a measurement in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress

import psutil

RESULT_MARK = "Result: "
MEMORY_LIMIT = 16 * 2**30


class NoResult(Exception):
    """Its message goes into the table in place of a figure."""


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def or_reason(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except NoResult as reason:
        return str(reason)


@contextmanager
def watching_memory(*pids):
    """Yields a list that holds each process's largest resident size, sampled every 5 ms."""
    peaks, done = [0] * len(pids), threading.Event()

    def watch():
        with suppress(psutil.Error):
            processes = [psutil.Process(pid) for pid in pids]
            while True:
                peaks[:] = map(max, peaks, [process.memory_info().rss for process in processes])
                if done.wait(0.005):
                    return

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def limit_memory(pid):
    """Lower a process's address space to MEMORY_LIMIT. A tighter limit stays."""
    if hasattr(psutil, "RLIMIT_AS"):
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            limits = [
                MEMORY_LIMIT if limit == psutil.RLIM_INFINITY else min(limit, MEMORY_LIMIT)
                for limit in process.rlimit(psutil.RLIMIT_AS)
            ]
            process.rlimit(psutil.RLIMIT_AS, limits)


def run(command, timeout, watch=False, **environment):
    """The command's output, and its peak memory if `watch` is set, which disturbs timing."""
    environment = {**os.environ, **{name: str(value) for name, value in environment.items()}}
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        try:
            limit_memory(process.pid)
            with watching_memory(*[process.pid] * watch) as peaks:
                process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise NoResult(f"over {timeout:.0f} s") from None
        finally:
            process.kill()
            process.wait()
        log.seek(0)
        output = log.read()
    if process.returncode:
        if any(sign in output for sign in ("MemoryError", "bad_alloc", "array is too big")):
            raise NoResult("out of memory")
        print(output[-2000:], file=sys.stderr)
        raise NoResult("failed")
    return output, peaks[0] if watch else None


def in_child(task, *arguments, timeout=900, **environment):
    """The result of a function in `child.py`."""
    command = [sys.executable, "-m", "examples.benchmarks.child", task, *arguments]
    return json.loads(
        run(command, timeout, **environment)[0].rpartition(RESULT_MARK)[2].splitlines()[0]
    )
