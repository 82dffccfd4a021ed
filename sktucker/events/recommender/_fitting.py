"""From a history to the decompositions that lists are made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array, Factors, Ranks
from sktucker._tables import IdMapping, to_entries
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._events import Events, by_role
from sktucker.events.recommender._popularity import PlainCSR, crowd_profiles
from sktucker.events.recommender._ratings import are_liked
from sktucker.events.recommender._recipe import Recipe, item_counts
from sktucker.events.recommender._sequence import LAG_RANK, lag_tensor, window_for
from sktucker.tensor import SampleCOO, from_entries

_CONTEXT_RANK, _LEVEL_RANK = 10, 2
_RANK_WITH_CONTEXTS, _HIGHEST_RANK = 40, 400
_FACTOR_ENTRIES = 13_000_000  # Every list reads a whole item factor.
_FLOAT32_ENTRIES = 1_000_000
_SEQUENCE_SWEEPS = 5  # Later ones raise the objective, but not the quality of lists.


class Start(NamedTuple):
    """The factors of an earlier fit."""

    tucker: Factors
    sequence: Factors | None


@dataclass(frozen=True)
class Fitted:
    mapping: IdMapping
    history: Events
    min_liked: float | None
    recipe: Recipe
    tucker: TuckerHOQRI
    sequence: TuckerHOQRI | None
    crowds: list[PlainCSR]

    def as_start(self) -> Start:
        return Start(
            self.tucker.factors_, None if self.sequence is None else self.sequence.factors_
        )


def mode_ranks(rank: Any, mapping: IdMapping, n_events: int) -> Ranks:
    lengths = by_role(mapping.shape, mapping)
    if isinstance(rank, str):
        parameters.check_option("rank", rank, ("auto",))
        limits = 0.8 * n_events**0.5, min(lengths.user, lengths.item) / 2.5, _HIGHEST_RANK
        rank = max(int(min(*limits, max(_FACTOR_ENTRIES / lengths.item, 32))), 2)
        rank = _RANK_WITH_CONTEXTS if lengths.contexts else rank
    if not parameters.is_integer(rank):
        return parameters.check_ranks(rank, mapping.shape)
    caps = [lengths.user, lengths.item, *(min(n, _CONTEXT_RANK) for n in lengths.contexts)]
    if lengths.level is not None:
        caps.append(min(lengths.level, _LEVEL_RANK))
    return parameters.check_ranks(rank, tuple(caps))


def liked_events(history: Events, mapping: IdMapping, min_liked: float | None) -> Array:
    mode = by_role(mapping.modes, mapping).level
    return are_liked(history, None if mode is None else mode.ids, min_liked)


@dataclass(frozen=True)
class Fitter:
    mapping: IdMapping
    min_liked: float | None
    ranks: Ranks
    damping: float
    make_model: Callable[..., TuckerHOQRI]

    def fit(self, history: Events, recipe: Recipe, earlier: Start | None = None) -> Fitted:
        """From an `earlier` fit of nearly the same events, one sweep is enough."""
        mapping, liked = self.mapping, liked_events(history, self.mapping, self.min_liked)
        ranks, n_items = by_role(self.ranks, mapping), by_role(mapping.shape, mapping).item
        counts, rank = (
            item_counts(history, n_items),
            ranks.item or ranks.user or _RANK_WITH_CONTEXTS,
        )
        is_large = bool(recipe.item_damping) and n_items * rank >= _FLOAT32_ENTRIES
        dtype = np.float32 if is_large else np.float64
        sequence, tensor = None, None
        if history.time is not None and recipe.sequence_weight:
            lags = earlier.sequence[-1] if earlier and earlier.sequence else None
            window = window_for(len(history)) if lags is None else len(lags) // 2
            tensor = lag_tensor(history, liked, counts, window, dtype)
        if tensor is not None:
            rank = min(rank, n_items)
            sequence = self.make_model((rank, rank, min(LAG_RANK, rank**2)))
            sequence.set_params(max_iter=min(sequence.max_iter, _SEQUENCE_SWEEPS), tol=0)
            _fit(sequence, tensor, earlier.sequence if earlier else None)
        tensor = self._tensor(history, counts**-recipe.item_damping, dtype)
        tucker = _fit(self.make_model(self.ranks), tensor, earlier.tucker if earlier else None)
        crowds = crowd_profiles(history.where(liked), mapping)
        return Fitted(mapping, history, self.min_liked, recipe, tucker, sequence, crowds)

    def _tensor(self, history: Events, item_scales: Array, dtype: Any) -> SampleCOO:
        """Events of busy users and contexts weigh less. A rating also fills the levels below it."""
        weights = history.weights() * item_scales[history.item]
        for codes in (history.user, *history.contexts):
            totals = np.bincount(codes, history.weight)
            weights *= np.where(totals > 0, totals, 1.0)[codes] ** -float(self.damping)
        shape, ordinal = self.mapping.shape, self.mapping.ordinal_axes
        return from_entries(
            to_entries(history.to_coords(), weights.astype(dtype), shape, "sum", ordinal)
        )


def _fit(model: TuckerHOQRI, tensor: SampleCOO, earlier: Factors | None) -> TuckerHOQRI:
    if earlier is None:
        return model.fit(tensor)
    settings = model.get_params()
    model.set_params(init=earlier, max_iter=1, tol=0, momentum=False).fit(tensor)
    return model.set_params(**settings)  # Or a pickle would hold the earlier factors too.
