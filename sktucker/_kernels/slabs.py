"""A large dense array times a narrow factor. BLAS would copy the array to pack it first."""

from sktucker._kernels.jit import inlined, kernel
from sktucker._kernels.matmul import Rows, Sizes, multiply
from sktucker._kernels.registers import TILE_WIDTH, prefetch
from sktucker._kernels.simd import Pointer, advance, claim, lanes, pointer
from sktucker._runtime.typing import Array

TILE_ROWS, _TASK_ROWS, _TASK_COLUMNS = 4, 96, 960
_DEPTH = 8  # Rows that are used together, while the next as many are fetched.
_STRETCH = 64  # Elements of a long row that are used between two requests for memory.


@inlined
def _add_rows(
    out: Pointer,
    mix: Pointer,
    stride: int,
    rows: Pointer,
    after: int,
    sizes: tuple[int, int, int],
    add: bool,
) -> None:
    """One tile at a time, so that fetching and multiplying overlap."""
    rank, width, depth = sizes
    step = TILE_WIDTH * lanes(out)
    for column in range(0, width, step):
        for row in range(_DEPTH, 2 * _DEPTH):
            prefetch(advance(rows, row * after + column))
        tile = rank, min(step, width - column), depth
        multiply(
            (advance(out, column), after),
            (mix, 1, stride),
            (advance(rows, column), after),
            tile,
            add,
        )


@inlined
def _multiply_rows(out: Pointer, rows: Pointer, factor: Rows, sizes: Sizes) -> None:
    """A few consecutive rows times the factor, while those after the next few are fetched."""
    (count, rank, length), (weights, stride) = sizes, factor
    for start in range(0, length, _STRETCH):
        depth = min(_STRETCH, length - start)
        later = advance(rows, TILE_ROWS * (2 * length + start))
        for ahead in range(0, TILE_ROWS * depth, (TILE_WIDTH + 1) * lanes(out)):
            prefetch(advance(later, ahead))
        left, right = (advance(rows, start), length, 1), (advance(weights, start * stride), stride)
        multiply((out, stride), left, right, (count, rank, depth), start > 0)


@kernel
def contract_slabs(
    counter: Array, source: Array, factor: Array, rank: int, tile: Array, out: Array
) -> None:
    """Overwrite each `out[b]` with factor.T @ source[b], where `factor` includes its padding.

    The last axis of `source` is at least one vector long, or else has length 1. Then `tile`
    is scratch for `TILE_ROWS` padded rows.
    """
    before, length, after = source.shape
    data, result = pointer(source.ctypes.data, out), pointer(out.ctypes.data, out)
    weights, stride = pointer(factor.ctypes.data, out), factor.shape[1]
    n_blocks = max(after // _TASK_COLUMNS, 1)
    while True:
        task = claim(pointer(counter.ctypes.data, counter))
        slab = task * _TASK_ROWS if after == 1 else task // n_blocks
        if slab >= before:
            break
        if after == 1:
            for row in range(slab, min(slab + _TASK_ROWS, before), TILE_ROWS):
                target, left = pointer(tile.ctypes.data, out), advance(data, row * length)
                count = min(TILE_ROWS, before - row)
                _multiply_rows(target, left, (weights, stride), (count, rank, length))
                for own in range(count):
                    for column in range(rank):
                        result[(row + own) * rank + column] = target[own * stride + column]
            continue
        column, block = task % n_blocks * _TASK_COLUMNS, task % n_blocks + 1
        stop = after if block == n_blocks else block * _TASK_COLUMNS
        while column < stop:
            # A last, partial vector moves back, lest it reach past the end of the array.
            column = min(column, stop - lanes(out))
            width = (stop - column) // lanes(out) * lanes(out)
            target = advance(result, slab * rank * after + column)
            for row in range(0, length, _DEPTH):
                rows = advance(data, (slab * length + row) * after + column)
                sizes = rank, width, min(_DEPTH, length - row)
                _add_rows(
                    target, advance(weights, row * stride), stride, rows, after, sizes, row > 0
                )
            column += width
