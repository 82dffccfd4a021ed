"""From a history to the decompositions that lists are made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks
from sktucker._tables import IdMapping, to_entries
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._events import ITEM_AXIS, Events, by_role
from sktucker.events.recommender._popularity import PlainCSR, crowd_profiles
from sktucker.events.recommender._ratings import are_liked
from sktucker.events.recommender._recipe import Recipe, item_counts
from sktucker.events.recommender._refreshing import after_one_sweep, empty_rows, with_new_rows
from sktucker.events.recommender._sequence import LAG_RANK, lag_tensor, window_for, window_of
from sktucker.tensor import from_entries

_CONTEXT_RANK, _LEVEL_RANK = 10, 2
_RANK_WITH_CONTEXTS, _HIGHEST_RANK = 40, 400
_FACTOR_ENTRIES = 13_000_000  # Every list reads a whole item factor.
_FLOAT32_ENTRIES = 1_000_000
_SEQUENCE_SWEEPS = 5  # Later ones raise the objective, but not the quality of lists.
_BACKLOG_SHARE = 0.03


class Models(NamedTuple):
    tucker: TuckerHOQRI
    sequence: TuckerHOQRI | None


class Backlog(NamedTuple):
    """What has happened since the last sweep."""

    n_events: int
    counts: list[Array]  # Of each id of each mode, at that sweep.


@dataclass(frozen=True)
class Fitted:
    mapping: IdMapping
    history: Events
    min_liked: float | None
    recipe: Recipe
    tucker: TuckerHOQRI
    sequence: TuckerHOQRI | None
    crowds: list[PlainCSR]
    backlog: Backlog | None = None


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


def id_weights(
    history: Events, mapping: IdMapping, recipe: Recipe, damping: float
) -> dict[int, Array]:
    """By mode, what the events of each id weigh in the tensor. Those of busy ids weigh less."""
    axes = by_role(range(len(mapping.shape)), mapping)
    weights = {axes.item: item_counts(history, mapping.shape[axes.item]) ** -recipe.item_damping}
    for axis, codes in zip(
        (axes.user, *axes.contexts), (history.user, *history.contexts), strict=True
    ):
        totals = np.bincount(codes, history.weight, mapping.shape[axis])
        weights[axis] = np.where(totals > 0, totals, 1.0) ** -float(damping)
    return weights


def _decompose(model: TuckerHOQRI, old: TuckerHOQRI | None, tensor: Entries) -> TuckerHOQRI:
    return model.fit(from_entries(tensor)) if old is None else after_one_sweep(model, old, tensor)


@dataclass(frozen=True)
class Fitter:
    mapping: IdMapping
    min_liked: float | None
    ranks: Ranks
    damping: float
    make_model: Callable[..., TuckerHOQRI]
    team: Team

    def fit(
        self,
        history: Events,
        recipe: Recipe,
        earlier: Models | None = None,
        backlog: Backlog | None = None,
    ) -> Fitted:
        """`earlier` models of nearly the same events need only one sweep.

        If their `backlog` is small, they need none: its new ids are only folded in.
        """
        liked = liked_events(history, self.mapping, self.min_liked)
        is_small = backlog and backlog.n_events <= _BACKLOG_SHARE * len(history)
        if earlier and is_small and None not in self.ranks:
            models = self._folded_in(history, liked, recipe, earlier)
        else:
            models, backlog = self._decomposed(history, liked, recipe, earlier), None
        crowds = crowd_profiles(history.where(liked), self.mapping)
        return Fitted(self.mapping, history, self.min_liked, recipe, *models, crowds, backlog)

    def _decomposed(
        self, history: Events, liked: Array, recipe: Recipe, earlier: Models | None
    ) -> Models:
        tucker, sequence = earlier or (None, None)
        size = self.mapping.shape[ITEM_AXIS] * self._sequence_rank()
        dtype = np.float32 if recipe.item_damping and size >= _FLOAT32_ENTRIES else np.float64
        sequence = self._sequence(history, liked, recipe, dtype, sequence)
        tensor = self._tensor(history, recipe, dtype)
        return Models(_decompose(self.make_model(self.ranks), tucker, tensor), sequence)

    def _sequence_rank(self) -> int:
        ranks = by_role(self.ranks, self.mapping)
        return min(ranks.item or ranks.user or _RANK_WITH_CONTEXTS, self.mapping.shape[ITEM_AXIS])

    def _sequence(
        self, history: Events, liked: Array, recipe: Recipe, dtype: Any, old: TuckerHOQRI | None
    ) -> TuckerHOQRI | None:
        if history.time is None or not recipe.sequence_weight:
            return None
        window = window_for(history) if old is None else window_of(old)
        counts, rank = item_counts(history, self.mapping.shape[ITEM_AXIS]), self._sequence_rank()
        if (tensor := lag_tensor(history, liked, counts, window, dtype)) is None:
            return None
        model = self.make_model((rank, rank, min(LAG_RANK, rank**2)))
        model.set_params(max_iter=min(model.max_iter, _SEQUENCE_SWEEPS), tol=0)
        return _decompose(model, old, tensor)

    def _folded_in(self, history: Events, liked: Array, recipe: Recipe, earlier: Models) -> Models:
        """This builds only the slices of the ids that it folds in."""
        (tucker, sequence), dtype = earlier, earlier.tucker.core_.dtype
        if sequence is None:  # These may be the first events in a known order.
            sequence = self._sequence(history, liked, recipe, dtype, None)
        else:
            sources, targets, lags = empty_rows(sequence).values()
            counts, window = item_counts(history, len(sources)), window_of(sequence)
            items = None if lags.any() else sources | targets
            if tensor := lag_tensor(history, liked, counts, window, dtype, items):
                sequence = with_new_rows(sequence, tensor, self.team)
        tensor = self._tensor(history, recipe, dtype, empty_rows(tucker))
        return Models(with_new_rows(tucker, tensor, self.team), sequence)

    def _tensor(
        self, history: Events, recipe: Recipe, dtype: Any, ids: dict[int, Array] | None = None
    ) -> Entries:
        """A rating also fills the levels below it. `ids` are masks of the only slices needed."""
        coords, weights, shape = history.to_coords(), history.weights(), self.mapping.shape
        if ids is not None:
            ids = ids | {m: np.logical_or.accumulate(ids[m]) for m in self.mapping.ordinal_axes}
            needed = np.any([mask[coords[mode]] for mode, mask in ids.items()], axis=0)
            coords, weights = coords[:, needed], weights[needed]
        for mode, scales in id_weights(history, self.mapping, recipe, self.damping).items():
            weights = weights * scales[coords[mode]]
        return to_entries(coords, weights.astype(dtype), shape, "sum", self.mapping.ordinal_axes)
