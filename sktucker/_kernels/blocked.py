"""The tuned kernel: build Y_(n) a few rows at a time, and use them while in cache.

The non-zeros form a tree (see `sorting`). Level 0 holds the non-zeros, level 1 the
fibres, and the top level the rows of Y. Each node stands for a vector:

    non-zero    its value
    any other   the sum over its children of kron(child's factor row, child's vector)

That sum is a small matrix product L.T @ R, with the children's factor rows in L and
their vectors in R. Each level keeps one batch of vectors per thread.
"""

import numpy as np

from sktucker._kernels.carrying import BATCHED_TERMS, carry
from sktucker._kernels.jit import helper, inlined, kernel
from sktucker._kernels.matmul import count_vectors, multiply_inline
from sktucker._kernels.records import Record, record
from sktucker._kernels.registers import LOOKAHEAD, STRIP_WIDTH, prefetch, sum_fibre_strip
from sktucker._kernels.row_products import use_rows
from sktucker._kernels.short_rows import scale_row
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
    width, stride = children["width"], children["factor_stride"]
    factor, index = pointer(children["factor"], like), pointer(children["index"], np.int32)
    vectors = advance(pointer(children["batch"], like), slot * children["stride"])
    if count == 1 and not parent["seen"]:  # Most nodes of a very sparse tensor.
        prefetch(advance(factor, index[first + LOOKAHEAD] * stride))
        scales = advance(factor, index[first] * stride)
        for row in range(children["rank"]):
            scale_row(advance(own, row * width), vectors, scales[row], width)
    else:
        # Unpadded rows cannot be added to in place, so later parts go to the next slot.
        aside = parent["seen"] > 0 and width != children["stride"]
        out = advance(own, parent["stride"]) if aside else own
        multiply_inline(
            (out, width),
            (factor, 1, stride),
            (vectors, children["stride"]),
            (children["rank"], width, count),
            parent["seen"] > 0 and not aside,
            advance(index, first),
        )
        if aside:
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


@kernel
def process_rows(
    counter: Array, tasks: Array, values: Array, levels: Array, jobs: Array, total: Array
) -> None:
    """Claim tasks through `counter` and do `jobs[0]` on their rows, until none is left.

    The job is a `row_products.JOB`. `tasks[t, level]` is the first node of task t; the last row
    holds the totals. `total` is float64 zeros for `carry`, the size of one task's sum over rows.
    If it is empty, that sum is not carried.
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
            batch = pointer(rows["batch"], data), rows["stride"]
            use_rows(job, batch, (first, count, rows["width"]), task, first > start)
            done = first + count - start
            if done >= BATCHED_TERMS:
                sums = pointer(job["contraction"] or job["gram"], data)
                partial = advance(sums, task * len(total))
                due, last = done % BATCHED_TERMS < count, first + count == stop
                carry(partial, pointer(total.ctypes.data, total), len(total), due, last)
    restore_float_mode(mode)
