"""Multiply small matrices, for which BLAS would spend longer packing than multiplying."""

import numpy as np
from numpy import float64, int64

from sktucker._kernels.jit import helper, inlined, kernel, spliced, takes
from sktucker._kernels.registers import TILE_HEIGHT, TILE_WIDTH, multiply_tile, scale_row
from sktucker._kernels.signatures import COUNTER, FLOAT, reads, writes
from sktucker._kernels.simd import (
    Pointer,
    advance,
    claim,
    flush_denormals,
    lanes,
    pointer,
    restore_float_mode,
)
from sktucker._runtime.typing import Array

Rows = tuple[Pointer, int]  # First element, and the stride between rows.
Strided = tuple[Pointer, int, int]  # The same, and the stride between columns.
Sizes = tuple[int, int, int]  # Rows, columns, and a depth of at least 1.

_DEPTH_BLOCK = 512  # A running sum of more terms loses accuracy in float32.
COMBINE_BLOCK = 48


@inlined
def count_vectors(columns: int, like: Pointer) -> int:
    return (columns + lanes(like) - 1) // lanes(like)


@spliced
def multiply_inline(
    out: Rows, left: Strided, right: Rows, sizes: Sizes, add: bool, index: Pointer
) -> None:
    """Overwrite `out` with left @ right, or with `add`, add that to it.

    Unless `index` is None, column k of the product's left side is `left[:, index[k]]`.

    Rows are read and written in whole vectors. Without `add`, the rows of `out` may
    still be unpadded: the last columns go first and rows go in order, so what spills
    into the next row is overwritten. Only the last row's spill stays.
    """
    rows, columns, depth = sizes
    remaining, is_first = count_vectors(columns, out[0]), True
    while remaining > 0:
        width = 2 if remaining == TILE_WIDTH + 1 else min(remaining, TILE_WIDTH)
        remaining -= width
        column = remaining * lanes(out[0])
        tallest = TILE_HEIGHT[TILE_WIDTH] if width == TILE_WIDTH else TILE_HEIGHT[1]
        row = 0
        while row < rows:
            # Two even tiles hide the latency of an addition; a very flat one cannot.
            height = rows - row
            if height > tallest:
                height = min(tallest, (height + 1) >> 1)
            multiply_tile(
                (advance(out[0], row * out[1] + column), out[1]),
                (advance(left[0], row * left[1]), left[1], left[2]),
                (advance(right[0], column), right[1]),
                (height, width, depth),
                add,
                index,
                is_first,
            )
            row, is_first = row + height, False


@helper
def _multiply(out: Rows, left: Strided, right: Rows, sizes: Sizes, add: int) -> None:
    rows, columns, depth = sizes
    for start in range(0, depth, _DEPTH_BLOCK):
        multiply_inline(
            out,
            (advance(left[0], start * left[2]), left[1], left[2]),
            (advance(right[0], start * right[1]), right[1]),
            (rows, columns, min(_DEPTH_BLOCK, depth - start)),
            add + start > 0,
            None,
        )


@spliced
def multiply(out: Rows, left: Strided, right: Rows, sizes: Sizes, add: bool) -> None:
    """Do `multiply_inline` without an index, in one shared copy of the code. `out` is padded."""
    # The conversions hide literals, for each of which numba would compile a copy.
    left = left[0], int(left[1]), int(left[2])
    _multiply(out, left, right, (int(sizes[0]), sizes[1], sizes[2]), int(add))


@takes(COUNTER, (int, int), (int, int, int), reads(FLOAT, 3))
@kernel
def combine_rows(
    counter: Array, sizes: tuple[int, int], addresses: tuple[int, int, int], weights: Array
) -> None:
    """Overwrite `out` with first @ weights[0] + second @ weights[1]. It may be either term.

    `sizes` counts all the rows, and those of a task.
    `addresses` holds the padded `out`, `first` and `second`. `weights` includes its padding,
    and has one matrix if there is no second term. The zeros of an upper triangle are skipped.
    """
    mode, (n_terms, rank, stride) = flush_denormals(), weights.shape
    block, strip = np.empty(COMBINE_BLOCK * stride, weights.dtype), TILE_WIDTH * lanes(weights)
    for term in range(n_terms):
        for i in range(strip, rank):
            for j in range(i):
                strip = rank if weights[term, i, j] else strip
    (rows, task_rows), total = sizes, pointer(block.ctypes.data, block)
    while True:
        start = claim(counter) * task_rows
        if start < 0:
            break
        for row in range(start, min(start + task_rows, rows), COMBINE_BLOCK):
            count = min(COMBINE_BLOCK, rows - row)
            for term in range(n_terms):
                source = advance(pointer(addresses[term + 1], block), row * stride)
                matrix = advance(pointer(weights.ctypes.data, block), term * rank * stride)
                for column in range(0, rank, strip):
                    stop = min(column + strip, rank)
                    target = advance(total, column), stride
                    right, part = (advance(matrix, column), stride), (count, stop - column, stop)
                    multiply(target, (source, stride, 1), right, part, term > 0)
            out = advance(pointer(addresses[0], block), row * stride)
            for position in range(count * stride):
                out[position] = block[position]
    restore_float_mode(mode)


@takes(
    COUNTER,
    (int, int),
    reads(FLOAT, 2),
    (int, int, int),
    (bool, bool),
    writes(float64, 2),
    writes(FLOAT),
)
@kernel
def add_products(
    counter: Array,
    left: tuple[int, int],
    right: Array,
    sizes: Sizes,
    options: tuple[bool, bool],
    total: Array,
    room: Array,
) -> None:
    """Add left.T @ right to `total`. Each task has a block of its columns.

    `left` is an address and a stride, and `right` is padded. `sizes` counts their rows, the rows
    that are summed before they are added, and the columns of a block. `options` says whether to
    add, and not overwrite; and whether only the upper triangle is needed. `room` holds a block of
    `total` and one of those rows.
    """
    mode, (n_rows, group, block), (adds, is_upper) = flush_denormals(), sizes, options
    (height, width), stride = total.shape, right.shape[1]
    rows, packed = pointer(right.ctypes.data, room), pointer(room.ctypes.data, room)
    partial = advance(packed, group * block)
    while True:
        column = claim(counter) * block
        if column < 0:
            break
        n_columns = min(block, width - column)
        n_sums = column + n_columns if is_upper else height
        for first in range(0, n_rows, group):
            count = min(group, n_rows - first)
            for row in range(count):  # Far apart, the rows would evict each other from the cache.
                source = advance(rows, (first + row) * stride + column)
                scale_row(advance(packed, row * block), source, room.dtype.type(1), n_columns)
            weights = advance(pointer(left[0], room), first * left[1]), 1, left[1]
            multiply((partial, block), weights, (packed, block), (n_sums, n_columns, count), False)
            for row in range(n_sums):
                out = advance(pointer(total.ctypes.data, total), row * width + column)
                for slot in range(n_columns):
                    earlier = out[slot] if adds or first else 0.0
                    out[slot] = earlier + partial[row * block + slot]
    restore_float_mode(mode)


@takes(reads(float64, 2), reads(int64), reads(float64, 3), writes(float64, 2))
@kernel
def multiply_by_owner(rows: Array, owners: Array, matrices: Array, out: Array) -> None:
    """Overwrite each `out[r]` with `rows[r] @ matrices[owners[r]]`.

    All are C-ordered, and the rows of `matrices` and `out` are whole vectors long.
    """
    _, depth, width = matrices.shape
    start = 0
    for stop in range(1, len(owners) + 1):
        if stop == len(owners) or owners[stop] != owners[start]:
            left = advance(pointer(rows.ctypes.data, out), start * depth), depth, 1
            right = advance(pointer(matrices.ctypes.data, out), owners[start] * depth * width)
            target = advance(pointer(out.ctypes.data, out), start * width)
            multiply((target, width), left, (right, width), (stop - start, width, depth), False)
            start = stop
