"""Which ratings mean that a user liked an item, and how much each counts."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import IdMapping
from sktucker.events.recommender._events import Events, by_role

_MOST_LEVELS, _BINS = 24, 12
_STRAY_SHARE, _ENOUGH_TO_TELL = 0.005, 50
_FEWEST_LIKED = 0.05


def _three_quarters_up(levels: Array) -> float:
    lowest, highest = float(levels[0]), float(levels[-1])
    return float(levels[np.searchsorted(levels, lowest + 0.75 * (highest - lowest))])


def _default_min_liked(levels: Array, counts: Array) -> float:
    plain, totals = _three_quarters_up(levels), np.cumsum(counts)
    if totals[-1] < _ENOUGH_TO_TELL or len(levels) < 3:
        return plain
    strays = max(_STRAY_SHARE * totals[-1], 1)
    low, high = np.searchsorted(totals, [strays + 0.5, totals[-1] - strays - 0.5])
    steps = np.diff(levels.astype(np.float64))
    if steps[:low].max(initial=0) <= 1.5 * np.median(steps):  # Rare, but part of the scale.
        low = 0
    chosen = _three_quarters_up(levels[low : high + 1])
    if counts[levels >= chosen].sum() < _FEWEST_LIKED * totals[-1] and len(levels) > 10:
        chosen = float(levels[np.searchsorted(totals, 0.75 * totals[-1])])
    if (
        abs(totals[levels < chosen].max(initial=0) - totals[levels < plain].max(initial=0))
        > 4 * strays
    ):
        warnings.warn(
            f"A few ratings stretch their range to {levels[0]:g} to {levels[-1]:g}. Going by the "
            f"others, ratings from {chosen:g} up count as liked. Set min_liked to decide "
            "yourself, or pass counts and amounts as weight instead of rating.",
            stacklevel=5,
        )
        return chosen
    return plain


def _min_liked(min_liked: Any, levels: Array, counts: Array) -> float:
    if levels.dtype.kind == "M":
        raise TypeError("The rating column must hold numbers.")
    if min_liked is None:
        return _default_min_liked(levels, counts)
    if not parameters.is_number(min_liked) or not min_liked <= (highest := float(levels[-1])):
        raise ValueError(
            f"min_liked must be a number up to the top rating, {levels[-1]}; got {min_liked!r}."
        )
    return min(float(str(min_liked)), highest)  # As for the levels, a float32 0.3 is 0.3.


def settle_levels(
    min_liked: Any, mapping: IdMapping, events: Events
) -> tuple[float | None, IdMapping, Events]:
    """`min_liked`, and the mapping and events with few levels: each fills all those below it."""
    mode = by_role(mapping.modes, mapping).level
    if mode is None or events.level is None:
        if min_liked is not None:
            raise ValueError("min_liked needs a rating column.")
        return None, mapping, events
    counts = np.bincount(events.level, minlength=len(mode.ids))
    threshold = _min_liked(min_liked, mode.ids, counts)
    if len(mode.ids) > _MOST_LEVELS:
        quantiles = np.searchsorted(np.cumsum(counts), np.arange(_BINS) / _BINS * len(events))
        kept = np.union1d(quantiles, np.searchsorted(mode.ids, threshold))
        mapping = replace(mapping, modes=(*mapping.modes[:-1], replace(mode, ids=mode.ids[kept])))
        events = replace(events, level=np.searchsorted(kept, events.level, side="right") - 1)
    return threshold, mapping, events


def warn_of_first_dislikes(ratings: Array, levels: Array, min_liked: Any) -> None:
    """A new rating counts as a fitted level, so it cannot be a dislike if no level is."""
    if len(ratings) and ratings[0] < min_liked <= levels[0]:
        warnings.warn(
            f"fit saw no rating below min_liked_={min_liked:g}, so the rating {ratings[0]:g} "
            "counts as liked too. Fit again, on a table with dislikes.",
            stacklevel=4,
        )


def are_liked(events: Events, levels: Array | None, min_liked: float | None) -> Array:
    """A mask. `levels` holds the rating at each level; without ratings, all are liked."""
    if levels is None or min_liked is None:
        return np.ones(len(events), np.bool_)
    return levels[events.level] >= min_liked


def level_weights(factor: Array | None, n_levels: int, liked: int, dislike: float) -> Array:
    """What a rating at each level leaves at level `liked`, once projected on `factor`.

    The worst rating weighs `-dislike` at most, however little the factor says against it.
    """
    factor = np.eye(n_levels) if factor is None else factor
    weights: Array = np.cumsum(factor @ factor[liked], dtype=np.float64)
    if liked:
        weights -= max(weights[0], 0)
        weights -= max(weights[0] + dislike, 0) * (1 - np.arange(n_levels) / liked).clip(0)
    return weights
