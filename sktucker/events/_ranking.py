"""Top-N lists from a user's events and the model's factors, a block of users at a time.

A *history* is an int array with one column an event, sorted by its first row. Its rows
are the user, the item, each context, and the rating's level if there is one. *Queries*
have one column a list: the user's number in the history, then each context.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sktucker._input.entries import select_samples
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

ANY_CONTEXT = -2
_BLOCK_SCORES = 1 << 22
_MIN_GROUPS = 512

# For each entry of the lists: its list, its item, its place from 1, and its score.
Lists = tuple[Array, Array, Array, Array]


def places_within(groups: Array) -> Array:
    """0, 1, ... within each run of the sorted `groups`."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _best_of_block(scores: Array, n: int) -> Lists:
    """Each row's n best finite scores; ties go to the lower index.

    The n-th largest of some groups' maxima bounds the n-th largest score from below,
    which leaves few candidates, at a fraction of the cost of partitioning each row.
    """
    n_groups = min(max(4 * n, _MIN_GROUPS), scores.shape[1])
    whole = scores.shape[1] // n_groups * n_groups
    maxima = scores[:, :whole].reshape(len(scores), -1, n_groups).max(axis=1)
    bounds = np.partition(maxima, -n, axis=1)[:, -n].clip(np.finfo(scores.dtype).min)
    rows, items = np.divmod(np.flatnonzero(scores >= bounds[:, None]), scores.shape[1])
    values = scores[rows, items]
    order = np.lexsort((-values, rows))
    places = places_within(rows)
    order = order[places < n]
    return rows[order], items[order], places[places < n] + 1, values[order]


def top_lists(
    score_block: Callable[[slice], Array], n_lists: int, n: int, widest: int, team: Team
) -> Lists:
    """The n best columns of each row of a score matrix that never exists whole."""
    require_memory(
        64 * n_lists * min(n, widest), f"Making {n_lists} lists of {n}", "Ask for fewer at a time."
    )
    step = max(1, _BLOCK_SCORES // widest)

    def best(start: int) -> Lists:
        scores = score_block(slice(start, start + step))
        rows, items, places, values = _best_of_block(scores, min(n, scores.shape[1]))
        return rows + start, items, places, values

    empty = np.empty(0, np.int64)
    parts = [(empty, empty, empty, np.empty(0)), *team.map(best, range(0, n_lists, step))]
    rows, items, places, scores = map(np.concatenate, zip(*parts, strict=True))
    return rows, items, places, scores


def unit_rows(matrix: Array) -> Array:
    """Rows scaled to length 1. Those that are mere rounding noise become 0."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)


def level_weights(factor: Array | None, n_levels: int, liked: int) -> Array:
    """What a rating at each level leaves at level `liked`, once projected on `factor`."""
    factor = np.eye(n_levels) if factor is None else factor
    weights = np.cumsum(factor @ factor[liked])
    # Where the factor hardly tells levels apart, the worst rating must still not count in favour.
    return weights - max(weights[0], 0) if liked else weights


def crowd_profiles(items: Array, contexts: Array, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """Each item's share of the events, in each context and, in a last row, overall."""
    n_contexts, n_items = shape
    rows = np.append(contexts, np.full(len(items), n_contexts))
    shares = 1 / np.bincount(rows)[rows]
    cells = rows, np.resize(items, len(rows))
    return scipy.sparse.csr_array((shares, cells), shape=(n_contexts + 1, n_items))


@dataclass(frozen=True)
class Ranker:
    """Scores a weighted profile of items, projected on the item factor."""

    n_items: int
    item_factor: Array | None
    item_filter: Array  # How much of each of the factor's columns passes.
    context_directions: Sequence[Array | None]  # Unit rows; None matches only itself.
    level_weights: Array | None
    crowds: Sequence[scipy.sparse.csr_array]  # One a context, or one without any.
    context_weight: float
    popularity: float

    def lists(
        self, history: Array, queries: Array, n: int, exclude: str | None, team: Team
    ) -> Lists:
        """`exclude` hides the items seen in "any" context, or in the same "context"."""

        def score_block(block: slice) -> Array:
            events = select_samples(history, queries[0, block])[0]
            owners, contexts = events[0], queries[1:, block]
            scores = self._scores(events, contexts)
            if exclude is not None:
                seen = np.ones(len(owners), np.bool_)
                if exclude == "context":
                    asked = contexts[:, owners]
                    seen = ((asked == events[2 : 2 + len(asked)]) | (asked == ANY_CONTEXT)).all(
                        axis=0
                    )
                scores[owners[seen], events[1, seen]] = -np.inf
            return scores

        widest = max(self.n_items, *(crowd.shape[0] for crowd in self.crowds))
        return top_lists(score_block, queries.shape[1], n, widest, team)

    def _context_similarity(self, events: Array, contexts: Array) -> Array:
        owners, similarity = events[0], np.ones(events.shape[1])
        for directions, asked, found in zip(
            self.context_directions, contexts, events[2:], strict=False
        ):
            if directions is None:
                cosines = asked[owners] == found
            else:
                cosines = (directions[asked.clip(0)] @ directions.T)[owners, found] * (found >= 0)
            similarity *= np.where(asked[owners] < 0, 1, cosines)
        return similarity

    def _scores(self, events: Array, contexts: Array) -> Array:
        owners, n_lists = events[0], contexts.shape[1]
        liking = (
            np.ones(len(owners)) if self.level_weights is None else self.level_weights[events[-1]]
        )

        def shares(weights: Array) -> Array:
            # Less than one event's worth of evidence is not scaled up.
            return weights / np.bincount(owners, np.abs(weights), n_lists).clip(1)[owners]

        weights = shares(liking)
        if len(contexts):
            in_context = shares(liking * self._context_similarity(events, contexts))
            weights += self.context_weight * (in_context - weights)
        shape = n_lists, self.n_items
        profiles = self._coordinates(scipy.sparse.csr_array((weights, (owners, events[1])), shape))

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
