"""Histories: the events that count for each user, sorted by user."""

from dataclasses import replace

import numpy as np

from sktucker._input.entries import strictly_sorted
from sktucker._runtime.typing import Array
from sktucker._tables import UNKNOWN, last_events
from sktucker.events.recommender._events import Events


def counted(events: Events, aggregate: str) -> Array:
    """The positions of the events that `aggregate` keeps, sorted by user.

    With times, neither the choice nor the order depends on the order of the rows.
    """
    order = np.arange(len(events))
    cells = np.array([events.user, events.item, *events.contexts]) - UNKNOWN  # None is negative.
    if events.time is not None:
        keys = [key for key in (events.weight, events.level, events.time) if key is not None]
        order = np.lexsort(keys if aggregate == "last" else [*cells[:0:-1], *keys])
        cells = cells[:, order]
    if aggregate == "last":
        return order[last_events(cells, tuple((cells.max(axis=1, initial=0) + 1).tolist()), ())]
    return order[np.argsort(cells[0], kind="stable")]


def make_history(parts: list[Events], aggregate: str) -> Events:
    """Join `parts`, oldest first. Unknown items go; unknown contexts stay, as `UNKNOWN`."""
    events = Events.joined(parts)
    if (events.item == UNKNOWN).any():
        events = events.where(events.item != UNKNOWN)
    return _compact(events.take(counted(events, aggregate)))


def _compact(events: Events) -> Events:
    codes = {name: getattr(events, name) for name in ("user", "item", "contexts", "level")}
    return replace(events, **{k: v.astype(np.int32) for k, v in codes.items() if v is not None})


def extended(history: Events, new: Events, aggregate: str) -> Events:
    """`make_history` of the two. Only the users of the `new` events are sorted again."""
    cells = history.user, history.item, *history.contexts
    if aggregate == "last" and not strictly_sorted(np.array(cells)):  # Made with "sum".
        return make_history([history, new], aggregate)
    is_active = np.isin(history.user, new.user)
    active = make_history([history.where(is_active), new], aggregate)
    events = Events.joined([history.where(~is_active), active])
    return _compact(events.take(np.argsort(events.user, kind="stable")))


def folded_in(fitted: Events, codes: Array, new: Events, aggregate: str) -> Events:
    """The history of the users with these fitted `codes`, numbered by position as in `new`."""
    earlier = fitted.of_users(codes)
    if earlier.time is not None and new.time is None:  # They all happened just now.
        ranks = np.unique(earlier.time, return_inverse=True)[1]
        earlier, new = (
            replace(earlier, time=ranks),
            replace(new, time=np.full(len(new), len(ranks))),
        )
    return make_history([earlier, new], aggregate)
