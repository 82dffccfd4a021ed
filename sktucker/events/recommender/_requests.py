"""Turn the arguments of `recommend` into queries: each list's user, and its id in each context."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sktucker._runtime.typing import Array
from sktucker._tables import (
    UNKNOWN,
    Column,
    Mode,
    as_frame,
    as_series,
    check_id_order,
    check_paired,
    check_sample_order,
    find_ids,
    is_collection,
)
from sktucker.events.recommender._events import history_of
from sktucker.events.recommender._scoring import ANY_CONTEXT, Limit, Queries
from sktucker.events.recommender._state import State


class Request(NamedTuple):
    """A request holds the lists asked for, and the columns that name them in the answer."""

    queries: Queries
    columns: dict[Any, Column]  # The user, unless anonymous, and the contexts given for each user.
    library: str  # Of the answer's data frame.


def read_request(
    state: State,
    users: Any,
    events: Any,
    context: Any,
    *,
    aggregate: str,
    handle_unknown: str,
    handle_missing: str,
) -> Request:
    """Check these arguments of `recommend`, and add any `events` to their users' histories."""
    schema, history = state.schema, state.history
    mode, library = schema.modes.user, schema.mapping.library
    user_ids, is_anonymous, table = mode.ids, False, None
    if events is not None:
        is_anonymous = _are_anonymous(events, mode.name, users)
        table = schema.read(events, handle_missing, handle_unknown, lenient=True)
        schema.warn_of_first_dislikes(table)
        user_ids = table.rows.samples.ids
    if users is None:
        asked = Column(user_ids, np.arange(len(user_ids)))
    else:
        asked = read_ids(mode, users, library)

    if table is None:
        numbers = mode.encode(asked, handle_unknown)
        is_new = numbers == UNKNOWN
    else:
        positions = find_ids(asked.ids, user_ids, mode.name)
        new = replace(table.encoded, user=positions[table.encoded.user])
        known = np.full(1, UNKNOWN) if is_anonymous else mode.find(asked.ids)
        history = history_of(known, history, new.where(new.user != UNKNOWN), aggregate)
        numbers, is_new = asked.codes, known[asked.codes] == UNKNOWN
        if handle_unknown == "error" and not is_anonymous:  # Users without events must be known.
            mode.encode(asked.rows(~np.isin(numbers, new.user)), "error")

    context = _context_by_name(context, schema.modes.contexts)
    contexts, varying = _encode_contexts(
        context, schema.modes.contexts, len(numbers), library, handle_unknown
    )
    per_list = {f"context {name!r}": context[name] for name in varying}
    check_paired({"users": users, **per_list})
    for label, values in {} if is_anonymous else per_list.items():
        if users is None and table is not None:
            rows = table.rows
            check_sample_order(label, values, table.source, mode, rows.samples, rows.kept)
        else:
            check_id_order(label, values, mode, asked.ids[asked.codes], users)
    return Request(
        Queries(history, numbers, contexts, is_new),
        varying if is_anonymous else {mode.name: asked, **varying},
        library if table is None else str(as_frame(table.source).implementation),
    )


def read_limit(state: State, request: Request, name: str, given: Any, handle_unknown: str) -> Limit:
    """Read the argument `items` or `exclude`: one collection of ids, or one for each user."""
    modes, library, keeps = state.schema.modes, state.schema.mapping.library, name == "items"
    if (by_user := _by_user(name, given)) is None:
        ids = read_ids(modes.item, given, library)
        rows, sets = np.zeros(len(request.queries.user), np.int64), np.zeros_like(ids.codes)
        n_sets, asked = 1, request.columns.get(modes.user.name)
        if (
            isinstance(given, Mapping)
            and asked is not None
            and given.keys() == set(asked.ids.tolist())
        ):
            warnings.warn(
                f"The keys of {name} are the users asked for, but are read as items, because its "
                "values are not collections. Give each user a list, such as {user: [item]}.",
                stacklevel=3,
            )
    else:
        if (asked := request.columns.get(modes.user.name)) is None:
            raise ValueError(f"An anonymous visitor has no id, so {name} must be one collection.")
        users = read_ids(modes.user, list(by_user), library)
        rows = find_ids(users.ids, asked.ids, modes.user.name)[asked.codes]
        collections = [v.tolist() if hasattr(v, "tolist") else v for v in by_user.values()]
        ids = read_ids(modes.item, list(chain.from_iterable(collections)), library)
        sets, n_sets = np.repeat(users.codes, [*map(len, collections)]), len(users.ids)
        if len(rows) and (rows == UNKNOWN).all() and keeps:
            warnings.warn(
                f"No key of items is one of the users asked for, so it limits no list. Its keys "
                f"are read as ids of {modes.user.name!r}; to pass them as items, use list(items).",
                stacklevel=3,
            )
    codes = modes.item.encode(ids, handle_unknown if keeps else "ignore")
    cells = sets[codes != UNKNOWN], codes[codes != UNKNOWN]
    marks = csr_array((np.ones(len(cells[0]), np.bool_), cells), (n_sets, state.schema.n_items))
    return Limit(marks, rows, keeps)


def _by_user(name: str, given: Any) -> dict[Any, Any] | None:
    """Return a mapping or pandas series of collections as a dict, and None for all else."""
    is_mapping = isinstance(given, Mapping)
    if not is_mapping and not (
        hasattr(given, "items") and str(getattr(given, "dtype", "")) == "object"
    ):
        return None
    pairs = [(key, list(ids) if isinstance(ids, Iterator) else ids) for key, ids in given.items()]
    nested = [ids for _, ids in pairs if is_collection(ids)]
    if not nested:
        return None
    if len(nested) == len(pairs) and not any(isinstance(ids, Mapping) for ids in nested):
        if len(by_user := dict(pairs)) < len(pairs):
            raise ValueError(f"{name} has several collections for one user. Join them.")
        return by_user
    if is_mapping:
        warnings.warn(
            f"Not every value of {name} is a list, set or array, so its keys are read as items. "
            f"Give each user such a collection, or pass list({name}) if you mean the keys.",
            stacklevel=4,
        )
    return None


def read_ids(mode: Mode, values: Any, library: str) -> Column:
    """Read an argument that holds one id or a collection of them."""
    values = list(values) if isinstance(values, Iterator) else values
    column = mode.read(as_series(values, mode.name, library))
    if len(column.ids) and column.ids.dtype == np.bool_ != mode.ids.dtype:
        raise TypeError(f"Pass ids of {mode.name!r}, not a mask of True and False.")
    if (column.codes < 0).any():
        raise ValueError(f"One of the ids given for {mode.name!r} is missing.")
    return column


def _are_anonymous(events: Any, name: Any, users: Any) -> bool:
    """Tell whether the events lack the user column `name`, and so are those of one visitor."""
    columns = as_frame(events).columns
    if name in columns:
        return False
    if users is not None:
        raise ValueError(f"With users, the events need the column {name!r}.")
    if alike := [column for column in columns if str(name).lower() in str(column).lower()]:
        warnings.warn(
            f"The events have no column {name!r}, so they count as one visitor's. If "
            f"{alike[0]!r} holds the users, rename it; otherwise leave it out.",
            stacklevel=4,
        )
    return True


def _context_by_name(context: Any, modes: Sequence[Mode]) -> Mapping[Any, Any]:
    """Return any form of the argument `context` as ids by column name."""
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


def _encode_contexts(
    context: Mapping[Any, Any],
    modes: Sequence[Mode],
    n_lists: int,
    library: str,
    handle_unknown: str,
) -> tuple[Array, dict[Any, Column]]:
    """Return the `contexts` of the queries, and the ids of those that were given list by list."""
    codes, varying = np.full((len(modes), n_lists), ANY_CONTEXT), {}
    row_of = {mode.name: row for row, mode in enumerate(modes)}
    for name, values in context.items():
        mode = modes[row_of[name]]
        column = read_ids(mode, values, library)
        if is_collection(values):
            if len(values) != n_lists:
                raise ValueError(f"context has {len(values)} ids of {name!r} for {n_lists} users.")
            varying[name] = column
        codes[row_of[name]] = mode.encode(column, handle_unknown)
    return codes, varying
