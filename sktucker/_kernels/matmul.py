"""Small matrix products, for which BLAS spends longer packing than multiplying."""

import numpy as np

from sktucker._kernels.jit import helper, inlined, kernel
from sktucker._kernels.registers import TILE_HEIGHT, TILE_WIDTH, multiply_tile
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

COMBINE_BLOCK = 48


@inlined
def count_vectors(columns: int, like: Pointer) -> int:
    return (columns + lanes(like) - 1) // lanes(like)


@inlined
def multiply_inline(
    rows: int,
    columns: int,
    depth: int,
    left: Pointer,
    left_index: Pointer,
    left_step: int,
    left_stride: int,
    right: Pointer,
    right_stride: int,
    out: Pointer,
    out_stride: int,
    add: bool,
) -> None:
    """out[i, j] = (or +=) the sum over k < depth of L[i, k] * right[k, j].

    L[i, k] is `left[left_index[k] * left_step + i * left_stride]`, which covers a
    matrix, its transpose, and rows gathered from a factor. `depth` is at least 1.

    Rows are read and written in whole vectors. Unless `add` is set, `out_stride` may
    still be as small as `columns`: the last columns go first and rows go in order,
    so what spills into the next row is overwritten. Only the last row's spill stays.
    """
    remaining = count_vectors(columns, out)
    while remaining > 0:
        width = 2 if remaining == TILE_WIDTH + 1 else min(remaining, TILE_WIDTH)
        remaining -= width
        column = remaining * lanes(out)
        tallest = TILE_HEIGHT[TILE_WIDTH] if width == TILE_WIDTH else TILE_HEIGHT[1]
        row = 0
        while row < rows:
            # Two even tiles hide the latency of an addition; a very flat one cannot.
            height = rows - row
            if height > tallest:
                height = min(tallest, (height + 1) >> 1)
            multiply_tile(
                height,
                width,
                depth,
                advance(left, row * left_stride),
                left_index,
                left_step,
                left_stride,
                advance(right, column),
                right_stride,
                advance(out, row * out_stride + column),
                out_stride,
                add,
            )
            row += height


multiply = helper(multiply_inline.py_func)  # type: ignore[attr-defined]


@kernel
def combine_rows(
    counter: Array,
    task_rows: int,
    rows: int,
    rank: int,
    stride: int,
    addresses: tuple[int, int, int, int, int],
    has_second: bool,
    block: Array,
) -> None:
    """Overwrite `first` with first @ first_mix (+ second @ second_mix).

    `addresses` holds those four padded matrices, in that order, and the int32
    numbers 0, 1, ... `block` is scratch for `COMBINE_BLOCK` rows.
    """
    mode = flush_denormals()
    first, first_mix = pointer(addresses[0], block), pointer(addresses[1], block)
    second, second_mix = pointer(addresses[2], block), pointer(addresses[3], block)
    ramp = pointer(addresses[4], np.int32)
    copy = pointer(block.ctypes.data, block)
    while True:
        start = claim(pointer(counter.ctypes.data, counter)) * task_rows
        if start >= rows:
            break
        stop = min(start + task_rows, rows)
        for row in range(start, stop, COMBINE_BLOCK):
            count = min(COMBINE_BLOCK, stop - row)
            out = advance(first, row * stride)
            for position in range(count * stride):
                copy[position] = out[position]
            for term in range(1 + has_second):
                source = advance(second, row * stride) if term else copy
                mix = second_mix if term else first_mix
                multiply(
                    count, rank, rank, source, ramp, 1, stride,
                    mix, stride, out, stride, term > 0,
                )  # fmt: skip
    restore_float_mode(mode)
