"""Which items follow which: a tensor of item x neighbouring item x lag, and scores from it.

A *lag* is how far apart two of a user's events are, counted in events. Events at one time
share their mean place, so that nothing depends on the order of rows or ids. The first half
of the lags look forward, and the second half back.
"""

from typing import Any

import numpy as np
import scipy.sparse

from sktucker._backends.protocol import Entries
from sktucker._input.entries import make_entries
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.typing import Array
from sktucker._tables import count_later
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._events import Events

LAG_RANK = 2
_WINDOW, _SHORT_WINDOW = 8, 4
_LONG_HISTORY = 20
_MOST_PAIRS = 12_000_000  # Beyond these, the window narrows and older events are left out.
_ITEM_DAMPING = 0.5
_UNLIKED = 0.3  # What an event below min_liked weighs in a pair.


def places(events: Events) -> tuple[Array, Array]:
    """Each event's mean number of later ones by its user, and the size of its tie."""
    assert events.time is not None
    later, tied = count_later(events.user, events.time)
    return later + (tied - 1) / 2, tied


def window_for(history: Events) -> int:
    """The longest lag. Where users have few events, distant ones lie far apart in time."""
    is_long = history.per_user() >= _LONG_HISTORY and len(history) * _WINDOW <= _MOST_PAIRS
    return _WINDOW if is_long else _SHORT_WINDOW


def window_of(model: TuckerHOQRI) -> int:
    return len(compressed(model.factors_)[2]) // 2


def lag_tensor(
    history: Events,
    liked: Array,
    counts: Array,
    window: int,
    dtype: Any,
    items: Array | None = None,
) -> Entries | None:
    """None if no two events are near each other in a known order.

    With `items`, a mask, only the pairs that have one of them count.
    """
    place, tied = places(history)
    weights = counts[history.item] ** -_ITEM_DAMPING * np.where(liked, 1, _UNLIKED)
    weights *= np.sqrt(history.weights())
    used = (tied <= 2 * window) & (weights > 0)  # A larger tie says little about order.
    if (most := _MOST_PAIRS // window) < len(history):
        used &= place <= np.partition(place, most)[most]
    if items is not None:
        used &= np.isin(history.user, history.user[used & items[history.item]])
    order = np.flatnonzero(used)
    order = order[np.lexsort((-place[order], history.user[order]))]
    user, item, place, tied = (a[order] for a in (history.user, history.item, place, tied))
    weights = weights[order].astype(dtype)
    coords: list[Array] = []
    values: list[Array] = []
    for offset in range(1, 3 * window):
        near = (user[offset:] == user[:-offset]) & (place[:-offset] - place[offset:] <= window)
        first = np.flatnonzero(near)
        if not len(first):
            break
        if items is not None:
            first = first[items[item[first]] | items[item[first + offset]]]
        second = first + offset
        distance = place[first] - place[second]
        same_time = distance == 0
        lag = np.where(same_time, (tied[first] + 1) / 3, distance).clip(1, window)
        value = (weights[first] * weights[second] / (1 + same_time)).astype(dtype)
        pairs = np.array([item[first], item[second], lag.round() - 1], np.int32)
        coords += pairs, pairs[:, same_time][[1, 0, 2]]  # Either of a tie may have come first.
        values += value, value[same_time]
    if not coords:
        return None
    forward, value = np.hstack(coords), np.hstack(values)
    del coords, values
    backward = forward[[1, 0, 2]]
    backward[2] += window
    shape = len(counts), len(counts), 2 * window
    return make_entries(np.hstack([forward, backward]), np.tile(value, 2), shape)


class SequenceScorer:
    """Sends each recent event through the first factor and the core, at its own lag."""

    def __init__(self, model: TuckerHOQRI, counts: Array) -> None:
        sources, targets, lags = compressed(model.factors_).values()
        self._sources, self.targets, self._lags = sources, targets, lags[: window_of(model)]
        self._scales = counts**-_ITEM_DAMPING
        # Evening out the components keeps the strongest from drowning a user's own niche.
        sizes = model.singular_values_[1]
        evening = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
        self._slices = np.ascontiguousarray(np.moveaxis(model.core_, 2, 0) * evening)

    def coordinates(self, events: Events, weights: Array, place: Array, n_lists: int) -> Array:
        """One row for each user of `events`, to multiply by the transposed `targets`."""
        recent = np.flatnonzero(place.round() < len(self._lags))
        user, item, place = events.user[recent], events.item[recent], place[recent]
        weights = weights[recent] * self._scales[item] / np.sqrt(1 + place)
        total = np.zeros((n_lists, self.targets.shape[1]), self.targets.dtype)
        for lags, core_slice in zip(self._lags.T, self._slices, strict=True):
            values = (weights * lags[place.round().astype(int)]).astype(total.dtype)
            profiles = scipy.sparse.csr_array((values, (user, item)), (n_lists, len(self._sources)))
            total += profiles @ self._sources @ core_slice
        return total
