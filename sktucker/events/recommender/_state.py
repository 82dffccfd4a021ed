"""A fitted recommender keeps all that it knows in one state.

`fit` builds it, `partial_fit` replaces it, queries read it, and pickles store it as plain data.
Its fields never change, so any number of threads may read it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sktucker._backends.sampling import spread_over
from sktucker._linalg.multilinear import compressed, mode_product, unfold
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.noise import Noise
from sktucker._tables import IdMapping, Mode
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._defaults import Settings
from sktucker.events.recommender._events import ITEM_AXIS, Events, Schema

UNMODELLED = 0  # The island of the items that have earned no component.
TIE_BREAK = 1e-20  # Times an item's share of events: too little to change any score but 0.
_EMPTY_SLICE = 1e-5  # Of the largest singular value. Less is rounding noise in float32.
_ROUNDING_NOISE = 1e-12  # Beside the longest row of a matrix.

# The names under which a pickle holds the parts of the state that are no plain attributes.
PLAIN_KEYS = {"_history", "_times", "_weights", "_crowds", "_backlog", "_columns", "_time_ranges"}
PLAIN_KEYS |= {"tucker_", "sequence_tucker_", "_folded", "_occurrences"}
# What format 1 did not store, and what its lists were made with instead.
_MISSING_FROM_FORMAT_1: dict[str, Any] = {
    "sequence_tucker_": None,
    "settings_": {},
    "_times": None,
    "_weights": None,
    "_columns": {"clock": None},
    "_time_ranges": {},
}


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Items are scored with the core of the latest sweep, and its factors with rows folded in."""

    swept: TuckerHOQRI
    # The history of the fit from scratch. Each later sweep is on other events, with another loss.
    first_sweeps: dict[str, Array]
    folded: Factors | None = None  # The factors, if they have changed since the sweep.

    @property
    def core(self) -> Array:
        return self.swept.core_  # type: ignore[no-any-return]

    @property
    def factors(self) -> Factors:
        return self.folded or self.swept.factors_

    @property
    def singular_values(self) -> list[Array]:
        return self.swept.singular_values_  # type: ignore[no-any-return]

    @cached_property
    def estimator(self) -> TuckerHOQRI:
        """This is the same model with orthonormal factors. Those cost too much for each update."""
        return self.swept if self.folded is None else self.swept.with_factors(self.folded)


class Detour(NamedTuple):
    """Where a low rating points away from what its givers like, this says where it leads."""

    shares: Array  # For each component of the item basis, how much of it takes the detour.
    components: Array  # Those with a share.
    matrix: Array  # Maps them, times their shares, to the coordinates of the items liked.


class Backlog(NamedTuple):
    """The backlog tracks what `partial_fit` has added since the last sweep."""

    n_events: int
    counts_at_sweep: list[Array]  # Of the events of each id of each mode.


@dataclass(eq=False)
class State:
    """The state holds what a recommender has learnt, and works out once what all lists need."""

    schema: Schema
    history: Events
    settings: Settings
    main: Decomposition  # Of user x item x each context x level.
    sequence: Decomposition | None  # Of item x neighbouring item x lag.
    # For each context, each item's share of the liked events of each id and, in a last row, of
    # all. Without contexts, there is one matrix, with only that row.
    liked_shares: list[scipy.sparse.csr_array]
    backlog: Backlog | None = None

    def __post_init__(self) -> None:
        schema, dtype = self.schema, self.main.core.dtype
        self.factors = schema.by_role(self.main.factors)
        strengths = schema.by_role(self.main.singular_values)
        self.counts = self.history.item_counts(schema.n_items)
        self.popularity = self.liked_shares[0][[-1]].toarray()[0]
        shares = self.popularity + defaults.UNLIKED_TIE_WEIGHT * self.counts / self.counts.sum()
        self.tie_breaks = (TIE_BREAK * shares).astype(dtype)
        self.return_rates = self._return_rates() if self.settings.repeats else None
        self._boosts: dict[float, Array] = {}
        self.noises: dict[float, Noise] = {}  # By damping, as `surprises` asks for them.

        # Profiles are projected on this basis.
        self.item_basis, self.item_strengths = self.factors.item, strengths.item
        if self.item_basis is None and not schema.modes.contexts:  # The core still relates items.
            slices = unfold(self.main.core, ITEM_AXIS)
            self.item_basis, self.item_strengths, _ = np.linalg.svd(slices, full_matrices=False)
        self.islands = self._find_islands()
        self.n_islands = int(self.islands.max())
        self.is_one_island = bool(self.islands.min() == self.n_islands)
        self.context_directions = [  # The ids of an uncompressed context match only themselves.
            None if factor is None else _directions(factor[:, values > 0])
            for factor, values in zip(self.factors.contexts, strengths.contexts, strict=True)
        ]

        if self.sequence is not None:
            self.sources, self.targets, lags = compressed(self.sequence.factors).values()
            self.forward_lags = lags[: len(lags) // 2]
            self.source_scales = self.counts**-defaults.PAIR_ITEM_DAMPING
            # Evening out the components keeps the strongest from drowning a user's niche.
            sizes = self.sequence.singular_values[1]
            evening = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
            self.lag_slices = np.ascontiguousarray(np.moveaxis(self.sequence.core, 2, 0) * evening)

    def _return_rates(self) -> Array:
        """Return the share of each item's events that are repeats, over that of all events."""
        history, n_items = self.history, self.schema.n_items
        n_events = np.bincount(history.item, minlength=n_items)
        pairs = np.unique(history.user * np.int64(n_items) + history.item)
        n_repeats = n_events - np.bincount(pairs % n_items, minlength=n_items)
        mean = n_repeats.sum() / len(history)
        prior = max(defaults.RETURN_PSEUDO_EVENTS * mean, 1)  # Or a lack of repeats would be news.
        return (n_repeats + prior) / (n_events * mean + prior)  # type: ignore[no-any-return]

    def _find_islands(self) -> Array:
        """Return each item's island, from 1 up, or `UNMODELLED`.

        An *island* is a set of items that chains of users connect. The exact model relates no two
        islands, and has nothing on one that is too small to earn a component. A fitted model
        holds the solver's leftovers there, which must not order a list.
        """
        user, item, weight = self.history.user, self.history.item, self.history.weight
        if weight is not None:
            user, item = user[weight > 0], item[weight > 0]
        linked = user[1:] == user[:-1]
        links = np.ones(linked.sum(), np.bool_), (item[:-1][linked], item[1:][linked])
        graph = scipy.sparse.csr_array(links, (self.schema.n_items,) * 2)
        islands: Array = connected_components(graph, directed=False)[1]
        if (basis := self.item_basis) is None:
            return islands + 1
        masses = np.bincount(
            islands, np.einsum("ik,ik,k->i", basis, basis, self.item_strengths > 0)
        )
        modelled = masses >= min(defaults.LEAST_ISLAND_COMPONENTS, masses.max())
        return np.where(modelled, np.cumsum(modelled), UNMODELLED)[islands]

    def boosts(self, power: float) -> Array:
        """Return each item's count beside the mean, to this power."""
        if power not in self._boosts:
            boosts = (self.counts / self.counts.mean()) ** power
            self._boosts[power] = boosts.astype(self.main.core.dtype)
        return self._boosts[power]

    @cached_property
    def item_directions(self) -> Array:
        """These unit rows have the same cosines as the items' slices of the model."""
        if self.factors.item is None:
            return _directions(unfold(self.main.core, ITEM_AXIS))
        return _directions(self.factors.item * self.item_strengths)

    @cached_property
    def agreements(self) -> Array:
        """These say, for each level below liking, how much its items resemble their users' likes.

        1 is as much as a liked item resembles the user's others, and 0 as much as for any user.
        """
        n_users, n_low = len(self.schema.modes.user.ids), self.schema.liked_level
        n_chosen = math.ceil(n_users * defaults.AGREEMENT_EVENTS / len(self.history))
        events = self.history.of_users(spread_over(n_users, n_chosen))
        assert events.level is not None
        assert self.item_basis is not None
        strongest = np.argsort(-self.item_strengths)[: defaults.AGREEMENT_COMPONENTS]
        rows = self.item_basis[np.ix_(events.item, strongest)] * self.item_strengths[strongest]
        is_liked = self.schema.are_liked(events)
        likes = scipy.sparse.csr_array((is_liked * 1.0, (events.user, np.arange(len(events)))))
        n_others = likes.sum(axis=1)[events.user] - is_liked
        if not (is_liked & (used := n_others > 0)).any():
            return np.ones(n_low)
        tastes = ((likes @ rows)[events.user] - is_liked[:, None] * rows)[used]
        tastes /= n_others[used, None]
        lifts = np.vecdot(rows[used], tastes - tastes.mean(axis=0))
        levels = events.level[used].clip(max=n_low)
        sums, counts = np.bincount(levels, lifts), np.bincount(levels)
        if (usual := sums[-1] / counts[-1]) <= lifts.std() * defaults.CLEAR_TASTES / counts[
            -1
        ] ** 0.5:
            return np.ones(n_low)  # Likes themselves show no tastes.
        return (sums[:-1] / usual + defaults.PSEUDO_EVENTS) / (counts[:-1] + defaults.PSEUDO_EVENTS)  # type: ignore[no-any-return]

    @cached_property
    def detours(self) -> dict[int, Detour]:
        """These are the detours of those levels that need one, as the core shows them."""
        core, levels = self.main.core, self.factors.level
        if self.factors.item is None:
            core = mode_product(core, np.asarray(self.item_basis).T, ITEM_AXIS)
        levels = np.eye(core.shape[-1]) if levels is None else levels

        def slices(mixture: Array) -> tuple[Array, Array]:
            matrix = unfold(core @ mixture.astype(core.dtype), ITEM_AXIS)
            norms = np.linalg.norm(matrix, axis=1)
            return matrix, np.where(norms > _EMPTY_SLICE * self.item_strengths.max(), norms, np.inf)

        (liked, liked_norms), found = slices(levels[self.schema.liked_level]), {}
        for level in range(self.schema.liked_level):
            # A rating fills the levels below its own, so only differences tell the ratings apart.
            rated, norms = slices(levels[level] - levels[level + 1])
            correlations = np.vecdot(rated, liked) / norms / liked_norms
            shares = np.interp(correlations, defaults.OPPOSED_CORRELATIONS, (1, 0))
            if len(used := np.flatnonzero(shares)):
                matrix = (rated[used] * (shares / norms / liked_norms)[used, None]) @ liked.T
                found[level] = Detour(shares, used, matrix)
        return found

    def public_attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes, but not its decompositions or its ids."""
        sweeps = self.main.first_sweeps
        return {
            "rank_": self.main.swept.rank_,
            "n_iter_": len(sweeps["loss"]),
            "history_": sweeps,
            "min_liked_": self.schema.min_liked,
            "settings_": dict(vars(self.settings)),
        }

    def to_plain(self) -> dict[str, Any]:
        """Return what a pickle needs besides the public attributes and the id mapping."""
        schema = self.schema
        return {
            "tucker_": self.main.swept,
            "sequence_tucker_": self.sequence and self.sequence.swept,
            "_folded": (self.main.folded, self.sequence and self.sequence.folded),
            "_history": self.history.coords(),
            "_times": self.history.time,
            "_weights": self.history.weight,
            "_occurrences": self.history.occurrences,
            "_crowds": [
                (shares.data, shares.indices, shares.indptr) for shares in self.liked_shares
            ],
            "_backlog": self.backlog and tuple(self.backlog),
            "_columns": {
                "clock": schema.clock and dict(vars(schema.clock)),
                "weight": schema.weight,
                "typical_weight": schema.typical_weight,
            },
            "_time_ranges": schema.time_ranges,
        }

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], mapping: IdMapping) -> Self:
        """Rebuild the state from a pickle of any format."""
        stored = {**_MISSING_FROM_FORMAT_1, **stored}
        clock, backlog = stored["_columns"]["clock"], stored.get("_backlog")
        columns = {**stored["_columns"], "clock": clock and Mode(**clock)}
        schema = Schema(
            mapping, stored["min_liked_"], **columns, time_ranges=stored["_time_ranges"]
        )
        liked_shares = [
            scipy.sparse.csr_array((data, indices, pointers), (len(pointers) - 1, schema.n_items))
            for data, indices, pointers in stored["_crowds"]
        ]
        history = schema.events(stored["_history"], stored["_times"], stored["_weights"])
        main, sequence = stored["tucker_"], stored["sequence_tucker_"]
        folded = stored.get("_folded", (None, None))
        return cls(
            schema,
            replace(history, occurrences=stored.get("_occurrences")),
            Settings(**stored["settings_"]),
            Decomposition(main, stored.get("history_", main.history_), folded[0]),
            sequence and Decomposition(sequence, sequence.history_, folded[1]),
            liked_shares,
            backlog and Backlog(*backlog),
        )


def unit_rows(matrix: Array, noise: float = 0.0) -> Array:
    """Scale each row to length 1, or to 0 if it is at most `noise` times the longest."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    scaled: Array = matrix / np.where(lengths > noise * lengths.max(initial=0), lengths, np.inf)
    return scaled


def _directions(matrix: Array) -> Array:
    return unit_rows(matrix, _ROUNDING_NOISE)
