"""Islands: sets of items that chains of users connect.

The exact model relates no two islands, and has nothing on one that is too small to earn a
component. A fitted model holds the solver's leftovers there, which must not order a list.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sktucker._runtime.typing import Array
from sktucker.events.recommender._events import Events

UNMODELLED = 0


def find_islands(history: Events, n_items: int) -> Array:
    """Each item's island, from 0 up. `history` is sorted by user."""
    user, item = history.user, history.item
    if history.weight is not None:
        user, item = user[history.weight > 0], item[history.weight > 0]
    linked = user[1:] == user[:-1]
    links = np.ones(linked.sum(), np.bool_), (item[:-1][linked], item[1:][linked])
    islands: Array = connected_components(
        scipy.sparse.csr_array(links, (n_items, n_items)), directed=False
    )[1]
    return islands


def modelled_islands(islands: Array, factor: Array, strengths: Array) -> Array:
    """The same from 1 up, or `UNMODELLED` for those with under half a component."""
    masses = np.bincount(islands, np.einsum("ik,ik,k->i", factor, factor, strengths > 0))
    modelled = masses >= min(0.5, masses.max())
    return np.where(modelled, np.cumsum(modelled), UNMODELLED)[islands]
