"""Columns other than the ids, as features of one mode's ids or of single events."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import as_frame, find_ids, get_column, read_ids, read_numbers
from sktucker.completion._observations import SideFeatures

_MOST_LEVELS = 200


class SideColumn(NamedTuple):
    """The fields are plain data, and their order is part of the pickle format."""

    name: Any
    mode: int | None  # That whose ids it describes, or None if it describes events.
    levels: Array | None  # None for numbers, which are standardised instead.
    scale: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    def read(self, table: Any) -> Array:
        """Numbers or positions in `levels`, as floats. NaN is missing, or another level."""
        series = get_column(as_frame(table), self.name)
        if series.is_null().all():
            return np.full(len(series), np.nan)
        if self.levels is None:
            return read_numbers(series).astype(np.float64)
        ids, codes = read_ids(series)
        found = np.append(find_ids(self.levels, ids, self.name), -1)[codes]
        return np.where(found < 0, np.nan, found)

    def features(self, values: Array) -> scipy.sparse.csr_array:
        rows = np.flatnonzero(~np.isnan(values))
        if self.levels is None:
            numbers = (rescaled(values[rows], self.scale) - self.centre) / self.spread
            return scipy.sparse.csr_array((numbers, (rows, 0 * rows)), shape=(len(values), 1))
        cells = rows, values[rows].astype(np.int64)
        shape = len(values), max(len(self.levels), 1)
        return scipy.sparse.csr_array((np.ones(len(rows)), cells), shape=shape)


def _by_id(values: Array, codes: Array, length: int) -> Array | None:
    """Each id's value, if it has only one."""
    present, table = ~np.isnan(values), np.full(length, np.nan)
    table[codes[present]] = values[present]
    return table if np.array_equal(table[codes[present]], values[present]) else None


def _learn(
    table: Any, name: Any, kept: Array, codes: Array, shape: Shape
) -> tuple[SideColumn, Array]:
    """The column, and its value for each id or event."""
    ids = read_ids(get_column(as_frame(table), name)).ids
    if ids.dtype.kind == "M":
        raise TypeError(
            f"The feature {name!r} holds datetimes. Make it a mode with a period, or a number."
        )
    column = SideColumn(name, None, ids if ids.dtype == object and len(ids) else None)
    values = column.read(table)[kept]
    for mode in sorted(range(len(shape)), key=shape.__getitem__):
        if (of_ids := _by_id(values, codes[mode], shape[mode])) is not None:
            column, values = column._replace(mode=mode), of_ids
            break
    present = values[~np.isnan(values)]
    if not len(present):
        raise ValueError(f"The feature {name!r} is missing in every event. Leave it out.")
    if column.levels is None:
        scale = safe_scale(largest_magnitude(present))
        numbers = rescaled(present, scale)
        spread = float(numbers.std()) if np.ptp(numbers) else np.inf
        return column._replace(scale=scale, centre=float(numbers.mean()), spread=spread), values
    counts = np.bincount(present.astype(np.int64))
    common = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
    common = np.sort(common[counts[common] > 1])  # One id or event says nothing about a level.
    position = np.full(len(ids) + 1, np.nan)
    position[common] = np.arange(len(common))
    values = position[np.nan_to_num(values, nan=-1).astype(np.int64)]
    return column._replace(levels=ids[common]), values


def _joined(
    columns: Sequence[SideColumn], values: Sequence[Array]
) -> dict[int | None, SideFeatures]:
    blocks: dict[int | None, list[Any]] = {}
    for column, numbers in zip(columns, values, strict=True):
        blocks.setdefault(column.mode, []).append(column.features(numbers))
    return {
        mode: SideFeatures(
            scipy.sparse.hstack(parts, format="csr"),
            np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]),
        )
        for mode, parts in blocks.items()
    }


def learn_side_columns(
    table: Any, names: Sequence[Any], kept: Array, codes: Array, shape: Shape
) -> tuple[list[SideColumn], dict[int, SideFeatures], SideFeatures | None]:
    """The columns, the features of each mode's ids, and those of the kept events."""
    learnt = [_learn(table, name, kept, codes, shape) for name in names]
    columns = [column for column, _ in learnt]
    features = _joined(columns, [values for _, values in learnt])
    return columns, {m: x for m, x in features.items() if m is not None}, features.get(None)


def read_side_columns(table: Any, columns: Sequence[SideColumn]) -> tuple[dict[int, Any], Any]:
    """Matrices with one row for each event: by mode, and for the events themselves."""
    features = _joined(columns, [column.read(table) for column in columns])
    of_ids = {mode: x.matrix for mode, x in features.items() if mode is not None}
    return of_ids, features[None].matrix if None in features else None
