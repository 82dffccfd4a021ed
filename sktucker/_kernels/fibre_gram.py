"""Compute X X.T B for a sparse matrix X, one column of X at a time."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numpy import float64, int32

from sktucker._kernels.jit import intrinsic, kernel, takes
from sktucker._kernels.registers import LOOKAHEAD, STRIP_WIDTH, cases, indexed, prefetch_row, until
from sktucker._kernels.signatures import FLOAT, reads, writes
from sktucker._kernels.simd import I64, Vectors, advance, emit, lanes, pointer
from sktucker._kernels.target import CACHE_LINE, VECTOR_BYTES
from sktucker._runtime.typing import Array


@intrinsic
def _add_column(_typing: Any, sizes: Any, values: Any, index: Any, block: Any, out: Any) -> Any:
    """Add x @ (x.T @ block) to `out` for one sparse column x, with x.T @ block in registers.

    `sizes` holds the vectors in a strip of `block` and `out`, their stride, and x's non-zeros.
    """

    def body(builder: Any, sizes: Any, values: Any, index: Any, block: Any, out: Any) -> None:
        width, stride, count = cgutils.unpack_tuple(builder, sizes)
        vectors = Vectors(builder, types.float64)
        for n_vectors in cases(builder, width, range(1, STRIP_WIDTH + 1)):
            sums = [cgutils.alloca_once_value(builder, vectors.zero) for _ in range(n_vectors)]
            for matrix in block, out:
                counter = cgutils.alloca_once_value(builder, I64(0))
                with until(builder, counter, count) as k:
                    upcoming = indexed(builder, matrix, stride, index, k, LOOKAHEAD)
                    prefetch_row(builder, upcoming, -(-n_vectors * VECTOR_BYTES // CACHE_LINE))
                    row = indexed(builder, matrix, stride, index, k)
                    value = builder.load(builder.gep(values, [k]))
                    value = vectors.broadcast(builder.fpext(value, vectors.scalar))
                    for j, slot in enumerate(sums):
                        entries, total = vectors.load(row, j), builder.load(slot)
                        if matrix is block:
                            builder.store(vectors.multiply_add(value, entries, total), slot)
                        else:
                            vectors.store(vectors.multiply_add(value, total, entries), row, j)
                    builder.store(builder.add(k, I64(1)), counter)

    return emit(types.void, (sizes, values, index, block, out), body)


@takes(reads(int32), reads(int32), reads(FLOAT), int, writes(float64, 2))
@kernel
def add_gram_times(counts: Array, index: Array, values: Array, block: int, out: Array) -> None:
    """Add X @ X.T @ block to `out`, for X given column by column.

    X has no empty column, and `LOOKAHEAD` zeros follow its `index`. `block` is the address of a
    float64 matrix like `out`, whose rows are whole vectors long.
    """
    rows, data = pointer(index.ctypes.data, np.int32), pointer(values.ctypes.data, values)
    stride = out.shape[1]
    for first in range(0, stride, STRIP_WIDTH * lanes(out)):
        width = min(STRIP_WIDTH, (stride - first) // lanes(out))
        source = advance(pointer(block, out), first)
        target = advance(pointer(out.ctypes.data, out), first)
        start = 0
        for column in range(len(counts)):
            sizes = width, stride, np.int64(counts[column])
            _add_column(sizes, advance(data, start), advance(rows, start), source, target)
            start += counts[column]
