"""This kernel computes TTMcTC for a tree's leaf mode, from the rows down to the non-zeros.

This is `blocked` in reverse. The rows' vectors are given. Any other node's vector is its
factor row times its parent's vector, taken as a matrix. Each non-zero then adds its value
times its fibre's vector to one row of the result.
"""

import numpy as np
from numpy import int64

from sktucker._kernels.buffers import Record, record
from sktucker._kernels.jit import kernel, spliced, takes
from sktucker._kernels.matmul import multiply
from sktucker._kernels.registers import INDEX_BITS, LOOKAHEAD, add_scaled_row
from sktucker._kernels.signatures import FLOAT, reads, writes
from sktucker._kernels.simd import Pointer, advance, flush_denormals, pointer, restore_float_mode
from sktucker._runtime.typing import Array

# One record a level. Each task has its own table.
LEVEL = record(
    "index",  # Address of each node's int32 row in `factor`.
    "sizes",  # Address of each node's int32 number of children, from level 2 up.
    "factor",  # Address of a padded matrix. At level 0, of the float64 result.
    "rank",
    "factor_stride",
    "width",  # Length of a node's vector, with padding.
    "batch",  # Address of `capacity` vectors, whose nodes have one parent.
    "capacity",
    "next",  # The first node that has no vector yet,
    "left",  # and how many of the parent's children have none.
    "filled",  # Vectors in the batch,
    "seen",  # and how many of them are finished.
)


@spliced
def _fill_batch(level: Record, parent: Pointer, scratch: Pointer) -> None:
    rank, width, batch = level["rank"], level["width"], pointer(level["batch"], parent)
    index = advance(pointer(level["index"], np.int32), level["next"])
    count = min(level["left"], level["capacity"])
    for node in range(count):
        row = advance(pointer(level["factor"], parent), index[node] * level["factor_stride"])
        for column in range(rank):
            scratch[node * rank + column] = row[column]
    multiply((batch, width), (scratch, rank, 1), (parent, width), (count, width, rank), False)
    level["next"] += count
    level["left"] -= count
    level["filled"], level["seen"] = count, 0


@spliced
def _add_to_result(leaves: Record, fibres: Record, values: Pointer) -> None:
    index, result = pointer(leaves["index"], np.int32), pointer(leaves["factor"], np.float64)
    stride, width, batch = leaves["factor_stride"], fibres["width"], fibres["batch"]
    position, fibre, n_fibres = leaves["next"], 0, fibres["filled"]
    while fibre < n_fibres:
        add_scaled_row(
            advance(result, (index[position] & INDEX_BITS) * stride),
            advance(pointer(batch, values), fibre * width),
            values[position],
            leaves["rank"],
            advance(result, (index[position + LOOKAHEAD] & INDEX_BITS) * stride),
        )
        fibre += index[position] < 0
        position += 1
    leaves["next"], fibres["seen"] = position, n_fibres


@takes(reads(FLOAT), writes(LEVEL), int, writes(FLOAT), (int, reads(int64), reads(int64)))
@kernel
def descend(
    values: Array, levels: Array, n_rows: int, scratch: Array, source: tuple[int, Array, Array]
) -> None:
    """Add the share of the next `n_rows` rows, whose vectors are in the top level's batch.

    `scratch` has room for any level's batch of factor rows. Unless the address in `source` is 0,
    the vectors lie there instead, with an offset for each row and one for each column. The top
    level's width is then 0, as all use the same slot.
    """
    mode = flush_denormals()
    data, room = pointer(values.ctypes.data, values), pointer(scratch.ctypes.data, values)
    height = top = len(levels) - 1
    address, row_offsets, column_offsets = source
    levels[top]["next"] += n_rows
    levels[top]["filled"], levels[top]["seen"] = n_rows, 0
    while levels[top]["seen"] < n_rows:
        level = levels[height]
        if level["seen"] < level["filled"]:
            node = level["next"] - level["filled"] + level["seen"]
            if height == top and address:
                row = advance(pointer(address, data), row_offsets[level["seen"]])
                slot = pointer(level["batch"], data)
                for column in range(len(column_offsets)):
                    slot[column] = row[column_offsets[column]]
            height -= 1
            levels[height]["left"] = pointer(level["sizes"], np.int32)[node]
        elif level["left"]:
            above = levels[height + 1]
            parent = advance(pointer(above["batch"], data), above["seen"] * above["width"])
            _fill_batch(level, parent, room)
            if height == 1:
                _add_to_result(levels[0], level, data)
        else:
            height += 1
            levels[height]["seen"] += 1
    restore_float_mode(mode)
