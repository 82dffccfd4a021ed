"""Room in a fitted model for users, items and contexts that are new."""

from dataclasses import replace

import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables import CompleteRows, IdMapping, Mode
from sktucker.events.recommender._events import ITEM_AXIS, Events
from sktucker.events.recommender._fitting import Fitted, Models
from sktucker.events.recommender._reading import Table
from sktucker.events.recommender._refreshing import with_factors


def _with_ids(mode: Mode, ids: Array) -> Mode:
    new = ids[mode.find(ids) < 0]
    if mode.ordinal or not len(new):  # A new rating counts as the level below it.
        return mode
    joined = np.concatenate([mode.ids, new])
    if joined.dtype.kind == "f" and joined.tolist() != [*mode.ids.tolist(), *new.tolist()]:
        raise TypeError(
            f"Column {mode.name!r} held {mode.ids.dtype} in fit and holds {new.dtype} now, and no "
            "type holds the ids of both exactly. Give it the type that it had in fit."
        )
    return replace(mode, ids=np.sort(joined))


def _with_zero_rows(factor: Array | None, positions: Array, length: int) -> Array | None:
    if factor is None or len(factor) == length:
        return factor
    grown = np.zeros((length, factor.shape[1]), factor.dtype)
    grown[positions] = factor
    return grown


def grown(fitted: Fitted, table: Table) -> tuple[IdMapping, list[Events], Models]:
    """The mapping with the table's ids; the old and new events in it; and the models so far."""
    rows: CompleteRows = table.rows
    pairs = list(zip(fitted.mapping.modes, rows.columns, strict=True))
    modes = tuple(_with_ids(mode, column.ids) for mode, column in pairs)
    mapping = replace(fitted.mapping, modes=modes)
    moves = [mode.find(old.ids) for mode, (old, _) in zip(modes, pairs, strict=True)]

    def recoded(events: Events, codes: list[Array]) -> Events:
        return replace(
            Events.from_coords(np.array(codes), mapping), time=events.time, weight=events.weight
        )

    old = [move[codes] for move, codes in zip(moves, fitted.history.to_coords(), strict=True)]
    new = [mode.encode(column) for mode, column in zip(modes, rows.columns, strict=True)]
    move, n_items = moves[ITEM_AXIS], mapping.shape[ITEM_AXIS]
    factors = [*map(_with_zero_rows, fitted.tucker.factors_, moves, mapping.shape)]
    sequence = None
    if fitted.sequence is not None:
        *items, lags = fitted.sequence.factors_
        items = [_with_zero_rows(factor, move, n_items) for factor in items]
        sequence = with_factors(fitted.sequence, [*items, lags], n_items)
    events = [recoded(fitted.history, old), recoded(table.as_read, new)]
    return mapping, events, Models(with_factors(fitted.tucker, factors, n_items), sequence)
