"""Tables of integer coordinates, shuffled into chunks of whole samples."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sparse

from sktucker._input import entries, parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array, Shape

_ENTRIES_PER_CHUNK = 10_000_000
_SAMPLE_SIZE = 512


def sample_of(indices: Array) -> tuple[Array, Array]:
    """Some of a partition's indices in mode 0, and how many entries each stands for."""
    if len(indices) <= _SAMPLE_SIZE:
        return indices.copy(), np.ones(len(indices))
    chosen = np.random.default_rng(0).choice(indices, _SAMPLE_SIZE)
    return chosen, np.full(_SAMPLE_SIZE, len(indices) / _SAMPLE_SIZE)


def _chunk_edges(samples: Sequence[tuple[Array, Array]], length: int, n_chunks: Any) -> Array:
    indices, weights = map(np.concatenate, zip(*samples, strict=True))
    if n_chunks is None:
        try:
            threads = sum(import_extra("distributed", "dask").get_client().nthreads().values())
        except ValueError:  # No client.
            threads = 1
        n_chunks = max(threads, 1) * int(
            -(-weights.sum() // (max(threads, 1) * _ENTRIES_PER_CHUNK))
        )
    else:
        parameters.check_integer("n_chunks", n_chunks, 1)
    if not len(indices):
        return np.array([0, length])
    shares = np.arange(1, n_chunks) / n_chunks
    inner = np.quantile(indices, shares, weights=weights, method="inverted_cdf")
    return np.unique([0, *inner.astype(np.int64), length])


def _table_of_entries(coords: Array, values: Array, edges: Array) -> Any:
    table = {f"mode{mode}": indices for mode, indices in enumerate(coords)}
    chunks = (np.searchsorted(edges, coords[0], side="right") - 1).astype(np.int32)
    return import_extra("pandas", "dask").DataFrame({**table, "value": values, "chunk": chunks})


def _label(part: tuple[Array, Array], bases: Array, edges: Array) -> Any:
    return _table_of_entries(part[0] - bases[:, None], part[1], edges)


def _to_chunk(table: Any, start: int, shape: Shape) -> sparse.COO:
    coords = np.array([table[f"mode{mode}"].to_numpy() for mode in range(len(shape))])
    coords[0] -= start
    checked = entries.make_entries(coords, table["value"].to_numpy(), shape)
    return sparse.COO(*checked, has_duplicates=False, sorted=True)


def shuffled_array(
    parts: Sequence[Any],
    samples: Sequence[tuple[Array, Array]],
    bases: Sequence[int],
    shape: Shape,
    dtype: np.dtype[Any],
    n_chunks: int | None,
) -> Any:
    """The tensor of lazy (coords, values) `parts`, whose indices start at `bases`."""
    dask, frames, arrays = (import_extra(f"dask{m}", "dask") for m in ("", ".dataframe", ".array"))
    edges = _chunk_edges([(i - bases[0], weight) for i, weight in samples], shape[0], n_chunks)
    no_entries = np.empty((len(shape), 0), np.int64), np.empty(0, dtype)
    labelled = [dask.delayed(_label)(part, np.array(bases), edges) for part in parts]
    table = frames.from_delayed(labelled, _table_of_entries(*no_entries, edges), verify_meta=False)
    pieces = table.set_index("chunk", divisions=list(range(len(edges)))).to_delayed()
    meta = sparse.COO(*no_entries, (0,) * len(shape))
    chunks = []
    for piece, (start, stop) in zip(pieces, itertools.pairwise(edges.tolist()), strict=True):
        size = (stop - start, *shape[1:])
        chunks.append(
            arrays.from_delayed(dask.delayed(_to_chunk)(piece, start, size), size, meta=meta)
        )
    return arrays.concatenate(chunks)


def _read_partition(
    table: Any, modes: list[Any], value: Any, dtype: np.dtype[Any]
) -> tuple[Array, Array]:
    for name in table.columns[table.isna().any()]:
        raise ValueError(f"Column {name!r} has missing values. Drop those rows: absent means zero.")
    coords = np.array([table[name].to_numpy(np.int64) for name in modes])
    values = np.ones(len(table), dtype) if value is None else table[value].to_numpy(dtype)
    return coords, values


def _survey(part: tuple[Array, Array], base: int, limits: Shape) -> tuple[Array, Any]:
    coords, values = part
    entries.check_finite(values, "The value column")
    lengths = entries.check_coords(coords - base, limits).max(axis=1, initial=-1) + 1
    return lengths, sample_of(coords[0])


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
        The columns of coordinates, the samples first.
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
    modes, names = list(modes), _column_names(modes, value)
    for name in names:
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}, only {list(table.columns)}.")
        if table.dtypes[name].kind not in ("iu" if name in modes else "biuf"):
            needed = "integer coordinates" if name in modes else "real numbers"
            raise TypeError(f"Column {name!r} must hold {needed}, not {table.dtypes[name]}.")
    limits = parameters.check_lengths([2**63 - 1] * len(modes) if shape is None else shape)
    single = value is not None and str(table.dtypes[value]).lower() in ("float32", "float[pyarrow]")
    dtype = np.dtype(np.float32 if single else np.float64)

    read = dask.delayed(_read_partition)
    parts = [read(piece, modes, value, dtype) for piece in table[names].to_delayed()]
    surveys = dask.compute(*[dask.delayed(_survey)(part, index_base, limits) for part in parts])
    lengths, samples = zip(*surveys, strict=True)
    if shape is None:
        limits = tuple(np.max(lengths, axis=0).tolist())
        if 0 in limits:
            raise ValueError("The table has no rows. To read it as an empty tensor, pass shape.")
    return shuffled_array(parts, samples, [index_base] * len(modes), limits, dtype, n_chunks)


def _column_names(modes: Sequence[Any], value: Any) -> list[Any]:
    if not parameters.is_sequence(modes) or len(set(modes)) < max(len(modes), 2):
        raise ValueError(f"modes must name two or more different columns; got {modes!r}.")
    return list(dict.fromkeys([*modes, *([] if value is None else [value])]))


def read_parquet(path: Any, modes: Sequence[Any], value: Any = None, **options: Any) -> Any:
    """Read Parquet files of integer coordinates as a Dask tensor.

    Parameters
    ----------
    path : str, path-like or list
        As in ``dask.dataframe.read_parquet``.
    modes, value, **options
        As in :func:`from_dataframe`.

    Returns
    -------
    dask.array.Array
    """
    table = import_extra("dask.dataframe", "dask").read_parquet(path, index=False)
    return from_dataframe(table, modes, value, **options)
