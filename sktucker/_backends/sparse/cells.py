"""Hold a tensor's non-zeros as they were given, and count or sort them on a team."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sktucker._kernels import buffers, sorting
from sktucker._kernels.buffers import address
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._kernels.sorting import DIGIT_BITS
from sktucker._linalg.blockwise import slices
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape

# These were chosen on the benchmark's sparse tensors.
_TASK_CELLS, _MARKED_CELLS = 1 << 14, 1 << 16
_BUCKET_CELLS, _MOST_BUCKET_BITS = 1 << 12, 10
_ONE_STEP_CELLS = 1 << 19
_SKETCH_BITS = 18
_SORTED_CELLS = 1 << 19  # At once, for each thread. They take 8 MB of room.


class Columns(NamedTuple):
    """Columns hold each mode's indices and the values, for non-zeros in some order."""

    indices: list[Array]  # Those of int32 are copies, with `LOOKAHEAD` zeros after them.
    values: Array


def empty_columns(n_modes: int, count: int, dtype: np.dtype) -> Columns:
    indices = [buffers.allocate(count + LOOKAHEAD, np.int32) for _ in range(n_modes)]
    for column in indices:
        column[count:] = 0
    return Columns(indices, buffers.allocate(count, dtype))


def task_edges(count: int, most_tasks: float) -> Array:
    """Divide some non-zeros evenly among tasks."""
    n_tasks = int(max(min(count // _TASK_CELLS, most_tasks), 1))
    return np.arange(n_tasks + 1) * count // n_tasks


def used_indices(team: Team, coords: Array, shape: Shape) -> list[Array]:
    """Return, for each mode, a mask of the indices that occur."""

    def mark(mode_and_part: tuple[int, slice]) -> Array:
        mode, part = mode_and_part
        sorting.mark_used(coords[mode, part], used := np.zeros(shape[mode], np.bool_))
        return used

    count = coords.shape[1]
    # Threads that shared a mask would fight over its cache lines.
    parts = [slices(count, count / _MARKED_CELLS, count / (2 * n), team.size) for n in shape]
    tasks = [(mode, part) for mode in range(len(shape)) for part in parts[mode]]
    masks = iter(team.map(mark, tasks, None if count >= _MARKED_CELLS else 1))
    return [_union([next(masks) for _ in of_mode]) for of_mode in parts]


def _union(masks: list[Array]) -> Array:
    for mask in masks[1:]:
        masks[0] |= mask
    return masks[0]


class Cells(NamedTuple):
    """The cells are at least one non-zero, in lexicographic order.

    Their coordinates are not copied, since a copy would stay alive beside all the trees.
    """

    coords: Array  # int64, C-ordered, with a row for each mode.
    values: Array
    shape: Shape
    renumbered: Mapping[int, Array]  # For some modes, each index's number in a tree. It must rise.

    def count_tuples(self, team: Team, modes: frozenset[int]) -> float:
        """Estimate the distinct index tuples in `modes`, from how many hashes they hit."""
        count, chosen = len(self.values), np.array(sorted(modes), np.int64)
        bits = count.bit_length()
        size = 1 << min(bits, _SKETCH_BITS)

        def mark(part: slice) -> Array:
            seen = np.zeros(size + 1, np.bool_)
            sorting.mark_tuples(self.coords, chosen, (part.start, part.stop), 64 - bits, seen)
            return seen

        seen = _union(team.map(mark, slices(count, count / _MARKED_CELLS, team.size)))
        unseen = max(size - int(np.count_nonzero(seen[:-1])), 1)
        return -math.log(unseen / size) * 2.0**bits

    def sorted_by(self, team: Team, modes: Sequence[int]) -> Columns:
        """Return the cells in the lexicographic order of all the `modes`, as a copy if need be."""
        modes, count = list(modes), len(self.values)
        # A stable sort leaves a rising tail of modes in order by itself.
        keys = next(modes[:n] for n in range(len(modes)) if modes[n:] == sorted(modes[n:]))
        if not keys:
            return Columns([*self.coords], self.values)
        out = empty_columns(len(modes), count, self.values.dtype)
        pairs = zip([*self.coords, self.values], [*out.indices, out.values], strict=True)
        columns = [(address(a), a.itemsize, address(b), b.itemsize) for a, b in pairs]
        table = np.array(columns, sorting.COLUMN)

        bits = [(self.shape[mode] - 1).bit_length() for mode in keys]
        n_bits = n_bucket_bits = sum(bits[:2])
        if not 4 << n_bits <= count <= _ONE_STEP_CELLS:  # Otherwise one step does it all, in cache.
            n_bucket_bits = min((count // _BUCKET_CELLS).bit_length(), _MOST_BUCKET_BITS, n_bits)
        left = n_bits - n_bucket_bits
        leading = _number([self.coords[mode] for mode in keys[:2]], bits)
        digit = np.array([(*leading, left, (1 << n_bucket_bits) - 1)], sorting.DIGIT)
        edges = _scatter(team, count, digit, table)

        digits: list[tuple[int, ...]] = []
        for place in range(len(keys) - 1, 1, -1):
            digits += _digits(_number([out.indices[keys[place]]], bits), bits[place])
        digits += _digits(_number([out.indices[mode] for mode in keys[:2]], bits), left)
        if digits:
            _sort_buckets(team, edges, np.array(digits, sorting.DIGIT), table)
        return out


def _number(columns: list[Array], bits: list[int]) -> tuple[int, int, int]:
    """Describe the number that one column makes, or two, as the first fields of a `DIGIT`."""
    return address(columns[0]), address(columns[-1]), bits[1] if len(columns) > 1 else 0


def _digits(number: tuple[int, int, int], n_bits: int) -> list[tuple[int, ...]]:
    """Divide the lowest bits of a number evenly among as few digits as possible."""
    count = -(-n_bits // DIGIT_BITS)
    width = -(-n_bits // max(count, 1))
    return [(*number, place * width, (1 << width) - 1) for place in range(count)]


def _scatter(team: Team, count: int, digit: Array, columns: Array) -> Array:
    """Deal the non-zeros into buckets, and return where those begin and end."""
    n_buckets = int(digit["mask"][0]) + 1
    edges = task_edges(count, min(4 * team.size, count / (3 * n_buckets)))
    counts = np.zeros((len(edges) - 1, n_buckets), np.int64)
    team.share(lambda _, c: sorting.scatter(c, edges, digit, columns[:0], counts), len(counts))
    sizes = counts.sum(axis=0)
    ends, cursors = np.cumsum(sizes), np.empty_like(counts)
    cursors[0] = ends - sizes
    for task in range(1, len(counts)):
        np.add(cursors[task - 1], counts[task - 1], out=cursors[task])
    team.share(lambda _, c: sorting.scatter(c, edges, digit, columns, cursors), len(counts))
    return np.append(0, ends)


def _sort_buckets(team: Team, edges: Array, digits: Array, columns: Array) -> None:
    def sort(group: Array) -> None:
        most = int(np.diff(group).max())
        orders = buffers.allocate(2 * most, sorting.index_type(most)).reshape(2, most)
        room = buffers.allocate(most + (1 << DIGIT_BITS), np.int64)
        sorting.sort_buckets(group, digits, columns, orders, room)

    wanted = task_edges(edges[-1], min(8 * team.size, edges[-1] / _MARKED_CELLS * 4))
    bounds = np.unique(np.searchsorted(edges, wanted)).tolist()
    groups = [edges[first : last + 1] for first, last in itertools.pairwise(bounds)]
    groups.sort(key=lambda group: group[0] - group[-1])  # The largest first.
    while groups:  # A huge bucket needs so much room that fewer threads may sort at once.
        sizes = np.array([np.diff(group).max() for group in groups])
        at_once = max(team.size * _SORTED_CELLS // int(sizes.max()), 2)
        is_now = (2 * sizes > sizes.max()) | (at_once >= team.size)
        team.map(sort, itertools.compress(groups, is_now), at_once)
        groups = [*itertools.compress(groups, ~is_now)]
