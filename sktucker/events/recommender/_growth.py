"""Room in a fitted model for users, items and contexts that are new."""

from dataclasses import replace

import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables import CompleteRows, IdMapping, Mode
from sktucker.events.recommender._events import ITEM_AXIS, Events
from sktucker.events.recommender._fitting import Backlog, Fitted, Models
from sktucker.events.recommender._reading import Table
from sktucker.events.recommender._refreshing import with_factors


def _with_ids(mode: Mode, ids: Array) -> Mode:
    new = ids[mode.find(ids) < 0]
    if mode.ordinal or not len(new):  # A new rating counts as the level below it.
        return mode
    if new.dtype.kind in "iuf" and mode.ids.dtype.kind in "iu":
        with np.errstate(invalid="ignore"):
            as_fitted = new.astype(mode.ids.dtype)
        new = as_fitted if as_fitted.tolist() == new.tolist() else new
    joined = np.concatenate([mode.ids, new])
    if joined.dtype.kind == "f" and joined.tolist() != [*mode.ids.tolist(), *new.tolist()]:
        raise TypeError(
            f"Column {mode.name!r} held {mode.ids.dtype} in fit and holds {new.dtype} now, and no "
            "type holds the ids of both exactly. Give it the type that it had in fit."
        )
    return replace(mode, ids=np.sort(joined))


def _moved(rows: Array, positions: Array, length: int) -> Array:
    moved = np.zeros((length, *rows.shape[1:]), rows.dtype)
    moved[positions] = rows
    return moved


def grown(fitted: Fitted, table: Table) -> tuple[IdMapping, tuple[Events, Events], Models, Backlog]:
    """The mapping with the table's ids; the old and new events in it; and the models so far.

    The factors have rows of zeros for ids that have had most of their events since the last sweep.
    """
    rows: CompleteRows = table.rows
    pairs = list(zip(fitted.mapping.modes, rows.columns, strict=True))
    modes = tuple(_with_ids(mode, column.ids) for mode, column in pairs)
    mapping = replace(fitted.mapping, modes=modes)
    moves = [mode.find(old.ids) for mode, (old, _) in zip(modes, pairs, strict=True)]

    def recoded(events: Events, codes: list[Array]) -> Events:
        return Events.from_coords(np.array(codes), mapping, events.time, events.weight)

    old = [move[codes] for move, codes in zip(moves, fitted.history.to_coords(), strict=True)]
    new = [mode.encode(column) for mode, column in zip(modes, rows.columns, strict=True)]
    n_events, at_sweep = fitted.backlog or (0, [*map(np.bincount, fitted.history.to_coords())])
    at_sweep = [
        _moved(counts, move[: len(counts)], length)
        for counts, move, length in zip(at_sweep, moves, mapping.shape, strict=True)
    ]

    def with_room(factor: Array | None, axis: int) -> Array | None:
        if factor is None or modes[axis].ordinal:
            return factor
        length = mapping.shape[axis]
        now = sum(np.bincount(codes[axis], minlength=length) for codes in (old, new))
        factor = _moved(factor, moves[axis], length)
        factor[now > 2 * at_sweep[axis]] = 0
        return factor

    n_items, sequence = mapping.shape[ITEM_AXIS], None
    factors = [with_room(factor, axis) for axis, factor in enumerate(fitted.tucker.factors_)]
    if fitted.sequence is not None:
        *items, lags = fitted.sequence.factors_
        items = [with_room(factor, ITEM_AXIS) for factor in items]
        sequence = with_factors(fitted.sequence, [*items, lags], n_items)
    models = Models(with_factors(fitted.tucker, factors, n_items), sequence)
    events = recoded(fitted.history, old), recoded(table.as_read, new)
    return mapping, events, models, Backlog(n_events + len(table.as_read), at_sweep)
