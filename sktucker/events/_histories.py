"""Users' events as the ranker's histories: those of fit, and those folded in later."""

import numpy as np

from sktucker._input.entries import select_samples
from sktucker._runtime.typing import Array
from sktucker._tables import UNKNOWN, IdMapping, last_events


def make_history(coords: Array, mapping: IdMapping, aggregate: str) -> Array:
    """Sort events by user. Unknown items go; unknown contexts stay, as `UNKNOWN`."""
    coords = coords.compress(coords[1] != UNKNOWN, axis=1)
    if aggregate == "last":
        shape = (int(coords[0].max(initial=0)) + 1, *mapping.shape[1:])
        ordinal = mapping.ordinal_axes
        order = last_events(coords - UNKNOWN, tuple(n - UNKNOWN for n in shape), ordinal)
    else:
        order = np.argsort(coords[0], kind="stable")
    return coords.take(order, axis=1).astype(np.int32)


def fitted_events(history: Array, mapping: IdMapping, user_ids: Array) -> Array:
    """The events that `history` holds of some users, numbered as in `user_ids`."""
    return select_samples(history, mapping.sample_mode.find(user_ids))[0]
