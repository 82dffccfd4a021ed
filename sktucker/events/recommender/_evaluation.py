"""Which held-out events to hide, and how well the lists find them."""

from typing import NamedTuple

import numpy as np

from sktucker._input.entries import group_cells
from sktucker._runtime.typing import Array
from sktucker._tables import count_later
from sktucker.events.recommender._events import Events
from sktucker.events.recommender._queries import Queries, seen_events
from sktucker.events.recommender._ranking import Lists, places_within

HIDDEN_SHARE = 0.2


class Targets(NamedTuple):
    """Distinct pairs of a list and an item that it should hold. Every list has some."""

    rows: Array  # The number of the list.
    items: Array  # Numbered by the held-out table, so that unknown items stay distinct.


def _number_cells(coords: Array) -> tuple[Array, Array]:
    """The distinct columns of a non-negative array, sorted, and each column's number."""
    order, starts = group_cells(coords, tuple((coords.max(axis=1, initial=0) + 1).tolist()))
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return coords[:, order[starts]], numbers


def choose_hidden(events: Events, seen_in: str) -> Array:
    """Mask a fifth of each user's distinct items (or items in context), and at least one.

    With times, it is the last fifth of the events instead, and all that tie with those.
    The choice is the same for every model, so that a search compares like with like.
    """
    if events.time is not None:
        quota = np.maximum(1, np.round(HIDDEN_SHARE * np.bincount(events.user)))
        return count_later(events.user, events.time)[0] < quota[events.user]  # type: ignore[no-any-return]
    contexts = events.contexts if seen_in == "context" else ()
    (users, *_), numbers = _number_cells(np.array([events.user, events.item, *contexts]))
    order = np.lexsort((np.random.default_rng(0).random(len(users)), users))
    quota = np.maximum(1, np.round(HIDDEN_SHARE * np.bincount(users)))
    hidden = np.empty(len(users), np.bool_)
    hidden[order] = places_within(users) < quota[users]
    return hidden[numbers]


def make_queries(as_read: Events, encoded: Events) -> tuple[Queries, Targets]:
    """A list for each user and context among the events to find.

    They come in two numberings: by the held-out table's own ids, which tell unknown
    contexts and items apart, and in the model's codes.
    """
    _, rows = _number_cells(np.array([as_read.user, *as_read.contexts]))
    one_of_each = np.empty(rows.max(initial=-1) + 1, np.int64)
    one_of_each[rows] = np.arange(len(rows))
    examples = encoded.take(one_of_each)
    pairs, _ = _number_cells(np.array([rows, as_read.item]))
    return Queries(examples.user, examples.contexts), Targets(*pairs)


def before(history: Events, targets: Events) -> Events:
    """The history without what came after its user's first target, if there are times."""
    if history.time is None or targets.time is None or not len(targets):
        return history
    order = np.lexsort((targets.time, targets.user))
    users, first = np.unique(targets.user[order], return_index=True)
    found = np.searchsorted(users, history.user).clip(max=len(users) - 1)
    is_later = history.time > targets.time[order[first]][found]
    return history.where(~(is_later & (users[found] == history.user)))


def any_findable(
    history: Events, queries: Queries, targets: Targets, codes: Array, seen_in: str
) -> bool:
    seen = seen_events(history.of_users(queries.user), queries.contexts, seen_in)
    items = codes[targets.items]
    base = max(items.max(initial=0), seen.item.max(initial=0)) + np.int64(1)
    is_seen = np.isin(targets.rows * base + items, seen.user * base + seen.item)
    return bool(((items >= 0) & ~is_seen).any())


def list_metrics(lists: Lists, targets: Targets, item_codes: Array, n: int) -> dict[str, Array]:
    """One value for each list. `item_codes` maps the targets' items to the model's, or to -1."""
    n_wanted = np.bincount(targets.rows)
    if not len(n_wanted):
        return dict.fromkeys(("ndcg", "recall", "map"), np.empty(0))
    base = max(item_codes.max(), lists.items.max(initial=0)) + 2
    wanted = targets.rows * base + item_codes[targets.items] + 1
    hits = np.isin(lists.rows * base + lists.items + 1, wanted)
    rows, places = lists.rows[hits], lists.places[hits]
    possible = np.minimum(n_wanted, n)
    ideal = np.cumsum(1 / np.log2(np.arange(possible.max()) + 2))[possible - 1]
    gains = {
        "ndcg": 1 / np.log2(places + 1) / ideal[rows],
        "recall": 1 / n_wanted[rows],
        "map": (places_within(rows) + 1) / places / possible[rows],
    }
    return {name: np.bincount(rows, gain, len(n_wanted)) for name, gain in gains.items()}
