"""Score the items from a user's events.

The weights of a user's events form a *profile* over the items, which is projected on the item
factor. "How a list is made" in the manual gives the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import UNKNOWN
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._defaults import Settings
from sktucker.events.recommender._events import Events
from sktucker.events.recommender._ranking import Lists, ScoreTile, tiles, top_lists
from sktucker.events.recommender._state import TIE_BREAK, UNMODELLED, State, unit_rows

ANY_CONTEXT = -2
_NO_EVIDENCE = 1e-9  # A total weight below this is rounding noise.
# What a block holds at its peak, counted from the arrays below.
_BYTES_PER_EVENT, _COPIES_OF_COORDINATES = 100, 5


class Queries(NamedTuple):
    """Each query asks for one list, for a user in some contexts."""

    history: Events
    user: Array  # Of shape (n_lists,), numbered as in `history`.
    contexts: Array  # Of shape (n_contexts, n_lists): a code, `UNKNOWN` or `ANY_CONTEXT`.
    is_new: Array  # A mask of the lists whose users are not in the fit.


class Limit(NamedTuple):
    """A limit keeps some items off the lists, or all but some."""

    items: csr_array  # Each row marks a set of items.
    rows: Array  # Each list's row, or `UNKNOWN` if the limit does not apply to it.
    keeps: bool  # Whether the items marked are the only candidates.

    def bar(self, block: slice) -> Callable[[Array, slice], None]:
        """Return a function that strikes the barred items out of a tile of the block's scores."""
        used, rows = np.unique(self.rows[block], return_inverse=True)
        items = self.items[used]

        def strike_out(scores: Array, tile: slice) -> None:
            barred = (items[:, tile].toarray() != self.keeps) & (used != UNKNOWN)[:, None]
            scores[barred[rows]] = -np.inf

        return strike_out


class _PopularProfiles(NamedTuple):
    """The profiles are `mixture @ shares`. Many lists share a row, so that is never formed."""

    mixture: csr_array  # Of shape (n_lists, n_rows).
    shares: csr_array  # The rows of `State.liked_shares` that the lists ask for.


@dataclass(frozen=True)
class Scorer:
    """A scorer makes users' lists. In its methods' `events`, each list is a user of its own."""

    state: State
    settings: Settings
    context_weight: float
    popularity: float
    seen_in: str | None  # None lists the items that a user has seen too.

    def lists(self, queries: Queries, n: int, team: Team, limits: Sequence[Limit] = ()) -> Lists:
        """Return the n best items for each query, within the limits."""
        shrinkages = np.full(len(queries.user), self.settings.shrinkage)
        if self.settings.newcomer_shrinkage is not None:
            shrinkages[queries.is_new] = self.settings.newcomer_shrinkage

        def score_block(block: slice) -> ScoreTile:
            events = queries.history.of_users(queries.user[block])
            contexts = queries.contexts[:, block]
            score_tile = self._scores(events, contexts, shrinkages[block])
            seen = None if self.seen_in is None else self.seen(events, contexts)
            bars = [limit.bar(block) for limit in limits]

            def allowed_scores(items: slice) -> Array:
                scores = score_tile(items)
                if seen is not None:
                    _strike_out(scores, items, seen.user, seen.item)
                for bar in bars:
                    bar(scores, items)
                return scores

            return allowed_scores

        list_bytes = self._bytes_per_list(queries.history)
        return _best_items(self.state, score_block, len(queries.user), n, list_bytes, team)

    def most_frequent(self, queries: Queries, n: int, team: Team) -> Lists:
        """Return a baseline: the items that each user has liked most often, and then the popular.

        It may list seen items, unless those are only the ones of the context.
        """

        def score_block(block: slice) -> ScoreTile:
            events = queries.history.of_users(queries.user[block])
            contexts, is_liked = queries.contexts[:, block], self.state.schema.are_liked(events)
            frequencies = is_liked * events.weights() * events.n_rows()
            counts = self._profiles(events, frequencies, contexts.shape[1])
            seen = self.seen(events, contexts) if self.seen_in == "context" else None

            def scores_of(items: slice) -> Array:
                scores = counts[:, items].toarray()
                # Too little to matter but in ties, and enough to outlast rounding.
                scores += _NO_EVIDENCE * self.state.popularity[items].astype(np.float64)
                if seen is not None:
                    _strike_out(scores, items, seen.user, seen.item)
                return scores  # type: ignore[no-any-return]

            return scores_of

        list_bytes = self._bytes_per_list(queries.history)
        return _best_items(self.state, score_block, len(queries.user), n, list_bytes, team)

    def _bytes_per_list(self, history: Events) -> int:
        """Estimate the memory that a list takes in a block, apart from its scores."""
        state, basis = self.state, self.state.item_basis
        n_events = len(history) // (int(history.user[-1]) + 1) if len(history) else 0
        coordinates = 0 if basis is None else _COPIES_OF_COORDINATES * basis[0].nbytes
        similarities = 8 * max(shares.shape[0] for shares in state.liked_shares)
        return int(_BYTES_PER_EVENT * n_events + coordinates + similarities + state.n_islands)

    def seen(self, events: Events, contexts: Array) -> Events:
        """Return the events that keep their item off their list."""
        if self.seen_in == "any":
            return events
        asked = contexts[:, events.user]
        return events.where(((asked == events.contexts) | (asked == ANY_CONTEXT)).all(axis=0))

    def _scores(self, events: Events, contexts: Array, shrinkages: Array) -> ScoreTile:
        """Return a function that scores a range of items for each list."""
        state, settings, n_lists = self.state, self.settings, contexts.shape[1]
        ages = np.zeros(len(events)) if events.time is None else events.ages()[0]
        recency, own_liking = self._recency(events, ages), self._liking(events)
        is_modelled = state.islands[events.item] != UNMODELLED
        liking = own_liking * is_modelled
        weights, is_cold, unit = self._profile_weights(events, liking * recency, contexts)
        popularity = np.where(is_cold, float(settings.projects_popularity), self.popularity)
        popular = self._popular_profiles(contexts, popularity) if popularity.any() else None
        basis, following, reached, scales = state.item_basis, None, None, np.ones(n_lists)
        if basis is not None:
            kept = self._kept_shares(shrinkages)
            coordinates = self._spread(events, weights, unit * recency * is_modelled, basis, kept)
            if popular is not None:
                coordinates += kept * (popular.mixture @ self._projected(popular.shares, basis))
            if state.sequence is not None and settings.sequence_weight:
                following = unit_rows(self._next_item_coordinates(events, liking, ages, n_lists))
                following *= ~is_cold[:, None] * float(settings.sequence_weight)
                scales = np.where(is_cold, 0, np.linalg.norm(coordinates, axis=1))
                scales = 1 / np.where(scales > 0, scales, 1)
                coordinates = unit_rows(coordinates)
            if not state.is_one_island and settings.shrinkage:
                reached = self._reached(events.where(weights != 0), popularity > 0)

        whole = None  # An uncompressed mode keeps each user's own items, as repeats do anyway.
        if state.factors.item is None and not settings.repeats:
            whole = self._profiles(events, weights, n_lists)

        def model_scores(items: slice, lists: Array | slice = slice(None)) -> Array:
            if basis is None:
                scores: Array = np.zeros((n_lists, items.stop - items.start), _dtype(state))[lists]
            else:
                scores = coordinates[lists] @ basis[items].T
                if following is not None:
                    scores += following[lists] @ state.targets[items].T
                if settings.item_boost:
                    scores *= state.boosts(settings.item_boost)[items]
                if reached is not None:
                    scores *= reached[lists][:, state.islands[items]]
            if whole is not None:
                _add(scores, whole[lists, items])
            if state.factors.item is None and popular is not None:
                scores += popular.mixture[lists] @ popular.shares[:, items].toarray()
            return scores

        score_tile: ScoreTile = model_scores
        if not settings.projects_popularity and is_cold.any():
            has_dislikes = np.bincount(events.user, weights != 0, n_lists) > 0
            score_tile = self._with_cold_scores(model_scores, contexts, is_cold, has_dislikes)
        if state.return_rates is None:
            return score_tile
        own = self._profile_weights(events, own_liking * recency, contexts)[0]
        # The projection is of damped events, and may have been scaled.
        own *= settings.repeat_weight * state.counts.mean() ** -settings.item_damping
        own *= state.return_rates[events.item] * scales[events.user]
        own_profiles = self._profiles(events, own, n_lists)
        return lambda items: _add(score_tile(items), own_profiles[:, items])

    def _recency(self, events: Events, ages: Array) -> Array:
        """Return what each event counts for its age and, with repeats, for its basket's size."""
        if events.time is None or not self.settings.repeats:
            return (1 + ages) ** -self.settings.recency  # type: ignore[no-any-return]
        ages, sizes = events.baskets()
        return (1.0 + ages) ** -self.settings.recency * sizes**-defaults.BASKET_DAMPING  # type: ignore[no-any-return]

    def _liking(self, events: Events) -> Array:
        """Return how much each event speaks for its item, or against it."""
        state, weights = self.state, events.weights()
        if (mode := state.schema.modes.level) is None:
            return weights
        dislike = self.settings.dislike if self.settings.shrinkage else 0.0
        liked = state.schema.liked_level
        by_level = _level_weights(state.factors.level, len(mode.ids), liked, dislike)
        if dislike and liked and self.settings.learns_low_ratings and state.item_basis is not None:
            # A rating that is given to items unlike those liked is no weak like.
            trust = np.interp(state.agreements, defaults.AGREEMENTS, (0, 1))
            by_level[:liked] -= (1 - trust) * (by_level[:liked] + dislike).clip(0)
        return weights * by_level[events.level]  # type: ignore[no-any-return]

    def _profiles(self, events: Events, weights: Array, n_lists: int) -> csr_array:
        return csr_array((weights, (events.user, events.item)), (n_lists, len(self.state.counts)))

    def _spread(
        self, events: Events, weights: Array, plain_weights: Array, basis: Array, kept: Array
    ) -> Array:
        """Return the profiles in the item basis. `plain_weights` are as if all events were liked.

        A low rating speaks for items like its own only as far as the data agrees. Otherwise it
        speaks for the items liked by others who gave such items that rating.
        """
        state, settings = self.state, self.settings

        def projected(events: Events, weights: Array) -> Array:
            return kept * self._projected(self._profiles(events, weights, len(kept)), basis)  # type: ignore[no-any-return]

        coordinates = projected(events, weights)
        if not (settings.learns_low_ratings and settings.shrinkage and events.level is not None):
            return coordinates
        says = np.maximum(weights, defaults.DETOUR_WEIGHT * plain_weights * events.weights())
        for level, (shares, components, matrix) in state.detours.items():
            if (chosen := events.level == level).any():
                low = events.where(chosen)
                coordinates -= shares * projected(low, weights[chosen].clip(0))
                coordinates += projected(low, says[chosen])[:, components] @ matrix
        return coordinates

    def _profile_weights(
        self, events: Events, liking: Array, contexts: Array
    ) -> tuple[Array, Array, Array]:
        """Return each event's weight, a mask of the *cold* lists, and weights for a unit of liking.

        A cold list has no liking to go by.
        """

        def totals(values: Array) -> Array:
            return np.bincount(events.user, values, contexts.shape[1])

        def unit_of(values: Array) -> Array:  # Less than one event's worth is not scaled up.
            return 1 / totals(np.abs(values)).clip(1)[events.user]

        unit = unit_of(liking)
        if len(contexts):
            similarity = self._context_similarity(events, contexts)
            unit += self.context_weight * (similarity * unit_of(liking * similarity) - unit)
        weights = unit * liking
        evidence = totals(np.abs(weights))
        if not self.settings.dislike:
            return weights, evidence < _NO_EVIDENCE, unit
        is_cold = totals(weights.clip(0)) < _NO_EVIDENCE
        # Dislikes alone must be able to outweigh popularity.
        scales = np.where(is_cold & (evidence > _NO_EVIDENCE), evidence, 1)[events.user]
        return weights / scales, is_cold, unit / scales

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

    def _popular_profiles(self, contexts: Array, weights: Array) -> _PopularProfiles:
        """Return what all users like in each list's contexts, times the list's weight."""
        by_context, dtype = self.state.liked_shares, _dtype(self.state)
        used = np.flatnonzero(weights)
        contexts = contexts if len(contexts) else np.full((1, len(weights)), ANY_CONTEXT)
        values, mixtures, rows = (weights[used] / len(by_context)).astype(dtype), [], []
        for shares, asked in zip(by_context, contexts, strict=True):
            # Without an id, the last row.
            ids, codes = np.unique(asked[used].clip(-1) % shares.shape[0], return_inverse=True)
            mixtures.append(csr_array((values, (used, codes)), (len(weights), len(ids))))
            rows.append(shares[ids].astype(dtype, copy=False))
        return _PopularProfiles(hstack(mixtures, "csr"), vstack(rows, "csr"))

    def _projected(self, profiles: csr_array, basis: Array) -> Array:
        """Return the profiles in the item basis."""
        profiles = profiles.astype(basis.dtype)
        profiles.data *= self.state.counts[profiles.indices] ** -self.settings.item_damping
        return profiles @ basis  # type: ignore[no-any-return]

    def _kept_shares(self, shrinkages: Array) -> Array:
        """Return, for each list, what its shrinkage leaves of each component."""
        squares = self.state.item_strengths**2
        softened = squares + (shrinkages[:, None] ** 2 * squares.max()).astype(squares.dtype)
        return squares / np.where(squares > 0, softened, 1)  # type: ignore[no-any-return]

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
        """Return, for each list, a mask of the islands that its profile touches."""
        state = self.state
        reached = np.zeros((len(has_popular_items), state.n_islands + 1), np.bool_)
        reached[events.user, state.islands[events.item]] = True
        reached[has_popular_items, UNMODELLED + 1 :] = True
        return reached

    def _with_cold_scores(
        self,
        model_scores: Callable[..., Array],
        contexts: Array,
        is_cold: Array,
        has_dislikes: Array,
    ) -> ScoreTile:
        """Give cold lists the items' popularity, moved by what their dislikes say."""
        state, vetoing = self.state, np.flatnonzero(is_cold & has_dislikes)
        popular = self._popular_profiles(contexts[:, is_cold], np.ones(is_cold.sum()))

        def said(scores: Array) -> Array:
            return scores if self.settings.learns_low_ratings else scores.clip(max=0)

        strongest = np.full((len(vetoing), 1), TIE_BREAK)
        if len(vetoing):
            for items in tiles(len(is_cold), len(state.counts), _dtype(state).itemsize):
                largest = np.abs(said(model_scores(items, vetoing))).max(axis=1, keepdims=True)
                strongest = np.maximum(strongest, largest)
        scales = defaults.VETO * state.popularity.max() / strongest

        def score_tile(items: slice) -> Array:
            scores = model_scores(items)
            moves = said(scores[vetoing])
            moves *= scales
            scores[is_cold] = popular.mixture @ popular.shares[:, items].toarray()
            scores[vetoing] += moves
            return scores

        return score_tile


def _dtype(state: State) -> np.dtype[Any]:
    """Return the type of the scores."""
    return state.main.core.dtype


def _add(scores: Array, sparse: csr_array) -> Array:
    """Add to `scores` in place, and return them."""
    entries = sparse.tocoo()
    np.add.at(scores, entries.coords, entries.data)  # SciPy 1.13.0 leaves repeats unsummed.
    return scores


def _strike_out(scores: Array, tile: slice, lists: Array, items: Array) -> None:
    """Keep each of `items` that lies in the tile off its list."""
    inside = (tile.start <= items) & (items < tile.stop)
    scores[lists[inside], items[inside] - tile.start] = -np.inf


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

    def score_block(block: slice) -> ScoreTile:
        asked = items[block]
        own, island = directions[asked], state.islands[asked, None]

        def cosines(others: slice) -> Array:
            scores: Array = own @ directions[others].T
            if not state.is_one_island:
                scores *= (island == state.islands[others]) & (island != UNMODELLED)
            _strike_out(scores, others, np.arange(len(asked)), asked)
            return scores

        return cosines

    return _best_items(state, score_block, len(items), n, directions[0].nbytes, team)


def _best_items(
    state: State,
    score_block: Callable[[slice], ScoreTile],
    n_lists: int,
    n: int,
    list_bytes: int,
    team: Team,
) -> Lists:
    """Return the lists. Items of which the model knows nothing score 0, and go by popularity."""

    def with_ties_broken(block: slice) -> ScoreTile:
        score_tile = score_block(block)

        def untied(items: slice) -> Array:
            scores = score_tile(items)
            scores += state.tie_breaks[items]
            return scores

        return untied

    shape = n_lists, len(state.counts)
    lists = top_lists(with_ties_broken, shape, n, _dtype(state).itemsize, list_bytes, team)
    lists.scores[np.abs(lists.scores) < 2 * TIE_BREAK] = 0
    return lists
