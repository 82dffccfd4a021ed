"""Histories: the events that count for each user, sorted by user."""

import numpy as np

from sktucker._tables import UNKNOWN, IdMapping, last_events
from sktucker.events.recommender._events import Events


def make_history(parts: list[Events], mapping: IdMapping, aggregate: str) -> Events:
    """Join `parts`, oldest first. Unknown items go; unknown contexts stay, as `UNKNOWN`."""
    coords = np.hstack([part.to_coords() for part in parts])
    coords = coords.compress(Events.from_coords(coords, mapping).item != UNKNOWN, axis=1)
    users = Events.from_coords(coords, mapping).user
    if aggregate == "last":
        _, *lengths = mapping.shape  # New users may outnumber the fitted ones.
        shape = (int(users.max(initial=0)) + 1, *lengths)
        # Shifted, because coordinates cannot be negative.
        order = last_events(
            coords - UNKNOWN, tuple(n - UNKNOWN for n in shape), mapping.ordinal_axes
        )
    else:
        order = np.argsort(users, kind="stable")
    return Events.from_coords(coords.take(order, axis=1).astype(np.int32), mapping)
