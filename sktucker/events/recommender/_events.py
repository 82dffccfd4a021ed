"""Read a table as events, and gather the events into each user's history.

The tensor's axes are the user, the item, each context and, with ratings, the rating's *level*.
A *history* holds the events that count for each user, sorted by user.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._input import parameters
from sktucker._input.entries import group_cells, select_samples, strictly_sorted
from sktucker._runtime.typing import Array
from sktucker._tables import (
    UNKNOWN,
    Column,
    CompleteRows,
    IdMapping,
    Mode,
    as_frame,
    count_later,
    count_later_baskets,
    last_events,
    read_clock,
    select_rows,
)
from sktucker.events.recommender import _defaults as defaults

ITEM_AXIS = 1
_TIME_NAME = re.compile(r"(.*_)?(time|timestamp|date|datetime|ts)(_.*)?", re.IGNORECASE)

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Events:
    """Events are stored as codes. Each array's last axis has one entry for each event."""

    user: Array
    item: Array
    contexts: Array  # Of shape (n_contexts, n_events).
    level: Array | None  # None without ratings.
    time: Array | None = None  # Numbers or datetime64.
    weight: Array | None = None  # As multiples of a typical one.
    occurrences: Array | None = None  # The rows that each stands for, if any were dropped.

    def __len__(self) -> int:
        return len(self.user)

    def coords(self) -> Array:
        """Return the codes as one array of shape (n_modes, n_events)."""
        levels = [] if self.level is None else [self.level]
        return np.array([self.user, self.item, *self.contexts, *levels])

    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    def n_rows(self) -> Array:
        return np.ones(len(self), np.int32) if self.occurrences is None else self.occurrences

    def item_counts(self, n_items: int) -> Array:
        """Return each item's total weight, with the pseudo-events added."""
        return np.bincount(self.item, self.weight, n_items) + defaults.PSEUDO_EVENTS

    def median_length(self) -> float:
        """Return the median number of events of a user who has any."""
        counts = np.bincount(self.user)
        return float(np.median(counts[counts > 0]))

    def ages(self) -> tuple[Array, Array]:
        """Return each event's number of later ones by its user, and the size of its tie.

        Events at one time share their mean age, so nothing depends on the order of rows or ids.
        """
        assert self.time is not None
        later, tied = count_later(self.user, self.time)
        return later + (tied - 1) / 2, tied

    def baskets(self) -> tuple[Array, Array]:
        """Return each event's number of later baskets by its user, and the size of its own.

        A *basket* is a user's events at one time.
        """
        assert self.time is not None
        later, sizes = count_later(self.user, self.time)
        return count_later_baskets(self.user, later), sizes

    def take(self, positions: Array) -> Self:
        return self._changed(lambda _, array: array.take(positions, axis=-1))

    def where(self, mask: Array) -> Self:
        return self.take(np.flatnonzero(mask))

    def of_users(self, users: Array) -> Self:
        """Return the part of this history that is of `users`, renumbered by position there."""
        (renumbered,), positions = select_samples(self.user[None], users)
        return replace(self.take(positions), user=renumbered)

    def followed_by(self, later: Self) -> Self:
        """Return both sets of events. Unless one is empty, they must have the same fields."""
        if not len(self) or not len(later):
            return later if len(later) else self
        if self.occurrences is not None or later.occurrences is not None:
            self, later = (replace(part, occurrences=part.n_rows()) for part in (self, later))
        return self._changed(lambda name, array: np.concatenate([array, getattr(later, name)], -1))

    def _changed(self, change: Callable[[str, Array], Array]) -> Self:
        return replace(self, **{k: change(k, v) for k, v in vars(self).items() if v is not None})


def counted(events: Events, aggregate: str) -> Array:
    """Return the positions of the events that `aggregate` keeps, sorted by user.

    With times, neither the choice nor the order depends on the order of the rows.
    """
    order = np.arange(len(events))
    cells = np.array([events.user, events.item, *events.contexts]) - UNKNOWN  # None is negative.
    if events.time is not None:
        keys = [key for key in (events.weight, events.level, events.time) if key is not None]
        order = np.lexsort(keys if aggregate == "last" else [*cells[:0:-1], *keys])
        cells = cells[:, order]
    if aggregate == "last":
        return order[last_events(cells, tuple((cells.max(axis=1, initial=0) + 1).tolist()), ())]
    return order[np.argsort(cells[0], kind="stable")]


def distinct(*codes: Array) -> tuple[Array, Array]:
    """Return where each distinct combination of codes first occurs, and each event's number."""
    coords = np.array(codes)
    order, starts = group_cells(coords, tuple((coords.max(axis=1, initial=0) + 1).tolist()))
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return order[starts], numbers


def make_history(events: Events, aggregate: str) -> Events:
    """Return the history of these events. Unknown items go; unknown contexts stay."""
    if (events.item == UNKNOWN).any():
        events = events.where(events.item != UNKNOWN)
    if len(kept := counted(events, aggregate)) < len(events):  # `report` needs the frequencies.
        cells = distinct(events.user - UNKNOWN, events.item, *(events.contexts - UNKNOWN))[1]
        totals = np.bincount(cells, events.n_rows()).astype(np.int32)
        events = replace(events, occurrences=totals[cells])
    return _in_int32(events.take(kept))


def extended(history: Events, new: Events, aggregate: str) -> Events:
    """Return the history of both. Only the users of the `new` events are sorted again."""
    cells = history.user, history.item, *history.contexts
    if aggregate == "last" and not strictly_sorted(np.array(cells)):  # It was made with "sum".
        return make_history(history.followed_by(new), aggregate)
    is_active = np.isin(history.user, new.user)
    active = make_history(history.where(is_active).followed_by(new), aggregate)
    events = history.where(~is_active).followed_by(active)
    return _in_int32(events.take(np.argsort(events.user, kind="stable")))


def history_of(users: Array, history: Events, new: Events, aggregate: str) -> Events:
    """Return the history of `users` with their `new` events, numbered by position as in those."""
    earlier = history.of_users(users)
    if earlier.time is not None and new.time is None:  # Events without times come last.
        ranks = np.unique(earlier.time, return_inverse=True)[1]
        earlier = replace(earlier, time=ranks)
        new = replace(new, time=np.full(len(new), len(ranks)))
    return make_history(earlier.followed_by(new), aggregate)


def _in_int32(events: Events) -> Events:
    codes = {name: getattr(events, name) for name in ("user", "item", "contexts", "level")}
    return replace(events, **{k: v.astype(np.int32) for k, v in codes.items() if v is not None})


@dataclass(frozen=True, eq=False)
class ByRole(Generic[T]):
    """This holds one thing for each mode, such as its ids or its factor, under the mode's role."""

    user: T
    item: T
    contexts: Sequence[T]
    level: T | None  # None without ratings.


class Table(NamedTuple):
    """A table's events are numbered in two ways. Both number the users as the table does."""

    source: Any  # Without the rows that lack a time.
    rows: CompleteRows
    as_read: Events  # By the table's ids, which tell unknown items and contexts apart.
    encoded: Events  # By the ids of fit.


@dataclass(frozen=True, eq=False)
class Schema:
    """A schema is what `fit` learnt of its table's columns, and is needed to read later tables."""

    mapping: IdMapping
    min_liked: float | None = None
    clock: Mode | None = None
    weight: Any = None  # The column's name.
    typical_weight: float = 1.0
    # Without a clock, the first and last value of each column that looks like one.
    time_ranges: dict[Any, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, table: Any, names: list[Any], time: Any, weight: Any, min_liked: Any, **options: Any
    ) -> tuple[Self, Events]:
        """Return the schema of a table, and its events. `options` go to `IdMapping.learn`."""
        clock, times, typical_weight = None, None, 1.0
        if time is not None:
            clock, times, kept = read_clock(table, time, options["handle_missing"])
            table = select_rows(table, kept)
        mapping, rows = IdMapping.learn(table, names, value=weight, **options)
        if weight is not None:
            if not (rows.values > 0).any():
                raise ValueError(f"Column {weight!r} has no weight above 0.")
            typical_weight = float(np.median(rows.values[rows.values > 0]))
        coords = rows.codes()
        if mapping.ordinal_axes:
            *others, ratings = mapping.modes
            counts = np.bincount(coords[-1], minlength=len(ratings.ids))
            min_liked = _lowest_liked(min_liked, ratings.ids, counts)
            if len(ratings.ids) > defaults.MOST_LEVELS:  # Each level fills all those below it.
                kept = _grouped_levels(ratings.ids, counts, min_liked)
                mapping = replace(mapping, modes=(*others, replace(ratings, ids=ratings.ids[kept])))
                coords[-1] = np.searchsorted(kept, coords[-1], side="right") - 1
        elif min_liked is not None:
            raise ValueError("min_liked needs a rating column.")
        ranges = {} if clock else _time_ranges(table)
        schema = cls(mapping, min_liked, clock, weight, typical_weight, ranges)
        return schema, schema.events(coords, *schema._times_and_weights(rows, times))

    def read(
        self, table: Any, handle_missing: str, handle_unknown: str = "ignore", lenient: bool = False
    ) -> Table:
        """Read a later table. If `lenient`, it may lack the users, the times and the weights."""
        mapping, present, times = self.mapping, set(as_frame(table).columns), None
        if self.clock is not None and (not lenient or self.clock.name in present):
            _, times, kept = read_clock(table, self.clock.name, handle_missing, self.clock)
            table = select_rows(table, kept)
        weight = None if lenient and self.weight not in present else self.weight
        if lenient and self.modes.user.name not in present:
            others = replace(mapping, modes=mapping.modes[1:])
            rows = others.read(table, value=weight, handle_missing=handle_missing)
            visitor = Column(self.modes.user.ids[:1], np.zeros(len(rows.values), np.int64))
            rows = replace(rows, columns=[visitor, *rows.columns])
        else:
            rows = mapping.read(table, value=weight, handle_missing=handle_missing)
        encoded = mapping.encode_with_own_samples(rows, handle_unknown)
        if weight != self.weight:  # Each event weighs as much as a typical one.
            rows = replace(rows, values=np.full(len(rows.values), self.typical_weight))
        rest = self._times_and_weights(rows, times)
        return Table(table, rows, self.events(rows.codes(), *rest), self.events(encoded, *rest))

    def _times_and_weights(
        self, rows: CompleteRows, times: Array | None
    ) -> tuple[Array | None, Array | None]:
        times = None if times is None else times[rows.kept]
        if self.weight is None:
            return times, None
        if (rows.values < 0).any():
            raise ValueError(
                f"Column {self.weight!r} has negative weights, such as {rows.values.min()}. "
                "Leave out refunds, or give dislikes as ratings."
            )
        return times, rows.values / np.float64(self.typical_weight)

    def events(self, coords: Array, time: Array | None, weight: Array | None) -> Events:
        """Return events that are a view of codes of shape (n_modes, n_events)."""
        if self.modes.level is None:
            return Events(coords[0], coords[ITEM_AXIS], coords[2:], None, time, weight)
        return Events(coords[0], coords[ITEM_AXIS], coords[2:-1], coords[-1], time, weight)

    def by_role(self, by_axis: Sequence[T]) -> ByRole[T]:
        user, item, *others = by_axis
        level = others.pop() if self.mapping.ordinal_axes else None
        return ByRole(user, item, others, level)

    @cached_property
    def modes(self) -> ByRole[Mode]:
        return self.by_role(self.mapping.modes)

    @property
    def n_items(self) -> int:
        return len(self.modes.item.ids)

    @property
    def n_tensors(self) -> int:
        """There is a main tensor, and with times one of sequences."""
        return 1 if self.clock is None else 2

    @property
    def liked_level(self) -> int:
        """This is the lowest level that is liked."""
        if self.modes.level is None or self.min_liked is None:
            return 0
        return int(np.searchsorted(self.modes.level.ids, self.min_liked))

    def are_liked(self, events: Events, ratings: Array | None = None) -> Array:
        """Return a mask of the liked events. Their levels index `ratings`, or else those of fit."""
        if self.modes.level is None or self.min_liked is None:
            return np.ones(len(events), np.bool_)
        ratings = self.modes.level.ids if ratings is None else ratings
        return ratings[events.level] >= self.min_liked

    def id_weights(self, history: Events, damping: float, item_damping: float) -> dict[int, Array]:
        """Return, by mode, what each id's events weigh in the tensor. Busy ids weigh less."""
        shape = self.mapping.shape
        weights = {ITEM_AXIS: history.item_counts(self.n_items) ** -item_damping}
        for axis, codes in (0, history.user), *enumerate(history.contexts, ITEM_AXIS + 1):
            totals = np.bincount(codes, history.weight, shape[axis])
            weights[axis] = np.where(totals > 0, totals, 1.0) ** -float(damping)
        return weights

    def warn_of_first_dislikes(self, table: Table) -> None:
        """Warn of dislikes that count as liked, because every fitted level is liked."""
        if self.modes.level is None:
            return
        ratings = table.rows.columns[-1].ids
        if len(ratings) and ratings[0] < self.min_liked <= self.modes.level.ids[0]:
            warnings.warn(
                f"fit saw no rating below min_liked_={self.min_liked:g}, so the rating "
                f"{ratings[0]:g} counts as liked too. Fit again, on a table with dislikes.",
                stacklevel=4,
            )

    def later_column(self, table: Any) -> Any:
        """Return the name of a column by which the whole table follows that of fit, or None."""
        for name, (first, last) in _time_ranges(table).items():
            if name in self.time_ranges and self.time_ranges[name][1] <= first < last:
                return name
        return None


def _time_ranges(table: Any) -> dict[Any, tuple[float, float]]:
    """Return the range of each column of datetimes, or of numbers that is named like one."""
    frame, ranges = as_frame(table), {}
    for name in frame.columns:
        with suppress(TypeError, ValueError, NotImplementedError):  # Unused columns may be odd.
            column = frame.get_column(name)
            if column.dtype in (nw.Datetime, nw.Date):
                column = column.dt.timestamp("us")
            elif not (column.dtype.is_numeric() and _TIME_NAME.fullmatch(str(name))):
                continue
            ranges[name] = float(column.min()), float(column.max())
    return ranges


def _lowest_liked(min_liked: Any, ratings: Array, counts: Array) -> float:
    """Check or choose `min_liked`, given the sorted ratings and how often each occurs."""
    if ratings.dtype.kind == "M":
        raise TypeError("The rating column must hold numbers.")
    if min_liked is None:
        return _default_lowest_liked(ratings, counts)
    if not parameters.is_number(min_liked) or not min_liked <= (highest := float(ratings[-1])):
        raise ValueError(
            f"min_liked must be a number up to the top rating, {ratings[-1]}; got {min_liked!r}."
        )
    return min(float(str(min_liked)), highest)  # As for the ratings, a float32 0.3 is 0.3.


def _default_lowest_liked(ratings: Array, counts: Array) -> float:
    """Choose a rating high up the range, without the strays if they would matter."""

    def high_up(scale: Array) -> float:
        lowest, highest = float(scale[0]), float(scale[-1])
        threshold = lowest + defaults.LIKED_FROM * (highest - lowest)
        return float(scale[np.searchsorted(scale, threshold)])

    plain, totals = high_up(ratings), np.cumsum(counts)
    if totals[-1] < defaults.FEWEST_TO_TELL_STRAYS or len(ratings) < 3:
        return plain
    n_strays = max(defaults.STRAY_SHARE * totals[-1], 1)
    low, high = np.searchsorted(totals, [n_strays + 0.5, totals[-1] - n_strays - 0.5])
    steps = np.diff(ratings.astype(np.float64))
    if steps[:low].max(initial=0) <= defaults.STRAY_GAP * np.median(steps):
        low = 0
    robust = high_up(ratings[low : high + 1])
    few_are_liked = counts[ratings >= robust].sum() < defaults.LONG_TAIL_LIKED_SHARE * totals[-1]
    if few_are_liked and len(ratings) > defaults.LONG_TAIL_LEVELS:
        robust = float(ratings[np.searchsorted(totals, defaults.LIKED_FROM * totals[-1])])
    n_moved = counts[(ratings < robust) != (ratings < plain)].sum()
    if n_moved <= defaults.STRAYS_TO_OVERRULE * n_strays:
        return plain
    warnings.warn(
        f"A few ratings stretch their range to {ratings[0]:g} to {ratings[-1]:g}. Going by the "
        f"others, ratings from {robust:g} up count as liked. Set min_liked to decide "
        "yourself, or pass counts and amounts as weight instead of rating.",
        stacklevel=6,
    )
    return robust


def _grouped_levels(ratings: Array, counts: Array, min_liked: float) -> Array:
    """Return the positions of the ratings that begin a level: some quantiles, and `min_liked`."""
    shares = np.arange(defaults.N_GROUPED_LEVELS) / defaults.N_GROUPED_LEVELS
    quantiles = np.searchsorted(np.cumsum(counts), shares * counts.sum())
    return np.union1d(quantiles, np.searchsorted(ratings, min_liked))
