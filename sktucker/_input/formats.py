"""Convert each accepted kind of in-memory tensor to `Entries` or a checked dense array.

Other libraries' converters trust their input or change it, so only raw arrays are read.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import sparse
from sklearn.utils import check_array

from sktucker._backends.protocol import Entries
from sktucker._input import arrow, entries
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape


def comes_from(X: object, package: str) -> bool:
    """Recognise an optional package's objects without importing it."""
    return any(kind.__module__.split(".")[0] == package for kind in type(X).__mro__)


def without_labels(X: Any) -> Any:
    """Return the NumPy, sparse or Dask array inside an xarray, and anything else as it is."""
    if not comes_from(X, "xarray"):
        return X
    if hasattr(X, "data_vars"):
        raise TypeError(
            'X is an xarray Dataset. Pass X["name"], or X.to_dataarray() for all of it.'
        )
    return X.data


def _gcxs_coords(X: sparse.GCXS) -> Array:
    row_axes = list(X.compressed_axes)
    column_axes = [axis for axis in range(X.ndim) if axis not in row_axes]
    entries.require_entry_memory("Converting", len(X.data), 16 * X.ndim + 8)
    coords = np.empty((X.ndim, len(X.data)), np.int64)
    try:
        counts: Array = np.diff(np.asarray(X.indptr, np.int64))
        rows = np.repeat(np.arange(len(counts)), counts)
        for axes, flat in ((row_axes, rows), (column_axes, np.asarray(X.indices, np.int64))):
            coords[axes] = np.unravel_index(flat, [X.shape[axis] for axis in axes])
    except ValueError as error:
        raise ValueError(f"X has indices that are out of range or malformed: {error}") from None
    return coords


def _from_pydata(X: sparse.SparseArray) -> tuple[Any, Any]:
    if isinstance(X, sparse.DOK):
        coords = np.array(list(X.data), np.int64).reshape(-1, X.ndim).T
        return coords, np.array(list(X.data.values()), X.dtype)
    coords = _gcxs_coords(X) if isinstance(X, sparse.GCXS) else X.coords
    return coords, X.data


def _from_scipy(X: Any) -> tuple[Any, Any]:
    if X.format != "coo":
        entries.require_entry_memory("Converting", X.nnz, 8 * X.ndim + X.dtype.itemsize)
    if hasattr(X, "check_format"):
        X = X.copy()  # The check may rewrite the index arrays.
        try:
            X.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"X has indices that are out of range or malformed: {error}") from None
    X = X.tocoo()
    return X.coords, X.data


def _require_dense_memory(shape: Shape, itemsize: int) -> None:
    shape = tuple(map(int, shape))
    require_memory(
        math.prod(shape) * itemsize,
        f"Building a dense array of shape {shape} from X",
        "Pass fewer samples, a sparse tensor, or a Dask array.",
    )


def _require_array_memory(X: Any) -> None:
    """Check that there is room for X as an array, if it is of a kind that NumPy must copy."""
    if isinstance(X, list | tuple):
        lengths: list[int] = []
        while isinstance(X, list | tuple) and X and len(lengths) <= entries.MAX_ORDER:
            lengths.append(len(X))
            X = X[0]
        _require_dense_memory((*lengths, *getattr(X, "shape", ())), getattr(X, "itemsize", 8))
    elif comes_from(X, "h5py") or comes_from(X, "zarr"):
        if hasattr(X, "dtype"):
            _require_dense_memory(X.shape, X.dtype.itemsize)
    elif hasattr(type(X), "columns") and hasattr(X, "shape") and not hasattr(X, "sparse"):
        kinds = {str(dtype).lower() for dtype in getattr(X, "dtypes", ())}
        _require_dense_memory(X.shape, 4 if kinds == {"float32"} else 8)


def _refuse_pandas_fill(X: Any) -> None:
    """Refuse sparse columns whose absent entries are not zeros, as SciPy would read them."""
    if comes_from(X, "pandas") and X.ndim == 2:
        fills = {getattr(dtype, "fill_value", 0) for dtype in X.dtypes} - {0}
        if fills:
            raise ValueError(
                f"X has sparse columns with fill_value={fills.pop()}, but an absent entry "
                "must mean zero. Build it with fill_value=0."
            )


def _refuse_polars_times(X: Any) -> None:
    """Refuse columns of times, which polars would turn into counts of their unit."""
    if comes_from(X, "polars") and hasattr(X, "to_numpy"):
        for name, dtype in getattr(X, "schema", {}).items():
            if dtype.is_temporal():
                raise TypeError(
                    f"Column {name!r} of X must hold numbers, not {dtype}. Convert it first."
                )


def is_stored_sparsely(X: object) -> bool:
    is_sptensor = comes_from(X, "pyttb") and hasattr(X, "subs")
    return isinstance(X, sparse.SparseArray) or scipy.sparse.issparse(X) or is_sptensor


def stored_entries(X: Any) -> tuple[Any, Any]:
    """Return the unchecked coordinates and values of a sparse X."""
    if isinstance(X, sparse.SparseArray):
        return _from_pydata(X)
    if scipy.sparse.issparse(X):
        return _from_scipy(X)
    return np.reshape(X.subs, (-1, len(X.shape))).T, np.ravel(X.vals)


def _refuse_pandas_times(X: Any) -> None:
    if comes_from(X, "pandas") and hasattr(X, "columns"):
        for name, dtype in X.dtypes.items():
            if dtype.kind in "Mm":
                raise TypeError(
                    f"Column {name!r} of X must hold numbers, but holds times. Leave it "
                    "out, make it the index, or convert it to numbers."
                )


def _as_array(X: Any) -> Any:
    """Return X as an array whose type and values are unchecked. A sparse frame stays sparse."""
    if comes_from(X, "pyttb"):
        _require_dense_memory(X.shape, 8)
        X = X.double()
    if isinstance(X, list | tuple) and any(map(is_stored_sparsely, X[:1])):
        raise TypeError("X is a list of sparse arrays. Join them first, with sparse.stack.")
    _require_array_memory(X)
    _refuse_polars_times(X)
    _refuse_pandas_times(X)
    array = check_array(
        arrow.in_numpy(X, "X"),
        accept_sparse=True,
        dtype=None,
        allow_nd=True,
        ensure_all_finite=False,
        ensure_min_samples=0,
        ensure_min_features=0,
    )
    entries.check_shape(array.shape)
    return array


def _read(X: Any, allow_nan: bool = False) -> Entries | Array:
    """Return checked entries, or a dense array whose type and values are still to be checked."""
    if not is_stored_sparsely(X):
        entries.refuse_masked(X)
        _refuse_pandas_fill(X)
        array: Array = _as_array(X)
        return _read(array, allow_nan) if is_stored_sparsely(array) else array
    shape = entries.check_shape(X.shape)
    if getattr(X, "fill_value", 0) != 0:
        raise ValueError(
            f"X has fill_value={X.fill_value}, but an absent entry must mean zero. "
            "Build it with fill_value=0, or use TuckerImputer if absent entries are missing."
        )
    return entries.make_entries(*stored_entries(X), shape, allow_nan)


def as_floats(X: Any) -> Array:
    """Return a dense X as floats in C order, which may be NaN or infinite."""
    if comes_from(X, "pandas") and hasattr(X, "sparse"):  # Each column fills in its own value.
        _require_dense_memory(X.shape, 8)
        X = X.sparse.to_dense()
    array = _as_array(X)
    return entries.converted(array, _float_dtype(array))


def _float_dtype(array: Array) -> np.dtype[Any]:
    return np.dtype(np.float64) if array.dtype == object else entries.float_dtype(array.dtype)


def check_in_memory(X: Any, check_dense_values: bool = True) -> Entries | Array:
    """Return a sparse X as checked entries, and a dense one as floats in C order.

    A dense X is checked for NaN and infinity only with `check_dense_values`.
    """
    data = _read(X)
    if not isinstance(data, Entries):
        data = entries.converted(data, _float_dtype(data))
        if check_dense_values:
            entries.check_finite(data)
    return data


def check_with_gaps(X: Any) -> tuple[Entries | Array, Entries]:
    """Do `check_in_memory` with zeros in the NaN or masked cells. Give those cells too, as ones."""
    data = _read(entries.with_nan_for_masks(X), allow_nan=True)
    if not isinstance(data, Entries):
        data = entries.converted(data, _float_dtype(data))
        entries.check_finite(data, allow_nan=True)
    is_missing = np.isnan(data.values if isinstance(data, Entries) else data)
    count, order = int(np.count_nonzero(is_missing)), len(data.shape)
    if isinstance(data, Entries):
        coords = data.coords.compress(is_missing, axis=1)
        if count:
            entries.require_entry_memory("Separating", len(is_missing), 8 * order + 8)
            kept = data.coords.compress(~is_missing, axis=1), data.values[~is_missing]
            data = Entries(*kept, data.shape)
    else:
        needed = bool(count) * data.nbytes + count * (16 * order + 8)
        require_memory(needed, f"Listing {count} missing cells of X", "Pass fewer samples.")
        coords = np.array(np.nonzero(is_missing), np.int64)
        data = np.where(is_missing, 0, data) if count else data
    return data, Entries(coords, np.ones(count, data.dtype), data.shape)


def check_as_entries(X: Any) -> Entries:
    """Return X as checked entries. Of a dense X, only the non-zeros are copied."""
    data = _read(X)
    if isinstance(data, Entries):
        return data
    dtype = _float_dtype(data)
    if data.dtype == object:  # None and "0" show what they are only as numbers.
        data = entries.converted(data, dtype)
    count = int(np.count_nonzero(data))
    entries.require_entry_memory("Listing", count, 16 * data.ndim + data.itemsize)
    cells = np.nonzero(data)
    return entries.make_entries(cells, data[cells], data.shape)
