"""Read the counts in any kind of tensor, and give new values back in a tensor of the same kind."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from sktucker._backends.protocol import Entries
from sktucker._dask.scheduling import compute
from sktucker._dask.tensor import Chunks, check_chunks
from sktucker._dask.worker_tasks import Held
from sktucker._input.entries import check_not_empty, make_entries
from sktucker._input.formats import check_as_entries, comes_from, is_stored_sparsely, without_labels
from sktucker._runtime.memory import require_memory
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.tensor import from_entries, with_entries

Checked: TypeAlias = Entries | Chunks
Summary = TypeVar("Summary")


@contextmanager
def _explaining_nan() -> Iterator[None]:
    """Replace the usual advice on NaN, which names a model that may well be the next step."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("X contains NaN"):
            raise
        raise ValueError(
            "X contains NaN, but tf-idf needs all of a sample's counts to weight any of them. An "
            "absent entry means zero: drop these entries to count them as zeros. If they are "
            "missing, fill them first, or leave TensorTfidf out and use "
            'NonNegativeTucker(loss="poisson", handle_missing="ignore").'
        ) from None


@_explaining_nan()
def read(X: Any) -> Checked:
    """Check X. The values of a Dask array are checked when they are computed."""
    X = without_labels(X)
    data = check_chunks(X) if comes_from(X, "dask") else check_as_entries(X)
    check_not_empty(data.shape)
    return data


@_explaining_nan()
def summarise(data: Checked, summary: Callable[[Entries], Summary]) -> list[Summary]:
    """Return the summary of each block of whole samples."""
    if isinstance(data, Entries):
        return [summary(data)]
    delayed = import_extra("dask", "dask").delayed
    return compute([delayed(_summarise_block)(summary, *parts) for _, parts in _blocks(data)])


def revalue(X: Any, data: Checked, change: Callable[[Entries], Entries]) -> Any:
    """Return a tensor like X, whose blocks of whole samples have gone through `change`."""
    if comes_from(X, "xarray"):
        changed = X.copy(deep=False, data=revalue(X.data, data, change))
        changed.attrs, changed.encoding = {}, {}  # Units and storage types were those of X.
        return changed
    if isinstance(data, Chunks):
        return _revalue_lazily(X, data, change)
    entries = change(data)
    if scipy.sparse.issparse(X):
        return type(X)(_as_scipy(entries))
    if is_stored_sparsely(X):
        return with_entries(X, entries)
    if comes_from(X, "pandas"):
        return _as_pandas(entries, X)
    if comes_from(X, "polars"):
        return type(X)(_as_dense(entries), schema=X.columns, orient="row")
    return _as_dense(entries)


def _as_dense(entries: Entries) -> Array:
    require_memory(
        int(np.prod(entries.shape, dtype=object)) * entries.dtype.itemsize,
        f"A dense result of shape {entries.shape}",
        "Pass fewer samples at a time, or a sparse tensor.",
    )
    array = np.zeros(entries.shape, entries.dtype)
    array[tuple(entries.coords)] = entries.values
    return array


def _as_scipy(entries: Entries) -> Any:
    # Many of scikit-learn's estimators refuse 64-bit indices.
    index_type = np.int32 if max(*entries.shape, len(entries.values)) < 2**31 else np.int64
    coords = tuple(entries.coords.astype(index_type))
    return scipy.sparse.coo_array((entries.values, coords), entries.shape)


def _as_pandas(entries: Entries, X: Any) -> Any:
    import pandas as pd

    if not hasattr(X, "sparse"):
        return pd.DataFrame(_as_dense(entries), X.index, X.columns, copy=False)
    # DataFrame.sparse.from_spmatrix would fill a frame of floats with NaN.
    matrix = _as_scipy(entries).tocsc()
    columns = (pd.arrays.SparseArray.from_spmatrix(matrix[:, [n]]) for n in range(X.shape[1]))
    return pd.DataFrame(dict(enumerate(columns)), X.index).set_axis(X.columns, axis=1)


# Dask arrays


def _blocks(chunks: Chunks) -> list[tuple[int, list[Any]]]:
    """Group the chunks that hold the same samples, and say how many samples each group has."""
    groups = itertools.groupby(chunks.parts, lambda part: part[0][0])
    return [(rows.stop - rows.start, [lazy for _, lazy in parts]) for rows, parts in groups]


def _joined(parts: tuple[Held, ...]) -> Entries:
    """Return the entries of all chunks that hold the same samples."""
    pieces = [p.data if isinstance(p.data, Entries) else check_as_entries(p.data) for p in parts]
    if len(pieces) == 1:
        return pieces[0]
    corners = np.array([[0, *(indices.start for indices in p.window[1:])] for p in parts])
    coords = np.hstack([p.coords + at[:, None] for p, at in zip(pieces, corners, strict=True)])
    shape = (pieces[0].shape[0], *(indices.stop for indices in parts[-1].window[1:]))
    return make_entries(coords, np.concatenate([piece.values for piece in pieces]), shape)


def _summarise_block(summary: Callable[[Entries], Summary], *parts: Held) -> Summary:
    return summary(_joined(parts))


def _revalue_block(change: Callable[[Entries], Entries], *parts: Held) -> Any:
    entries = change(_joined(parts))
    is_sparse = any(isinstance(part.data, Entries) for part in parts)
    return from_entries(entries) if is_sparse else _as_dense(entries)


def _revalue_lazily(X: Any, chunks: Chunks, change: Callable[[Entries], Entries]) -> Any:
    """Return a Dask array that is cut along mode 0 alone, where X is."""
    delayed, arrays = import_extra("dask", "dask").delayed, import_extra("dask.array", "dask")
    nothing = Entries(np.empty((X.ndim, 0), np.int64), np.empty(0, chunks.dtype), (0,) * X.ndim)
    is_sparse = is_stored_sparsely(arrays.utils.meta_from_array(X))
    meta = from_entries(nothing) if is_sparse else _as_dense(nothing)
    blocks = [
        arrays.from_delayed(delayed(_revalue_block)(change, *parts), (n, *X.shape[1:]), meta=meta)
        for n, parts in _blocks(chunks)
    ]
    return arrays.concatenate(blocks)
