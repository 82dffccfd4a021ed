"""Columns of pandas or polars frames as NumPy arrays, and back."""

import datetime
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._runtime.typing import Array

Frame = nw.DataFrame[Any]
Series = nw.Series[Any]


def _floor(unit: str) -> Callable[[Array], Array]:
    return lambda times: times.astype(f"datetime64[{unit}]")


def _count(times: Array, unit: str) -> Array:
    return _floor(unit)(times).astype(np.int64)


def _day_of_week(times: Array) -> Array:
    return (_count(times, "D") + 3) % 7  # Day 0 was a Thursday.


PERIODS: dict[str, Callable[[Array], Array]] = {
    "year": _floor("Y"),
    "month": _floor("M"),
    "week": lambda times: _floor("D")(times) - _day_of_week(times),
    "day": _floor("D"),
    "hour": _floor("h"),
    "minute": _floor("m"),
    "month_of_year": lambda times: _count(times, "M") % 12 + 1,
    "day_of_week": _day_of_week,
    "hour_of_day": lambda times: _count(times, "h") % 24,
}
_CYCLES = {"month_of_year": range(1, 13), "day_of_week": range(7), "hour_of_day": range(24)}
PERIODS |= {
    short: PERIODS[name]
    for short, name in zip("YMWDh", ("year", "month", "week", "day", "hour"), strict=True)
}


class Column(NamedTuple):
    ids: Array  # Sorted and distinct.
    codes: Array  # Each row's position in `ids`, or -1 where it has none.

    def rows(self, mask: Array) -> "Column":
        """Only the masked rows, which must all have an id, and only their ids."""
        codes = self.codes[mask]
        used = np.bincount(codes, minlength=len(self.ids)) > 0
        return Column(self.ids[used], (np.cumsum(used) - 1)[codes])


def as_frame(table: Any) -> Frame:
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"Events must be a pandas or polars DataFrame, not {type(table).__name__}. "
            "Collect a lazy frame first."
        )
    return frame


def get_column(frame: Frame, name: Any) -> Series:
    if name not in frame.columns:
        raise ValueError(f"The events have no column {name!r}, only {frame.columns}.")
    return frame.get_column(name)


def is_collection(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes)


def as_series(values: Any, name: Any, library: Any) -> Series:
    """A series, any other collection of values, or one value."""
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series
    if hasattr(values, "columns"):
        if len((frame := as_frame(values)).columns) != 1:
            raise TypeError(f"Ids of {name!r} must be one column, not a frame of {frame.columns}.")
        return frame.get_column(frame.columns[0])
    if isinstance(values, np.generic | np.ndarray):
        values = _for_frames(np.atleast_1d(values))
    else:
        values = list(values) if is_collection(values) else [values]
    return nw.new_series(name, values, backend=library)


def as_array(values: list[Any]) -> Array:
    """Like `np.array`, which would turn numbers among strings into strings."""
    return np.array(values, object if any(isinstance(v, str) for v in values) else None)


def _for_frames(values: Array) -> Any:
    if values.dtype.kind == "M" and values.dtype != "datetime64[ns]":
        return values.astype("datetime64[us]")
    return values.tolist() if values.dtype == object and len(values) else values


def make_frame(columns: dict[Any, Array], library: Any, in_utc: Collection[Any]) -> Any:
    frame = nw.from_dict({name: _for_frames(v) for name, v in columns.items()}, backend=library)
    zoned = [frame.get_column(name).dt.replace_time_zone("UTC") for name in in_utc]
    return (frame.with_columns(*zoned) if zoned else frame).to_native()


def is_time(series: Series) -> bool:
    return series.dtype in (nw.Datetime, nw.Date)


def holds_times(series: Series) -> bool:
    """Also as Python objects or categories."""
    if series.dtype in (nw.Object, nw.Categorical) and len(present := series.drop_nulls()):
        return isinstance(present[0], datetime.date)
    return is_time(series)


def time_zone(series: Series) -> str | None:
    return getattr(series.dtype, "time_zone", None)


def _plain_ids(ids: Array, name: Any) -> Array:
    """Numbers, datetime64, or an object array of str: types that sort and pickle anywhere."""
    if ids.dtype.kind == "f" and ids.itemsize < 8:  # So that a float32 0.3 is the id 0.3.
        return ids.astype(str).astype(np.float64)
    if ids.dtype.kind in "biuf":
        return ids
    if ids.dtype.kind == "M":
        return np.asarray(_for_frames(ids))
    values = ids.tolist()
    kinds = set(map(type, values))
    if all(issubclass(kind, str) for kind in kinds):
        return np.array(list(map(str, values)), object)
    if all(issubclass(kind, Real) for kind in kinds):
        numbers = np.array(values)
        if numbers.dtype != object and numbers.tolist() == values:
            return numbers
    elif all(isinstance(v, datetime.date) and not getattr(v, "tzinfo", None) for v in values):
        return np.array(values, "datetime64[us]")
    raise TypeError(
        f"Column {name!r} holds ids of type {' and '.join(sorted(k.__name__ for k in kinds))}. "
        "Ids must be all strings, all 64-bit numbers or all datetimes; cast them to strings."
    )


def _factorise(series: Series) -> tuple[Array, Array]:
    """Distinct values in any order and each row's position among them, -1 if missing."""
    if series.implementation.is_pandas():
        codes, distinct = series.to_native().factorize()
        return np.asarray(distinct), codes
    if series.dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    rows = series.alias("id").to_frame()
    distinct = rows.drop_nulls().unique()
    if series.dtype.is_float():
        distinct = distinct.filter(~distinct["id"].is_nan())
    distinct = distinct.with_row_index("code")
    codes = np.full(len(rows), -1)
    if not len(distinct):
        return np.empty(0), codes
    matches = rows.with_row_index("row").join(distinct, on="id")
    codes[matches["row"].to_numpy()] = matches["code"].to_numpy()
    return distinct["id"].to_numpy(), codes


def read_ids(series: Series, period: str | None = None, zone: str | None = None) -> Column:
    """`zone` is where a time with a zone is read off the clock."""
    name = series.name
    if zone is not None and time_zone(series):
        series = series.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    if period is not None and is_time(series):  # Bin first: times are mostly distinct.
        present = ~series.is_null().to_numpy()
        times = series.to_numpy()[present]
        bins = PERIODS[period](times.astype("datetime64[us]") if times.dtype == object else times)
        distinct, inverse = np.unique(bins, return_inverse=True)
        codes = np.full(len(series), -1)
        codes[present] = inverse
        return Column(_plain_ids(distinct, name), codes)
    distinct, codes = _factorise(series)
    distinct = _plain_ids(distinct, name)
    if period is not None and len(distinct):
        if distinct.dtype.kind == "M":
            distinct = _plain_ids(PERIODS[period](distinct), name)
        elif not set(distinct.tolist()) <= set(_CYCLES.get(period, ())):  # Binned already?
            raise TypeError(f"Column {name!r} has a period, so it must hold datetimes.")
    ids, position = np.unique(distinct, return_inverse=True)
    return Column(ids, np.append(position, -1)[codes])


def read_numbers(series: Series) -> Array:
    """Floats, with NaN for missing values. float32 stays."""
    if not (series.dtype.is_numeric() or series.dtype == nw.Boolean):
        raise TypeError(f"Column {series.name!r} must hold numbers, not {series.dtype}.")
    numbers = series.cast(nw.Float32 if series.dtype == nw.Float32 else nw.Float64).to_numpy()
    if np.isinf(numbers).any():
        raise ValueError(f"Column {series.name!r} contains infinity. Drop or clip those rows.")
    return numbers


def _describe(ids: Array) -> str:
    return {"O": "strings", "M": "datetimes"}.get(ids.dtype.kind, "numbers")


def check_same_kind(known: Array, ids: Array, name: Any) -> None:
    if len(ids) and len(known) and _describe(ids) != _describe(known):
        raise TypeError(
            f"Column {name!r} held {_describe(known)} in fit but holds {_describe(ids)} now, "
            "so no id would match. Give it the type that it had in fit."
        )


def find_ids(known: Array, ids: Array, name: Any) -> Array:
    """The position of each of `ids` in the sorted `known`, or -1."""
    check_same_kind(known, ids, name)
    if not (len(ids) and len(known)):
        return np.full(len(ids), -1)
    if ids.dtype != known.dtype and known.dtype.kind != "M":
        # NumPy would compare these as floats, and confuse large integers.
        position = {value: index for index, value in enumerate(known.tolist())}
        return np.array([position.get(value, -1) for value in ids.tolist()])
    found = np.searchsorted(known, ids).clip(max=len(known) - 1)
    return np.where(known[found] == ids, found, -1)
