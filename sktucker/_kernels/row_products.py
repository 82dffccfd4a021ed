"""What is done with a batch of rows of Y while they are in cache."""

import numpy as np

from sktucker._kernels.jit import inlined, kernel
from sktucker._kernels.matmul import Rows, multiply
from sktucker._kernels.records import Record, record
from sktucker._kernels.registers import TILE_WIDTH
from sktucker._kernels.short_rows import stream_row
from sktucker._kernels.simd import advance, claim, lanes, pointer
from sktucker._runtime.typing import Array

# An address of 0 leaves its step out.
JOB = record(
    "basis",  # W, padded. With it, `tall` is overwritten with Y @ W.
    "tall",  # A padded matrix with one row for each row of Y.
    "rank",  # Columns of `basis` and `tall`.
    "tall_stride",
    "contraction",  # Overwritten with tall.T @ Y: one padded matrix a task.
    "gram",  # Overwritten with the upper triangle of Y.T @ Y, likewise.
    "dense",  # Gets Y: its entry (r, c) goes to the sum of the next two int64 offsets.
    "row_offsets",
    "column_offsets",  # Without these, the offset of column c is c.
    "streams",  # Whether to write such rows past the caches. They must be aligned vectors.
)
_FIELDS = JOB.names or ()
_STORED_BATCH = 16


def new_job(**fields: int) -> Array:
    return np.array([tuple([fields.get(name, 0) for name in _FIELDS])], JOB)


@inlined
def use_rows(job: Record, batch: Rows, sizes: tuple[int, int, int], task: int, add: bool) -> None:
    """`sizes` holds the number of the batch's first row, how many it has, and their width."""
    (block, stride), (first, count, width) = batch, sizes
    rank, tall_stride = job["rank"], job["tall_stride"]
    tall = advance(pointer(job["tall"], block), first * tall_stride)
    if job["basis"]:
        left, right = (block, stride, 1), (pointer(job["basis"], block), tall_stride)
        multiply((tall, tall_stride), left, right, (count, rank, width), False)
    if job["contraction"]:
        out = advance(pointer(job["contraction"], block), task * rank * stride)
        multiply((out, stride), (tall, 1, tall_stride), batch, (rank, width, count), add)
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
            elif job["streams"]:
                stream_row(out, advance(block, row * stride), width)
            else:
                for column in range(width):
                    out[column] = block[row * stride + column]


@kernel
def use_stored_rows(counter: Array, edges: Array, address: int, width: int, jobs: Array) -> None:
    """Do `jobs[0]` on the padded float64 matrix at `address`. Task t starts at row `edges[t]`."""
    rows = pointer(address, np.float64)
    stride = -(-width // lanes(rows)) * lanes(rows)
    while True:
        task = claim(pointer(counter.ctypes.data, counter))
        if task >= len(edges) - 1:
            break
        for first in range(edges[task], edges[task + 1], _STORED_BATCH):
            sizes = first, min(_STORED_BATCH, edges[task + 1] - first), width
            batch = advance(rows, first * stride), stride
            use_rows(jobs[0], batch, sizes, task, first > edges[task])
