"""Turn the regressor's `features` into numbers that describe ids or single events."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import as_frame, find_ids, get_column, read_ids, read_numbers
from sktucker.completion._observations import FAR_BEYOND, SideFeatures, find_wild

_MOST_LEVELS = 200  # Of a column of strings. It is a judgement.


class SideColumn(NamedTuple):
    """This turns a column of `features` into numbers that describe a mode's ids, or single events.

    The fields are plain data, and their order is part of the pickle format.
    """

    name: Any
    mode: int | None  # That whose ids it describes, or None if it describes events.
    levels: Array | None  # None for numbers, which are standardised instead.
    scale: float = 1.0
    centre: float = 0.0
    spread: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)  # Numbers beyond these are slips.

    def read(self, table: Any) -> Array:
        """Return numbers or positions in `levels`, with NaN for a missing value or other level."""
        series = get_column(as_frame(table), self.name)
        if series.is_null().all():
            return np.full(len(series), np.nan)
        if self.levels is None:
            return self.without_slips(read_numbers(series).astype(np.float64))
        ids, codes = read_ids(series)
        found = np.append(find_ids(self.levels, ids, self.name), -1)[codes]
        return np.where(found < 0, np.nan, found)

    def without_slips(self, numbers: Array) -> Array:
        low, high = self.limits
        return np.where((low <= numbers) & (numbers <= high), numbers, np.nan)

    def features(self, values: Array) -> scipy.sparse.csr_array:
        """Return one standardised column for numbers, or an indicator column for each level."""
        rows = np.flatnonzero(~np.isnan(values))
        if self.levels is None:
            numbers = (rescaled(values[rows], self.scale) - self.centre) / self.spread
            return scipy.sparse.csr_array((numbers, (rows, 0 * rows)), shape=(len(values), 1))
        cells = rows, values[rows].astype(np.int64)
        shape = len(values), max(len(self.levels), 1)
        return scipy.sparse.csr_array((np.ones(len(rows)), cells), shape=shape)


def learn_side_columns(
    table: Any, names: Sequence[Any], kept: Array, codes: Array, shape: Shape
) -> tuple[list[SideColumn], dict[int, SideFeatures], SideFeatures | None]:
    """Return the columns, the features of each mode's ids, and those of the kept events."""
    learnt = [_learn_side_column(table, name, kept, codes, shape) for name in names]
    columns = [column for column, _ in learnt]
    features = _features_by_mode(columns, [values for _, values in learnt])
    return columns, {m: x for m, x in features.items() if m is not None}, features.get(None)


def read_side_columns(table: Any, columns: Sequence[SideColumn]) -> tuple[dict[int, Any], Any]:
    """Return the features of ids by mode, and those of events, each with a row for each event."""
    features = _features_by_mode(columns, [column.read(table) for column in columns])
    return {mode: x for mode, x in features.items() if mode is not None}, features.get(None)


def _learn_side_column(
    table: Any, name: Any, kept: Array, codes: Array, shape: Shape
) -> tuple[SideColumn, Array]:
    """Return how to read a column, and its value for each id of its mode or for each event."""
    ids = read_ids(get_column(as_frame(table), name)).ids
    if ids.dtype.kind == "M":
        raise TypeError(
            f"The feature {name!r} holds datetimes. Make it a mode with a period, or a number."
        )
    column = SideColumn(name, None, ids if ids.dtype == object and len(ids) else None)
    values = column.read(table)[kept]
    for mode in sorted(range(len(shape)), key=shape.__getitem__):
        if (of_ids := _value_of_each_id(values, codes[mode], shape[mode])) is not None:
            column, values = column._replace(mode=mode), of_ids
            break
    if column.levels is None:
        column = column._replace(limits=_limits_without_slips(name, values))
        values = column.without_slips(values)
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


def _limits_without_slips(name: Any, values: Array) -> tuple[float, float]:
    """Bound a feature if it has wild values, since one alone would decide its slope."""
    if len(present := values[~np.isnan(values)]):
        middle = 2 * float(np.median(present / 2))
        sizes = np.abs(present / 2 - middle / 2)
        reach = FAR_BEYOND * find_wild(sizes, 0, np.empty((0, 0)))[1]
        if len(slips := present[sizes > reach]):
            warnings.warn(
                f"The value {slips[0]:.6g} of the feature {name!r} lies far beyond the others. The "
                f"model takes such values as missing, here {len(slips)}.",
                stacklevel=7,
            )
            return middle - 2 * reach, middle + 2 * reach
    return -np.inf, np.inf


def _value_of_each_id(values: Array, codes: Array, length: int) -> Array | None:
    """Return each id's value, or None if some id has several."""
    present, table = ~np.isnan(values), np.full(length, np.nan)
    table[codes[present]] = values[present]
    return table if np.array_equal(table[codes[present]], values[present]) else None


def _features_by_mode(
    columns: Sequence[SideColumn], values: Sequence[Array]
) -> dict[int | None, SideFeatures]:
    """Join the features of the columns that describe the same mode, or the events (None)."""
    blocks: dict[int | None, list[Any]] = {}
    missing: dict[int | None, list[Array]] = {}
    for column, numbers in zip(columns, values, strict=True):
        blocks.setdefault(column.mode, []).append(column.features(numbers))
        missing.setdefault(column.mode, []).append(np.isnan(numbers))
    return {
        mode: SideFeatures(
            scipy.sparse.hstack(parts, format="csr"),
            np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]),
            np.column_stack(missing[mode]),
        )
        for mode, parts in blocks.items()
    }
