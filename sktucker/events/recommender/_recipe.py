"""The settings of a fitted recommender that are no parameters, or that fit may choose."""

from dataclasses import dataclass

import numpy as np

from sktucker._runtime.typing import Array
from sktucker.events.recommender._events import Events

# Added to each item's count before it is raised to a power. Without it, pairs of items with
# one event each would outweigh all else.
_PSEUDO_EVENTS = 5.0


@dataclass(frozen=True)
class Recipe:
    """The defaults describe models that were stored without one. Field names are stored too."""

    shrinkage: float = 0.2
    newcomer_shrinkage: float | None = None  # For users outside the fit, if it differs.
    item_damping: float = 0.0  # An item's events weigh its count to minus this power.
    item_boost: float = 0.0  # Its scores are multiplied by its count to this power.
    recency: float = 0.0  # An event weighs (1 + its user's later events) to minus this power.
    sequence_weight: float = 0.0
    dislike: float = 0.0
    projects_popularity: bool = True  # For users of whom nothing is known.


def item_counts(history: Events, n_items: int) -> Array:
    return np.bincount(history.item, history.weight, n_items) + _PSEUDO_EVENTS
