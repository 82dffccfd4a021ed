"""Scores of items, from a user's events and the model's factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse

from sktucker._linalg.multilinear import unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import IdMapping
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._events import ITEM_AXIS, Events, by_role
from sktucker.events.recommender._popularity import PlainCSR, as_sparse
from sktucker.events.recommender._queries import ANY_CONTEXT, Queries
from sktucker.events.recommender._ranking import Lists, top_lists
from sktucker.events.recommender._ratings import level_weights


@dataclass(frozen=True)
class Scorer:
    """Scores a weighted profile of items, projected on the item factor."""

    n_items: int
    item_factor: Array | None
    item_filter: Array  # How much of each of the factor's columns passes.
    context_directions: Sequence[Array | None]  # Unit rows; None matches only itself.
    level_weights: Array | None
    crowds: Sequence[scipy.sparse.csr_array]  # One a context, or one without any.
    context_weight: float
    popularity: float

    @classmethod
    def from_model(
        cls,
        model: TuckerHOQRI,
        mapping: IdMapping,
        crowds: Sequence[PlainCSR],
        *,
        min_liked: float | None,
        shrinkage: float,
        context_weight: float,
        popularity: float | None,
    ) -> Self:
        modes, factors = by_role(mapping.modes, mapping), by_role(model.factors_, mapping)
        singular_values = by_role(model.singular_values_, mapping)
        squares, n_items = singular_values.item**2, len(modes.item.ids)
        softened = squares + shrinkage**2 * squares.max()
        weights = None
        if modes.level is not None and min_liked is not None:
            liked = int(np.searchsorted(modes.level.ids, min_liked))
            weights = level_weights(factors.level, len(modes.level.ids), liked)
        return cls(
            n_items=n_items,
            item_factor=factors.item,
            item_filter=squares / np.where(squares > 0, softened, 1),
            context_directions=[
                None if factor is None else _unit_rows(factor[:, values > 0])
                for factor, values in zip(factors.contexts, singular_values.contexts, strict=True)
            ],
            level_weights=weights,
            crowds=[as_sparse(crowd, n_items) for crowd in crowds],
            context_weight=context_weight,
            popularity=0.5 * bool(modes.contexts) if popularity is None else popularity,
        )

    def lists(
        self, history: Events, queries: Queries, n: int, exclude: str | None, team: Team
    ) -> Lists:
        """`exclude` hides the items seen in "any" context, or in the same "context"."""

        def score_block(block: slice) -> Array:
            # Each list of the block is a user of its own in these events.
            events, contexts = history.of_users(queries.user[block]), queries.contexts[:, block]
            scores = self._scores(events, contexts)
            if exclude == "context":
                asked = contexts[:, events.user]
                events = events.where(
                    ((asked == events.contexts) | (asked == ANY_CONTEXT)).all(axis=0)
                )
            if exclude is not None:
                scores[events.user, events.item] = -np.inf
            return scores

        widest = max(self.n_items, *(crowd.shape[0] for crowd in self.crowds))
        return top_lists(score_block, len(queries.user), n, widest, team)

    def _context_similarity(self, events: Events, contexts: Array) -> Array:
        owners, similarity = events.user, np.ones(len(events))
        for directions, asked, found in zip(
            self.context_directions, contexts, events.contexts, strict=True
        ):
            if directions is None:
                cosines = asked[owners] == found
            else:
                cosines = (directions[asked.clip(0)] @ directions.T)[owners, found] * (found >= 0)
            similarity *= np.where(asked[owners] < 0, 1, cosines)
        return similarity

    def _scores(self, events: Events, contexts: Array) -> Array:
        owners, n_lists = events.user, contexts.shape[1]
        liking = (
            np.ones(len(owners)) if self.level_weights is None else self.level_weights[events.level]
        )

        def shares(weights: Array) -> Array:
            # Less than one event's worth of evidence is not scaled up.
            return weights / np.bincount(owners, np.abs(weights), n_lists).clip(1)[owners]

        weights = shares(liking)
        if len(contexts):
            in_context = shares(liking * self._context_similarity(events, contexts))
            weights += self.context_weight * (in_context - weights)
        shape = n_lists, self.n_items
        profiles = self._coordinates(
            scipy.sparse.csr_array((weights, (owners, events.item)), shape)
        )

        no_evidence = np.bincount(owners, np.abs(weights), n_lists) < 1e-9
        popularity = np.where(no_evidence, 1.0, self.popularity) / len(self.crowds)
        if popularity.any():
            rows = contexts if len(contexts) else np.full((1, n_lists), ANY_CONTEXT)
            for crowd, asked in zip(self.crowds, rows, strict=True):
                distinct, inverse = np.unique(asked.clip(-1), return_inverse=True)
                profiles += popularity[:, None] * self._coordinates(crowd[distinct])[inverse]
        if self.item_factor is None:
            return profiles
        return (profiles * self.item_filter) @ self.item_factor.T

    def _coordinates(self, profiles: scipy.sparse.csr_array) -> Array:
        return profiles.toarray() if self.item_factor is None else profiles @ self.item_factor


def nearest_items(model: TuckerHOQRI, items: Array, n: int, team: Team) -> Lists:
    """For each of `items`, the n others whose slices of the model have the largest cosine."""
    factor, values = model.factors_[ITEM_AXIS], model.singular_values_[ITEM_AXIS]
    vectors = _unit_rows(unfold(model.core_, ITEM_AXIS) if factor is None else factor * values)

    def cosines(block: slice) -> Array:
        scores = vectors[items[block]] @ vectors.T
        scores[np.arange(len(scores)), items[block]] = -np.inf
        return scores

    return top_lists(cosines, len(items), n, len(vectors), team)


def _unit_rows(matrix: Array) -> Array:
    """Rows scaled to length 1. Those that are mere rounding noise become 0."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)
