"""Hide how libraries differ in storing a column: its wrappers, gaps and time zones.

A column may be a NumPy, nullable, categorical, Arrow or polars one. The functions here reduce
each kind to its values, and to which of them are missing.
"""

import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._input import arrow
from sktucker._runtime.typing import Array

Series = nw.Series[Any]
_NUMBER_TYPES = (Real, Decimal, np.bool_)


def unwrapped(series: Series) -> Series:
    """Decode Arrow's layouts, and give pandas' times its native datetime type."""
    if series.implementation.is_pyarrow():
        decoded = arrow.column_in(series.to_native())
        return nw.from_native(decoded, series_only=True).alias(series.name)
    if not series.implementation.is_pandas():
        return series
    native = series.to_native()
    plain = _unwrapped_pandas(native, series.name)
    return (
        series if plain is native else nw.from_native(plain.rename(series.name), series_only=True)
    )


def _unwrapped_pandas(column: Any, name: Any) -> Any:
    import pandas as pd

    if (array := arrow.column_in(column)) is not None:
        import pyarrow as pa

        stored = array.type
        if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
            unit, zone = getattr(stored, "unit", "us"), getattr(stored, "tz", None)
            instants = array.cast(pa.timestamp(unit, zone))
            times = pd.Series(instants.to_numpy())
            return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
        return pd.Series(pd.arrays.ArrowExtensionArray(array))
    if isinstance(column.dtype, pd.CategoricalDtype):
        index = column.cat.categories  # Without a dtype, pandas 2 would infer one, and warn.
        categories = _unwrapped_pandas(pd.Series(index, dtype=index.dtype), name)
        if categories.dtype.kind == "M":
            return pd.Series(categories.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    elif column.dtype == object and getattr(_first_time(column), "tzinfo", None):
        present = column.dropna().tolist()
        # dateutil's zones cannot be hashed.
        zones = {id(zone): zone for zone in (getattr(v, "tzinfo", None) for v in present)}
        if len({zone and _zone_name(zone) for zone in zones.values()}) > 1:
            raise TypeError(
                f"Column {name!r} mixes time zones. Convert it to one, for example with "
                "pandas.to_datetime(column, utc=True)."
            )
        # Left to choose, pandas 2 takes nanoseconds, which end in the year 2262.
        unit = "ns" if any(getattr(v, "unit", None) == "ns" for v in present) else "us"
        return column.astype(f"datetime64[{unit}, UTC]").dt.tz_convert(present[0].tzinfo)
    return column


# Values


def factorise(series: Series) -> tuple[Array, Array]:
    """Return the distinct values, in any order, and each row's position among them.

    The position of a missing value is -1.
    """
    try:
        distinct, codes = _factorise(series)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"Column {series.name!r} must hold one string, number or datetime in each row, "
            f"not {series.dtype}. Explode its lists, or cast it to strings."
        ) from error
    # Arrow, polars and pandas' nullable types tell NaN from a missing value. NumPy cannot.
    if distinct.dtype.kind == "f" and (is_nan := np.isnan(distinct)).any():
        renumbered = np.where(is_nan, -1, np.cumsum(~is_nan) - 1)
        return distinct[~is_nan], np.append(renumbered, -1)[codes]
    return distinct, codes


def _factorise(series: Series) -> tuple[Array, Array]:
    if series.dtype.is_nested():
        raise TypeError(series.dtype)
    if (array := arrow.column_in(series.to_native())) is not None:
        return arrow.factorise(array)
    if series.implementation.is_pandas():
        native = series.to_native()
        codes, distinct = native.factorize()
        # pandas widens float16, which would change the digits that it prints.
        return np.asarray(distinct, np.float16 if native.dtype == np.float16 else None), codes
    if series.dtype in (nw.Object, nw.Unknown, nw.Int128, nw.UInt128):
        return _factorise_objects(series.to_list())
    if series.dtype == nw.Decimal:  # Older versions of polars cannot join decimals.
        printed, codes = _factorise(series.cast(nw.String))
        return np.array(list(map(Decimal, printed)), object), codes
    if series.dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    rows = series.alias("id").to_frame()
    distinct = rows.drop_nulls().unique().with_row_index("code")
    codes = np.full(len(rows), -1)
    if not len(distinct):
        return np.empty(0), codes
    matches = rows.with_row_index("row").join(distinct, on="id")
    codes[matches["row"].to_numpy()] = matches["code"].to_numpy()
    return distinct["id"].to_numpy(), codes


def _factorise_objects(values: Iterable[Any]) -> tuple[Array, Array]:
    found: dict[Any, int] = {}
    codes = [-1 if v is None or v != v else found.setdefault(v, len(found)) for v in values]
    return np.fromiter(found, object, len(found)), np.array(codes, np.int64)


def as_floats(series: Series) -> Array | None:
    """Return floats with NaN for missing values, or None if the column holds other things.

    float32 stays float32, and all other numbers become float64.
    """
    if series.dtype == nw.Decimal:  # A direct cast does not give the nearest float.
        series = series.cast(nw.String).cast(nw.Float64)
    if series.dtype.is_integer() and (array := arrow.column_in(series.to_native())) is not None:
        return np.asarray(array.to_numpy(), np.float64)  # Arrow's own cast refuses to round.
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return series.cast(nw.Float32 if series.dtype == nw.Float32 else nw.Float64).to_numpy()
    distinct, codes = factorise(series)
    if len(distinct) and not are_numbers(distinct):
        return None
    dtype = np.float32 if distinct.dtype == np.float32 else np.float64
    return np.append(distinct.astype(dtype), dtype(np.nan))[codes]


def are_numbers(values: Array) -> bool:
    if values.dtype != object:
        return values.dtype.kind in "biuf"
    return all(issubclass(kind, _NUMBER_TYPES) for kind in set(map(type, values)))


# Times


def holds_times(series: Series) -> bool:
    """Tell whether the column holds times, even as Python objects or categories."""
    if is_time(series):
        return True
    if series.implementation.is_pandas():
        return series.dtype in (nw.Object, nw.Categorical) and bool(_first_time(series.to_native()))
    return series.dtype == nw.Object and isinstance(
        next((value for value in series.to_list() if value is not None), None), datetime.date
    )


def is_time(series: Series) -> bool:
    """Tell whether the column has a date or datetime type."""
    return series.dtype in (nw.Datetime, nw.Date) or time_zone(series) is not None


def _first_time(column: Any) -> datetime.date | None:
    """Return the first value of a pandas column that is not missing, if it is a time."""
    import pandas as pd

    first = next((value for value in column.array if pd.isna(value) is not True), None)
    return first if isinstance(first, datetime.date) else None


def time_zone(series: Series) -> str | None:
    """Return the name of the column's time zone, or None if it has none."""
    if series.implementation.is_pandas():  # narwhals knows only some of pandas' zones.
        zone = getattr(series.to_native().dtype, "tz", None)
        return None if zone is None else _zone_name(zone)
    return getattr(series.dtype, "time_zone", None)


def _zone_name(zone: datetime.tzinfo) -> str:
    """Return a name such as "Europe/Paris" or "UTC+02:00", or failing that the zone's repr."""
    # Older dateutil shows the name only in the path of the zone's file.
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone))
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), file and file[1]):
        if isinstance(name, str) and _named_zone(name):
            return name
    offset = zone.utcoffset(None)
    return repr(zone) if offset is None else str(datetime.timezone(offset))


def _named_zone(name: str) -> datetime.tzinfo | None:
    """Return the zone that has this name, or None if there is none."""
    if offset := re.fullmatch(r"(?:UTC)?([+-]\d\d:?\d\d(?::\d\d)?)", name):
        return datetime.datetime.strptime(offset[1], "%z").tzinfo
    if name == "UTC":  # It needs no time zone database.
        return datetime.UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def on_clock(series: Series, zone: str) -> Series:
    """Convert times with a zone to times without one, as a clock in `zone` shows them."""
    target, same = _named_zone(zone), time_zone(series) == zone
    if target is None and not same:
        raise TypeError(
            f"Column {series.name!r} had the time zone {zone} in fit, which has no standard "
            'name to convert to. Give it that zone again, or fit with one such as "Europe/Paris".'
        )
    if series.implementation.is_pandas():
        native = series.to_native()
        if target is None:  # pandas cannot apply every zone's rules, but Python can.
            rules, native = native.dtype.tz, native.dt.tz_convert("UTC")
            shown = native.map(
                lambda t: t.to_pydatetime(warn=False).astimezone(rules).replace(tzinfo=None),
                na_action="ignore",
            )
            return nw.from_native(shown.astype("datetime64[us]"), series_only=True)
        return nw.from_native(native.dt.tz_convert(target).dt.tz_localize(None), series_only=True)
    if isinstance(target, datetime.timezone):  # polars has no fixed offsets.
        offset = target.utcoffset(None)
        return series.dt.convert_time_zone("UTC").dt.replace_time_zone(None) + offset
    return series.dt.convert_time_zone(zone).dt.replace_time_zone(None)
