"""The tensor that the recommender decomposes, and its ranks."""

from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Ranks
from sktucker._tables import IdMapping, to_entries
from sktucker.events.recommender._events import Events, by_role
from sktucker.tensor import SampleCOO, from_entries

_CONTEXT_RANK, _LEVEL_RANK = 10, 2


def build_tensor(history: Events, mapping: IdMapping, damping: float) -> SampleCOO:
    """Events of busy users and contexts weigh less. A rating also fills the levels below it."""
    weights = np.ones(len(history))
    for codes in (history.user, *history.contexts):
        weights *= np.bincount(codes)[codes] ** -float(damping)
    coords = history.to_coords()
    return from_entries(to_entries(coords, weights, mapping.shape, "sum", mapping.ordinal_axes))


def mode_ranks(rank: Any, mapping: IdMapping) -> Ranks:
    if not parameters.is_integer(rank):
        return parameters.check_ranks(rank, mapping.shape)
    lengths = by_role(mapping.shape, mapping)
    caps = [lengths.user, lengths.item, *(min(n, _CONTEXT_RANK) for n in lengths.contexts)]
    if lengths.level is not None:
        caps.append(min(lengths.level, _LEVEL_RANK))
    return parameters.check_ranks(rank, tuple(caps))
