"""Describe the argument types of kernels, so that the set to be compiled is known in advance.

An argument is `int`, `float`, `bool`, an array from `reads` or `writes`, or a tuple of these.
Arrays are C-ordered. An array's element type may be a *choice*, such as `FLOAT`. Arrays with the
same choice vary together, and the kernel has one signature for each combination of choices.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types

Signature = tuple[types.Type, ...]
Choice = tuple[Any, ...]

FLOAT = np.float64, np.float32
POSITION = np.uint32, np.uint64  # Of a non-zero among the others.
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


@dataclass(frozen=True)
class _Array:
    choice: Choice
    ndim: int
    is_read_only: bool


def reads(dtype: Any, ndim: int = 1) -> _Array:
    """Describe an array that the kernel does not change, and that may therefore be read-only."""
    return _Array(dtype if isinstance(dtype, tuple) else (dtype,), ndim, True)


def writes(dtype: Any, ndim: int = 1) -> _Array:
    """Describe an array that the kernel changes."""
    return _Array(reads(dtype).choice, ndim, False)


COUNTER = writes(np.int64)  # Through which threads claim tasks.


def expand(arguments: tuple[Any, ...]) -> dict[Signature, frozenset[types.Type]]:
    """Return each signature, with the element types that were chosen for it."""
    choices = [*dict.fromkeys(array.choice for array in _arrays(arguments))]
    signatures = {}
    for dtypes in itertools.product(*choices):
        chosen: dict[Choice, types.Type] = dict(
            zip(choices, map(numba.from_dtype, dtypes), strict=True)
        )
        signature = tuple(_numba_type(argument, chosen) for argument in arguments)
        signatures[signature] = frozenset(chosen[c] for c in choices if len(c) > 1)
    return signatures


def fits(given: Any, declared: Any) -> bool:
    """Tell whether arguments of the given numba types may be passed as the declared ones."""
    if isinstance(declared, tuple | types.BaseTuple):
        is_tuple = isinstance(given, tuple | types.BaseTuple)
        return is_tuple and len(given) == len(declared) and all(map(fits, given, declared))  # type: ignore[arg-type]
    if isinstance(given, types.Array):
        return declared in (given, given.copy(readonly=True))
    return type(given) is type(declared)  # An int32 will do for an int64.


def _arrays(argument: Any) -> Iterator[_Array]:
    if isinstance(argument, tuple):
        yield from itertools.chain.from_iterable(map(_arrays, argument))
    elif isinstance(argument, _Array):
        yield argument


def _numba_type(argument: Any, chosen: dict[Choice, types.Type]) -> types.Type:
    if isinstance(argument, tuple):
        return types.Tuple([_numba_type(part, chosen) for part in argument])
    if isinstance(argument, _Array):
        return types.Array(chosen[argument.choice], argument.ndim, "C", argument.is_read_only)
    return _SCALARS[argument]
