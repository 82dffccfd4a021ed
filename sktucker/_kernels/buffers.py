"""Lay arrays out for vector loads.

A *padded matrix* is a view of the first columns of an aligned buffer whose rows are
a whole number of vectors long. Kernels read and write the spare columns; nothing
there ever reaches a result.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sktucker._kernels.target import CACHE_LINE, VECTOR_BYTES
from sktucker._runtime.typing import Array

FLOAT64 = np.dtype(np.float64)
Record = Any


def record(*fields: str) -> np.dtype[Any]:
    """Make a type of int64 fields, in which a kernel gets its many sizes and addresses."""
    return np.dtype([(field, np.int64) for field in fields], align=True)


def address(array: Array) -> int:
    return array.ctypes.data


def allocate(size: int, dtype: DTypeLike) -> Array:
    """Return uninitialised memory that starts on a cache line.

    The data, factors and workspace that kernels reach through raw pointers come from here, so
    that the tests can put guard pages around them.
    """
    return _aligned(np.empty(size + CACHE_LINE, dtype), size)


def _aligned(raw: Array, size: int) -> Array:
    start = -address(raw) % CACHE_LINE // raw.itemsize
    return raw[start : start + size]


def zeros(size: int, dtype: DTypeLike) -> Array:
    array = allocate(size, dtype)
    array[:] = 0
    return array


@lru_cache(maxsize=1024)
def padded_width(columns: int, dtype: np.dtype[Any]) -> int:
    lanes = VECTOR_BYTES // dtype.itemsize
    return -(-columns // lanes) * lanes


def empty_padded(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    width = padded_width(columns, dtype)
    return allocate(rows * width, dtype).reshape(rows, width)[:, :columns]


def zeros_padded(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    width = padded_width(columns, dtype)
    return zeros(rows * width, dtype).reshape(rows, width)[:, :columns]


def as_padded(matrix: Array, dtype: np.dtype[Any]) -> Array:
    """Return `matrix` itself if it is padded already, else a padded copy."""
    return padded_with_address(matrix, dtype)[0]


def _copy(out: Array, source: Any) -> None:
    out[...] = source


def padded_with_address(
    matrix: Array, dtype: np.dtype[Any], copy: Callable[[Array, Any], object] = _copy
) -> tuple[Array, int]:
    """Do `as_padded`, and return the address too, which is slow to look up a second time."""
    rows, columns = matrix.shape
    width = padded_width(columns, dtype)
    if (
        matrix.dtype == dtype
        and matrix.strides == (width * matrix.itemsize, matrix.itemsize)
        and (start := address(matrix)) % VECTOR_BYTES == 0
    ):
        return matrix, start
    buffer = allocate(rows * width, dtype).reshape(rows, width)
    copy(buffer[:, :columns], matrix)
    copy(buffer[:, columns:], 0)
    return buffer[:, :columns], address(buffer)


def copy_with_padding(array: Array, dtype: np.dtype[Any]) -> Array:
    """Return a C-ordered copy, with zeros that make its last axis a whole number of vectors."""
    shape = (*array.shape[:-1], padded_width(array.shape[-1], dtype))
    padded = zeros(math.prod(shape), dtype).reshape(shape)
    padded[..., : array.shape[-1]] = array
    return padded
