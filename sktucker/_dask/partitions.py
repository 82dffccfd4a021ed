"""Reading one partition of a Dask DataFrame, by its own column types."""

from decimal import Decimal, InvalidOperation
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import DTypeLike

from sktucker._dask.shuffle import entry_table, sample_of
from sktucker._input import entries
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns, containers


def _coordinates(series: containers.Series) -> Array:
    problem = f"Column {series.name!r} must hold integer coordinates"
    if series.dtype.is_integer() and not series.null_count():
        distinct, codes = series.to_numpy(), None
    else:
        distinct, codes = containers.factorise(series)
        if (codes < 0).any():
            raise ValueError(f"{problem}, but has missing values. Drop those rows.")
        if len(distinct) and not containers.are_numbers(distinct):
            raise TypeError(f"{problem}, not {series.dtype}. Number its ids from 0 first.")
    if distinct.dtype.kind == "f":  # Larger floats may have been rounded.
        whole = (np.abs(distinct) <= 2.0 ** (np.finfo(distinct.dtype).nmant + 1)) & (
            distinct == np.floor(distinct)
        )
    elif distinct.dtype == object:
        whole = np.array([abs(v) < 2**63 and v == int(v) for v in distinct], np.bool_)
    else:
        whole = distinct.astype(np.int64, copy=False) == distinct
    if not whole.all():
        raise ValueError(
            f"{problem} that its type and int64 hold exactly, but has {distinct[~whole][0]}. "
            "Number its ids from 0 first."
        )
    coordinates = distinct.astype(np.int64, copy=False)
    return coordinates if codes is None else coordinates[codes]


def _read_entries(table: Any, modes: list[Any], value: Any) -> tuple[Array, Array]:
    """Each partition is judged by its own types: Dask reports those of the first file."""
    frame = nw.from_native(table, eager_only=True)
    coords = np.array([_coordinates(columns.get_column(frame, name)) for name in modes])
    if value is None:
        return coords, np.ones(len(table))
    values = columns.read_numbers(columns.get_column(frame, value))
    if np.isnan(values).any():
        raise ValueError(
            f"Column {value!r} has missing values. Drop those rows: absent means zero."
        )
    return coords, values


def read_partition(table: Any, modes: list[Any], value: Any, dtype: DTypeLike) -> Any:
    coords, values = _read_entries(table, modes, value)
    return entry_table(coords, values.astype(dtype, copy=False))


def survey(
    table: Any, modes: list[Any], value: Any, base: int, limits: Shape
) -> tuple[Array, tuple[Array, Array], str | None]:
    coords, values = _read_entries(table, modes, value)
    lengths = entries.check_coords(coords - base, limits).max(axis=1, initial=-1) + 1
    return lengths, sample_of(coords[0]), values.dtype.name if len(values) else None


def holds_folder_names(column: Any) -> bool:
    """Of Parquet's categories, only those from partition folders are known in advance."""
    known = column.dtype == "category" and column.cat.known
    return bool(known and column.dtype.categories.inferred_type == "string")


def parse_folder_names(table: Any, names: list[Any]) -> Any:
    """Arrow reads a partition folder's name as a string, unless it is a 32-bit integer."""
    for name in names:
        try:
            numbers = {text: Decimal(text) for text in table[name].cat.categories}
        except InvalidOperation:
            continue  # It is refused as any other column of strings.
        table = table.assign(**{name: table[name].astype(object).map(numbers)})
    return table
