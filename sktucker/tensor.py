"""Make sparse tensors that scikit-learn can split into samples quickly."""

import math
from typing import Any

import numpy as np
import sparse

from sktucker._backends.protocol import Entries
from sktucker._input.entries import select_samples
from sktucker._input.formats import check_as_entries, comes_from, is_stored_sparsely, without_labels
from sktucker._runtime.typing import Array

__all__ = ["SampleCOO", "as_tensor"]


class SampleCOO(sparse.COO):
    """A ``sparse.COO`` that selects samples quickly. :func:`as_tensor` makes one.

    Selecting along mode 0 by a slice, an integer array or a mask gives another
    ``SampleCOO``. Unlike in ``sparse.COO``, this needs no compiling, and works even if
    the tensor has over 2**63 cells. Everything else is inherited.

    Attributes
    ----------
    sample_ids : ndarray or None
        The id of each sample, if ``TensorEncoder`` made the tensor. The ids are kept
        when you select samples, copy, pickle or apply ``TensorTfidf``, but are lost in
        arithmetic.
    sample_name : str or None
        The column that the ids came from.
    sample_zone : str or None
        "UTC" if the ids are times that had a zone.
    """

    sample_ids: Array | None = None
    sample_name: Any = None
    sample_zone: str | None = None
    _labels: dict[str, Any] | None = None  # The names and ids of all modes, as plain data.
    _is_selection = False
    _has_lost_entries = False  # Zeros or repeats, which count where absent means missing.

    def __getstate__(self) -> Any:
        state = super().__getstate__()
        if self.sample_ids is None and not self._has_lost_entries:
            return state
        samples = (self.sample_ids, self.sample_name, self.sample_zone)
        flags = {"is_selection": self._is_selection, "has_lost_entries": self._has_lost_entries}
        return {"tensor": state, "samples": samples, "labels": self._labels, **flags}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and "samples" in state:
            self.sample_ids, self.sample_name, self.sample_zone = state["samples"]
            self._is_selection = state.get("is_selection", False)
            self._has_lost_entries = state.get("has_lost_entries", False)
            self._labels = state.get("labels")
            state = state["tensor"]
        super().__setstate__(state)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        whole = [part for part in rest if isinstance(part, slice) and part == slice(None)]
        dots = [part for part in rest if part is Ellipsis]
        if len(whole) + len(dots) == len(rest) and len(whole) < self.ndim and len(dots) < 2:
            if isinstance(first, slice):
                return self._select(np.arange(*first.indices(self.shape[0])))
            if isinstance(first, list | np.ndarray) and np.ndim(first) == 1:
                return self._select(self._positions(np.asarray(first)))
        return super().__getitem__(key)

    def _positions(self, samples: Array) -> Array:
        """Convert a mask, or integers that may be negative, to positions in mode 0."""
        length = self.shape[0]
        if samples.dtype == np.bool_:
            if len(samples) != length:
                raise IndexError(f"The mask has {len(samples)} entries for {length} samples.")
            return np.flatnonzero(samples)
        if samples.size and samples.dtype.kind not in "iu":
            raise IndexError(f"Samples are chosen by integers or a mask, not {samples.dtype}.")
        if samples.size and not -length <= int(samples.min()) <= int(samples.max()) < length:
            raise IndexError(f"An index is out of range for {length} samples.")
        samples = samples.astype(np.int64)
        return np.where(samples < 0, samples + length, samples)

    def _select(self, samples: Array) -> "SampleCOO":
        coords, chosen = select_samples(self.coords.astype(np.int64, copy=False), samples)
        shape = (len(samples), *self.shape[1:])
        selected = SampleCOO(
            coords, self.data[chosen], shape, has_duplicates=False, sorted=True,
            fill_value=self.fill_value,
        )  # fmt: skip
        return _with_ids_of(self, selected, samples)


def _with_ids_of(source: Any, tensor: SampleCOO, samples: Array | slice) -> SampleCOO:
    """Give `tensor`, which holds these `samples` of `source`, their ids and labels."""
    tensor._has_lost_entries |= getattr(source, "_has_lost_entries", False)
    if isinstance(source, SampleCOO) and source.sample_ids is not None:
        tensor.sample_ids = source.sample_ids[samples]
        tensor.sample_name, tensor.sample_zone = source.sample_name, source.sample_zone
        tensor._labels = source._labels
        tensor._is_selection = source._is_selection or not isinstance(samples, slice)
    return tensor


def from_entries(entries: Entries) -> SampleCOO:
    """Wrap entries that are checked already."""
    return SampleCOO(*entries, has_duplicates=False, sorted=True)


def with_entries(source: Any, entries: Entries) -> SampleCOO:
    """Wrap checked entries of the same shape as `source`, with whatever labels that carries."""
    tensor = from_entries(entries)
    n_stored = source.nnz if is_stored_sparsely(source) else math.prod(tensor.shape)
    tensor._has_lost_entries = tensor.nnz < n_stored
    return _with_ids_of(source, tensor, slice(None))


def as_tensor(X: Any) -> SampleCOO:
    """Convert a tensor to a checked ``sparse.COO`` that scikit-learn splits quickly.

    Use it before a search or cross-validation. Those fail on a SciPy array with over
    two modes, and spend seconds compiling at the first split of a plain ``sparse.COO``.

    Parameters
    ----------
    X : tensor
        A pydata ``sparse`` array, a SciPy sparse array or matrix, a pyttb
        ``sptensor``, or a dense array-like. It is never changed.

    Returns
    -------
    SampleCOO
        Sorted, with repeated coordinates summed and zeros dropped. float32 stays
        float32; other types become float64. Arrays that need no change are shared.

    Examples
    --------
    >>> from scipy.sparse import coo_array
    >>> from sktucker import as_tensor
    >>> X = as_tensor(coo_array(([1, 2, 4], ([0, 0, 2], [1, 1, 0])), shape=(3, 2)))
    >>> X[[2, 0]].todense()
    array([[4., 0.],
           [0., 3.]])
    """
    X = without_labels(X)
    if comes_from(X, "dask"):
        raise TypeError(
            "as_tensor would load this Dask array into one process. Pass it to "
            "TuckerHOQRI as it is, or call X.compute() first."
        )
    return with_entries(X, check_as_entries(X))
