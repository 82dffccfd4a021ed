"""Build Dask tensors from Dask DataFrames and Parquet files."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import DTypeLike

from sktucker._input import entries, parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns, containers
from sktucker.distributed._shuffle import (
    Sketch,
    empty_table,
    entry_table,
    shuffled_array,
    sketch_of,
)


def from_dataframe(
    table: Any,
    modes: Sequence[Any],
    value: Any = None,
    *,
    shape: Sequence[int] | None = None,
    index_base: int = 0,
    n_chunks: int | None = None,
) -> Any:
    """Turn a Dask DataFrame of integer coordinates into a Dask tensor.

    Parameters
    ----------
    table : dask.dataframe.DataFrame
    modes : sequence of str
        The columns of coordinates, the samples first: whole numbers of any type.
    value : str, optional
        The column of values. By default each row counts 1.
    shape : sequence of int, optional
        By default the smallest that holds every index.
    index_base : {0, 1}, default=0
        Where indices start.
    n_chunks : int, optional
        By default, the same number for each of the cluster's threads, with at most about
        ten million entries in each. A sample is never split, so there may be fewer.

    Returns
    -------
    dask.array.Array
    """
    dask = import_extra("dask", "dask")
    if not isinstance(table, import_extra("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"table must be a Dask DataFrame, not {type(table).__name__}.")
    if not parameters.is_integer(index_base) or index_base not in (0, 1):
        raise ValueError(f"index_base must be 0 or 1; got {index_base!r}.")
    names, modes = _column_names(table, modes, value), list(modes)
    limits = parameters.check_lengths([2**63 - 1] * len(modes) if shape is None else shape)
    if len(limits) != len(modes):
        raise ValueError(f"shape has {len(limits)} lengths, but modes names {len(modes)} columns.")

    table, task = table[names], dask.delayed(_survey)
    surveys = [task(part, modes, value, index_base, limits) for part in table.to_delayed()]
    lengths, sketches, dtypes = zip(*dask.compute(*surveys), strict=True)
    is_float32 = set(dtypes) - {None} == {"float32"}
    dtype = np.dtype(np.float32 if is_float32 else np.float64)
    meta = empty_table(len(modes), dtype)
    table = table.map_partitions(_read_partition, modes, value, dtype, meta=meta)
    if shape is None:
        limits = tuple(np.max(lengths, axis=0).tolist())
        if 0 in limits:
            raise ValueError("The table has no rows. To read it as an empty tensor, pass shape.")
    return shuffled_array(table, sketches, [index_base] * len(modes), limits, n_chunks)


def read_parquet(path: Any, modes: Sequence[Any], value: Any = None, **options: Any) -> Any:
    """Read Parquet files of integer coordinates as a Dask tensor.

    Parameters
    ----------
    path : str, path-like or list
        As in ``dask.dataframe.read_parquet``. Partition folders such as ``day=3`` count
        as columns, and a column's type may differ between files.
    modes, value, **options
        As in :func:`from_dataframe`.

    Returns
    -------
    dask.array.Array
    """
    table = import_extra("dask.dataframe", "dask").read_parquet(path, index=False)
    names = _column_names(table, modes, value)
    if from_folders := [name for name in names if _holds_folder_names(table[name])]:
        table = table[names].map_partitions(_parse_folder_names, from_folders)
    return from_dataframe(table, modes, value, **options)


def _column_names(table: Any, modes: Sequence[Any], value: Any) -> list[Any]:
    """Check `modes` and `value`, and return the names of the columns that they need."""
    if not parameters.is_sequence(modes) or len(set(modes)) < max(len(modes), 2):
        raise ValueError(f"modes must name two or more different columns; got {modes!r}.")
    names = list(dict.fromkeys([*modes, *([] if value is None else [value])]))
    for name in names:
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}, only {list(table.columns)}.")
    return names


def _holds_folder_names(column: Any) -> bool:
    """Tell whether a column comes from partition folders: only their categories are known."""
    known = column.dtype == "category" and column.cat.known
    return bool(known and column.dtype.categories.inferred_type == "string")


# Tasks, each on one partition


def _parse_folder_names(table: Any, names: list[Any]) -> Any:
    """Convert folder names to numbers. Arrow leaves all but 32-bit integers as strings."""
    for name in names:
        try:
            numbers = {text: Decimal(text) for text in table[name].cat.categories}
        except InvalidOperation:
            continue  # It is refused as any other column of strings.
        table = table.assign(**{name: table[name].astype(object).map(numbers)})
    return table


def _survey(
    table: Any, modes: list[Any], value: Any, base: int, limits: Shape
) -> tuple[Array, Sketch, str | None]:
    """Check a partition, and return the shape that it needs, its sketch and its values' type."""
    coords, values = _read_entries(table, modes, value)
    lengths = entries.check_coords(coords - base, limits).max(axis=1, initial=-1) + 1
    return lengths, sketch_of(coords[0]), values.dtype.name if len(values) else None


def _read_partition(table: Any, modes: list[Any], value: Any, dtype: DTypeLike) -> Any:
    coords, values = _read_entries(table, modes, value)
    return entry_table(coords, values.astype(dtype, copy=False))


def _read_entries(table: Any, modes: list[Any], value: Any) -> tuple[Array, Array]:
    """Read a partition by its own column types, since Dask reports those of the first file."""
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


def _coordinates(series: containers.Series) -> Array:
    """Return a column of whole numbers as int64, or raise if that would not be exact."""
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
