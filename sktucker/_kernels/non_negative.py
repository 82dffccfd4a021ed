"""Update non-negative factors: by coordinate descent for least squares, and by EM for counts.

Factors come with their padding, so that their rows are whole vectors long. Threads claim tasks
of `task_rows` rows each, and a task overwrites its own entry of `sums`, a padded square matrix.
"""

import numpy as np
from numpy import float32, float64, int64

from sktucker._kernels.jit import helper, inlined, kernel, takes
from sktucker._kernels.matmul import multiply
from sktucker._kernels.signatures import COUNTER, FLOAT, reads, writes
from sktucker._kernels.simd import claim, pointer
from sktucker._runtime.typing import Array

BLOCK_ROWS = 64
_LOGGED_ROWS = 8  # Entries are above 1e-30, so a product of this many stays in range.
_TASKS = COUNTER, int, writes(float64, 3)


@helper
def _add_inner(total: Array, left: Array, right: Array, count: int) -> None:
    """Add left.T @ right over the first `count` rows to `total`. All are float64 and padded."""
    rank, stride = total.shape
    out, rows = pointer(total.ctypes.data, total), pointer(right.ctypes.data, total)
    columns = pointer(left.ctypes.data, total), 1, stride
    multiply((out, stride), columns, (rows, stride), (rank, rank, count), True)


@takes(*_TASKS, reads(FLOAT, 2), reads(FLOAT, 2), float, writes(FLOAT, 2))
@kernel
def extrapolate_rows(
    counter: Array,
    task_rows: int,
    sums: Array,
    now: Array,
    before: Array,
    weight: float,
    new: Array,
) -> None:
    """Write the positive part of now + weight * (now - before) to `new`. Sum its Gram matrix."""
    length, stride = new.shape
    block = np.empty((BLOCK_ROWS, stride))
    while True:
        task = claim(counter)
        if task < 0:
            break
        sums[task] = 0
        for start in range(task * task_rows, min((task + 1) * task_rows, length), BLOCK_ROWS):
            count = min(BLOCK_ROWS, length - start)
            here, there = now[start:].reshape(-1), before[start:].reshape(-1)
            out, copy = new[start:].reshape(-1), block.reshape(-1)
            for i in range(count * stride):
                out[i] = max(here[i] + weight * (here[i] - there[i]), 0.0)
                copy[i] = out[i]
            _add_inner(sums[task], block, block, count)


@takes(COUNTER, int, writes(FLOAT, 2), reads(float64))
@kernel
def scale_columns(counter: Array, task_rows: int, factor: Array, scales: Array) -> None:
    """Multiply each column by its scale, in place."""
    while True:
        task = claim(counter)
        if task < 0:
            break
        rows = factor[task * task_rows : (task + 1) * task_rows]
        for i in range(len(rows)):
            for k in range(len(scales)):
                rows[i, k] *= scales[k]


@takes(*_TASKS, reads(float64, 2), reads(float64, 2))
@kernel
def sum_cubes(counter: Array, task_rows: int, sums: Array, factor: Array, rotation: Array) -> None:
    """Sum factor.T @ (factor @ rotation) ** 3, the quartimax gradient. `rotation` is padded."""
    (length, stride), rank = factor.shape, len(rotation)
    block = np.zeros((BLOCK_ROWS, stride))
    cubes, right = block.reshape(-1), (pointer(rotation.ctypes.data, block), stride)
    while True:
        task = claim(counter)
        if task < 0:
            break
        sums[task] = 0
        for start in range(task * task_rows, min((task + 1) * task_rows, length), BLOCK_ROWS):
            count, rows = min(BLOCK_ROWS, length - start), factor[start:]
            out, left = pointer(block.ctypes.data, block), pointer(rows.ctypes.data, block)
            multiply((out, stride), (left, stride, 1), right, (count, rank, rank), False)
            for i in range(count * stride):
                cubes[i] *= cubes[i] * cubes[i]
            _add_inner(sums[task], rows, block, count)


@takes(
    *_TASKS,
    reads(FLOAT, 2),
    reads(FLOAT, 2),
    reads(float64, 2),
    int,
    writes(FLOAT, 2),
    writes(float64),
)
@kernel
def descend_rows(
    counter: Array,
    task_rows: int,
    sums: Array,
    old: Array,
    products: Array,
    gram: Array,
    n_rounds: int,
    new: Array,
    squares: Array,
) -> None:
    """Lower u.T @ gram @ u - 2 u.T @ p for each row u of `old` and p of `products`.

    Rows are taken in transposed blocks, so that the arithmetic fills vector registers. Each task
    sums the Gram matrix of `new`, and in `squares` those of half the projected gradient at `old`.
    """
    (length, stride), rank = new.shape, len(gram)
    rows, slack = np.zeros((rank, BLOCK_ROWS)), np.zeros((rank, BLOCK_ROWS))
    step, block = np.zeros(BLOCK_ROWS), np.zeros((BLOCK_ROWS, stride))
    while True:
        task = claim(counter)
        if task < 0:
            break
        sums[task], total = 0, 0.0
        for start in range(task * task_rows, min((task + 1) * task_rows, length), BLOCK_ROWS):
            count = min(BLOCK_ROWS, length - start)
            for i in range(count):
                for k in range(rank):
                    rows[k, i], slack[k, i] = old[start + i, k], products[start + i, k]
            for k in range(rank):
                for j in range(rank):
                    weight = gram[k, j]
                    for i in range(count):
                        slack[k, i] -= weight * rows[j, i]
                for i in range(count):
                    total += slack[k, i] ** 2 * ((rows[k, i] > 0) | (slack[k, i] > 0))
            for _ in range(n_rounds):
                for k in range(rank):
                    reach = 1 / gram[k, k] if gram[k, k] > 0 else 0.0
                    for i in range(count):
                        step[i] = max(reach * slack[k, i], -rows[k, i])
                        rows[k, i] += step[i]
                    for j in range(rank):
                        weight = gram[j, k]
                        for i in range(count):
                            slack[j, i] -= weight * step[i]
            for i in range(count):
                for k in range(stride):
                    new[start + i, k] = rows[k, i] if k < rank else 0.0
                    block[i, k] = new[start + i, k]
            _add_inner(sums[task], block, block, count)
        squares[task] = total


@inlined
def _carried_on(now: float, before: float, weight: float) -> float:
    """Go beyond `now`, away from `before`. Both are positive, and so is the result."""
    grown = 1 + weight * min(abs(now - before) / min(now, before), 1.0)
    return now * grown if now > before else now / grown


@takes(
    *_TASKS,
    reads(FLOAT, 2),
    (float, reads(float64), reads(float64), float),
    writes(float32, 2),
    writes(FLOAT, 2),
    writes(float64, 2),
)
@kernel
def share_events(
    counter: Array,
    task_rows: int,
    sums: Array,
    old: Array,
    step: tuple[float, Array, Array, float],
    plain: Array,
    new: Array,
    totals: Array,
) -> None:
    """Make an EM step from `old`, given TTMcTC in `new`, and carry it on by the momentum.

    `step` holds the pseudo-events of an entry, the scales that make the new and the old columns sum
    to 1, and the momentum. The unpadded `plain` holds the last step's result, and gets this one's.
    `new` gets the factor. Each task sums its Gram matrix, and in `totals` its columns, the step's
    squares in each, and the logarithms of its entries.
    """
    (length, stride), rank, (pseudo, scales, old_scales, momentum) = new.shape, plain.shape[1], step
    block, columns = np.zeros((BLOCK_ROWS, stride)), np.zeros((3, rank))
    while True:
        task = claim(counter)
        if task < 0:
            break
        sums[task], columns[:], logs = 0, 0, 0.0
        columns[1] = 1
        for start in range(task * task_rows, min((task + 1) * task_rows, length), BLOCK_ROWS):
            count = min(BLOCK_ROWS, length - start)
            for i in range(count):
                row = start + i
                for k in range(rank):
                    share = (old[row, k] * new[row, k] + pseudo) * scales[k]
                    before, plain[row, k] = float64(plain[row, k]), share
                    new[row, k] = _carried_on(share, before, momentum)
                    block[i, k] = new[row, k]
                    columns[0, k] += block[i, k]
                    columns[1, k] *= block[i, k]  # One logarithm serves several entries.
                    columns[2, k] += (share - old[row, k] * old_scales[k]) ** 2
                for k in range(rank, stride):
                    new[row, k] = 0
                if i % _LOGGED_ROWS == _LOGGED_ROWS - 1 or i == count - 1:
                    for k in range(rank):
                        logs += np.log(columns[1, k])
                        columns[1, k] = 1
            _add_inner(sums[task], block, block, count)
        for k in range(rank):
            totals[task, k], totals[task, rank + k] = columns[0, k], columns[2, k]
        totals[task, 2 * rank] = logs


@takes(writes(float64), reads(float64), reads(float64, 3), reads(int64), int)
@kernel
def descend_core(core: Array, target: Array, grams: Array, ranks: Array, n_rounds: int) -> None:
    """Do as `descend_rows` for a flat `core`, whose Gram matrix is a Kronecker product.

    Its `grams` have unit diagonals. `partial[m]` is the core times the current entry's rows
    of the first m of them, so a round costs no more than one product with that matrix.
    """
    order = len(ranks)
    sizes = np.ones(order + 1, np.int64)
    for mode in range(order - 1, -1, -1):
        sizes[mode] = sizes[mode + 1] * ranks[mode]
    partial, places = np.zeros((order, sizes[1])), np.zeros(order + 1, np.int64)
    last = order - 1
    fibre = partial[last] if last else core
    for _ in range(n_rounds):
        changed = 0  # The first mode whose index differs from the last entry's.
        for entry in range(len(core)):
            for mode in range(changed, last):
                source, size = partial[mode] if mode else core, sizes[mode + 1]
                out = partial[mode + 1, :size]
                out[:] = 0
                for j in range(ranks[mode]):
                    weight, part = grams[mode, places[mode], j], source[j * size : (j + 1) * size]
                    for i in range(size):
                        out[i] += weight * part[i]
            fitted = 0.0  # The last mode changes at every entry, so it does without views.
            for j in range(ranks[last]):
                fitted += grams[last, places[last], j] * fibre[j]
            step, offset = max(target[entry] - fitted, -core[entry]), 0
            core[entry] += step
            for mode in range(last, 0, -1):
                offset += places[mode] * sizes[mode + 1]
                partial[mode, offset] += step
            changed = last
            while changed and places[changed] == ranks[changed] - 1:
                places[changed], changed = 0, changed - 1
            places[changed] = (places[changed] + 1) % ranks[changed]
