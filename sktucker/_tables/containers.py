"""How libraries store a column, undone: what is left are its values, and which are missing."""

import datetime
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables.times import zone_name

Series = nw.Series[Any]
NUMBER_TYPES = (Real, Decimal, np.bool_)


def unwrapped(series: Series) -> Series:
    """Arrow dictionaries decoded, and pandas' times with a zone in its own datetime type."""
    if series.implementation.is_pyarrow() and series.dtype == nw.Categorical:
        decoded = series.to_native().cast(series.to_native().type.value_type)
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

    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        stored = column.dtype.pyarrow_dtype
        if pa.types.is_dictionary(stored):
            decoded = pd.arrays.ArrowExtensionArray(pa.array(column).cast(stored.value_type))
            return _unwrapped_pandas(pd.Series(decoded), name)
        if pa.types.is_timestamp(stored) or pa.types.is_date(stored):
            unit, zone = getattr(stored, "unit", "us"), getattr(stored, "tz", None)
            instants = pa.array(column).cast(pa.timestamp(unit, zone))
            times = pd.Series(instants.to_numpy(zero_copy_only=False))
            return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    elif isinstance(column.dtype, pd.CategoricalDtype):
        categories = _unwrapped_pandas(pd.Series(column.cat.categories), name)
        if categories.dtype.kind == "M":
            return pd.Series(categories.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    elif column.dtype == object and getattr(_first_time(column), "tzinfo", None):
        present = column.dropna().tolist()
        # dateutil's zones cannot be hashed.
        zones = {id(zone): zone for zone in (getattr(v, "tzinfo", None) for v in present)}
        if len({zone and zone_name(zone) for zone in zones.values()}) > 1:
            raise TypeError(
                f"Column {name!r} mixes time zones. Convert it to one, for example with "
                "pandas.to_datetime(column, utc=True)."
            )
        return pd.to_datetime(column, utc=True).dt.tz_convert(present[0].tzinfo)
    return column


def _first_time(column: Any) -> datetime.date | None:
    """The first value of a pandas column that is not missing, if it is a time."""
    import pandas as pd

    first = next((value for value in column.array if pd.isna(value) is not True), None)
    return first if isinstance(first, datetime.date) else None


def holds_time_objects(series: Series) -> bool:
    if series.implementation.is_pandas():
        return series.dtype in (nw.Object, nw.Categorical) and bool(_first_time(series.to_native()))
    return series.dtype == nw.Object and isinstance(
        next((value for value in series.to_list() if value is not None), None), datetime.date
    )


def factorise(series: Series) -> tuple[Array, Array]:
    """The values present, in any order, and each row's position among them, -1 if missing."""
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
    if series.implementation.is_pandas():
        native = series.to_native()
        codes, distinct = native.factorize()
        # pandas widens float16, which would change the digits that it prints.
        return np.asarray(distinct, np.float16 if native.dtype == np.float16 else None), codes
    if series.dtype in (nw.Object, nw.Unknown, nw.Int128, nw.UInt128):
        return _factorise_objects(series.to_list())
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


def are_numbers(values: Array) -> bool:
    if values.dtype != object:
        return values.dtype.kind in "biuf"
    return all(issubclass(kind, NUMBER_TYPES) for kind in set(map(type, values)))


def as_floats(series: Series) -> Array | None:
    """Floats with NaN for missing values, or None if it holds other things. float32 stays."""
    if series.dtype == nw.Decimal:  # A direct cast does not give the nearest float.
        series = series.cast(nw.String).cast(nw.Float64)
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return series.cast(nw.Float32 if series.dtype == nw.Float32 else nw.Float64).to_numpy()
    distinct, codes = factorise(series)
    if len(distinct) and not are_numbers(distinct):
        return None
    dtype = np.float32 if distinct.dtype == np.float32 else np.float64
    return np.append(distinct.astype(dtype), dtype(np.nan))[codes]
