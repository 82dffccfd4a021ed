"""Sort non-zeros and turn them into the tree that the blocked kernel walks.

`columns` is always a C-ordered int32 array with one row a mode and one column a non-zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import float64, int32, int64

from sktucker._kernels.jit import kernel, takes
from sktucker._kernels.signatures import FLOAT, POSITION, reads, writes
from sktucker._kernels.simd import advance, pointer
from sktucker._runtime.typing import Array, Shape

LAST_OF_FIBRE = -(2**31)
_GATHERED = int32, *FLOAT
_HASHED_AT_ONCE = 512  # So that the loops over them can fill vector registers.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@takes(reads(int32), writes(POSITION), reads(POSITION), writes(POSITION))
@kernel
def _sort_by(keys: Array, cursors: Array, order: Array, out: Array) -> None:
    """Rearrange `order` by `keys[order]` into `out`, in one stable counting sort.

    An empty `order` means 0, 1, ... `cursors` comes zeroed, one longer than any key.
    """
    for position in range(len(keys)):
        cursors[np.uint32(keys[position])] += 1
    total = 0
    for key in range(len(cursors)):
        count = cursors[key]
        cursors[key] = total
        total += count
    for position in range(len(keys)):
        source = np.uint64(order[position] if len(order) else position)
        bucket = np.uint32(keys[source])
        out[cursors[bucket]] = source
        cursors[bucket] += 1


def index_type(count: int) -> type[np.unsignedinteger[Any]]:
    return np.uint32 if count < 2**32 else np.uint64


def stable_order(columns: Array, shape: Shape, modes: Sequence[int]) -> Array:
    """Return the permutation that sorts the cells by their indices in `modes`."""
    nnz = columns.shape[1]
    dtype = index_type(nnz)
    order: Array = np.empty(0, dtype) if modes else np.arange(nnz, dtype=dtype)
    for mode in reversed(modes):
        previous, order = order, np.empty(nnz, dtype)
        keys = np.ascontiguousarray(columns[mode], np.int32)
        _sort_by(keys, np.zeros(shape[mode], dtype), previous, order)
    return order


@takes(reads(int32, 2), reads(int64), int, writes(np.bool_))
@kernel
def mark_tuples(columns: Array, modes: Array, shift: int, seen: Array) -> None:
    """Set `seen[hash >> shift]` for each index tuple whose hash lands in `seen`."""
    last, digests = np.uint64(len(seen) - 1), np.empty(_HASHED_AT_ONCE, np.uint64)
    for start in range(0, columns.shape[1], _HASHED_AT_ONCE):
        count = min(_HASHED_AT_ONCE, columns.shape[1] - start)
        for level in range(len(modes)):
            indices = advance(
                pointer(columns.ctypes.data, columns), modes[level] * columns.shape[1]
            )
            for slot in range(count):
                earlier = digests[slot] if level else np.uint64(0)
                digest = (earlier + np.uint64(indices[start + slot] + 1)) * _GOLDEN
                digests[slot] = digest ^ (digest >> np.uint64(32))
        for slot in range(count):
            seen[min((digests[slot] * _GOLDEN) >> np.uint64(shift), last)] = True


@takes(reads(int32), int, writes(np.uint8))
@kernel
def mark_changes(column: Array, height: int, heights: Array) -> None:
    """Raise `heights` to `height` wherever the sorted `column` changes."""
    for position in range(len(column) - 1):
        changed = column[position + 1] != column[position]
        heights[position + 1] = max(heights[position + 1], height * changed)


@takes(reads(np.uint8), writes(int32), reads(int64), reads(float64), float, writes(int64, 2))
@kernel
def link_nodes(
    heights: Array, leaves: Array, sizes: Array, costs: Array, budget: float, cuts: Array
) -> int:
    """Count each node's children, flag the ends of fibres, and cut the rows into tasks.

    `heights[p]` is the highest level at which non-zero p starts a node.
    `sizes` holds the address of a zeroed int32 array for
    each level from 2 up. A task ends once its nodes' `costs` reach `budget`. `cuts`
    comes zeroed and gets each task's first nodes, then the totals; returns its length.
    """
    top = len(costs) - 1
    n_cuts, spent = 1, 0.0
    counts = cuts[len(cuts) - 1]
    for position in range(len(heights)):
        height = int(heights[position])
        if height >= 2:
            if height == top and spent >= budget and n_cuts < len(cuts) - 1:
                counts[0] = position
                for level in range(top + 1):
                    cuts[n_cuts, level] = counts[level]
                n_cuts, spent = n_cuts + 1, 0.0
            for level in range(2, height + 1):
                counts[level] += 1
                spent += costs[level]
                if level < top:
                    above = counts[level + 1] - (height == level)
                    pointer(sizes[level + 1], np.int32)[above] += 1
        starts_fibre = height >= 1
        counts[1] += starts_fibre
        pointer(sizes[2], np.int32)[counts[2] - 1] += starts_fibre
        spent += costs[0] + costs[1] * starts_fibre
        if position:
            leaves[position - 1] |= LAST_OF_FIBRE * starts_fibre
    leaves[len(heights) - 1] |= LAST_OF_FIBRE
    counts[0] = len(heights)
    for level in range(top + 1):
        cuts[n_cuts, level] = counts[level]
    return n_cuts + 1


@takes(reads(_GATHERED), reads(POSITION), writes(_GATHERED))
@kernel
def gather(source: Array, order: Array, out: Array) -> None:
    """Do `np.take` without its int64 copy of `order`."""
    for position in range(len(order)):
        out[position] = source[order[position]]


@takes(reads(int32), reads(np.uint8), int, writes(int32))
@kernel
def select(column: Array, heights: Array, level: int, out: Array) -> None:
    """Copy `column[heights >= level]` to `out`, without a branch to mispredict."""
    position, found = np.uint64(0), np.uint64(0)
    while found < np.uint64(len(out)):
        out[found] = column[position]
        found += np.uint64(heights[position] >= level)
        position += np.uint64(1)


@takes(reads(int64), writes(np.bool_))
@kernel
def mark_used(indices: Array, used: Array) -> None:
    for position in range(len(indices)):
        used[np.uint64(indices[position])] = True
