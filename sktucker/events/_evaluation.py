"""Which held-out events to hide, and how well the lists find them."""

import numpy as np

from sktucker._input.entries import group_cells
from sktucker._runtime.typing import Array
from sktucker.events._ranking import Lists, places_within

HIDDEN_SHARE = 0.2


def number_cells(coords: Array) -> tuple[Array, Array]:
    """The distinct columns of a non-negative array, sorted, and each column's number."""
    order, starts = group_cells(coords, tuple((coords.max(axis=1, initial=0) + 1).tolist()))
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return coords[:, order[starts]], numbers


def choose_hidden(units: Array) -> Array:
    """Mask a fifth of each user's distinct columns, and at least one. Row 0 is the user.

    The choice is the same for every model, so that a search compares like with like.
    """
    distinct, numbers = number_cells(units)
    users = distinct[0]
    order = np.lexsort((np.random.default_rng(0).random(len(users)), users))
    quota = np.maximum(1, np.round(HIDDEN_SHARE * np.bincount(users)))
    hidden = np.empty(len(users), np.bool_)
    hidden[order] = places_within(users) < quota[users]
    return hidden[numbers]


def ranking_metrics(lists: Lists, wanted: Array, items: Array, n: int) -> dict[str, float]:
    """Means over the lists. `wanted` has distinct columns (list, item), some for every list.

    `items` maps the item numbers in `wanted` to those in `lists`, or to -1.
    """
    rows, listed, places, _ = lists
    n_wanted = np.bincount(wanted[0])
    if not len(n_wanted):
        return dict.fromkeys(("ndcg", "recall", "map"), 0.0)
    base = max(items.max(), listed.max(initial=0)) + 2
    hits = np.isin(rows * base + listed + 1, wanted[0] * base + items[wanted[1]] + 1)
    rows, places = rows[hits], places[hits]
    possible = np.minimum(n_wanted, n)
    ideal = np.cumsum(1 / np.log2(np.arange(possible.max()) + 2))[possible - 1]
    gains = {
        "ndcg": 1 / np.log2(places + 1) / ideal[rows],
        "recall": 1 / n_wanted[rows],
        "map": (places_within(rows) + 1) / places / possible[rows],
    }
    return {name: float(gain.sum()) / len(n_wanted) for name, gain in gains.items()}
