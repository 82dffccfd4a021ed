"""These kernels compute TTMcTC for a tree's leaf mode, from the rows down to the non-zeros.

This is `blocked` in reverse. A node's vector is its factor row times its parent's vector, taken as
a matrix; the core is the parent of the rows. Each non-zero then adds its value times its fibre's
vector to one row of the result. Or it multiplies that vector by its own factor row, which gives the
model's value there, and is *weighted* by that.
"""

import numpy as np
from numpy import float64, int32, int64

from sktucker._kernels.buffers import Record, record
from sktucker._kernels.jit import inlined, kernel, spliced, takes
from sktucker._kernels.matmul import multiply
from sktucker._kernels.registers import INDEX_BITS, LOOKAHEAD, add_scaled_row, dot_rows, prefetch
from sktucker._kernels.signatures import COUNTER, FLOAT, reads, writes
from sktucker._kernels.simd import (
    Pointer,
    advance,
    claim,
    flush_denormals,
    keep_until_here,
    lanes,
    pointer,
    restore_float_mode,
)
from sktucker._kernels.target import CACHE_LINE, VECTOR_BYTES
from sktucker._runtime.typing import Array

_PICKED_AT_ONCE, _PICKED_AHEAD = 4096, 16
_GOLDEN = 0x9E3779B1
_SHIFT = (CACHE_LINE // VECTOR_BYTES).bit_length() - 1

# Addresses. Those that are not needed are 0.
JOB = record(
    "core",  # A padded matrix with a row for each column of the rows' factor. Without that factor,
    "row_offsets",  # the rows' vectors lie in the core, at the sum of two int64 offsets.
    "column_offsets",
    "total",  # The float64 result.
    "sums",  # One more like it for each task but the first.
    "stored",  # Gets the fibres' vectors, in place of any sum.
    "length",  # The result's rows, which is not an address.
    "weighted",  # Gets the weighted values. Each task then has a cache line of `sums`.
    "weighting",  # One of the three below.
)
MULTIPLY, DIVIDE, DIVIDE_AND_SUM_LOGS = range(3)

# One record a level. Each thread has its own table.
LEVEL = record(
    "index",  # Address of each node's int32 row in `factor`.
    "has_lookahead",  # Whether `index` may be read beyond its end.
    "sizes",  # Address of each node's int32 number of children, from level 2 up.
    "factor",  # Address of a padded matrix.
    "rank",
    "factor_stride",  # At level 0, that of the result.
    "width",  # Length of a node's vector, with padding.
    "batch",  # Address of `capacity` vectors, whose nodes have one parent.
    "capacity",
    "next",  # The first node that has no vector yet,
    "left",  # and how many of the parent's children have none.
    "filled",  # Vectors in the batch,
    "seen",  # and how many of them are finished.
)


@takes(COUNTER, reads(int64, 3), reads(FLOAT), writes(LEVEL), reads(JOB), writes(FLOAT), float)
@kernel
def descend(
    counter: Array,
    tasks: Array,
    values: Array,
    levels: Array,
    jobs: Array,
    scratch: Array,
    least_share: float,
) -> None:
    """Work out the vectors of each task's fibres. Store them, or add or weight their non-zeros.

    For each level, `tasks[t]` holds the first node, the one after the last, and how many of the
    first node's siblings come before it. `scratch` has room for any batch of factor rows.
    A value is never divided by less than `least_share` of itself.
    """
    mode, job, top = flush_denormals(), jobs[0], len(levels) - 1
    data, room = pointer(values.ctypes.data, values), pointer(scratch.ctypes.data, values)
    size = job["length"] * levels[0]["factor_stride"]
    while True:
        task = claim(counter)
        if task < 0:
            break
        total = pointer(job["sums"] + 8 * (task - 1) * size if task else job["total"], float64)
        if job["weighted"]:
            total = pointer(job["sums"] + CACHE_LINE * task, float64)
        for position in range(size if task and not job["stored"] else 0):
            total[position] = 0
        for height in range(top + 1):
            level = levels[height]
            level["next"], level["filled"], level["seen"] = tasks[task, 0, height], 0, 0
        height = top
        levels[top]["left"] = tasks[task, 1, top] - tasks[task, 0, top]
        while height <= top:
            level = levels[height]
            if level["seen"] < level["filled"]:
                node = level["next"] - level["filled"] + level["seen"]
                height -= 1
                following = levels[height]["next"]
                skipped = tasks[task, 2, height] * (following == tasks[task, 0, height])
                n_children = pointer(level["sizes"], int32)[node] - skipped
                levels[height]["left"] = min(n_children, tasks[task, 1, height] - following)
            elif not level["left"]:
                height += 1
                levels[min(height, top)]["seen"] += 1
            elif height == top and job["row_offsets"]:
                _copy_row(level, job, data)
            else:
                above, out = levels[min(height + 1, top)], pointer(level["batch"], data)
                parent = advance(pointer(above["batch"], data), above["seen"] * above["width"])
                if height == 1 and job["stored"]:
                    slot = level["next"] - tasks[0, 0, 1]
                    out = advance(pointer(job["stored"], data), slot * level["width"])
                _fill_batch(
                    level, parent if height < top else pointer(job["core"], data), out, room
                )
                if height == 1:
                    level["seen"] = level["filled"]
                    if job["weighted"]:
                        _weight_batch(levels[0], level, data, job, least_share, total)
                    elif not job["stored"]:
                        _add_batch(levels[0], level, data, total)
    restore_float_mode(mode)


@spliced
def _copy_row(rows: Record, job: Record, like: Pointer) -> None:
    row = advance(pointer(job["core"], like), pointer(job["row_offsets"], int64)[rows["next"]])
    out, offsets = pointer(rows["batch"], like), pointer(job["column_offsets"], int64)
    for column in range(rows["width"]):
        out[column] = row[offsets[column]]
    rows["next"] += 1
    rows["left"] -= 1
    rows["filled"], rows["seen"] = 1, 0


@spliced
def _fill_batch(level: Record, parent: Pointer, out: Pointer, scratch: Pointer) -> None:
    rank, width = level["rank"], level["width"]
    index = advance(pointer(level["index"], int32), level["next"])
    count = min(level["left"], level["capacity"])
    factor, stride = pointer(level["factor"], parent), level["factor_stride"]
    for node in range(count):
        if level["has_lookahead"]:
            prefetch(advance(factor, index[node + LOOKAHEAD] * stride))
        row = advance(factor, index[node] * stride)
        for column in range(rank):
            scratch[node * rank + column] = row[column]
    multiply((out, width), (scratch, rank, 1), (parent, width), (count, width, rank), False)
    level["next"] += count
    level["left"] -= count
    level["filled"], level["seen"] = count, 0


@spliced
def _add_batch(leaves: Record, fibres: Record, values: Pointer, total: Pointer) -> None:
    index, stride = pointer(leaves["index"], int32), leaves["factor_stride"]
    width, batch = fibres["width"], fibres["batch"]
    position, fibre, n_fibres = leaves["next"], 0, fibres["filled"]
    while fibre < n_fibres:
        add_scaled_row(
            advance(total, (index[position] & INDEX_BITS) * stride),
            advance(pointer(batch, values), fibre * width),
            values[position],
            leaves["rank"],
            advance(total, (index[position + LOOKAHEAD] & INDEX_BITS) * stride),
        )
        fibre += index[position] < 0
        position += 1
    leaves["next"] = position


@inlined
def _weight_batch(
    leaves: Record, fibres: Record, values: Pointer, job: Record, least_share: float, sums: Pointer
) -> None:
    index, factor = pointer(leaves["index"], int32), pointer(leaves["factor"], values)
    out, batch = pointer(job["weighted"], values), pointer(fibres["batch"], values)
    rank, width, weighting = leaves["rank"], fibres["width"], job["weighting"]
    whole = rank // lanes(values) * lanes(values)  # A factor's padding may hold anything.
    position, fibre, n_fibres, overlap, measure = leaves["next"], 0, fibres["filled"], 0.0, 0.0
    while fibre < n_fibres:
        prefetch(advance(factor, (index[position + LOOKAHEAD] & INDEX_BITS) * width))
        row = advance(factor, (index[position] & INDEX_BITS) * width)
        vector, value = advance(batch, fibre * width), float64(values[position])
        fitted = float64(dot_rows(row, vector, whole)) if whole else 0.0
        for column in range(whole, rank):
            fitted += row[column] * vector[column]
        overlap += value * fitted
        if weighting == MULTIPLY:
            out[position] = value * fitted
            measure += value * fitted * fitted
        elif value > 0:
            out[position] = ratio = min(value / fitted, 1 / least_share)
            if weighting == DIVIDE_AND_SUM_LOGS:
                measure += value * np.log(ratio)
        else:
            out[position] = 0
        fibre += index[position] < 0
        position += 1
    leaves["next"] = position
    sums[0] += overlap
    sums[1] += measure


@takes(COUNTER, int, reads(int32), reads(FLOAT), reads(FLOAT, 2), writes(float64, 2))
@kernel
def add_stored(
    counter: Array, n_tasks: int, leaves: Array, values: Array, vectors: Array, total: Array
) -> None:
    """Add the non-zeros of the fibres that have these `vectors`. Each task owns some of the rows.

    Rows are dealt out a few at a time, so that no cache line has two owners, and by a hash, so
    that runs of popular ones are shared.
    """
    mode, stride, width = flush_denormals(), total.shape[1], vectors.shape[1]
    out, share = pointer(total.ctypes.data, total), np.uint64(-(-(2**32) // n_tasks))
    room = np.empty(_PICKED_AT_ONCE, int64)
    picked = pointer(room.ctypes.data, room)  # A fibre in the high bits, a non-zero in the low.
    while True:
        task = claim(counter)
        if task < 0:
            break
        lowest, stored = np.uint64(task) * share, pointer(vectors.ctypes.data, vectors)
        for start in range(0, len(values), _PICKED_AT_ONCE):
            index = advance(pointer(leaves.ctypes.data, leaves), start)
            data = advance(pointer(values.ctypes.data, values), start)
            count, fibre = 0, 0
            for slot in range(min(_PICKED_AT_ONCE, len(values) - start)):
                digest = np.uint64(np.uint32(((index[slot] & INDEX_BITS) >> _SHIFT) * _GOLDEN))
                picked[count] = fibre << 32 | slot
                count += int(digest - lowest < share)
                fibre += index[slot] < 0
            for number in range(count):
                slot = picked[number] & INDEX_BITS
                later = picked[min(number + _PICKED_AHEAD, count - 1)] & INDEX_BITS
                add_scaled_row(
                    advance(out, (index[slot] & INDEX_BITS) * stride),
                    advance(stored, (picked[number] >> 32) * width),
                    data[slot],
                    stride,
                    advance(out, (index[later] & INDEX_BITS) * stride),
                )
            stored = advance(stored, fibre * width)
    keep_until_here(room)
    restore_float_mode(mode)
