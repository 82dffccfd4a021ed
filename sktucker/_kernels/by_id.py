"""These kernels of the sampler pass over a mode's ids: they multiply, sum, store or draw numbers.

All sums are float64. Each kernel shares its ids evenly among its tasks.
"""

import math

import numpy as np
from numpy import float32, float64, uint64

from sktucker._kernels.jit import inlined, kernel, takes
from sktucker._kernels.matmul import Rows, multiply
from sktucker._kernels.registers import scale_row
from sktucker._kernels.signatures import COUNTER, reads, writes
from sktucker._kernels.simd import Pointer, advance, claim, pointer
from sktucker._runtime.typing import Array

MATRIX = int, int, int, int
Matrix = tuple[int, int, int, int]  # Its address, rows, columns, and the stride between rows.
BLOCK = 48  # Rows that are multiplied at once.
_GOLDEN = uint64(0x9E3779B97F4A7C15)


@inlined
def rows_from(matrix: Matrix, first: int) -> Rows:
    return advance(pointer(matrix[0], np.float64), first * matrix[3]), matrix[3]


@takes(COUNTER, int, MATRIX, reads(float64, 3), writes(float64, 2))
@kernel
def multiply_rows(counter: Array, n_tasks: int, left: Matrix, rights: Array, out: Array) -> None:
    """Overwrite `out` with left @ right for each of the padded `rights`, one below the other."""
    length, (_, depth, stride) = left[1], rights.shape
    while True:
        task = claim(counter)
        if task < 0:
            break
        row, stop = task * len(out) // n_tasks, (task + 1) * len(out) // n_tasks
        while row < stop:
            count = min(BLOCK, stop - row, length - row % length)
            source, source_stride = rows_from(left, row % length)
            right = advance(pointer(rights.ctypes.data, out), row // length * depth * stride)
            target = advance(pointer(out.ctypes.data, out), row * stride), stride
            sizes = count, stride, depth
            multiply(target, (source, source_stride, 1), (right, stride), sizes, False)
            row += count


@takes(COUNTER, MATRIX, MATRIX, reads(float64), writes(float64, 3), writes(float64))
@kernel
def sum_moments(
    counter: Array, factor: Matrix, features: Matrix, weights: Array, sums: Array, scratch: Array
) -> None:
    """Overwrite `sums[t]` with task t's share of [factor, features].T @ diag(weights) @ factor.

    `factor` is padded, and has at least one row for each task. Empty `weights` are ones.
    `scratch` has room for a block of its rows.
    """
    (n_tasks, height, stride), length = sums.shape, factor[1]
    weighted = pointer(scratch.ctypes.data, scratch)
    while True:
        task = claim(counter)
        if task < 0:
            break
        start, stop = task * length // n_tasks, (task + 1) * length // n_tasks
        for first in range(start, stop, BLOCK):
            count = min(BLOCK, stop - first)
            for slot in range(count):
                weight = weights[uint64(first + slot)] if len(weights) else 1.0
                row, _ = rows_from(factor, first + slot)
                scale_row(advance(weighted, slot * stride), row, weight, stride)
            out = advance(pointer(sums.ctypes.data, sums), task * height * stride)
            for left in (factor, features):
                rows, step = rows_from(left, first)
                sizes = left[2], stride, count
                multiply((out, stride), (rows, 1, step), (weighted, stride), sizes, first > start)
                out = advance(out, left[2] * stride)


@takes(COUNTER, int, MATRIX, writes(float32, 2))
@kernel
def store_rows(counter: Array, n_tasks: int, factor: Matrix, out: Array) -> None:
    """Overwrite the first rows of `out` with those of `factor`, without its first column."""
    length, rank = factor[1], out.shape[1]
    while True:
        task = claim(counter)
        if task < 0:
            break
        for row in range(task * length // n_tasks, (task + 1) * length // n_tasks):
            source, _ = rows_from(factor, row)
            target = advance(pointer(out.ctypes.data, out), row * rank)
            for column in range(rank):
                target[column] = float32(source[column + 1])


@takes(
    COUNTER,
    (float, float),
    float,
    reads(float64),
    reads(float64, 2),
    reads(float64),
    writes(float64),
)
@kernel
def compare_gammas(
    counter: Array,
    shifts: tuple[float, float],
    scale: float,
    shapes: Array,
    tally: Array,
    rates: Array,
    sums: Array,
) -> None:
    """Write to `sums[t]` task t's share of the first shift's sum of logs, minus the second's.

    Each log is that of Gamma(a) / b**a, where a = shift + scale shape and b = shift + scale rate.
    `tally` has a row of the distinct shapes, and a row of how often they occur.
    """
    (first, second), n_tasks, n_distinct = shifts, len(sums), tally.shape[1]
    while True:
        task = claim(counter)
        if task < 0:
            break
        total = 0.0
        for k in range(task * n_distinct // n_tasks, (task + 1) * n_distinct // n_tasks):
            shape = scale * tally[0, k]
            total += tally[1, k] * (math.lgamma(first + shape) - math.lgamma(second + shape))
        start, stop = task * len(rates) // n_tasks, (task + 1) * len(rates) // n_tasks
        for position in range(uint64(start), uint64(stop)):
            shape, rate = scale * shapes[position], scale * rates[position]
            term = (first + shape) * np.log(first + rate)
            total -= term - (second + shape) * np.log(second + rate)
        sums[task] = total


@inlined
def _split_mix(state: uint64) -> uint64:
    """Return the output of the generator SplitMix64, whose state advances by `_GOLDEN`."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state ^ (state >> uint64(31))


@inlined
def _stream(seed: int, position: int) -> uint64:
    """Return the first state of a position's own generator, so that any thread may draw there."""
    return _split_mix(uint64(seed) + uint64(position) * _GOLDEN)


@inlined
def _uniform(state: uint64) -> tuple[uint64, float]:
    """Return the next state, and a number strictly between 0 and 1."""
    state += _GOLDEN
    return state, (np.int64(_split_mix(state) >> uint64(12)) + 0.5) * 2.0**-52


@inlined
def _two_normals(state: uint64) -> tuple[uint64, float, float]:
    """Return the next state, and two normal numbers from Marsaglia's polar method."""
    while True:
        state, x = _uniform(state)
        state, y = _uniform(state)
        x, y = 2 * x - 1, 2 * y - 1
        square = x * x + y * y
        if square < 1:
            scale = np.sqrt(-2 * np.log(square) / square)
            return state, x * scale, y * scale


@inlined
def draw_normals(seed: int, position: int, out: Pointer, count: int, step: int) -> None:
    """Write a position's `count` standard normal numbers, `step` elements apart."""
    state = _stream(seed, position)
    for first in range(0, count, 2):
        state, out[first * step], second = _two_normals(state)
        if first + 1 < count:
            out[(first + 1) * step] = second


@takes(COUNTER, int, int, float, float, reads(float64), reads(float64), writes(float64))
@kernel
def draw_gammas(
    counter: Array,
    n_tasks: int,
    seed: int,
    shift: float,
    scale: float,
    shapes: Array,
    rates: Array,
    out: Array,
) -> None:
    """Fill `out` with Gamma numbers, by the method of Marsaglia and Tsang (2000).

    Their parameters are shift + scale shapes, and shift + scale rates.
    """
    while True:
        task = claim(counter)
        if task < 0:
            break
        for position in range(task * len(out) // n_tasks, (task + 1) * len(out) // n_tasks):
            state, shape = _stream(seed, position), shift + scale * shapes[position]
            unit = 1 / (shift + scale * rates[position])
            if shape < 1:
                state, uniform = _uniform(state)
                shape, unit = shape + 1, unit * uniform ** (1 / shape)
            centre, is_rejected = shape - 1 / 3, True
            while is_rejected:  # NaN rejects nothing, so it cannot make this loop endless.
                state, normal, _ = _two_normals(state)
                state, uniform = _uniform(state)
                root, square = 1 + normal / np.sqrt(9 * centre), normal * normal
                cube = root * root * root
                is_rejected = cube <= 0 or (
                    uniform > 1 - 0.0331 * square * square
                    and np.log(uniform) > square / 2 + centre * (1 - cube + np.log(cube))
                )
                out[position] = unit * centre * cube
