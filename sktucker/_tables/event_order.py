"""A column that puts events in order, and each event's place among its user's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sktucker._input.entries import group_cells
from sktucker._runtime.typing import Array
from sktucker._tables import columns
from sktucker._tables.columns import Column
from sktucker._tables.complete_rows import read_complete_rows
from sktucker._tables.mapping import mode_without_ids
from sktucker._tables.modes import Mode


class Clock(NamedTuple):
    mode: Mode  # Reads later tables alike. Its one id shows the type.
    times: Array  # Numbers or datetime64, of the rows that have one.
    kept: Array  # A mask of those rows.


def read_column(table: Any, name: Any) -> Column:
    """Ids of which none may be missing."""
    frame = columns.as_frame(table)
    mode = mode_without_ids(frame, name, None, False)
    return read_complete_rows([mode], frame, None, "error").samples


def read_clock(table: Any, name: Any, handle_missing: Any, fitted: Mode | None = None) -> Clock:
    frame = columns.as_frame(table)
    mode = fitted or mode_without_ids(frame, name, None, False)
    rows = read_complete_rows([mode], frame, None, handle_missing)
    ids, codes = rows.samples
    if len(ids) and ids.dtype.kind not in "iufM":
        raise TypeError(f"Column {name!r} orders the events, so it must hold datetimes or numbers.")
    if ids.dtype.kind == "f":
        columns.refuse_infinity(ids, name)
    return Clock(fitted or replace(mode, ids=ids[:1]), ids[codes], rows.kept)


def count_later(users: Array, times: Array) -> tuple[Array, Array]:
    """For each event, how many of its user's are later, and how many are at its time.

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
