"""Sort non-zeros, and count their distinct indices.

A long list is sorted in two steps, so that threads can share the work and most of it stays in
cache. `scatter` deals the non-zeros into *buckets* by the first bits of their keys, and
`sort_buckets` orders each bucket by the other bits. Both are stable.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import int32, int64

from sktucker._kernels.buffers import Record, record
from sktucker._kernels.jit import inlined, kernel, takes
from sktucker._kernels.signatures import COUNTER, POSITION, reads, writes
from sktucker._kernels.simd import advance, claim, keep_until_here, pointer
from sktucker._runtime.typing import Array, Shape

_AT_ONCE = 2048  # Non-zeros whose hashes or places are worked out together.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
DIGIT_BITS = 11

# A column holds one number for each non-zero. Floats are moved as integers of their size.
COLUMN = record("source", "source_bytes", "out", "out_bytes")
# A digit is some bits of the number that two indices make, written one after the other.
DIGIT = record("high", "low", "low_bits", "shift", "mask")  # The first two are addresses.


@inlined
def read(start: int, itemsize: int, position: int) -> int:
    """Read from an array of int32 or int64. The compiler moves the test out of a loop."""
    if itemsize == 4:
        return int(int64(pointer(start, int32)[position]))
    return int(pointer(start, int64)[position])


@inlined
def _write(start: int, itemsize: int, position: int, number: int) -> None:
    if itemsize == 4:
        pointer(start, int32)[position] = number
    else:
        pointer(start, int64)[position] = number


@inlined
def _find_digits(digit: Record, itemsize: int, start: int, count: int, out: Any) -> None:
    high, low, low_bits = digit["high"], digit["low"], digit["low_bits"]
    shift, mask = digit["shift"], digit["mask"]
    for slot in range(count):
        key = read(high, itemsize, start + slot) << low_bits | read(low, itemsize, start + slot)
        out[slot] = key >> shift & mask


@takes(COUNTER, reads(int64), reads(DIGIT), reads(COLUMN), writes(int64, 2))
@kernel
def scatter(counter: Array, edges: Array, digits: Array, columns: Array, cursors: Array) -> None:
    """Copy each non-zero of task t to the place `cursors[t, its digit]`, and advance that cursor.

    Task t has the non-zeros from `edges[t]` to `edges[t + 1]`. The one digit reads int64 indices.
    Without `columns`, this only counts.
    """
    room = np.empty(_AT_ONCE, int64)
    places = pointer(room.ctypes.data, room)
    while True:
        task = claim(counter)
        if task < 0:
            break
        cursor = advance(pointer(cursors.ctypes.data, cursors), task * cursors.shape[1])
        for start in range(edges[task], edges[task + 1], _AT_ONCE):
            count = min(_AT_ONCE, edges[task + 1] - start)
            _find_digits(digits[0], 8, start, count, places)
            for slot in range(count):
                bucket = places[slot]
                places[slot] = cursor[bucket]
                cursor[bucket] += 1
            for column in columns:
                source, given = column["source"], column["source_bytes"]
                out, size = column["out"], column["out_bytes"]
                for slot in range(count):
                    _write(out, size, places[slot], read(source, given, start + slot))
    keep_until_here(room)


@takes(reads(int64), reads(DIGIT), reads(COLUMN), writes(POSITION, 2), writes(int64))
@kernel
def sort_buckets(edges: Array, digits: Array, columns: Array, orders: Array, room: Array) -> None:
    """Sort the columns' `out` between each two `edges`, by int32 digits from the least one up.

    `orders` has two rows as long as the largest bucket. `room` is that long, and has a further
    counter for each value of a digit.
    """
    cursors = pointer(room.ctypes.data, room)
    numbers = advance(cursors, 1 << DIGIT_BITS)
    keys = pointer(room.ctypes.data + (8 << DIGIT_BITS), np.uint16)
    order = pointer(orders.ctypes.data, orders)
    other = advance(order, orders.shape[1])
    for bucket in range(len(edges) - 1):
        start, count = edges[bucket], edges[bucket + 1] - edges[bucket]
        if count < 2:
            continue
        for slot in range(count):
            order[slot] = slot
        for digit in digits:
            _find_digits(digit, 4, start, count, keys)
            for key in range(digit["mask"] + 1):
                cursors[key] = 0
            for slot in range(count):
                cursors[keys[slot]] += 1
            total = 0
            for key in range(digit["mask"] + 1):
                cursors[key], total = total, total + cursors[key]
            for slot in range(count):
                cursor = advance(cursors, keys[order[slot]])
                other[cursor[0]] = order[slot]
                cursor[0] += 1
            order, other = other, order
        for column in columns:
            out, size = column["out"], column["out_bytes"]
            for slot in range(count):
                numbers[slot] = read(out, size, start + int64(order[slot]))
            for slot in range(count):
                _write(out, size, start + slot, numbers[slot])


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
    """Return the permutation that sorts the cells by their indices in `modes`, on one thread."""
    nnz = columns.shape[1]
    dtype = index_type(nnz)
    order: Array = np.empty(0, dtype) if modes else np.arange(nnz, dtype=dtype)
    for mode in reversed(modes):
        previous, order = order, np.empty(nnz, dtype)
        keys = np.ascontiguousarray(columns[mode], np.int32)
        _sort_by(keys, np.zeros(shape[mode], dtype), previous, order)
    return order


@takes(reads(int64, 2), reads(int64), (int, int), int, writes(np.bool_))
@kernel
def mark_tuples(
    coords: Array, modes: Array, span: tuple[int, int], shift: int, seen: Array
) -> None:
    """Set `seen[hash >> shift]` for each index tuple in `span` whose hash lands in `seen`."""
    last, digests = np.uint64(len(seen) - 1), np.empty(_AT_ONCE, np.uint64)
    for start in range(span[0], span[1], _AT_ONCE):
        count = min(_AT_ONCE, span[1] - start)
        for level in range(len(modes)):
            indices = advance(pointer(coords.ctypes.data, coords), modes[level] * coords.shape[1])
            for slot in range(count):
                earlier = digests[slot] if level else np.uint64(0)
                digest = (earlier + np.uint64(indices[start + slot] + 1)) * _GOLDEN
                digests[slot] = digest ^ (digest >> np.uint64(32))
        for slot in range(count):
            seen[min((digests[slot] * _GOLDEN) >> np.uint64(shift), last)] = True


@takes(reads(int64), writes(np.bool_))
@kernel
def mark_used(indices: Array, used: Array) -> None:
    for position in range(len(indices)):
        used[np.uint64(indices[position])] = True
