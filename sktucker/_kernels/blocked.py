"""The TTMcTC kernel builds Y a few rows at a time, and multiplies them by the core in cache.

The non-zeros form a tree (see `sorting`). Level 0 holds the non-zeros, level 1 the
fibres, and the top level the rows of Y. Each node stands for a vector:

    non-zero    its value
    any other   the sum over its children of kron(child's factor row, child's vector)

That sum is a small matrix product L.T @ R, with the children's factor rows in L and
their vectors in R. Each level keeps one batch of vectors per thread.

A running float32 sum loses the low bits of each new term. So a long sum is *carried*: moved into
a float64 total every so often, and started again.
"""

import numpy as np
from numpy import float64, int64

from sktucker._kernels.buffers import Record, record
from sktucker._kernels.jit import helper, inlined, kernel, spliced, takes
from sktucker._kernels.matmul import Rows, count_vectors, multiply, multiply_inline
from sktucker._kernels.registers import (
    LOOKAHEAD,
    STRIP_WIDTH,
    TILE_WIDTH,
    prefetch,
    scale_row,
    sum_fibre_strip,
)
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

# Terms between two carries: for those added one by one, and for those added in batches.
SINGLE_TERMS = 256
BATCHED_TERMS = 1024

# What to do with the rows of Y. An address of 0 leaves its step out.
JOB = record(
    "core",  # G.T, padded. With it, `product` is overwritten with Y @ G.T.
    "product",  # A padded matrix with one row for each row of Y.
    "rank",  # Columns of `core` and `product`.
    "product_stride",
    "projection",  # Overwritten with product.T @ Y: one padded matrix a task.
    "gram",  # Overwritten with the upper triangle of Y.T @ Y, likewise.
    "dense",  # Gets Y: its entry (r, c) goes to the sum of the next two int64 offsets.
    "row_offsets",
    "column_offsets",  # Without these, the offset of column c is c.
)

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


@takes(COUNTER, reads(int64, 2), reads(FLOAT), writes(LEVEL), reads(JOB), writes(float64))
@kernel
def process_rows(
    counter: Array, tasks: Array, values: Array, levels: Array, jobs: Array, total: Array
) -> None:
    """Claim tasks through `counter` and do `jobs[0]` on their rows, until none is left.

    The job is a `JOB`. `tasks[t, level]` is the first node of task t; the last row
    holds the totals. `total` is float64 zeros for `_carry`, the size of one task's sum over rows.
    If it is empty, that sum is not carried.
    """
    mode = flush_denormals()
    top, job = len(levels) - 1, jobs[0]
    data = pointer(values.ctypes.data, values)
    while True:
        task = claim(counter)
        if task < 0:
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
            _use_rows(job, batch, (first, count, rows["width"]), task, first > start)
            done = first + count - start
            if done >= BATCHED_TERMS:
                sums = pointer(job["projection"] or job["gram"], data)
                partial = advance(sums, task * len(total))
                due, last = done % BATCHED_TERMS < count, first + count == stop
                _carry(partial, pointer(total.ctypes.data, total), len(total), due, last)
    restore_float_mode(mode)


@spliced
def _use_rows(job: Record, batch: Rows, sizes: tuple[int, int, int], task: int, add: bool) -> None:
    """Do the job on a batch of Y's rows. `sizes` is the first's number, their count and width."""
    (block, stride), (first, count, width) = batch, sizes
    rank, product_stride = job["rank"], job["product_stride"]
    product = advance(pointer(job["product"], block), first * product_stride)
    if job["core"]:  # TTMcTC.
        left, right = (block, stride, 1), (pointer(job["core"], block), product_stride)
        multiply((product, product_stride), left, right, (count, rank, width), False)
    if job["projection"]:
        out = advance(pointer(job["projection"], block), task * rank * stride)
        multiply((out, stride), (product, 1, product_stride), batch, (rank, width, count), add)
    if job["gram"]:
        for column in range(0, width, TILE_WIDTH * lanes(block)):
            stop = min(column + TILE_WIDTH * lanes(block), width)
            out = advance(pointer(job["gram"], block), task * width * stride + column)
            left, right = (block, 1, stride), (advance(block, column), stride)
            multiply((out, stride), left, right, (stop, stop - column, count), add)
    if job["dense"]:
        starts = pointer(job["row_offsets"], np.int64)
        offsets = pointer(job["column_offsets"], np.int64)
        for row in range(count):
            out = advance(pointer(job["dense"], block), starts[first + row])
            if job["column_offsets"]:
                for column in range(width):
                    out[offsets[column]] = block[row * stride + column]
            else:
                for column in range(width):
                    out[column] = block[row * stride + column]


@spliced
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
                slot = np.int64(0)  # For a literal, numba would compile `_fold` again.
                _fold(level, level["next"] - count, slot, count, above, values)
                level["filled"] = 0
            if not complete:
                break
            _finish_node(above)


@spliced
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
    node = advance(pointer(parent["batch"], like), parent["filled"] * parent["stride"])
    width, stride = children["width"], children["factor_stride"]
    factor, index = pointer(children["factor"], like), pointer(children["index"], np.int32)
    vectors = advance(pointer(children["batch"], like), slot * children["stride"])
    if count == 1 and not parent["seen"]:  # Most nodes of a very sparse tensor.
        prefetch(advance(factor, index[first + LOOKAHEAD] * stride))
        scales = advance(factor, index[first] * stride)
        for row in range(children["rank"]):
            scale_row(advance(node, row * width), vectors, scales[row], width)
    else:
        # Unpadded rows cannot be added to in place, so later parts go to the next slot.
        aside = parent["seen"] > 0 and width != children["stride"]
        out = advance(node, parent["stride"]) if aside else node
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
                node[column] += out[column]
    parent["seen"] += count
    if parent["seen"] >= BATCHED_TERMS:
        due, last = parent["seen"] % BATCHED_TERMS < count, not _missing_children(parent)
        _carry(node, pointer(parent["total"], np.float64), parent["width"], due, last)


@inlined
def _finish_node(level: Record) -> None:
    level["next"] += 1
    level["filled"] += 1
    level["seen"] = 0


@helper
def _carry(partial: Pointer, total: Pointer, size: int, due: bool, last: bool) -> None:
    """Move `partial` into `total` if that is `due`. After the `last` term, move it all back.

    `total` holds zeros before the first move and after the last.
    """
    if last:
        for position in range(size):
            partial[position] += total[position]
            total[position] = 0
    elif due:
        for position in range(size):
            total[position] += partial[position]
            partial[position] = 0


@takes(COUNTER, reads(int64, 2), reads(FLOAT), (int, int, int), int, int)
@kernel
def write_fibre_vectors(
    counter: Array,
    cuts: Array,
    values: Array,
    addresses: tuple[int, int, int],
    stride: int,
    n_strips: int,
) -> None:
    """Write the vectors of all the fibres, for passes that share them.

    `addresses` holds the leaves' index, their padded factor, and the padded result.
    Tasks finish one strip of columns before they begin the next, since a strip of the factor
    may fit in cache where the whole does not. `cuts` is the tree's.
    """
    mode = flush_denormals()
    data, index = pointer(values.ctypes.data, values), pointer(addresses[0], np.int32)
    factor, out = pointer(addresses[1], values), pointer(addresses[2], values)
    n_vectors, n_parts = stride // lanes(values), len(cuts) - 1
    while True:
        task = claim(counter)
        if task < 0:
            break
        strip, part = divmod(task, n_parts)
        first, stop = strip * n_vectors // n_strips, (strip + 1) * n_vectors // n_strips
        leaf, fibre, column = cuts[part, 0], cuts[part, 1], first * lanes(values)
        sum_fibre_strip(
            stop - first,
            cuts[part + 1, 1] - fibre,
            advance(data, leaf),
            advance(index, leaf),
            advance(factor, column),
            stride,
            advance(out, fibre * stride + column),
        )
    restore_float_mode(mode)
