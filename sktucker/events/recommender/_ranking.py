"""Pick the n best items of each list, from a matrix of scores that never exists whole.

A thread takes a *block* of lists, and goes through the items a *tile* at a time. The sizes of both
depend only on the data, and keep the thread's scratch memory within 8 MB.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

ScoreTile = Callable[[slice], Array]  # Returns a block's scores for a range of items.

# These are judgements, and affect only time and memory.
_BLOCK_BYTES = 5_000_000
_TILE_BYTES = 2_000_000  # Scoring a tile takes up to three arrays of this size.
# Threads want this many blocks. But each block reads the whole item factors, and takes the GIL.
_WANTED_BLOCKS, _FEWEST_LISTS, _MOST_LISTS, _FEWEST_SCORES = 16, 96, 384, 1 << 19
_FEWEST_GROUPS = 128
_BYTES_PER_PLACE = 128
_MOST_CANDIDATES_PER_PLACE = 3


class Lists(NamedTuple):
    """These arrays have one entry for each item listed, sorted by list and then by place."""

    rows: Array  # The number of its list.
    items: Array
    places: Array  # From 1.
    scores: Array


def top_lists(
    score_block: Callable[[slice], ScoreTile],
    shape: tuple[int, int],
    n: int,
    itemsize: int,
    list_bytes: int,
    team: Team,
) -> Lists:
    """Return each row's n best finite scores. Ties go to the lower index.

    A score takes `itemsize` bytes, and `score_block` needs `list_bytes` for each row.
    """
    n_lists, n_items = shape
    length = min(n, n_items)
    require_memory(
        64 * n_lists * length, f"Making {n_lists} lists of {n}", "Ask for fewer at a time."
    )
    step = min(max(-(-n_lists // _WANTED_BLOCKS), _FEWEST_LISTS), _MOST_LISTS)
    step = max(step, _FEWEST_SCORES // n_items)
    step = max(1, min(step, _BLOCK_BYTES // (list_bytes + _BYTES_PER_PLACE * length)))

    def best(start: int) -> Lists:
        size = min(step, n_lists - start)
        score_tile = score_block(slice(start, start + size))
        lists = _best_of_block(score_tile, tiles(size, n_items, itemsize), length)
        return lists._replace(rows=lists.rows + start)

    empty = np.empty(0, np.int64)
    parts = [Lists(empty, empty, empty, np.empty(0)), *team.map(best, range(0, n_lists, step))]
    return Lists(*map(np.concatenate, zip(*parts, strict=True)))


def tiles(n_lists: int, n_items: int, itemsize: int) -> list[slice]:
    """Cut the items into the tiles of a block of `n_lists`."""
    count = min(-(-n_lists * n_items * itemsize // _TILE_BYTES), n_items)
    return [slice(n_items * i // count, n_items * (i + 1) // count) for i in range(count)]


def _best_of_block(score_tile: ScoreTile, ranges: list[slice], n: int) -> Lists:
    """Return the lists of one block.

    The n-th largest of some groups' maxima bounds the n-th largest score from below,
    which leaves few candidates, at a fraction of the cost of partitioning each row.
    """
    rows = items = np.empty(0, np.int64)
    values, maxima = np.empty(0, np.float32), None
    for tile in ranges:
        scores = score_tile(tile)
        if maxima is None:
            maxima = np.full((len(scores), n), np.finfo(scores.dtype).min)
        # To beat an earlier tile's item, a score must be higher.
        to_beat = np.nextafter(maxima[:, 0], np.inf)
        maxima = _largest_maxima(scores, maxima)
        new_rows, columns = _candidates(scores, np.maximum(maxima[:, 0], to_beat), n)
        kept = values >= maxima[rows, 0]
        rows = np.append(rows[kept], new_rows)
        items = np.append(items[kept], columns + tile.start)
        values = np.append(values[kept], scores[new_rows, columns])
        del scores  # Or it would stand beside the next tile.
    order = np.lexsort((-values, rows))
    places = places_within(rows[order])
    order = order[places < n]
    return Lists(rows[order], items[order], places[places < n] + 1, values[order])


def _largest_maxima(scores: Array, earlier: Array) -> Array:
    """Return the largest of `earlier` and of some groups' maxima, with their least in column 0."""
    n = earlier.shape[1]
    n_groups = min(max(4 * n, _FEWEST_GROUPS), scores.shape[1])
    whole = scores.shape[1] // n_groups * n_groups
    maxima = np.hstack([earlier, scores[:, :whole].reshape(len(scores), -1, n_groups).max(axis=1)])
    maxima.partition(-n, axis=1)
    return maxima[:, -n:].copy()


def _candidates(scores: Array, bounds: Array, n: int) -> tuple[Array, Array]:
    """Return the rows and columns of the scores that reach their row's bound, or of its n best."""
    is_candidate = scores >= bounds[:, None]
    most = _MOST_CANDIDATES_PER_PLACE * n
    if np.count_nonzero(is_candidate) > most * len(scores):  # Ties can leave a whole tile.
        for row in np.flatnonzero(is_candidate.sum(axis=1) > most):
            columns = np.flatnonzero(is_candidate[row])
            is_candidate[row, columns[np.argsort(-scores[row, columns], kind="stable")[n:]]] = False
    return np.divmod(np.flatnonzero(is_candidate), scores.shape[1])


def places_within(groups: Array) -> Array:
    """Count 0, 1, ... within each run of the sorted `groups`."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
