"""Turn sorted non-zeros into the tree that the blocked kernel walks.

Task t has the non-zeros from `edges[t]` to `edges[t + 1]`. One pass counts the nodes that begin in
each task, which tells the second pass where to write them. A non-zero's *height* is the highest
level at which it begins a node.
"""

import numpy as np
from numpy import float64, int32, int64

from sktucker._kernels.buffers import Record, record
from sktucker._kernels.jit import kernel, spliced, takes
from sktucker._kernels.signatures import COUNTER, reads, writes
from sktucker._kernels.simd import Pointer, advance, claim, keep_until_here, pointer
from sktucker._kernels.sorting import read
from sktucker._runtime.typing import Array

LAST_OF_FIBRE = -(2**31)
CUT_ROWS = 8  # Every row whose number is a multiple of this begins a cut.

MODE = record(
    "source",  # Address of each non-zero's index,
    "source_bytes",
    "level",
    "out",  # and of each node's, as int32. At level 0 the two may be the same.
    "renumbered",  # Address of the int32 that replaces each index, or 0.
)


@takes(COUNTER, reads(int64), reads(MODE), reads(int64), writes(np.uint8), writes(int64, 2))
@kernel
def count_nodes(
    counter: Array, edges: Array, modes: Array, limits: Array, heights: Array, counts: Array
) -> None:
    """Find the `heights`, and how many nodes of each level begin in each task.

    A node of each level also begins at every multiple of that level's entry in `limits`.
    """
    height = pointer(heights.ctypes.data, heights)
    while True:
        task = claim(counter)
        if task < 0:
            break
        start, stop = edges[task], edges[task + 1]
        for position in range(start, stop):
            height[position] = 0
        for level in range(1, len(limits)):
            for position in range(-(-start // limits[level]) * limits[level], stop, limits[level]):
                height[position] = level
        for mode in modes:
            source, size, level = mode["source"], mode["source_bytes"], mode["level"]
            for position in range(start + (start == 0), stop if level else 0):
                changes = read(source, size, position) != read(source, size, position - 1)
                height[position] = max(height[position], np.uint8(level * changes))
        for level in range(len(limits)):
            count = 0
            for position in range(start, stop):
                count += height[position] >= level
            counts[task, level] = count


@takes(
    COUNTER,
    reads(int64),
    reads(MODE),
    reads(np.uint8),
    (reads(int64, 2), reads(int64), writes(int64, 2)),
    (reads(float64), reads(int64), writes(int64, 2)),
)
@kernel
def write_nodes(
    counter: Array,
    edges: Array,
    modes: Array,
    heights: Array,
    links: tuple[Array, Array, Array],
    cutting: tuple[Array, Array, Array],
) -> None:
    """Write the nodes' indices and sizes, flag the ends of fibres, and cut the rows.

    `heights` has one more entry than the non-zeros, which is not 0. `links` holds each task's
    first nodes; the address of each level's int32 sizes, from level 2 up; and zeros, which get the
    children that each task adds to an earlier task's last node. `cutting` holds the cost of a
    node of each level, in cuts; the first of each task's rows in the result; and that result,
    whose rows get the first nodes of the cuts.
    """
    height = pointer(heights.ctypes.data, heights)
    while True:
        task = claim(counter)
        if task < 0:
            break
        start, stop = edges[task], edges[task + 1]
        for mode in modes:
            first, end = links[0][task, mode["level"]], links[0][task + 1, mode["level"]]
            _write_indices(mode, height, start, stop, first, end)
        _link(task, height, stop, links, cutting)


@spliced
def _write_indices(
    mode: Record, height: Pointer, start: int, stop: int, first: int, end: int
) -> None:
    """Write the indices of the nodes from `first` to `end`, which the non-zeros given begin."""
    source, size, level = mode["source"], mode["source_bytes"], mode["level"]
    out, renumbered = pointer(mode["out"], int32), pointer(mode["renumbered"], int32)
    node, position = first, start
    while node < end:  # Each write is kept only if a node begins, so no branch is mispredicted.
        out[node] = read(source, size, position)
        node += height[position] >= level
        position += 1
    if mode["renumbered"]:
        for node in range(first, end):
            out[node] = renumbered[out[node]]
    if not level:
        for position in range(start, stop):
            out[position] |= LAST_OF_FIBRE * (height[position + 1] > 0)


@spliced
def _link(
    task: int,
    height: Pointer,
    stop: int,
    links: tuple[Array, Array, Array],
    cutting: tuple[Array, Array, Array],
) -> None:
    (firsts, sizes, additions), (costs, cut_starts, cuts) = links, cutting
    top, cut = len(costs) - 1, cut_starts[task]
    room = np.empty(2 * (top + 1), int64)
    nodes = pointer(room.ctypes.data, room)  # The next node of each level,
    first_child = advance(nodes, top + 1)  # and the first child of the one before it.
    for level in range(top + 1):
        nodes[level], first_child[level] = firsts[task, level], firsts[task, max(level - 1, 0)]
    fibre, cut_cost = nodes[1], 0.0
    for position in range(firsts[task, 0], stop + 1):
        begun = top if position == stop else int64(height[position])  # The end closes all nodes.
        if begun >= 2:
            nodes[0], nodes[1] = position, fibre
            for level in range(2, begun + 1):
                count, first_child[level] = nodes[level - 1] - first_child[level], nodes[level - 1]
                if nodes[level] > firsts[task, level]:
                    pointer(sizes[level], int32)[nodes[level] - 1] = count
                else:
                    additions[task, level] = count
            if begun == top and position < stop:
                spent = 0.0
                for level in range(top + 1):
                    spent += costs[level] * nodes[level]
                if nodes[top] % CUT_ROWS == 0 or spent >= cut_cost + 1:
                    for level in range(top + 1):
                        cuts[cut, level] = nodes[level]
                    cut, cut_cost = cut + 1, spent
            for level in range(2, begun + 1):
                nodes[level] += 1
        fibre += begun >= 1
    keep_until_here(room)
