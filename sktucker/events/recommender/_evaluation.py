"""Judge a recommender's state against events.

`evaluate`, `report` and the tuning in `fit` ask how many held-out events its lists find.
Inspection compares its model with the events cell by cell.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._backends.sampling import sample_cells, spread_over
from sktucker._linalg.multilinear import Tucker, along
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._solvers.noise import SAMPLE_SIZE, Evidence, Noise, PendingNoise
from sktucker._tables import UNKNOWN, Labels, count_later, to_entries
from sktucker._tables.inspectable import WithZeros
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._defaults import Settings
from sktucker.events.recommender._events import (
    Events,
    Table,
    counted,
    distinct,
    history_of,
    make_history,
)
from sktucker.events.recommender._ranking import Lists, places_within
from sktucker.events.recommender._scoring import Queries, Scorer
from sktucker.events.recommender._state import State
from sktucker.tensor import from_entries

_METRICS = "ndcg", "recall", "map"
_NOISE_EVENTS = 200_000  # The noise is learnt from users with about so many. A judgement.


@dataclass(frozen=True, eq=False)
class Assessment:
    """An assessment asks for lists of n items. Each has some *targets* that it should hold."""

    queries: Queries
    n: int
    target_rows: Array  # The number of each target's list.
    target_items: Array  # Each unknown item is a target of its own, with the code `UNKNOWN`.

    @classmethod
    def of_events(
        cls, history: Events, as_read: Events, encoded: Events, is_new: Array, n: int
    ) -> Self:
        """Ask for a list for each user and context among the events to find.

        These come in the two numberings of a `Table`. `is_new` is a mask of the users.
        """
        examples, rows = distinct(as_read.user, *as_read.contexts)
        targets, _ = distinct(rows, as_read.item)
        asked = encoded.take(examples)
        queries = Queries(history, asked.user, asked.contexts, is_new[asked.user])
        return cls(queries, n, rows[targets], encoded.item[targets])

    @classmethod
    def of_table(cls, scorer: Scorer, table: Table, n: int, aggregate: str) -> Self:
        """Choose a table's targets as `TuckerRecommender.evaluate` describes."""
        schema, as_read = scorer.state.schema, table.as_read
        ids = schema.by_role([column.ids for column in table.rows.columns])
        users = schema.modes.user.find(ids.user)
        hidden = (users[as_read.user] != UNKNOWN) | _newcomer_targets(as_read, scorer.seen_in)
        history = history_of(users, scorer.state.history, table.encoded.where(~hidden), aggregate)
        wanted = np.flatnonzero(hidden)[counted(as_read.where(hidden), aggregate)]
        wanted = wanted[(schema.are_liked(as_read, ids.level) & (as_read.weights() > 0))[wanted]]
        as_read, encoded = as_read.take(wanted), table.encoded.take(wanted)
        return cls.of_events(_before(history, as_read), as_read, encoded, users == UNKNOWN, n)

    def warn_if_misleading(self, scorer: Scorer, table: Table) -> None:
        """Warn if many of a table's events cannot be listed, or if it was split off by time."""
        is_new, is_seen = self.queries.is_new, np.zeros(len(self.target_rows), np.bool_)
        if scorer.seen_in is not None:
            is_seen = self._are_in(scorer.seen(self._events(), self.queries.contexts))
        advice = "If users come back to the same items, fit with repeats=True."
        if (is_seen | (self.target_items == UNKNOWN)).all():
            warnings.warn(
                "No list can find anything, so all scores are 0. X must hold liked events, of "
                "items that fit saw"
                + (f" and that their users have not seen yet. {advice}" if is_seen.any() else "."),
                stacklevel=4,
            )
        elif is_seen.mean() >= defaults.MANY_REPEATS:
            warnings.warn(
                f"{is_seen.mean():.0%} of the targets are repeats of items that their users have "
                f"had. No list holds those, so they count as misses. {advice}",
                stacklevel=4,
            )
        elif is_new.any() and (share := _repeated_share(table, scorer)) >= defaults.MANY_REPEATS:
            warnings.warn(
                f"{share:.0%} of the events in X repeat another of their user's. Its new users are "
                f"judged only on items that they have not had. {advice}",
                stacklevel=4,
            )
        if is_new.any() and (name := scorer.state.schema.later_column(table.source)) is not None:
            warnings.warn(
                f"By the column {name!r}, X comes after the events of fit. Its new users are "
                "judged on a random fifth of their events, given the others, later ones "
                f"included. That flatters the lists: fit with time={name!r}.",
                stacklevel=4,
            )

    def are_repeats(self) -> Array:
        """Return a mask of the targets whose users have had their items."""
        return self._are_in(self._events())

    def _events(self) -> Events:
        """Return the history, with each list as a user of its own."""
        return self.queries.history.of_users(self.queries.user)

    def _are_in(self, events: Events) -> Array:
        """Return a mask of the targets whose items are among their lists' `events`."""
        return _are_among(self.target_rows, self.target_items, events.user, events.item)

    def metrics(self, lists: Lists) -> dict[str, Array]:
        """Return each metric's value for each list."""
        n_targets = np.bincount(self.target_rows, minlength=len(self.queries.user))
        hits = _are_among(lists.rows, lists.items, self.target_rows, self.target_items)
        rows, places = lists.rows[hits], lists.places[hits]
        possible = np.minimum(n_targets, self.n)
        ideal = np.cumsum(1 / np.log2(np.arange(possible.max(initial=1)) + 2))[possible - 1]
        gains = {
            "ndcg": 1 / np.log2(places + 1) / ideal[rows],
            "recall": 1 / n_targets[rows],
            "map": (places_within(rows) + 1) / places / possible[rows],
        }
        return {name: np.bincount(rows, gains[name], len(n_targets)) for name in _METRICS}

    def means(self, scorer: Scorer, team: Team) -> dict[str, float]:
        """Return the result of `TuckerRecommender.evaluate`."""
        metrics = self.metrics(scorer.lists(self.queries, self.n, team))
        return {name: float(each.mean()) if len(each) else 0.0 for name, each in metrics.items()}

    def report(self, scorer: Scorer, team: Team) -> dict[str, Array]:
        """Return the columns of `TuckerRecommender.report`."""
        history, is_new, state = self.queries.history, self.queries.is_new, scorer.state
        # Events without weight are seen, but say nothing.
        silent = self.queries._replace(history=replace(history, weight=np.zeros(len(history))))
        by_popularity = replace(
            scorer, settings=replace(scorer.settings, projects_popularity=False)
        )
        models = {
            "tucker": scorer.lists(self.queries, self.n, team),
            "popularity": by_popularity.lists(silent, self.n, team),
        }
        kinds = {"": self}
        if (is_repeat := self.are_repeats()).any():
            models["own_most_frequent"] = scorer.most_frequent(self.queries, self.n, team)
            kinds |= {"_repeated": self._only(is_repeat), "_new": self._only(~is_repeat)}
        groups = {"all": np.ones_like(is_new), "known": ~is_new, "new": is_new}
        rows: list[dict[str, Any]] = []
        for model, lists in models.items():
            metrics = {kind: part.metrics(lists) for kind, part in kinds.items()}
            for users, chosen in groups.items():
                if not chosen.any():
                    continue
                rows.append({"model": model, "users": users, "lists": int(chosen.sum())})
                for kind, part in kinds.items():
                    judged = np.unique(part.target_rows[chosen[part.target_rows]])
                    for name, each in metrics[kind].items():
                        rows[-1][name + kind] = each[judged].mean() if len(judged) else np.nan
                n_listed = len(np.unique(lists.items[chosen[lists.rows]]))
                rows[-1]["coverage"] = n_listed / state.schema.n_items
        names = ["model", "users", "lists", *_METRICS, "coverage"]
        names += [name + kind for name in _METRICS[:2] for kind in kinds if kind]
        return {
            name: np.array([row[name] for row in rows], object if at < 2 else None)
            for at, name in enumerate(names)
        }

    def _only(self, mask: Array) -> Self:
        return replace(
            self, target_rows=self.target_rows[mask], target_items=self.target_items[mask]
        )


def _repeated_share(table: Table, scorer: Scorer) -> float:
    """Return the share of the events that `_newcomer_targets` hides with an equal one."""
    if scorer.seen_in is None or (events := table.as_read).time is not None:
        return 0.0
    contexts = events.contexts if scorer.seen_in == "context" else ()
    return 1 - len(distinct(events.user, events.item, *contexts)[0]) / len(events)


def _are_among(rows: Array, items: Array, other_rows: Array, other_items: Array) -> Array:
    """Return a mask of the pairs of a list and an item that are among the other pairs."""
    base = max(items.max(initial=0), other_items.max(initial=0)) + np.int64(1 - UNKNOWN)
    return np.isin(rows * base + items, other_rows * base + other_items)


def _newcomer_targets(events: Events, seen_in: str | None) -> Array:
    """Mask a share of each user's distinct items (or items in context), and at least one.

    If lists may hold seen items, it is a share of the events. With times, it is the last events,
    and all that tie with those.
    The choice is the same for every model, so that a search compares like with like.
    """

    def quotas(users: Array) -> Array:
        sizes = np.bincount(users)
        return np.maximum(1, np.round(defaults.NEWCOMER_TARGET_SHARE * sizes))[users]  # type: ignore[no-any-return]

    if events.time is not None:
        return count_later(events.user, events.time)[0] < quotas(events.user)
    contexts = events.contexts if seen_in == "context" else ()
    units = np.arange(len(events)) if seen_in is None else events.item
    firsts, numbers = distinct(events.user, units, *contexts)
    users = events.user[firsts]
    order = np.lexsort((np.random.default_rng(0).random(len(users)), users))
    hidden = np.empty(len(users), np.bool_)
    hidden[order] = places_within(users) < quotas(users)
    return hidden[numbers]


def _before(history: Events, targets: Events) -> Events:
    """Return the history without what came after its user's first target, if there are times."""
    if history.time is None or targets.time is None or not len(targets):
        return history
    order = np.lexsort((targets.time, targets.user))
    users, first = np.unique(targets.user[order], return_index=True)
    found = np.searchsorted(users, history.user).clip(max=len(users) - 1)
    is_later = history.time > targets.time[order[first]][found]
    return history.where(~(is_later & (users[found] == history.user)))


def hold_out_for_tuning(history: Events, liked: Array) -> Array | None:
    """Mask some users' last or random events. Return None if too few users have enough."""
    rng, sizes = np.random.default_rng(0), np.bincount(history.user)
    quotas = np.ceil(defaults.TUNING_SHARE * sizes)[history.user]
    if history.time is None:
        hidden = count_later(history.user, rng.random(len(history)))[0] < quotas
    else:
        quotas = quotas.clip(max=defaults.MOST_TUNING_EVENTS)
        hidden = count_later(history.user, history.time)[0] < quotas
    remaining = np.bincount(history.user, ~hidden & (history.weights() > 0))
    has_target = np.bincount(history.user, hidden & liked) > 0
    users = np.flatnonzero((remaining >= defaults.FEWEST_REMAINING_EVENTS) & has_target)
    if len(users) < defaults.FEWEST_TUNING_USERS:
        return None
    chosen = np.zeros(len(sizes), np.bool_)
    chosen[rng.permutation(users)[: defaults.MOST_TUNING_USERS]] = True
    return hidden & chosen[history.user]  # type: ignore[no-any-return]


def tune(scorer: Scorer, wanted: Events, names: list[str], team: Team) -> Settings:
    """Change the named settings one at a time, each only if that clearly finds more of `wanted`."""
    state, start = scorer.state, scorer.settings
    n_users, n = len(state.schema.modes.user.ids), defaults.TUNING_LIST_LENGTH
    assessment = Assessment.of_events(state.history, wanted, wanted, np.zeros(n_users, np.bool_), n)

    def ndcg_of(settings: Settings) -> Array:
        lists = replace(scorer, settings=settings).lists(assessment.queries, n, team)
        return assessment.metrics(lists)["ndcg"]

    if wanted.weight is not None and not assessment.are_repeats().any():  # Counts hide repeats.
        names = [name for name in names if name != "repeat_weight"]
    best, best_ndcg = start, ndcg_of(start)
    for name in names:
        candidate, ndcg = _climb(best, best_ndcg, name, ndcg_of)
        gains = ndcg - best_ndcg
        if gains.mean() > defaults.STANDARD_ERRORS_TO_CHANGE * gains.std() / len(gains) ** 0.5:
            best, best_ndcg = candidate, ndcg
    # With few users for each component, the fit knows the held-out users' other events by heart.
    # That calls for more shrinkage than suits a newcomer.
    is_memorised = state.item_strengths.size > defaults.MEMORISING_RANK_PER_USER * n_users
    if is_memorised and best.shrinkage > start.shrinkage:
        return replace(best, newcomer_shrinkage=start.shrinkage)
    return best


def _climb(
    best: Settings, best_ndcg: Array, name: str, ndcg_of: Callable[[Settings], Array]
) -> tuple[Settings, Array]:
    """Try a setting's next higher values for as long as they help; failing that, the lower ones."""
    start, values = getattr(best, name), defaults.CANDIDATES[name]
    for path in [v for v in values if v > start], [v for v in values[::-1] if v < start]:
        before = best_ndcg.mean()
        for value in path:
            candidate = replace(best, **{name: value})  # type: ignore[arg-type]
            if (ndcg := ndcg_of(candidate)).mean() < best_ndcg.mean():
                break
            best, best_ndcg = candidate, ndcg
        if best_ndcg.mean() > before:
            break
    return best, best_ndcg


def compare_cells(state: State, table: Table, aggregate: str, damping: float) -> WithZeros:
    """Return a table's events as a tensor, beside the model of their users.

    The decomposition is of weighted events. The model returned has those weights undone. So its
    noise is not that of the decomposition, and is learnt from the history.
    """
    schema, history = state.schema, state.history
    weights = schema.id_weights(history, damping, state.settings.item_damping)
    del weights[0]  # A user's weight would only scale that user's features.
    place = partial(_place_users, state.main.estimator, weights)

    def tensor_of(events: Events, n_users: int) -> Entries:
        events = events.where(events.contexts.min(axis=0, initial=0) >= 0)
        values, mapping = events.weights() * schema.typical_weight, schema.mapping
        shape = (n_users, *mapping.shape[1:])
        return to_entries(events.coords(), values, shape, "sum", mapping.ordinal_axes)

    def noise() -> Noise:
        if damping not in state.noises:
            n_users = schema.mapping.shape[0]
            users = spread_over(n_users, math.ceil(n_users * _NOISE_EVENTS / len(history)))
            entries = tensor_of(history.of_users(users), len(users))
            evidence = Evidence([sample_cells(entries, SAMPLE_SIZE)])
            state.noises[damping] = PendingNoise(evidence, place(entries)).learnt()
        return state.noises[damping]

    labels = Labels.of_mapping(schema.mapping).with_samples(table.rows.samples.ids)
    entries = tensor_of(make_history(table.encoded, aggregate), labels.shape[0])
    return WithZeros(labels, entries, place(entries), place, noise)


def _place_users(tucker: TuckerHOQRI, weights: dict[int, Array], entries: Entries) -> Tucker:
    """Return the model of some users' unweighted events."""
    values = entries.values
    for mode, scales in weights.items():
        values = values * scales[entries.coords[mode]]
    model = tucker.__sktucker_comparison__(
        from_entries(entries._replace(values=values)), None
    ).model
    core, factors = model.core, list(model.factors)
    for mode, scales in weights.items():
        if (factor := factors[mode]) is None:
            core = core / along(scales, mode, core.ndim)
        else:
            factors[mode] = factor / scales[:, None]
    return Tucker(core, factors)
