"""Scores of items, from a user's events and the models' factors."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.events.recommender._catalogue import TIE_BREAK, Catalogue, unit_rows
from sktucker.events.recommender._events import Events
from sktucker.events.recommender._islands import UNMODELLED
from sktucker.events.recommender._queries import ANY_CONTEXT, Queries, seen_events
from sktucker.events.recommender._ranking import Lists
from sktucker.events.recommender._ratings import level_weights
from sktucker.events.recommender._recipe import Recipe
from sktucker.events.recommender._sequence import places

_NO_EVIDENCE = 1e-9
_VETO = 3.0  # What the closest match to a dislike loses, in shares of the most popular item.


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
        shrinkages = np.full(len(queries.user), self.recipe.shrinkage)
        if queries.is_new is not None and self.recipe.newcomer_shrinkage is not None:
            shrinkages[queries.is_new] = self.recipe.newcomer_shrinkage

        def score_block(block: slice) -> Array:
            # Each list of the block is a user of its own in these events.
            events, contexts = history.of_users(queries.user[block]), queries.contexts[:, block]
            scores = self._scores(events, contexts, shrinkages[block])
            if seen_in is not None:
                seen = seen_events(events, contexts, seen_in)
                scores[seen.user, seen.item] = -np.inf
            if barred is not None:
                scores[:, barred] = -np.inf
            return scores

        return self.catalogue.top_lists(score_block, len(queries.user), n, team)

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

    def _own_weights(self, events: Events, liking: Array, contexts: Array) -> tuple[Array, Array]:
        """Each event's weight in its profile, and a mask of the lists with nothing to go by."""
        weights, n_lists = self._event_weights(events, liking, contexts), contexts.shape[1]
        total = np.bincount(events.user, np.abs(weights), n_lists)
        if not self.recipe.dislike:
            return weights, total < _NO_EVIDENCE
        likes_nothing = np.bincount(events.user, weights.clip(0), n_lists) < _NO_EVIDENCE
        # Dislikes alone must be able to outweigh popularity.
        scales = np.where(likes_nothing & (total > _NO_EVIDENCE), total, 1)
        return weights / scales[events.user], likes_nothing

    def _scores(self, events: Events, contexts: Array, shrinkages: Array) -> Array:
        known, recipe = self.catalogue, self.recipe
        liking = self._liking(events)
        place = places(events)[0] if events.time is not None else np.zeros(len(events))
        recent_liking = liking * (1 + place) ** -recipe.recency
        weights, knows_nothing = self._own_weights(events, recent_liking, contexts)
        shape = contexts.shape[1], known.n_items
        profiles = scipy.sparse.csr_array((weights, (events.user, events.item)), shape)
        crowd = np.where(knows_nothing, float(recipe.projects_popularity), self.popularity)
        if crowd.any():
            profiles = profiles + self._crowd_profiles(contexts, crowd)
        if known.item_factor is None:
            scores: Array = profiles.toarray()
        else:
            scores = self._projected(profiles, events, liking, place, ~knows_nothing, shrinkages)
            if not known.is_one_island and recipe.shrinkage:
                scores *= self._reached(events.where(weights != 0), crowd > 0)
            if known.factors.item is None:
                scores += profiles.toarray()
        if not recipe.projects_popularity and knows_nothing.any():
            scores[knows_nothing] = self._popular(scores[knows_nothing], contexts[:, knows_nothing])
        return scores

    def _reached(self, events: Events, has_crowd: Array) -> Array:
        """For each list, a mask of the items on the islands that its profile touches."""
        known = self.catalogue
        reached = np.zeros((len(has_crowd), known.n_islands + 1), np.bool_)
        reached[events.user, known.islands[events.item]] = True
        reached[has_crowd, UNMODELLED + 1 :] = True
        return reached[:, known.islands]

    def _popular(self, scores: Array, contexts: Array) -> Array:
        """The items' popularity, less what the `scores` from dislikes alone say against them."""
        against = -scores.clip(max=0)
        against *= _VETO / against.max(axis=1, keepdims=True).clip(TIE_BREAK)
        popular: Array = self._crowd_profiles(contexts, np.ones(len(against))).toarray()
        return popular - against * self.catalogue.popularity.max()  # type: ignore[no-any-return]

    def _projected(
        self,
        profiles: scipy.sparse.csr_array,
        events: Events,
        liking: Array,
        place: Array,
        is_personal: Array,
        shrinkages: Array,
    ) -> Array:
        known, recipe, factor = self.catalogue, self.recipe, self.catalogue.item_factor
        assert factor is not None
        profiles = profiles.astype(factor.dtype)
        profiles.data *= known.counts[profiles.indices] ** -recipe.item_damping
        squares = known.strengths**2
        softened = squares + (shrinkages[:, None] ** 2 * squares.max()).astype(squares.dtype)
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
            scores *= known.boosts(recipe.item_boost)
        return scores
