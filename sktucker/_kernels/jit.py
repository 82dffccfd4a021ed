"""Turn Python functions into kernels, which are compiled or loaded when they are first needed."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import numba
from numba import TypingError, extending
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from sktucker._kernels.cache import DIGEST, CacheFiles, with_cache
from sktucker._kernels.signatures import Signature, expand, fits

Compiled = Callable[..., Any]

IS_ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_njit: Callable[..., Compiled] = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)
# The first may find damage and the second fail to load, the third to save. The last finds the
# code in memory.
_TRIES = 4

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class Kernel:
    """A kernel is an entry point to compiled code, and runs without the GIL.

    numba never compiles it in the course of a call. That is left to `_load`, so that it can be
    interrupted, and so that a fault of the cache is never mistaken for one of the kernel.
    """

    def __init__(self, function: Compiled) -> None:
        # numba's cache watches only the function's own file. With the digest in the
        # name, a change to a helper in another file cannot leave stale code behind.
        function.__qualname__ += f"_{DIGEST}"
        self._function = function
        self._dispatcher: Any = None
        self.files: CacheFiles | None = None
        self.declared: dict[Signature, frozenset[Any]] = {}  # With the element types it is for.
        self.loaded: list[Signature] = []

    def __call__(self, *arguments: Any) -> Any:
        if not IS_ENABLED:
            return _interpret(self._function, arguments)
        if self.loaded:
            try:
                return self._dispatcher(*arguments)
            except (TypeError, RuntimeError):  # Kernels raise neither.
                pass  # No loaded signature fits, and another thread may be loading one.
        return self._load(self._signature_for(arguments))(*arguments)

    def load(self, *dtypes: Any) -> None:
        """Load the declared signatures that are for these element types, or else all of them."""
        wanted = {numba.from_dtype(dtype) for dtype in dtypes}
        for signature, chosen in self.declared.items():
            if IS_ENABLED and signature not in self.loaded and (chosen <= wanted or not wanted):
                self._load(signature)

    def _signature_for(self, arguments: tuple[Any, ...]) -> Signature:
        """Return the declared signature that the arguments fit, or failing that their own."""
        given = tuple(map(numba.typeof, arguments))
        return next((known for known in self.declared if fits(given, known)), given)

    def _load(self, signature: Signature) -> Compiled:
        """Return the code for a signature, which is safe to call while others are being loaded."""
        with global_compiler_lock, _signals_between_passes():
            if signature not in self.loaded:
                jit = partial(_njit, nogil=True)
                if self._dispatcher is None:
                    self._dispatcher, self.files = with_cache(self._function, jit)
                if self.files and not self._load_through(self.files, signature):
                    self.loaded, self.files, self._dispatcher = [], None, jit()(self._function)
                self._compile(signature)
                self.loaded.append(signature)
            code: Compiled = self._dispatcher.get_overload(signature)
            return code

    def _load_through(self, files: CacheFiles, signature: Signature) -> bool:
        """Load a signature, or compile and save it. Return False if the cache is of no use."""
        for _ in range(_TRIES):
            try:
                if files.match_checksums():
                    if self._compile(signature):
                        files.record_checksums()
                    if signature in self._dispatcher.signatures:
                        return True
                    files.discard()  # Processes that save at once can swap two signatures' files.
                    return False
            except TypingError:
                raise
            except Exception:  # A damaged pickle can raise anything.
                pass
            files.discard()
        return False

    def _compile(self, signature: Signature) -> bool:
        """Give the dispatcher this signature, and return True if the cache did not hold it."""
        dispatcher, began = self._dispatcher, _Listener(partial(_say_why, bool(self.files)))
        dispatcher.disable_compile(False)
        try:
            with event.install_listener("numba:compile", began):
                dispatcher.compile(signature)
        finally:
            dispatcher.disable_compile(bool(dispatcher.signatures))
        return began.has_fired


def kernel(function: Compiled) -> Kernel:
    """Make a function an entry point. In this package, `takes` must declare its types."""
    return Kernel(function)


KERNELS: list[Kernel] = []


def takes(*arguments: Any) -> Callable[[Kernel], Kernel]:
    """Declare a kernel's argument types, as in `signatures`, so that it can be compiled ahead."""

    def declare(entry: Kernel) -> Kernel:
        entry.declared = expand(arguments)
        KERNELS.append(entry)
        return entry

    return declare


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True)(function)


def inlined(function: Compiled) -> Compiled:
    """Compile a helper whose call would cost as much as its work, into its callers."""
    return _njit(no_cpython_wrapper=True, forceinline=True)(function)


def spliced(function: Compiled) -> Compiled:
    """Copy a helper's source into its callers, so that it is never compiled by itself.

    Each compiled function optimises all that it calls anew. So this saves time above a long
    stretch of vector code, and costs time for a helper with many callers.
    """
    return _njit(inline="always")(function)


def intrinsic(function: Compiled) -> Compiled:
    """Define a function by the LLVM code that it writes. Callers omit the first argument."""
    defined: Compiled = extending.intrinsic(function)
    return defined


def _interpret(function: Compiled, arguments: tuple[Any, ...]) -> Any:
    """Run a kernel as Python, for NUMBA_DISABLE_JIT. One with intrinsics says that it cannot."""
    try:
        return function(*arguments)
    except Exception as error:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but sktucker's fast kernels cannot run as plain "
            "Python. Unset it, or set it to 0, before Python starts."
        ) from error


class _Listener(event.Listener):
    """A listener calls a function whenever one of numba's events begins."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function, self.has_fired = function, False

    def on_start(self, _event: event.Event) -> None:
        self.has_fired = True
        self._function()

    def on_end(self, _event: event.Event) -> None:
        pass


@cache
def _say_why(is_cached: bool) -> None:
    """Tell someone who waits at a terminal, once, that the wait is for the compiler."""
    later = "Later runs reuse them" if is_cached else "No cache folder can keep them"
    with suppress(AttributeError, OSError, ValueError):  # The stream may be None or closed.
        if sys.stderr.isatty():
            line = f"sktucker is compiling its inner loops, which takes some seconds. {later}."
            print(line, file=sys.stderr, flush=True)


class _Interrupted(BaseException):
    """This carries a signal handler's exception past the code that recovers from others."""


@contextmanager
def _signals_between_passes() -> Iterator[None]:
    """Hold Ctrl-C and other signals back until the compiler's next pass, or the block's end.

    A signal that comes while LLVM runs would be handled in a ctypes callback, which drops the
    handler's exception. Elsewhere, the exception could leave numba half set up.
    """
    is_main = threading.current_thread() is threading.main_thread()  # No other runs handlers.
    handlers: dict[int, Any] = {n: signal.getsignal(n) for n in signal.valid_signals() if is_main}
    pending: dict[int, Any] = {}

    def deliver() -> None:
        while pending:
            number, frame = pending.popitem()
            handlers[number](number, frame)

    def interrupt() -> None:
        try:
            deliver()
        except Exception as error:
            raise _Interrupted(error) from None

    with ExitStack() as stack:
        stack.callback(deliver)
        for number, handler in handlers.items():
            if callable(handler):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, pending.__setitem__)
        stack.enter_context(event.install_listener("numba:run_pass", _Listener(interrupt)))
        try:
            yield
        except _Interrupted as interrupted:
            raise interrupted.args[0] from None
