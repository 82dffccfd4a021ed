"""List the observed values of a tensor whose absent entries are missing."""

from typing import Any, NamedTuple

import numpy as np

from sktucker._input import entries, formats
from sktucker._runtime.typing import Array, Shape


class Observed(NamedTuple):
    coords: Array  # int64, in any order. A cell may be observed more than once.
    values: Array  # float32 or float64, finite; zeros count.
    shape: Shape


def check_observed(X: Any) -> Observed:
    """Return the stored entries of a sparse X, or all cells of a dense one.

    Cells that are NaN or masked are left out.
    """
    X = formats.without_labels(X)
    if formats.comes_from(X, "dask"):
        raise TypeError("Missing values are handled in memory only. Call X.compute() first.")
    if getattr(X, "_has_lost_entries", False):
        raise ValueError(
            "as_tensor or TensorEncoder dropped zeros or summed repeats when it made X, but here "
            "those are observations. Pass the original array, as a sparse.COO if a search must "
            "split it, or use TuckerRegressor on the table."
        )
    if formats.is_stored_sparsely(X):
        fill = getattr(X, "fill_value", 0)
        if fill != 0 and not np.isnan(fill):
            raise ValueError(
                f"X has fill_value={fill}, but an absent entry means missing here. Build it "
                "with fill_value=0 or NaN, or pass a dense array."
            )
        shape = entries.check_shape(X.shape)
        coords, values = entries.check_cells(*formats.stored_entries(X), shape)
        if (gaps := np.isnan(values)).any():
            coords, values = coords.compress(~gaps, axis=1), values[~gaps]
    else:
        array = formats.as_floats(entries.with_nan_for_masks(X))
        shape, present = array.shape, ~np.isnan(array)
        entries.require_entry_memory("Listing", int(present.sum()), 16 * array.ndim + 8)
        coords, values = np.array(np.nonzero(present), np.int64), array[present]
    entries.check_finite(values)
    entries.check_not_empty(shape)
    return Observed(coords, values, shape)
