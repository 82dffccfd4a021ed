"""Prepare observations for the sampler."""

import math
from typing import Any, NamedTuple

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.completion._observations import Observations
from sktucker.completion._ordered import Timeline, neighbours, shows_order
from sktucker.completion._priors import PatternFeatures, learn_patterns
from sktucker.completion._units import Units

# A judgement.
_DENSE = 0.1  # From this share of observed cells on, an id's position says more than its gaps.


class Problem(NamedTuple):
    """This is the data as the sampler takes it, with what all runs on it have in common."""

    data: Observations  # Standardised.
    patterns: list[tuple[PatternFeatures, Array]]
    timelines: dict[int, Timeline]  # Of the ordered modes.
    neighbours: dict[int, Array]  # For each of those, pairs of entries next to each other.
    may_be_wild: Any  # A mask of the entries, or one flag for all.
    units: Units


def standardised(data: Observations, units: Units) -> Observations:
    side = data.of_entries and data.of_entries.matrix
    return data._replace(values=units.standardised(data.values, data.coords, side))


def pose(
    data: Observations, units: Units, has_samples: bool, rng: np.random.Generator, team: Team
) -> Problem:
    """Standardise the values, find the ordered modes, and describe each id."""
    data = standardised(data, units)
    ordered = data.ordered or [
        m for m in data.positions if m != units.mode and shows_order(data, m)
    ]
    timelines = {mode: Timeline.learn(data, mode) for mode in ordered}
    counts = [np.bincount(ids, minlength=n) for ids, n in zip(data.coords, data.shape, strict=True)]
    patterns = learn_patterns(data.coords, counts, rng, team)
    for mode in ordered if len(data.values) > _DENSE * math.prod(data.shape) else ():
        pattern, features = patterns[mode]
        blank = pattern._replace(
            scale=np.inf * pattern.scale, bounds=0 * pattern.bounds, unseen=0 * pattern.unseen
        )
        patterns[mode] = blank, 0 * features
    if has_samples and 0 in timelines:  # Later samples have other positions.
        timelines[0] = timelines[0]._replace(knots=np.zeros(1), season=0, centre=np.zeros(0))
    pairs = {mode: neighbours(data, mode) for mode in ordered}
    return Problem(data, patterns, timelines, pairs, units.may_be_wild(data.coords), units)
