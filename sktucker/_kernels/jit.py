"""The decorators that compile kernels."""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core.compiler_lock import global_compiler_lock

from sktucker._kernels.compile_cache import CachedKernel
from sktucker._kernels.target import VECTOR_BYTES

Compiled = Callable[..., Any]


def _source_digest() -> str:
    digest = hashlib.sha256(str(VECTOR_BYTES).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


IS_ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
_DIGEST = _source_digest()
_njit: Callable[..., Compiled] = numba.njit
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _interpreted(function: Compiled) -> Compiled:
    """Under NUMBA_DISABLE_JIT, plain kernels still run. Those with intrinsics cannot."""

    def run(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but sktucker's fast kernels cannot run as plain "
                "Python. Unset it, or set it to 0, before Python starts."
            ) from error

    return run


def kernel(function: Compiled) -> Compiled:
    """Compile an entry point on its first call: GIL-free, and cached where possible."""
    if not IS_ENABLED:
        return _interpreted(function)
    # numba's cache watches only the function's own file. With the digest in the
    # name, a change to a helper in another file cannot leave stale code behind.
    function.__qualname__ += f"_{_DIGEST}"
    return CachedKernel(function, partial(_njit, nogil=True, **_OPTIONS))


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def summing(function: Compiled) -> Compiled:
    """Like `inlined`, for a sum whose terms may be reordered to fill vector registers."""
    reorder = {"reassoc", "contract"}
    return _njit(no_cpython_wrapper=True, forceinline=True, fastmath=reorder, **_OPTIONS)(function)


def inlined(function: Compiled) -> Compiled:
    """Like `helper`, for a function whose call would cost as much as its work."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def intrinsic(function: Compiled) -> Compiled:
    """Define a function by the LLVM code that it writes. Callers omit the first argument."""
    defined: Compiled = extending.intrinsic(function)
    return defined
