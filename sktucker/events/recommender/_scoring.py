"""Score the items from a user's events, and pick the n best.

The weights of a user's events form a *profile* over the items, which is projected on the item
factor. "How a list is made" in the manual gives the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sktucker._linalg.blockwise import slices
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._defaults import Settings
from sktucker.events.recommender._events import Events
from sktucker.events.recommender._state import TIE_BREAK, UNMODELLED, State, unit_rows

ANY_CONTEXT = -2
_NO_EVIDENCE = 1e-9  # A total weight below this is rounding noise.
# These are judgements, and affect only time and memory.
_SCORES_PER_BLOCK = 1 << 22
# Threads want this many blocks. But each block reads the whole item factors, and takes the GIL.
_WANTED_BLOCKS, _FEWEST_LISTS, _FEWEST_SCORES = 16, 96, 1 << 19
_SCORES_PER_ADDITION = 1 << 17
_FEWEST_GROUPS = 512


class Queries(NamedTuple):
    """Each query asks for one list, for a user in some contexts."""

    history: Events
    user: Array  # Of shape (n_lists,), numbered as in `history`.
    contexts: Array  # Of shape (n_contexts, n_lists): a code, `UNKNOWN` or `ANY_CONTEXT`.
    is_new: Array  # A mask of the lists whose users are not in the fit.


class Lists(NamedTuple):
    """These arrays have one entry for each item listed, sorted by list and then by place."""

    rows: Array  # The number of its list.
    items: Array
    places: Array  # From 1.
    scores: Array


@dataclass(frozen=True)
class Scorer:
    """A scorer makes users' lists. In its methods' `events`, each list is a user of its own."""

    state: State
    settings: Settings
    context_weight: float
    popularity: float
    seen_in: str | None  # None lists the items that a user has seen too.

    def lists(self, queries: Queries, n: int, team: Team, barred: Array | None = None) -> Lists:
        """Return the n best items for each query, leaving out those of the mask `barred`."""
        shrinkages = np.full(len(queries.user), self.settings.shrinkage)
        if self.settings.newcomer_shrinkage is not None:
            shrinkages[queries.is_new] = self.settings.newcomer_shrinkage

        def score_block(block: slice) -> Array:
            events = queries.history.of_users(queries.user[block])
            contexts = queries.contexts[:, block]
            scores = self._scores(events, contexts, shrinkages[block])
            if self.seen_in is not None:
                seen = self.seen(events, contexts)
                scores[seen.user, seen.item] = -np.inf
            if barred is not None:
                scores[:, barred] = -np.inf
            return scores

        return _best_items(self.state, score_block, len(queries.user), n, team)

    def seen(self, events: Events, contexts: Array) -> Events:
        """Return the events that keep their item off their list."""
        if self.seen_in == "any":
            return events
        asked = contexts[:, events.user]
        return events.where(((asked == events.contexts) | (asked == ANY_CONTEXT)).all(axis=0))

    def _scores(self, events: Events, contexts: Array, shrinkages: Array) -> Array:
        """Return a score for each list and item."""
        state, settings, n_lists = self.state, self.settings, contexts.shape[1]
        liking = self._liking(events)
        ages = np.zeros(len(events)) if events.time is None else events.ages()[0]
        recent_liking = liking * (1 + ages) ** -settings.recency
        weights, is_cold = self._profile_weights(events, recent_liking, contexts)
        profiles = csr_array((weights, (events.user, events.item)), (n_lists, len(state.counts)))
        popularity = np.where(is_cold, float(settings.projects_popularity), self.popularity)
        if popularity.any():
            profiles = profiles + self._popular_profiles(contexts, popularity)
        if state.item_basis is None:
            scores: Array = profiles.toarray()
        else:
            coordinates = self._coordinates(profiles, state.item_basis, shrinkages)
            if state.sequence is None or not settings.sequence_weight:
                scores = coordinates @ state.item_basis.T
            else:
                following = unit_rows(self._next_item_coordinates(events, liking, ages, n_lists))
                following = following * ~is_cold[:, None] * float(settings.sequence_weight)
                scores = unit_rows(coordinates) @ state.item_basis.T
                # By parts, which spares a second array as large as the scores.
                for items in slices(scores.shape[1], scores.size / _SCORES_PER_ADDITION):
                    scores[:, items] += following @ state.targets[items].T
            if settings.item_boost:
                scores *= state.boosts(settings.item_boost)
            if not state.is_one_island and settings.shrinkage:
                scores *= self._reached(events.where(weights != 0), popularity > 0)
            if state.factors.item is None:
                scores += profiles.toarray()
        if not settings.projects_popularity and is_cold.any():
            scores[is_cold] = self._cold_scores(scores[is_cold], contexts[:, is_cold])
        return scores

    def _liking(self, events: Events) -> Array:
        """Return how much each event speaks for its item, or against it."""
        state, weights = self.state, events.weights()
        if (mode := state.schema.modes.level) is not None and state.schema.min_liked is not None:
            liked = int(np.searchsorted(mode.ids, state.schema.min_liked))
            dislike = self.settings.dislike if self.settings.shrinkage else 0.0
            by_level = _level_weights(state.factors.level, len(mode.ids), liked, dislike)
            weights = weights * by_level[events.level]
        return weights * (state.islands[events.item] != UNMODELLED)

    def _profile_weights(
        self, events: Events, liking: Array, contexts: Array
    ) -> tuple[Array, Array]:
        """Return each event's weight, and a mask of the *cold* lists, with no liking to go by."""

        def totals(values: Array) -> Array:
            return np.bincount(events.user, values, contexts.shape[1])

        def shares(values: Array) -> Array:  # Less than one event's worth is not scaled up.
            return values / totals(np.abs(values)).clip(1)[events.user]  # type: ignore[no-any-return]

        weights = shares(liking)
        if len(contexts):
            in_context = shares(liking * self._context_similarity(events, contexts))
            weights += self.context_weight * (in_context - weights)
        evidence = totals(np.abs(weights))
        if not self.settings.dislike:
            return weights, evidence < _NO_EVIDENCE
        is_cold = totals(weights.clip(0)) < _NO_EVIDENCE
        # Dislikes alone must be able to outweigh popularity.
        scales = np.where(is_cold & (evidence > _NO_EVIDENCE), evidence, 1)
        return weights / scales[events.user], is_cold

    def _context_similarity(self, events: Events, contexts: Array) -> Array:
        """Return how alike each event's contexts are to those that its list is for."""
        rows, similarity = events.user, np.ones(len(events))
        for directions, asked, found in zip(
            self.state.context_directions, contexts, events.contexts, strict=True
        ):
            if directions is None:
                cosines = asked[rows] == found
            else:
                cosines = (directions[asked.clip(0)] @ directions.T)[rows, found] * (found >= 0)
            similarity *= np.where(asked[rows] < 0, 1, cosines)
        return similarity

    def _popular_profiles(self, contexts: Array, weights: Array) -> csr_array:
        """Return what all users like in each list's contexts, times the list's weight."""
        by_context, used = self.state.liked_shares, np.flatnonzero(weights)
        contexts = contexts if len(contexts) else np.full((1, len(weights)), ANY_CONTEXT)
        parts = []
        for shares, asked in zip(by_context, contexts, strict=True):
            cells = used, asked[used].clip(-1) % shares.shape[0]  # Without an id, the last row.
            shape = len(weights), shares.shape[0]
            parts.append(csr_array((weights[used] / len(by_context), cells), shape) @ shares)
        return sum(parts[1:], parts[0])

    def _coordinates(self, profiles: csr_array, basis: Array, shrinkages: Array) -> Array:
        """Return the profiles in the item basis, with the weak components shrunk."""
        profiles = profiles.astype(basis.dtype)
        profiles.data *= self.state.counts[profiles.indices] ** -self.settings.item_damping
        squares = self.state.item_strengths**2
        softened = squares + (shrinkages[:, None] ** 2 * squares.max()).astype(squares.dtype)
        return profiles @ basis * (squares / np.where(squares > 0, softened, 1))  # type: ignore[no-any-return]

    def _next_item_coordinates(
        self, events: Events, liking: Array, ages: Array, n_lists: int
    ) -> Array:
        """Send each recent event through the sequence model's first factor and core, at its lag."""
        state = self.state
        recent = np.flatnonzero(ages.round() < len(state.forward_lags))
        user, item, ages = events.user[recent], events.item[recent], ages[recent]
        weights = liking[recent] * state.source_scales[item] / np.sqrt(1 + ages)
        total = np.zeros((n_lists, state.targets.shape[1]), state.targets.dtype)
        for by_lag, core_slice in zip(state.forward_lags.T, state.lag_slices, strict=True):
            values = (weights * by_lag[ages.round().astype(int)]).astype(total.dtype)
            profiles = csr_array((values, (user, item)), (n_lists, len(state.sources)))
            total += profiles @ state.sources @ core_slice
        return total

    def _reached(self, events: Events, has_popular_items: Array) -> Array:
        """Return, for each list, a mask of the items on the islands that its profile touches."""
        state = self.state
        reached = np.zeros((len(has_popular_items), state.n_islands + 1), np.bool_)
        reached[events.user, state.islands[events.item]] = True
        reached[has_popular_items, UNMODELLED + 1 :] = True
        return reached[:, state.islands]

    def _cold_scores(self, scores: Array, contexts: Array) -> Array:
        """Return the items' popularity, less what the `scores` from dislikes say against them."""
        against = -scores.clip(max=0)
        against *= defaults.VETO / against.max(axis=1, keepdims=True).clip(TIE_BREAK)
        popular: Array = self._popular_profiles(contexts, np.ones(len(against))).toarray()
        return popular - against * self.state.popularity.max()  # type: ignore[no-any-return]


def _level_weights(factor: Array | None, n_levels: int, liked: int, dislike: float) -> Array:
    """Return what a rating at each level leaves at level `liked`, once projected on `factor`.

    The worst rating weighs `-dislike` at most, however little the factor says against it.
    """
    factor = np.eye(n_levels) if factor is None else factor
    weights: Array = np.cumsum(factor @ factor[liked], dtype=np.float64)
    if liked:
        weights -= max(weights[0], 0)
        weights -= max(weights[0] + dislike, 0) * (1 - np.arange(n_levels) / liked).clip(0)
    return weights


def nearest_items(state: State, items: Array, n: int, team: Team) -> Lists:
    """List, for each of `items`, the n others whose slices of the model have the largest cosine."""
    directions = state.item_directions

    def cosines(block: slice) -> Array:
        scores: Array = directions[items[block]] @ directions.T
        if not state.is_one_island:
            island = state.islands[items[block], None]
            scores *= (island == state.islands) & (island != UNMODELLED)
        scores[np.arange(len(scores)), items[block]] = -np.inf
        return scores

    return _best_items(state, cosines, len(items), n, team)


def _best_items(
    state: State, score_block: Callable[[slice], Array], n_lists: int, n: int, team: Team
) -> Lists:
    """Return the lists. Items of which the model knows nothing score 0, and go by popularity."""

    def with_ties_broken(block: slice) -> Array:
        scores = score_block(block)
        scores += state.tie_breaks
        return scores

    widest = max(len(state.counts), *(shares.shape[0] for shares in state.liked_shares))
    lists = top_lists(with_ties_broken, n_lists, n, widest, team)
    lists.scores[np.abs(lists.scores) < 2 * TIE_BREAK] = 0
    return lists


def top_lists(
    score_block: Callable[[slice], Array], n_lists: int, n: int, widest: int, team: Team
) -> Lists:
    """Return the n best columns of each row of a score matrix that never exists whole."""
    require_memory(
        64 * n_lists * min(n, widest), f"Making {n_lists} lists of {n}", "Ask for fewer at a time."
    )
    step = max(-(-n_lists // _WANTED_BLOCKS), _FEWEST_LISTS, _FEWEST_SCORES // widest)
    step = max(1, min(step, _SCORES_PER_BLOCK // widest))

    def best(start: int) -> Lists:
        scores = score_block(slice(start, start + step))
        lists = _best_of_block(scores, min(n, scores.shape[1]))
        return lists._replace(rows=lists.rows + start)

    empty = np.empty(0, np.int64)
    parts = [Lists(empty, empty, empty, np.empty(0)), *team.map(best, range(0, n_lists, step))]
    return Lists(*map(np.concatenate, zip(*parts, strict=True)))


def _best_of_block(scores: Array, n: int) -> Lists:
    """Return each row's n best finite scores. Ties go to the lower index.

    The n-th largest of some groups' maxima bounds the n-th largest score from below,
    which leaves few candidates, at a fraction of the cost of partitioning each row.
    """
    n_groups = min(max(4 * n, _FEWEST_GROUPS), scores.shape[1])
    whole = scores.shape[1] // n_groups * n_groups
    maxima = scores[:, :whole].reshape(len(scores), -1, n_groups).max(axis=1)
    bounds = np.partition(maxima, -n, axis=1)[:, -n].clip(np.finfo(scores.dtype).min)
    rows, items = np.divmod(np.flatnonzero(scores >= bounds[:, None]), scores.shape[1])
    values = scores[rows, items]
    order = np.lexsort((-values, rows))
    places = places_within(rows)
    order = order[places < n]
    return Lists(rows[order], items[order], places[places < n] + 1, values[order])


def places_within(groups: Array) -> Array:
    """Count 0, 1, ... within each run of the sorted `groups`."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
