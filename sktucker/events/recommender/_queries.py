"""Which lists are asked for: a user for each, and an id of each context."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables import Column, Mode, as_frame, as_series, is_collection
from sktucker.events.recommender._events import Events

ANY_CONTEXT = -2


@dataclass(frozen=True, eq=False)
class Queries:
    user: Array  # Of shape (n_lists,), numbered as in the history that goes with them.
    contexts: Array  # Of shape (n_contexts, n_lists): a code, `UNKNOWN` or `ANY_CONTEXT`.
    is_new: Array | None = None  # A mask of the lists whose users are not in the fit.


def seen_events(events: Events, contexts: Array, seen_in: str) -> Events:
    """Those that keep their item off their list. Each list is a user of its own in `events`."""
    if seen_in == "any":
        return events
    asked = contexts[:, events.user]
    return events.where(((asked == events.contexts) | (asked == ANY_CONTEXT)).all(axis=0))


def barred_items(
    mode: Mode, items: Any, exclude: Any, library: str, handle_unknown: str
) -> Array | None:
    """A mask of the items that are not among `items`, or are among `exclude`."""
    if items is None and exclude is None:
        return None
    barred = np.full(len(mode.ids) + 1, items is not None)  # The last is for unknown ids.
    for ids, is_barred, policy in (items, False, handle_unknown), (exclude, True, "ignore"):
        if ids is not None:
            barred[mode.encode(read_given_ids(mode, ids, library), policy)] = is_barred
    return barred[:-1]


def are_anonymous(events: Any, name: Any, users: Any) -> bool:
    """Whether the events lack the user column `name`, and so are those of one visitor."""
    columns = as_frame(events).columns
    if name in columns:
        return False
    if users is not None:
        raise ValueError(f"With users, the events need the column {name!r}.")
    if alike := [column for column in columns if str(name).lower() in str(column).lower()]:
        warnings.warn(
            f"The events have no column {name!r}, so they count as one visitor's. If "
            f"{alike[0]!r} holds the users, rename it; otherwise leave it out.",
            stacklevel=3,
        )
    return True


def read_given_ids(mode: Mode, values: Any, library: str) -> Column:
    """An argument that holds one id or a collection of them."""
    values = list(values) if isinstance(values, Iterator) else values
    column = mode.read(as_series(values, mode.name, library))
    if len(column.ids) and column.ids.dtype == np.bool_ != mode.ids.dtype:
        raise TypeError(f"Pass ids of {mode.name!r}, not a mask of True and False.")
    if (column.codes < 0).any():
        raise ValueError(f"One of the ids given for {mode.name!r} is missing.")
    return column


def context_by_name(context: Any, modes: Sequence[Mode]) -> Mapping[Any, Any]:
    """Any form of the argument `context`, as ids by column name."""
    names = [mode.name for mode in modes]
    if hasattr(context, "columns"):
        frame = as_frame(context)
        context = {name: frame.get_column(name).to_native() for name in frame.columns}
    elif context is None:
        context = {}
    elif not names and not (isinstance(context, Mapping) and not context):
        raise ValueError("This model was fitted without context columns, so pass no context.")
    elif not isinstance(context, Mapping) and len(names) == 1:
        context = dict.fromkeys(names, context)
    if not isinstance(context, Mapping) or not context.keys() <= set(names):
        raise ValueError(f"context must map some of the fitted contexts {names} to ids.")
    return context


def encode_contexts(
    context: Mapping[Any, Any],
    modes: Sequence[Mode],
    n_lists: int,
    library: str,
    handle_unknown: str,
) -> tuple[Array, dict[Any, Column]]:
    """The `contexts` of queries, and the ids of those that were given list by list."""
    codes, varying = np.full((len(modes), n_lists), ANY_CONTEXT), {}
    row_of = {mode.name: row for row, mode in enumerate(modes)}
    for name, values in context.items():
        mode = modes[row_of[name]]
        column = read_given_ids(mode, values, library)
        if is_collection(values):
            if len(values) != n_lists:
                raise ValueError(f"context has {len(values)} ids of {name!r} for {n_lists} users.")
            varying[name] = column
        codes[row_of[name]] = mode.encode(column, handle_unknown)
    return codes, varying
