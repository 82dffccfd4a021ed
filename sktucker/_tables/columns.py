"""Read pandas or polars columns as NumPy arrays of ids or numbers, and write them back."""

import contextlib
import datetime
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._input import arrow
from sktucker._runtime.typing import Array
from sktucker._tables import containers
from sktucker._tables.containers import Series

Frame = nw.DataFrame[Any]


class Column(NamedTuple):
    """A column of ids is stored as its distinct ids and an integer code for each row."""

    ids: Array  # Sorted and distinct.
    codes: Array  # Each row's position in `ids`, or -1 where it has none.

    def rows(self, mask: Array) -> "Column":
        """Keep only the masked rows, which must all have an id, and only their ids."""
        codes = self.codes[mask]
        used = np.bincount(codes, minlength=len(self.ids)) > 0
        return Column(self.ids[used], (np.cumsum(used) - 1)[codes])


# Frames and series


def as_frame(table: Any) -> Frame:
    """Wrap a pandas or polars frame for narwhals, and refuse anything else."""
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    if isinstance(frame, nw.LazyFrame):
        remedy = "Collect a lazy frame first."
    else:
        remedy = (
            "Build one with named columns. If an earlier step of a pipeline made this, call "
            'set_output(transform="pandas") on the pipeline.'
        )
    raise TypeError(
        f"Events must be a pandas or polars DataFrame, not {type(table).__name__}. {remedy}"
    )


def get_column(frame: Frame, name: Any) -> Series:
    if name not in frame.columns:
        raise ValueError(f"The events have no column {name!r}, only {frame.columns}.")
    return containers.unwrapped(frame.get_column(name))


def select_rows(table: Any, kept: Array) -> Any:
    """Return the rows of a table that the mask `kept` marks."""
    if kept.all():
        return table
    return as_frame(arrow.with_decoded_columns(table))[np.flatnonzero(kept), :].to_native()


def as_series(values: Any, name: Any, library: Any) -> Series:
    """Make a series of `values`, which may be a series, any other collection, or one value."""
    series = nw.from_native(values, series_only=True, pass_through=True)
    is_named = isinstance(series, nw.Series) and hasattr(values, "name")
    if not is_named and (array := arrow.column_in(values)) is not None:
        series = nw.from_native(array, series_only=True).alias(name)
    if isinstance(series, nw.Series):
        return containers.unwrapped(series)
    if hasattr(values, "columns"):
        if len((frame := as_frame(values)).columns) != 1:
            raise TypeError(f"Ids of {name!r} must be one column, not a frame of {frame.columns}.")
        return get_column(frame, frame.columns[0])
    if isinstance(values, np.generic | np.ndarray):
        values = _for_frames(np.atleast_1d(values))
    else:
        values = list(values) if is_collection(values) else [values]
    return containers.unwrapped(nw.new_series(name, values, backend=library))


def is_collection(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes)


def make_frame(columns: dict[Any, Array], library: Any, in_utc: Collection[Any]) -> Any:
    """Build a frame of `library`. The times in the columns `in_utc` get the zone UTC."""
    frame = nw.from_dict({name: _for_frames(v) for name, v in columns.items()}, backend=library)
    zoned = [frame.get_column(name).dt.replace_time_zone("UTC") for name in in_utc]
    return (frame.with_columns(*zoned) if zoned else frame).to_native()


def _for_frames(values: Array) -> Any:
    """Convert an array to a form that every library of frames takes."""
    if values.dtype.kind == "M" and values.dtype != "datetime64[ns]":
        return values.astype("datetime64[us]")
    return values.tolist() if values.dtype == object and len(values) else values


# Numbers


def read_numbers(series: Series) -> Array:
    """Return the column as floats, with NaN for missing values. float32 stays float32."""
    numbers = containers.as_floats(series)
    if numbers is None:
        raise TypeError(
            f"Column {series.name!r} must hold numbers, not {series.dtype}. Convert it first."
        )
    refuse_infinity(numbers, series.name)
    return numbers


def refuse_infinity(numbers: Array, name: Any) -> None:
    if np.isinf(numbers).any():
        raise ValueError(f"Column {name!r} contains infinity. Drop or clip those rows.")


# Ids


def read_ids(series: Series, period: str | None = None, zone: str | None = None) -> Column:
    """Read a column of ids. Times are read on the clock of `zone`, and binned by `period`."""
    name = series.name
    if containers.time_zone(series):
        series = containers.on_clock(series, zone or "UTC")
    if period is not None and containers.is_time(series):  # Bin first: times are mostly distinct.
        present = ~series.is_null().to_numpy()
        instants = series.to_numpy()[present]
        if instants.dtype == object:
            instants = instants.astype("datetime64[us]")
        distinct, inverse = np.unique(PERIODS[period](instants), return_inverse=True)
        codes = np.full(len(series), -1)
        codes[present] = inverse
        return Column(plain_ids(distinct, name), codes)
    distinct, codes = containers.factorise(series)
    distinct = plain_ids(distinct, name)
    if period is not None and len(distinct):
        if distinct.dtype.kind == "M":
            distinct = plain_ids(PERIODS[period](distinct), name)
        else:
            _check_binned(distinct, period, name)
    ids, position = np.unique(distinct, return_inverse=True)
    return Column(ids, np.append(position, -1)[codes])


def plain_ids(ids: Array, name: Any) -> Array:
    """Convert ids to numbers, datetime64 or Python strings, which sort and pickle anywhere."""
    if ids.dtype.kind == "f" and ids.itemsize < 8:
        # Printing would round a whole number such as 100000008.
        return np.where(
            (ids == np.floor(ids)) & (np.abs(ids) < np.float32(2**64)), ids, as_printed(ids)
        )
    if ids.dtype.kind in "biuf":
        return ids
    if ids.dtype.kind == "M":
        return np.asarray(_for_frames(ids))
    if ids.dtype.kind == "m":
        return ids.astype("timedelta64[ns]").astype(np.int64)
    values = ids.tolist()
    kinds = set(map(type, values))
    if all(issubclass(kind, str) for kind in kinds):
        return np.array(list(map(str, values)), object)
    if containers.are_numbers(ids):
        values = list(map(_exact_number, values))
        for dtype in (None, np.uint64):  # NumPy makes floats of 1 and 2**63 together.
            with contextlib.suppress(OverflowError):
                numbers = np.array(values, dtype)
                if numbers.dtype != object and numbers.tolist() == values:
                    return numbers
    elif all(isinstance(v, datetime.date) and not getattr(v, "tzinfo", None) for v in values):
        return np.array(values, "datetime64[us]")
    elif all(issubclass(kind, datetime.timedelta) for kind in kinds):
        return plain_ids(np.array(values, "timedelta64[us]"), name)
    raise TypeError(
        f"Column {name!r} holds ids of type {' and '.join(sorted(k.__name__ for k in kinds))}. "
        "Ids must be all strings, all 64-bit numbers or all datetimes; cast them to strings."
    )


def as_printed(numbers: Array) -> Array:
    """Convert short floats to the float64s that they print as, so that a float32 0.3 is 0.3."""
    return numbers.astype(str).astype(np.float64)


def _exact_number(value: Any) -> Any:
    """Convert a decimal to the int or float that means the same, if there is one."""
    if not isinstance(value, Decimal):
        return value
    if value.is_finite() and value == value.to_integral_value():
        return int(value)
    return float(value) if Decimal(str(float(value))) == value else value


def find_ids(known: Array, ids: Array, name: Any) -> Array:
    """Return the position of each of `ids` in the sorted `known`, or -1."""
    check_same_kind(known, ids, name)
    if not (len(ids) and len(known)):
        return np.full(len(ids), -1)
    if ids.dtype != known.dtype and known.dtype.kind == "M":
        # NumPy would compare these in nanoseconds, which overflow after the year 2262.
        converted = ids.astype(known.dtype)
        same = converted.astype(ids.dtype) == ids
        return np.where(same, find_ids(known, converted, name), -1)
    if ids.dtype != known.dtype and ids.dtype.kind in "iu" and known.dtype.kind in "iu":
        limits = np.iinfo(known.dtype)
        fits = (ids >= limits.min) & (ids <= limits.max)
        return np.where(fits, find_ids(known, ids.astype(known.dtype), name), -1)
    if ids.dtype != known.dtype:
        # NumPy would compare these as floats, and confuse large integers.
        position = {value: index for index, value in enumerate(known.tolist())}
        return np.array([position.get(value, -1) for value in ids.tolist()])
    found = np.searchsorted(known, ids).clip(max=len(known) - 1)
    return np.where(known[found] == ids, found, -1)


def check_same_kind(known: Array, ids: Array, name: Any) -> None:
    """Raise unless both arrays hold strings, both datetimes or both numbers."""
    if len(ids) and len(known) and _describe(ids) != _describe(known):
        raise TypeError(
            f"Column {name!r} held {_describe(known)} in fit but holds {_describe(ids)} now, "
            "so nothing would match. Give it the type that it had in fit."
        )


def _describe(ids: Array) -> str:
    return {"O": "strings", "M": "datetimes"}.get(ids.dtype.kind, "numbers")


# Periods, which group times into bins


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
PERIODS |= {
    short: PERIODS[name]
    for short, name in zip("YMWDh", ("year", "month", "week", "day", "hour"), strict=True)
}
# The bins of each cyclic period, and how a message describes them.
_CYCLES = {
    "month_of_year": (range(1, 13), "1 (January) to 12 (December)"),
    "day_of_week": (range(7), "0 (Monday) to 6 (Sunday)"),
    "hour_of_day": (range(24), "0 to 23"),
}


def _check_binned(ids: Array, period: str, name: Any) -> None:
    """Raise unless the ids are bins of a cyclic period, which may stand in for times."""
    bins, described = _CYCLES.get(period, ((), ""))
    if strays := [value for value in ids.tolist() if value not in bins]:
        numbers = f" or the numbers {described}" if bins else ""
        raise TypeError(
            f"Column {name!r} has the period {period!r}, so it must hold datetimes{numbers}; "
            f"got {strays[0]!r}."
        )
