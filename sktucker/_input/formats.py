"""Each accepted kind of in-memory tensor, as `Entries` or a checked dense array.

Other libraries' converters trust their input or change it, so only raw arrays are read.
"""

from typing import Any

import numpy as np
import scipy.sparse
import sparse
from sklearn.utils import check_array

from sktucker._backends.base import Entries
from sktucker._input import entries
from sktucker._runtime.typing import Array


def comes_from(X: object, package: str) -> bool:
    """Recognise an optional package's objects without importing it."""
    return any(kind.__module__.split(".")[0] == package for kind in type(X).__mro__)


def _gcxs_coords(X: sparse.GCXS) -> Array:
    row_axes = list(X.compressed_axes)
    column_axes = [axis for axis in range(X.ndim) if axis not in row_axes]
    coords = np.empty((X.ndim, len(X.data)), np.int64)
    try:
        counts: Array = np.diff(np.asarray(X.indptr, np.int64))
        rows = np.repeat(np.arange(len(counts)), counts)
        for axes, flat in ((row_axes, rows), (column_axes, np.asarray(X.indices, np.int64))):
            coords[axes] = np.unravel_index(flat, [X.shape[axis] for axis in axes])
    except ValueError as error:
        raise ValueError(f"X has indices that are out of range or malformed: {error}") from None
    return coords


def _from_pydata(X: sparse.SparseArray) -> Entries:
    shape = entries.check_shape(X.shape)
    if X.fill_value != 0:
        raise ValueError(
            f"X has fill_value={X.fill_value}, but an absent entry must mean zero. "
            "Build it with fill_value=0."
        )
    if isinstance(X, sparse.DOK):
        coords = np.array(list(X.data), np.int64).reshape(-1, X.ndim).T
        return entries.make_entries(coords, np.array(list(X.data.values()), X.dtype), shape)
    coords = _gcxs_coords(X) if isinstance(X, sparse.GCXS) else X.coords
    return entries.make_entries(coords, X.data, shape)


def _from_scipy(X: Any) -> Entries:
    entries.check_shape(X.shape)
    if hasattr(X, "check_format"):
        X = X.copy()  # The check may rewrite the index arrays.
        try:
            X.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"X has indices that are out of range or malformed: {error}") from None
    X = X.tocoo()
    return entries.make_entries(X.coords, X.data, X.shape)


def _from_pyttb(X: Any) -> Entries | Array:
    if not hasattr(X, "subs"):
        return check_in_memory(X.double())
    coords = np.reshape(X.subs, (-1, len(X.shape))).T
    return entries.make_entries(coords, np.ravel(X.vals), X.shape)


def _refuse_pandas_fill(X: Any) -> None:
    """SciPy's conversion of a sparse frame reads absent entries as zeros, whatever they are."""
    if comes_from(X, "pandas") and X.ndim == 2:
        fills = {getattr(dtype, "fill_value", 0) for dtype in X.dtypes} - {0}
        if fills:
            raise ValueError(
                f"X has sparse columns with fill_value={fills.pop()}, but an absent entry "
                "must mean zero. Build it with fill_value=0."
            )


def _is_sparse(X: object) -> bool:
    return isinstance(X, sparse.SparseArray) or scipy.sparse.issparse(X)


def check_in_memory(X: Any) -> Entries | Array:
    if isinstance(X, sparse.SparseArray):
        return _from_pydata(X)
    if scipy.sparse.issparse(X):
        return _from_scipy(X)
    if comes_from(X, "pyttb"):
        return _from_pyttb(X)
    if isinstance(X, list | tuple) and any(map(_is_sparse, X[:1])):
        raise TypeError("X is a list of sparse arrays. Join them first, with sparse.stack.")
    entries.refuse_masked(X)
    _refuse_pandas_fill(X)
    array = check_array(
        X,
        accept_sparse=True,
        dtype=None,
        allow_nd=True,
        ensure_all_finite=False,
        ensure_min_samples=0,
        ensure_min_features=0,
    )
    if scipy.sparse.issparse(array):
        return _from_scipy(array)
    entries.check_shape(array.shape)
    dtype = np.float64 if array.dtype == object else entries.float_dtype(array.dtype)
    checked: Array = np.asarray(array, dtype)
    entries.check_finite(checked)
    return checked
