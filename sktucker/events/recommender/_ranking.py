"""The n best items of each list, found a block of lists at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_BLOCK_SCORES = 1 << 22
_MIN_GROUPS = 512


class Lists(NamedTuple):
    """One entry for each item listed, sorted by list and then by place."""

    rows: Array  # The number of its list.
    items: Array
    places: Array  # From 1.
    scores: Array


def places_within(groups: Array) -> Array:
    """0, 1, ... within each run of the sorted `groups`."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _best_of_block(scores: Array, n: int) -> Lists:
    """Each row's n best finite scores; ties go to the lower index.

    The n-th largest of some groups' maxima bounds the n-th largest score from below,
    which leaves few candidates, at a fraction of the cost of partitioning each row.
    """
    n_groups = min(max(4 * n, _MIN_GROUPS), scores.shape[1])
    whole = scores.shape[1] // n_groups * n_groups
    maxima = scores[:, :whole].reshape(len(scores), -1, n_groups).max(axis=1)
    bounds = np.partition(maxima, -n, axis=1)[:, -n].clip(np.finfo(scores.dtype).min)
    rows, items = np.divmod(np.flatnonzero(scores >= bounds[:, None]), scores.shape[1])
    values = scores[rows, items]
    order = np.lexsort((-values, rows))
    places = places_within(rows)
    order = order[places < n]
    return Lists(rows[order], items[order], places[places < n] + 1, values[order])


def top_lists(
    score_block: Callable[[slice], Array], n_lists: int, n: int, widest: int, team: Team
) -> Lists:
    """The n best columns of each row of a score matrix that never exists whole."""
    require_memory(
        64 * n_lists * min(n, widest), f"Making {n_lists} lists of {n}", "Ask for fewer at a time."
    )
    step = max(1, _BLOCK_SCORES // widest)

    def best(start: int) -> Lists:
        scores = score_block(slice(start, start + step))
        lists = _best_of_block(scores, min(n, scores.shape[1]))
        return lists._replace(rows=lists.rows + start)

    empty = np.empty(0, np.int64)
    parts = [Lists(empty, empty, empty, np.empty(0)), *team.map(best, range(0, n_lists, step))]
    return Lists(*map(np.concatenate, zip(*parts, strict=True)))
