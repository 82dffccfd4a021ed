"""Sorting cells by some of their indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._kernels import sorting
from sktucker._kernels.buffers import frozen
from sktucker._runtime.typing import Array, Shape


def index_type(count: int) -> type[np.unsignedinteger[Any]]:
    return np.uint32 if count < 2**32 else np.uint64


def stable_order(columns: Array, shape: Shape, modes: Sequence[int]) -> Array:
    """The permutation that sorts the cells by their indices in `modes`."""
    nnz = columns.shape[1]
    dtype = index_type(nnz)
    order: Array = np.empty(0, dtype) if modes else np.arange(nnz, dtype=dtype)
    for mode in reversed(modes):
        previous, order = order, np.empty(nnz, dtype)
        keys = frozen(np.ascontiguousarray(columns[mode], np.int32))
        sorting.sort_by(keys, np.zeros(shape[mode], dtype), previous, order)
    return order
