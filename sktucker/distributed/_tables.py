"""Dask tensors from Dask DataFrames and Parquet files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._dask.partitions import holds_folder_names, parse_folder_names, read_partition, survey
from sktucker._dask.shuffle import empty_table, shuffled_array
from sktucker._input import parameters
from sktucker._runtime.optional import import_extra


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

    table, task = table[names], dask.delayed(survey)
    surveys = [task(part, modes, value, index_base, limits) for part in table.to_delayed()]
    lengths, samples, dtypes = zip(*dask.compute(*surveys), strict=True)
    single = set(dtypes) - {None} == {"float32"}
    dtype = np.dtype(np.float32 if single else np.float64)
    meta = empty_table(len(modes), dtype)
    table = table.map_partitions(read_partition, modes, value, dtype, meta=meta)
    if shape is None:
        limits = tuple(np.max(lengths, axis=0).tolist())
        if 0 in limits:
            raise ValueError("The table has no rows. To read it as an empty tensor, pass shape.")
    return shuffled_array(table, samples, [index_base] * len(modes), limits, n_chunks)


def _column_names(table: Any, modes: Sequence[Any], value: Any) -> list[Any]:
    if not parameters.is_sequence(modes) or len(set(modes)) < max(len(modes), 2):
        raise ValueError(f"modes must name two or more different columns; got {modes!r}.")
    names = list(dict.fromkeys([*modes, *([] if value is None else [value])]))
    for name in names:
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}, only {list(table.columns)}.")
    return names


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
    if from_folders := [name for name in names if holds_folder_names(table[name])]:
        table = table[names].map_partitions(parse_folder_names, from_folders)
    return from_dataframe(table, modes, value, **options)
