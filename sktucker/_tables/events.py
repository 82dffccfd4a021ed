"""Combine encoded events into a tensor's cells, and order them in time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._input.entries import group_cells, make_entries, ranges
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns
from sktucker._tables.columns import Column
from sktucker._tables.mapping import Mode, mode_without_ids, read_complete_rows

AGGREGATES = ("sum", "mean", "max", "last")


def to_entries(
    coords: Array, values: Array, shape: Shape, aggregate: Any, ordinal: Sequence[int] = ()
) -> Entries:
    """Combine repeated events by `aggregate`, and encode the `ordinal` modes cumulatively."""
    parameters.check_option("aggregate", aggregate, AGGREGATES)
    if aggregate == "last":
        chosen = last_events(coords, shape, ordinal)
        coords, values = coords.take(chosen, axis=1), values[chosen]
    elif aggregate == "mean":
        order, _, counts = _group_repeats(coords, shape, ordinal)
        coords = coords.take(order, axis=1)
        values = values[order] / np.repeat(counts, counts).astype(values.dtype)
    for mode in ordinal:
        coords, values = _fill_lower_levels(coords, values, mode)
    if aggregate == "max" and len(values):
        order, starts = group_cells(coords, shape)
        coords = coords.take(order[starts], axis=1)
        values = np.maximum.reduceat(values[order], starts)
    return make_entries(coords, values, shape)


def last_events(coords: Array, shape: Shape, ordinal: Sequence[int]) -> Array:
    """Return the position of the last of each set of repeated events, in the cells' order."""
    order, starts, counts = _group_repeats(coords, shape, ordinal)
    return order[starts + counts - 1]


def _group_repeats(
    coords: Array, shape: Shape, ordinal: Sequence[int]
) -> tuple[Array, Array, Array]:
    """Return an order that brings repeats together, and the start and size of each set.

    Events repeat if they agree in all but their levels.
    """
    plain = [mode for mode in range(len(shape)) if mode not in ordinal]
    order, starts = group_cells(
        coords[plain] if ordinal else coords, tuple(shape[m] for m in plain)
    )
    return order, starts, np.diff(starts, append=len(order))


def _fill_lower_levels(coords: Array, values: Array, mode: int) -> tuple[Array, Array]:
    """Repeat each event at every level of `mode` up to its own."""
    counts = coords[mode] + 1
    require_memory(
        int(counts.sum()) * 24 * (len(coords) + 1),
        f"Filling {counts.sum()} cumulative levels",
        "Round the ordinal column to a few levels.",
    )
    coords = np.repeat(coords, counts, axis=1)
    coords[mode] = ranges(np.zeros_like(counts), counts)
    return coords, np.repeat(values, counts)


def undo_levels(entries: Entries, ordinal: Sequence[int]) -> Entries:
    """Subtract from each level the one above, which leaves the events that stop there."""
    for mode in ordinal:
        coords, values, shape = entries
        above = coords[mode] > 0
        lowered = coords[:, above]
        lowered[mode] -= 1
        entries = make_entries(
            np.hstack([coords, lowered]), np.append(values, -values[above]), shape
        )
    if len(ordinal) < 2:
        return entries
    # Differences of differences do not cancel exactly.
    sizes = np.abs(entries.values)
    real = sizes > 16 * np.finfo(sizes.dtype).eps * sizes.max(initial=0)
    return Entries(entries.coords[:, real], entries.values[real], entries.shape)


# The order of each user's events


class Clock(NamedTuple):
    """A clock is a column of times that puts events in order."""

    mode: Mode  # Reads later tables alike. Its one id shows the type.
    times: Array  # Numbers or datetime64, of the rows that have one.
    kept: Array  # A mask of those rows.


def read_clock(table: Any, name: Any, handle_missing: Any, fitted: Mode | None = None) -> Clock:
    """Read the column of times `name`. For a later table, pass the mode of fit's clock."""
    frame = columns.as_frame(table)
    mode = fitted or mode_without_ids(frame, name, None, False)
    rows = read_complete_rows([mode], frame, None, handle_missing)
    ids, codes = rows.samples
    if len(ids) and ids.dtype.kind not in "iufM":
        raise TypeError(f"Column {name!r} orders the events, so it must hold datetimes or numbers.")
    if ids.dtype.kind == "f":
        columns.refuse_infinity(ids, name)
    return Clock(fitted or replace(mode, ids=ids[:1]), ids[codes], rows.kept)


def read_column(table: Any, name: Any) -> Column:
    """Read a column of ids, of which none may be missing."""
    frame = columns.as_frame(table)
    mode = mode_without_ids(frame, name, None, False)
    return read_complete_rows([mode], frame, None, "error").samples


def count_later(users: Array, times: Array) -> tuple[Array, Array]:
    """Count, for each event, how many of its user's are later and how many are at its time.

    `users` holds codes from 0 up.
    """
    if not len(users):
        return users, users
    order = np.argsort(times)  # The order within a tie does not matter, so this beats `lexsort`.
    order = order[group_cells(users[order][None], (int(users.max()) + 1,))[0]]
    users, times = users[order], times[order]
    ends_user = np.append(users[1:] != users[:-1], True)
    user_ends = np.flatnonzero(ends_user) + 1
    tie_ends = np.flatnonzero(ends_user | np.append(times[1:] != times[:-1], True)) + 1
    sizes = np.diff(tie_ends, prepend=0)
    later, tied = np.empty((2, len(order)), np.int32)
    later[order] = np.repeat(user_ends[np.searchsorted(user_ends, tie_ends)] - tie_ends, sizes)
    tied[order] = np.repeat(sizes, sizes)
    return later, tied


def count_later_baskets(users: Array, later: Array) -> Array:
    """Count each event's distinct later times, given its later events from `count_later`."""
    sizes = np.bincount(users)
    starts = (np.cumsum(sizes) - sizes)[users]
    begins_basket = np.zeros(len(users), np.bool_)
    begins_basket[starts + later] = True
    numbers = np.cumsum(begins_basket)
    return numbers[starts + later] - numbers[starts]  # type: ignore[no-any-return]
