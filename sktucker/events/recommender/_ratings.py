"""Which ratings mean that a user liked an item, and how much each counts."""

from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import Mode
from sktucker.events.recommender._events import Events


def check_min_liked(min_liked: Any, ratings: Mode | None) -> float | None:
    if ratings is None:
        if min_liked is not None:
            raise ValueError("min_liked needs a rating column.")
        return None
    levels = ratings.ids
    if levels.dtype.kind == "M":
        raise TypeError("The rating column must hold numbers.")
    lowest, highest = float(levels[0]), float(levels[-1])
    if min_liked is None:
        return float(levels[np.searchsorted(levels, lowest + 0.75 * (highest - lowest))])
    if not parameters.is_number(min_liked) or not min_liked <= highest:
        raise ValueError(
            f"min_liked must be a number up to the top rating, {highest}; got {min_liked!r}."
        )
    return float(str(min_liked))  # As for the levels, a float32 0.3 is 0.3.


def are_liked(events: Events, levels: Array | None, min_liked: float | None) -> Array:
    """A mask. `levels` holds the rating at each level; without ratings, all are liked."""
    if levels is None or min_liked is None:
        return np.ones(len(events), np.bool_)
    return levels[events.level] >= min_liked


def level_weights(factor: Array | None, n_levels: int, liked: int) -> Array:
    """What a rating at each level leaves at level `liked`, once projected on `factor`."""
    factor = np.eye(n_levels) if factor is None else factor
    weights = np.cumsum(factor @ factor[liked])
    # Where the factor hardly tells levels apart, the worst rating must still not count in favour.
    return weights - max(weights[0], 0) if liked else weights
