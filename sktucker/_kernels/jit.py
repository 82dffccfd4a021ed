"""The decorators that compile kernels."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import extending

from sktucker._kernels.target import VECTOR_BYTES

Compiled = Callable[..., Any]


def _source_digest() -> str:
    digest = hashlib.sha256(str(VECTOR_BYTES).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_DIGEST = _source_digest()
_njit: Callable[..., Compiled] = numba.njit
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Compiled) -> Compiled:
    """Compile an entry point on its first call: GIL-free, and cached where possible."""
    # numba's cache watches only the function's own file. With the digest in the
    # name, a change to a helper in another file cannot leave stale code behind.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = _njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable.
        compiled = _njit(nogil=True, **_OPTIONS)(function)
    return compiled


def helper(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Compiled) -> Compiled:
    """Like `helper`, for a function whose call would cost as much as its work."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def intrinsic(function: Compiled) -> Compiled:
    """Define a function by the LLVM code that it writes. Callers omit the first argument."""
    defined: Compiled = extending.intrinsic(function)
    return defined
