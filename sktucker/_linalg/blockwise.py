"""Copy, add and multiply large arrays on a team, a block to each task.

The blocks of a product depend on the shapes alone, so its rounding does not depend on the threads.
"""

import itertools
import math
import operator
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from sktucker._kernels import buffers
from sktucker._linalg import multilinear
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Shape

# A task should last 40 microseconds or more, since each needs the GIL for a few. Waking the
# team costs as much as several tasks.
TASK_ELEMENTS, _TASK_WORK = 1 << 14, 750_000
THREADED_ELEMENTS, _THREADED_WORK = 6 * TASK_ELEMENTS, 8 * _TASK_WORK
_MAX_TASKS = 64
_CONVERTED_ELEMENTS = 1 << 18  # Of both matrices, as float64 on each thread.
_SUM_BYTES = 4 << 20  # For all the tasks' sums, unless that would leave fewer than 16.


def slices(length: int, *limits: float) -> list[slice]:
    """Cut a range evenly, into as many pieces as the limits allow."""
    return [*_even_slices(length, power_of_two(length, _MAX_TASKS, *limits))]


@lru_cache(maxsize=256)
def _even_slices(length: int, count: int) -> tuple[slice, ...]:
    edges = (length * number // count for number in range(count + 1))
    return tuple(itertools.starmap(slice, itertools.pairwise(edges)))


def row_blocks(array: Array) -> list[slice]:
    """Cut an array's rows into tasks that make a few calls to NumPy each."""
    return slices(len(array), array.size / (4 * TASK_ELEMENTS))


def copy(team: Team, out: Array, source: Array | float) -> Array:
    """Do `out[...] = source`, for a number or an array of the same shape, and return `out`."""
    if out.size < THREADED_ELEMENTS or team.size == 1:
        out[...] = source
        return out
    # Tasks should write to different pages, so they divide the outermost axis that is long enough.
    axis = max(range(out.ndim), key=lambda a: (min(out.shape[a], 16), out.strides[a]))
    target, given = out.swapaxes(0, axis), np.broadcast_to(source, out.shape).swapaxes(0, axis)

    def copy_block(block: slice) -> None:
        target[block] = given[block]

    team.map(copy_block, slices(len(target), out.size / TASK_ELEMENTS, 4 * team.size))
    return out


def zeros(team: Team, shape: Shape, dtype: np.dtype[Any]) -> Array:
    """Do `buffers.zeros`. Touching new pages takes most of its time, and threads can share that."""
    return copy(team, buffers.allocate(math.prod(shape), dtype), 0).reshape(shape)


def take(team: Team, out: Array, matrix: Array, rows: Array) -> Array:
    """Do `out[...] = matrix[rows]` without a copy of that size, and return `out`."""

    def take_block(block: slice) -> None:
        out[block] = matrix[rows[block]]

    team.map(take_block, slices(len(rows), out.size / THREADED_ELEMENTS * 2))
    return out


def unfold(team: Team, tensor: Array, mode: int) -> Array:
    """Do `multilinear.unfold`, with the team's help if that takes a copy."""
    if tensor.size >= THREADED_ELEMENTS:
        moved = np.moveaxis(tensor, mode, 0)
        if not (moved.flags.c_contiguous or np.moveaxis(tensor, mode, -1).flags.c_contiguous):
            return copy(team, np.empty(moved.shape, moved.dtype), moved).reshape(len(moved), -1)
    return multilinear.unfold(tensor, mode)


def as_padded(team: Team, matrix: Array, dtype: np.dtype[Any]) -> tuple[Array, int]:
    """Do `buffers.padded_with_address`, with the team's help if that takes a copy."""
    return buffers.padded_with_address(matrix, dtype, partial(copy, team))


def times(team: Team, *terms: tuple[Array, Array]) -> Array:
    """Return the sum of small @ wide over such pairs, by blocks of columns."""
    (height, depth), width = terms[0][0].shape, terms[0][1].shape[1]
    if (work := height * depth * width * len(terms)) < _THREADED_WORK:
        total: Array = reduce(operator.iadd, [small @ wide for small, wide in terms])
        return total
    out = np.empty((height, width), np.result_type(*terms[0]))

    def multiply_block(columns: slice) -> None:
        np.matmul(terms[0][0], terms[0][1][:, columns], out=out[:, columns])
        for small, wide in terms[1:]:
            out[:, columns] += small @ wide[:, columns]

    team.map(multiply_block, slices(width, work / _TASK_WORK, width / 32))
    return out


def inner(team: Team, left: Array, right: Array) -> Array:
    """Return left.T @ right, summed in float64."""
    length, size = len(left), left.shape[1] * right.shape[1]
    work = length * (size + 20 * left.shape[1])  # BLAS is slow on narrow matrices.
    is_converted = np.float32 in (left.dtype, right.dtype)
    step = (
        max(_CONVERTED_ELEMENTS // (left.shape[1] + right.shape[1]), 1) if is_converted else length
    )
    if length <= step and work < _THREADED_WORK:
        return _inner_of_rows(left, right, slice(None))

    def multiply_block(rows: slice) -> Array:
        starts = range(rows.start, rows.stop, step)
        blocks = (slice(at, min(at + step, rows.stop)) for at in starts)
        return reduce(operator.iadd, (_inner_of_rows(left, right, block) for block in blocks))

    most = max(_SUM_BYTES / (8 * size), 16)
    return add_up(
        team, team.map(multiply_block, slices(length, work / _TASK_WORK, length / 256, most))
    )


def _inner_of_rows(left: Array, right: Array, rows: slice) -> Array:
    block = left[rows].astype(np.float64, copy=False)
    return block.T @ (block if right is left else right[rows].astype(np.float64, copy=False))


def gram(team: Team, matrix: Array) -> Array:
    return inner(team, matrix, matrix)


def add_up(team: Team, terms: list[Array]) -> Array:
    """Add the other terms to the first, in their order, and return it."""
    first, *others = terms

    def add_block(rows: slice) -> None:
        for other in others:
            first[rows] += other[rows]

    # Each addition takes the GIL anew, so each must be large.
    team.map(add_block, slices(len(first), first.size / TASK_ELEMENTS) if others else [])
    return first
