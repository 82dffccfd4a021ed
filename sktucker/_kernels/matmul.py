"""Small matrix products, for which BLAS spends longer packing than multiplying."""

from sktucker._kernels.jit import helper, inlined, kernel
from sktucker._kernels.registers import TILE_HEIGHT, TILE_WIDTH, multiply_tile
from sktucker._kernels.short_rows import dot_rows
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
COMBINE_TASK = 16 * COMBINE_BLOCK


@inlined
def count_vectors(columns: int, like: Pointer) -> int:
    return (columns + lanes(like) - 1) // lanes(like)


@inlined
def multiply_inline(
    out: Rows, left: Strided, right: Rows, sizes: Sizes, add: bool, index: Pointer
) -> None:
    """out = left @ right, or += with `add`.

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


@inlined
def multiply(out: Rows, left: Strided, right: Rows, sizes: Sizes, add: bool) -> None:
    """`multiply_inline` without an index, as one shared copy of the code. `out` is padded."""
    # The conversions hide literals, for each of which numba would compile a copy.
    left = left[0], int(left[1]), int(left[2])
    _multiply(out, left, right, (int(sizes[0]), sizes[1], sizes[2]), int(add))


@kernel
def combine_rows(
    counter: Array,
    sizes: tuple[int, int, int],
    addresses: tuple[int, int, int, int, int],
    block: Array,
    squares: Array,
) -> None:
    """Overwrite `out` with first @ first_mix + second @ second_mix. It may be either term.

    `addresses` holds those five padded matrices in that order, with 0 for the last
    two if there is no second term. `block` is scratch for `COMBINE_BLOCK` rows.
    `sizes` holds the rows, the rank, and how many columns are made at a time. With fewer than
    the rank, the mixes must be upper triangular, and their zeros are skipped.

    If `out` is 0, `squares` gets each task's sum of squares instead. The mixes must then have
    zeros for padding.
    """
    mode, (rows, rank, strip) = flush_denormals(), sizes
    stride, total = len(block) // COMBINE_BLOCK, pointer(block.ctypes.data, block)
    while True:
        task, summed = claim(pointer(counter.ctypes.data, counter)), 0.0
        start = task * COMBINE_TASK
        if start >= rows:
            break
        for row in range(start, min(start + COMBINE_TASK, rows), COMBINE_BLOCK):
            count = min(COMBINE_BLOCK, rows - row)
            for term in range(2 if addresses[3] else 1):
                source = advance(pointer(addresses[2 * term + 1], block), row * stride)
                mix = pointer(addresses[2 * term + 2], block)
                for column in range(0, rank, strip):
                    stop = min(column + strip, rank)
                    target, right = (advance(total, column), stride), (advance(mix, column), stride)
                    part = count, stop - column, stop
                    multiply(target, (source, stride, 1), right, part, term > 0)
            if addresses[0]:
                out = advance(pointer(addresses[0], block), row * stride)
                for position in range(count * stride):
                    out[position] = total[position]
            else:
                summed += dot_rows(total, total, count * stride)
                squares[task] = summed
    restore_float_mode(mode)
