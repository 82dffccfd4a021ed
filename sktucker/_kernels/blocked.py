"""The tuned kernel: build Y_(n) a few rows at a time, and use them while in cache.

The non-zeros form a tree (see `sorting`). Level 0 holds the non-zeros, level 1 the
fibres, and the top level the rows of Y. Each node stands for a vector:

    non-zero    its value
    any other   the sum over its children of kron(child's factor row, child's vector)

That sum is a small matrix product L.T @ R, with the children's factor rows in L and
their vectors in R. Each level keeps one batch of vectors per thread.
"""

from typing import Any

import numpy as np

from sktucker._kernels.carrying import BATCHED_TERMS, carry
from sktucker._kernels.jit import helper, inlined, kernel
from sktucker._kernels.matmul import count_vectors, multiply, multiply_inline
from sktucker._kernels.registers import STRIP_WIDTH, TILE_WIDTH, sum_fibre_strip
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

Record = Any


def record(*fields: str) -> np.dtype[Any]:
    return np.dtype([(field, np.int64) for field in fields], align=True)


# One record a level. Each thread has its own table.
LEVEL = record(
    "index",  # Address of each node's int32 row in `factor`.
    "sizes",  # Address of each node's int32 number of children, from level 2 up.
    "factor",  # Address of a padded matrix.
    "rank",
    "factor_stride",
    "width",  # Length of a node's vector: the product of the ranks below.
    "batch",  # Address of `capacity + 1` vectors, `stride` apart, and room for a spill.
    "stride",
    "capacity",
    "next",  # The first node that is not finished,
    "seen",  # and how many of its children are.
    "filled",  # Vectors in the batch.
    "total",  # Address of `width` float64 zeros, for the sum of a node with many children.
)

# What to do with the rows. An address of 0 leaves its step out.
JOB = record(
    "basis",  # W, padded. With it, `tall` is overwritten with Y @ W.
    "tall",  # A padded matrix with one row for each row of Y.
    "rank",  # Columns of `basis` and `tall`.
    "tall_stride",
    "contraction",  # Overwritten with tall.T @ Y: one padded matrix a task.
    "gram",  # Overwritten with the upper triangle of Y.T @ Y, likewise.
    "dense",  # Gets Y: its entry (r, c) goes to the sum of the next two int64 offsets.
    "row_offsets",
    "column_offsets",
)


@inlined
def _sum_fibres(levels: Array, values: Pointer, count: int) -> None:
    """Fill the batch of level 1 with the vectors of the next `count` fibres."""
    leaves, fibres = levels[0], levels[1]
    index = advance(pointer(leaves["index"], np.int32), leaves["next"])
    factor, out = pointer(leaves["factor"], values), pointer(fibres["batch"], values)
    n_vectors = count_vectors(leaves["rank"], values)
    used = 0
    for vector in range(0, n_vectors, STRIP_WIDTH):
        column = vector * lanes(values)
        used = sum_fibre_strip(
            min(STRIP_WIDTH, n_vectors - vector),
            count,
            advance(values, leaves["next"]),
            index,
            advance(factor, column),
            leaves["factor_stride"],
            advance(out, column),
        )
    leaves["next"] += used
    fibres["filled"] = count
    fibres["seen"] = 0


@inlined
def _missing_children(level: Record) -> int:
    return pointer(level["sizes"], np.int32)[level["next"]] - level["seen"]


@inlined
def _fold(
    children: Record, first: int, slot: int, count: int, parent: Record, like: Pointer
) -> None:
    """Add `count` children, from node `first` and batch `slot` on, to their parent."""
    own = advance(pointer(parent["batch"], like), parent["filled"] * parent["stride"])
    # Unpadded rows cannot be added to in place, so later parts go to the next slot.
    out = advance(own, parent["stride"]) if parent["seen"] else own
    multiply_inline(
        (out, children["width"]),
        (pointer(children["factor"], like), 1, children["factor_stride"]),
        (advance(pointer(children["batch"], like), slot * children["stride"]), children["stride"]),
        (children["rank"], children["width"], count),
        False,
        advance(pointer(children["index"], np.int32), first),
    )
    if parent["seen"]:
        for column in range(parent["width"]):
            own[column] += out[column]
    parent["seen"] += count
    if parent["seen"] >= BATCHED_TERMS:
        due, last = parent["seen"] % BATCHED_TERMS < count, not _missing_children(parent)
        carry(own, pointer(parent["total"], np.float64), parent["width"], due, last)


@inlined
def _finish_node(level: Record) -> None:
    level["next"] += 1
    level["filled"] += 1
    level["seen"] = 0


@helper
def _build_rows(levels: Array, values: Pointer, n_rows: int, fibre_stop: int) -> None:
    """Fill the top level's batch with the next `n_rows` rows of Y."""
    top = len(levels) - 1
    fibres, parents, rows = levels[1], levels[2], levels[top]
    rows["filled"] = 0
    while rows["filled"] < n_rows:
        if fibres["seen"] == fibres["filled"]:
            count = min(fibres["capacity"], fibre_stop - fibres["next"])
            _sum_fibres(levels, values, count)
        missing = _missing_children(parents)
        count = min(missing, fibres["filled"] - fibres["seen"])
        _fold(fibres, fibres["next"], fibres["seen"], count, parents, values)
        fibres["next"] += count
        fibres["seen"] += count
        if count < missing:
            continue
        _finish_node(parents)
        for height in range(2, top):
            level, above = levels[height], levels[height + 1]
            count = level["filled"]
            complete = count == _missing_children(above)
            if complete or count == level["capacity"]:
                _fold(level, level["next"] - count, 0, count, above, values)
                level["filled"] = 0
            if not complete:
                break
            _finish_node(above)


@inlined
def _use_rows(job: Record, rows: Record, first: int, task: int, add: bool, like: Pointer) -> None:
    """Do the job's other steps on the batch of rows that starts at row `first`."""
    block, count = pointer(rows["batch"], like), rows["filled"]
    width, stride = rows["width"], rows["stride"]
    rank, tall_stride = job["rank"], job["tall_stride"]
    tall = advance(pointer(job["tall"], like), first * tall_stride)
    if job["basis"]:
        left, right = (block, stride, 1), (pointer(job["basis"], like), tall_stride)
        multiply((tall, tall_stride), left, right, (count, rank, width), False)
    if job["contraction"]:
        out = advance(pointer(job["contraction"], like), task * rank * stride)
        left, right = (tall, 1, tall_stride), (block, stride)
        multiply((out, stride), left, right, (rank, width, count), add)
    if job["gram"]:
        for column in range(0, width, TILE_WIDTH * lanes(like)):
            stop = min(column + TILE_WIDTH * lanes(like), width)
            out = advance(pointer(job["gram"], like), task * width * stride + column)
            left, right = (block, 1, stride), (advance(block, column), stride)
            multiply((out, stride), left, right, (stop, stop - column, count), add)
    if job["dense"]:
        starts = pointer(job["row_offsets"], np.int64)
        offsets = pointer(job["column_offsets"], np.int64)
        for row in range(count):
            out = advance(pointer(job["dense"], like), starts[first + row])
            for column in range(width):
                out[offsets[column]] = block[row * stride + column]


@kernel
def process_rows(
    counter: Array, tasks: Array, values: Array, levels: Array, jobs: Array, total: Array
) -> None:
    """Claim tasks through `counter` and do `jobs[0]` on their rows, until none is left.

    `tasks[t, level]` is the first node of task t; the last row holds the totals.
    `total` is float64 zeros for `carry`, the size of one task's sum over rows. If it is
    empty, that sum is not carried.
    """
    mode = flush_denormals()
    top, job = len(levels) - 1, jobs[0]
    data = pointer(values.ctypes.data, values)
    while True:
        task = claim(pointer(counter.ctypes.data, counter))
        if task >= len(tasks) - 1:
            break
        for height in range(top + 1):
            level = levels[height]
            level["next"], level["seen"], level["filled"] = tasks[task, height], 0, 0
        rows = levels[top]
        start, stop = tasks[task, top], tasks[task + 1, top]
        for first in range(start, stop, rows["capacity"]):
            count = min(rows["capacity"], stop - first)
            _build_rows(levels, data, count, tasks[task + 1, 1])
            _use_rows(job, rows, first, task, first > start, data)
            done = first + count - start
            if done >= BATCHED_TERMS:
                sums = pointer(job["contraction"] or job["gram"], data)
                partial = advance(sums, task * len(total))
                due, last = done % BATCHED_TERMS < count, first + count == stop
                carry(partial, pointer(total.ctypes.data, total), len(total), due, last)
    restore_float_mode(mode)
