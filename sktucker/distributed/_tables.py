"""Tables of integer coordinates, shuffled into chunks of whole samples."""

import itertools
import math
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import sparse
from numpy.typing import DTypeLike

from sktucker._input import entries, parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array, Shape
from sktucker.events import _columns as columns
from sktucker.events import _containers as containers

_ENTRIES_PER_CHUNK = 10_000_000
_SAMPLE_SIZE = 512


def sample_of(indices: Array) -> tuple[Array, Array]:
    """Some of a partition's indices in mode 0, and how many entries each stands for."""
    if len(indices) <= _SAMPLE_SIZE:
        return indices.copy(), np.ones(len(indices))
    chosen = np.random.default_rng(0).choice(indices, _SAMPLE_SIZE)
    return chosen, np.full(_SAMPLE_SIZE, len(indices) / _SAMPLE_SIZE)


def _default_chunks(n_entries: float) -> int:
    try:
        threads = sum(import_extra("distributed", "dask").get_client().nthreads().values()) or 1
    except ValueError:  # No client.
        threads = 1
    return int(threads * math.ceil(n_entries / (threads * _ENTRIES_PER_CHUNK)))


def _chunk_edges(
    samples: Sequence[tuple[Array, Array]], start: int, stop: int, n_chunks: Any
) -> Array:
    indices, weights = map(np.concatenate, zip(*samples, strict=True))
    if n_chunks is not None:
        parameters.check_integer("n_chunks", n_chunks, 1)
    if not len(indices):
        return np.array([start, stop])
    shares = np.linspace(0, 1, (n_chunks or _default_chunks(round(weights.sum()))) + 1)[1:-1]
    inner = np.quantile(indices, shares, weights=weights, method="inverted_cdf")
    return np.unique([start, *inner.astype(np.int64), stop])


def entry_table(coords: Array, values: Array) -> Any:
    """One partition of the form that `shuffled_array` takes."""
    table = {f"mode{mode}": indices for mode, indices in enumerate(coords)}
    return import_extra("pandas", "dask").DataFrame({**table, "value": values})


def empty_table(order: int, dtype: DTypeLike) -> Any:
    return entry_table(np.empty((order, 0), np.int64), np.empty(0, dtype))


def _label(table: Any, edges: Array) -> Any:
    chunks = np.searchsorted(edges, table["mode0"].to_numpy(), side="right") - 1
    return table.assign(chunk=chunks.astype(np.int32))


def _to_chunk(table: Any, firsts: list[int], shape: Shape) -> sparse.COO:
    coords = np.array([table[f"mode{mode}"].to_numpy() for mode in range(len(shape))])
    coords -= np.array(firsts)[:, None]
    checked = entries.make_entries(coords, table["value"].to_numpy(), shape)
    return sparse.COO(*checked, has_duplicates=False, sorted=True)


def shuffled_array(
    table: Any,
    samples: Sequence[tuple[Array, Array]],
    bases: Sequence[int],
    shape: Shape,
    n_chunks: int | None,
) -> Any:
    """The tensor of a Dask DataFrame of `entry_table`s, whose indices start at `bases`."""
    dask, arrays = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    edges = _chunk_edges(samples, bases[0], bases[0] + shape[0], n_chunks)
    dtype = table.dtypes["value"]
    labelled = table.map_partitions(
        _label, edges, meta=_label(empty_table(len(shape), dtype), edges)
    )
    pieces = labelled.set_index("chunk", divisions=list(range(len(edges)))).to_delayed()
    meta = sparse.zeros((0,) * len(shape), dtype)
    chunks = []
    for piece, (start, stop) in zip(pieces, itertools.pairwise(edges.tolist()), strict=True):
        size = (stop - start, *shape[1:])
        chunk = dask.delayed(_to_chunk)(piece, [start, *bases[1:]], size)
        chunks.append(arrays.from_delayed(chunk, size, meta=meta))
    return arrays.concatenate(chunks)


def _coordinates(series: columns.Series) -> Array:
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


def _read_partition(table: Any, modes: list[Any], value: Any, dtype: DTypeLike) -> Any:
    coords, values = _read_entries(table, modes, value)
    return entry_table(coords, values.astype(dtype, copy=False))


def _survey(
    table: Any, modes: list[Any], value: Any, base: int, limits: Shape
) -> tuple[Array, tuple[Array, Array], str | None]:
    coords, values = _read_entries(table, modes, value)
    lengths = entries.check_coords(coords - base, limits).max(axis=1, initial=-1) + 1
    return lengths, sample_of(coords[0]), values.dtype.name if len(values) else None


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

    table, survey = table[names], dask.delayed(_survey)
    surveys = [survey(part, modes, value, index_base, limits) for part in table.to_delayed()]
    lengths, samples, dtypes = zip(*dask.compute(*surveys), strict=True)
    single = set(dtypes) - {None} == {"float32"}
    dtype = np.dtype(np.float32 if single else np.float64)
    meta = empty_table(len(modes), dtype)
    table = table.map_partitions(_read_partition, modes, value, dtype, meta=meta)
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


def _holds_folder_names(column: Any) -> bool:
    """Of Parquet's categories, only those from partition folders are known in advance."""
    known = column.dtype == "category" and column.cat.known
    return bool(known and column.dtype.categories.inferred_type == "string")


def _parse_folder_names(table: Any, names: list[Any]) -> Any:
    """Arrow reads a partition folder's name as a string, unless it is a 32-bit integer."""
    for name in names:
        try:
            numbers = {text: Decimal(text) for text in table[name].cat.categories}
        except InvalidOperation:
            continue  # It is refused as any other column of strings.
        table = table.assign(**{name: table[name].astype(object).map(numbers)})
    return table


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
