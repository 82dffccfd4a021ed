"""Scores of items, from a user's events and the models' factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from sktucker._linalg.multilinear import unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.events.recommender._events import ITEM_AXIS, Events, by_role
from sktucker.events.recommender._fitting import Fitted
from sktucker.events.recommender._islands import UNMODELLED, find_islands, modelled_islands
from sktucker.events.recommender._popularity import as_sparse
from sktucker.events.recommender._queries import ANY_CONTEXT, Queries, seen_events
from sktucker.events.recommender._ranking import Lists, top_lists
from sktucker.events.recommender._ratings import level_weights
from sktucker.events.recommender._recipe import Recipe, item_counts
from sktucker.events.recommender._sequence import SequenceScorer, places

_TIE_BREAK = 1e-20  # Times an item's share of events: too little to change any score but 0.
_VETO = 3.0  # What the closest match to a dislike loses, in shares of the most popular item.


class Catalogue:
    """What all lists of one fitted model need, worked out once."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, model, mapping = fitted, fitted.tucker, fitted.mapping
        self.modes, self.factors = by_role(mapping.modes, mapping), by_role(model.factors_, mapping)
        strengths, self.n_items = by_role(model.singular_values_, mapping), len(self.modes.item.ids)
        self.counts = item_counts(fitted.history, self.n_items)
        self.item_factor, self.strengths = self.factors.item, strengths.item
        if self.item_factor is None and not self.modes.contexts:  # The core still relates items.
            slices = unfold(model.core_, ITEM_AXIS)
            self.item_factor, self.strengths, _ = np.linalg.svd(slices, full_matrices=False)
        self.islands = find_islands(fitted.history, self.n_items) + 1
        if self.item_factor is not None:
            self.islands = modelled_islands(self.islands, self.item_factor, self.strengths)
        self.n_islands = int(self.islands.max())
        self.is_one_island = bool(self.islands.min() == self.n_islands)
        self.context_directions = [  # Unit rows; None matches only itself.
            None if factor is None else unit_rows(factor[:, values > 0])
            for factor, values in zip(self.factors.contexts, strengths.contexts, strict=True)
        ]
        self.crowds = [as_sparse(crowd, self.n_items) for crowd in fitted.crowds]
        self.popularity = self.crowds[0][[-1]].toarray()[0]
        shares = self.popularity + 1e-3 * self.counts / self.counts.sum()
        self.tie_breaks = (_TIE_BREAK * shares).astype(model.core_.dtype)
        self.sequence = fitted.sequence and SequenceScorer(fitted.sequence, self.counts)

    def top_lists(
        self, score_block: Callable[[slice], Array], n_lists: int, n: int, team: Team
    ) -> Lists:
        """Items of which the model knows nothing score 0, and go by their popularity."""

        def with_ties_broken(block: slice) -> Array:
            scores = score_block(block)
            scores += self.tie_breaks
            return scores

        widest = max(self.n_items, *(crowd.shape[0] for crowd in self.crowds))
        lists = top_lists(with_ties_broken, n_lists, n, widest, team)
        lists.scores[np.abs(lists.scores) < 2 * _TIE_BREAK] = 0
        return lists

    @cached_property
    def _item_directions(self) -> Array:
        if self.factors.item is None:
            return unit_rows(unfold(self.fitted.tucker.core_, ITEM_AXIS))
        return unit_rows(self.factors.item * self.strengths)

    def nearest_items(self, items: Array, n: int, team: Team) -> Lists:
        """For each of `items`, the n others whose slices of the model have the largest cosine."""

        def cosines(block: slice) -> Array:
            scores = self._item_directions[items[block]] @ self._item_directions.T
            if not self.is_one_island:
                own = self.islands[items[block], None]
                scores *= (own == self.islands) & (own != UNMODELLED)
            scores[np.arange(len(scores)), items[block]] = -np.inf
            return scores

        return self.top_lists(cosines, len(items), n, team)


@dataclass(frozen=True)
class Scorer:
    """Scores a weighted profile of items, projected on the item factor."""

    catalogue: Catalogue
    recipe: Recipe
    context_weight: float
    popularity: float

    def lists(
        self,
        history: Events,
        queries: Queries,
        n: int,
        seen_in: str | None,
        team: Team,
        barred: Array | None = None,
    ) -> Lists:
        """`seen_in` hides the items seen in "any" context, or in the same "context"."""

        def score_block(block: slice) -> Array:
            # Each list of the block is a user of its own in these events.
            events, contexts = history.of_users(queries.user[block]), queries.contexts[:, block]
            scores = self._scores(events, contexts)
            if seen_in is not None:
                seen = seen_events(events, contexts, seen_in)
                scores[seen.user, seen.item] = -np.inf
            if barred is not None:
                scores[:, barred] = -np.inf
            return scores

        return self.catalogue.top_lists(score_block, len(queries.user), n, team)

    @cached_property
    def _boosts(self) -> Array:
        counts, dtype = self.catalogue.counts, self.catalogue.tie_breaks.dtype
        return ((counts / counts.mean()) ** self.recipe.item_boost).astype(dtype)

    def _liking(self, events: Events) -> Array:
        known, weights = self.catalogue, events.weights()
        if known.modes.level is not None and known.fitted.min_liked is not None:
            levels = known.modes.level.ids
            liked = int(np.searchsorted(levels, known.fitted.min_liked))
            dislike = self.recipe.dislike if self.recipe.shrinkage else 0.0
            weights = (
                weights
                * level_weights(known.factors.level, len(levels), liked, dislike)[events.level]
            )
        return weights * (known.islands[events.item] != UNMODELLED)

    def _context_similarity(self, events: Events, contexts: Array) -> Array:
        owners, similarity = events.user, np.ones(len(events))
        for directions, asked, found in zip(
            self.catalogue.context_directions, contexts, events.contexts, strict=True
        ):
            if directions is None:
                cosines = asked[owners] == found
            else:
                cosines = (directions[asked.clip(0)] @ directions.T)[owners, found] * (found >= 0)
            similarity *= np.where(asked[owners] < 0, 1, cosines)
        return similarity

    def _event_weights(self, events: Events, liking: Array, contexts: Array) -> Array:
        def shares(weights: Array) -> Array:
            # Less than one event's worth of evidence is not scaled up.
            totals = np.bincount(events.user, np.abs(weights), contexts.shape[1])
            return weights / totals.clip(1)[events.user]  # type: ignore[no-any-return]

        weights = shares(liking)
        if len(contexts):
            in_context = shares(liking * self._context_similarity(events, contexts))
            weights += self.context_weight * (in_context - weights)
        return weights

    def _crowd_profiles(self, contexts: Array, weights: Array) -> scipy.sparse.csr_array:
        crowds, used = self.catalogue.crowds, np.flatnonzero(weights)
        rows = contexts if len(contexts) else np.full((1, len(weights)), ANY_CONTEXT)
        parts = []
        for crowd, asked in zip(crowds, rows, strict=True):
            cells = used, asked[used].clip(-1) % crowd.shape[0]
            shape = len(weights), crowd.shape[0]
            parts.append(
                scipy.sparse.csr_array((weights[used] / len(crowds), cells), shape) @ crowd
            )
        return sum(parts[1:], parts[0])

    def _scores(self, events: Events, contexts: Array) -> Array:
        known, recipe, n_lists = self.catalogue, self.recipe, contexts.shape[1]
        liking = self._liking(events)
        place = places(events)[0] if events.time is not None else np.zeros(len(events))
        weights = self._event_weights(events, liking * (1 + place) ** -recipe.recency, contexts)
        evidence = np.abs(weights) if recipe.projects_popularity and not recipe.dislike else weights
        knows_nothing = np.bincount(events.user, evidence.clip(0), n_lists) < 1e-9
        against = np.bincount(events.user, np.abs(weights), n_lists)
        if recipe.dislike:  # Dislikes alone must be able to outweigh popularity.
            weights = weights / np.where(knows_nothing & (against > 1e-9), against, 1)[events.user]
        shape = n_lists, known.n_items
        profiles = scipy.sparse.csr_array((weights, (events.user, events.item)), shape)
        crowd = np.where(knows_nothing, float(recipe.projects_popularity), self.popularity)
        if crowd.any():
            profiles = profiles + self._crowd_profiles(contexts, crowd)
        if known.item_factor is None:
            scores: Array = profiles.toarray()
        else:
            scores = self._projected(profiles, events, liking, place, ~knows_nothing)
            if not known.is_one_island and recipe.shrinkage:
                reached = np.zeros((n_lists, known.n_islands + 1), np.bool_)
                reached[events.user[weights != 0], known.islands[events.item[weights != 0]]] = True
                reached[crowd > 0, UNMODELLED + 1 :] = True
                scores *= reached[:, known.islands]
            if known.factors.item is None:
                scores += profiles.toarray()
        if not recipe.projects_popularity and knows_nothing.any():
            against = -scores[knows_nothing].clip(max=0)  # All that dislikes alone can say.
            against *= _VETO / against.max(axis=1, keepdims=True).clip(_TIE_BREAK)
            popular = self._crowd_profiles(contexts[:, knows_nothing], np.ones(len(against)))
            scores[knows_nothing] = popular.toarray() - against * known.popularity.max()
        return scores

    def _projected(
        self,
        profiles: scipy.sparse.csr_array,
        events: Events,
        liking: Array,
        place: Array,
        is_personal: Array,
    ) -> Array:
        known, recipe, factor = self.catalogue, self.recipe, self.catalogue.item_factor
        assert factor is not None
        profiles = profiles.astype(factor.dtype)
        profiles.data *= known.counts[profiles.indices] ** -recipe.item_damping
        squares = known.strengths**2
        softened = squares + recipe.shrinkage**2 * squares.max()
        coordinates = profiles @ factor * (squares / np.where(squares > 0, softened, 1))
        if known.sequence is None or not recipe.sequence_weight:
            scores: Array = coordinates @ factor.T
        else:
            following = known.sequence.coordinates(events, liking, place, len(coordinates))
            following = (
                unit_rows(following, each=True)
                * is_personal[:, None]
                * float(recipe.sequence_weight)
            )
            scores = unit_rows(coordinates, each=True) @ factor.T
            scores += following @ known.sequence.targets.T
        if recipe.item_boost:
            scores *= self._boosts
        return scores


def unit_rows(matrix: Array, each: bool = False) -> Array:
    """Rows scaled to length 1. Unless `each` stands alone, rounding noise becomes 0."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    least = 0 if each else 1e-12 * lengths.max(initial=0)
    return matrix / np.where(lengths > least, lengths, np.inf)  # type: ignore[no-any-return]
