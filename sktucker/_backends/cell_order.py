"""Sorting cells by some of their indices."""

from collections.abc import Sequence

import numpy as np

from sktucker._kernels import sorting
from sktucker._kernels.buffers import frozen
from sktucker._runtime.typing import Array, Shape


def stable_order(columns: Array, shape: Shape, modes: Sequence[int]) -> Array:
    """The permutation that sorts the cells by their indices in `modes`."""
    nnz = columns.shape[1]
    dtype = np.uint32 if nnz < 2**32 else np.uint64
    order: Array = np.empty(0, dtype) if modes else np.arange(nnz, dtype=dtype)
    for mode in reversed(modes):
        previous, order = order, np.empty(nnz, dtype)
        keys = frozen(np.ascontiguousarray(columns[mode], np.int32))
        sorting.sort_by(keys, np.zeros(shape[mode], dtype), previous, order)
    return order
