"""Every way in which pandas, polars and Arrow store a column."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def with_spare(array):
    """The array after one value that none of its rows has."""
    kind = array.type
    spare = "spare" if pa.types.is_string(kind) else 9
    if pa.types.is_timestamp(kind):
        spare = dt.datetime(1999, 1, 1, tzinfo=dt.UTC)
    return pa.concat_arrays([pa.array([spare], kind), array])


def with_unused_entries(array):
    return with_spare(array).dictionary_encode()[1:]


def as_decimals(array):
    if pa.types.is_string(array.type) or pa.types.is_timestamp(array.type):
        return array
    return pa.array([v if v is None else Decimal(str(v)) for v in array.to_pylist()])


def nan_for_null(array):
    return array.fill_null(np.nan) if pa.types.is_floating(array.type) else array


def as_objects(array):
    return pd.Series(array.to_pylist(), dtype=object)


def as_category_of_objects(array):
    """Left to itself, pandas would give categories that are times a datetime type."""
    encoded = array.dictionary_encode()
    categories = pd.Index(encoded.dictionary.to_pylist(), dtype=object)
    return pd.Series(pd.Categorical.from_codes(encoded.indices.fill_null(-1), categories))


# Each turns an Arrow array into a column of its library.
CONTAINERS = {
    pd.DataFrame: {
        "numpy": lambda a: a.to_pandas(),
        "object": as_objects,
        "nullable": lambda a: a.to_pandas().convert_dtypes(),
        "category": lambda a: (
            with_spare(a).to_pandas().astype("category")[1:].reset_index(drop=True)
        ),
        "category of objects": lambda a: as_category_of_objects(as_decimals(a)),
        "category of arrow": lambda a: in_pandas(a).astype("category"),
        "decimal objects": lambda a: as_objects(as_decimals(a)),
        "arrow": in_pandas,
        "arrow with NaN": lambda a: in_pandas(nan_for_null(a)),
        "arrow in chunks": lambda a: in_pandas(pa.chunked_array([a[:7], a[7:]])),
        "arrow dictionary": lambda a: in_pandas(with_unused_entries(a)),
        "arrow decimal": lambda a: in_pandas(as_decimals(a)),
    },
    pl.DataFrame: {
        "plain": pl.Series,
        "NaN": lambda a: pl.Series(nan_for_null(a)),
        "decimal": lambda a: pl.Series(as_decimals(a)),
        "category": lambda a: pl.Series(with_unused_entries(a) if a.type == "string" else a),
        "object": lambda a: (
            pl.Series(a)
            if pa.types.is_timestamp(a.type)
            else pl.Series(a.to_pylist(), dtype=pl.Object)
        ),
    },
    pa.table: {"plain": lambda a: a, "dictionary": with_unused_entries, "decimal": as_decimals},
}


def all_containers(values):
    for make_table, casts in CONTAINERS.items():
        for name, cast in casts.items():
            if "decimal" not in name and name != "category of objects":
                yield make_table({"user": [1, 2], "item": [1, 2], "x": cast(pa.array(values))})
