"""Check shapes, coordinates and values, and sort them into `Entries`, with NumPy alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sktucker._backends.protocol import Entries
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape

MAX_ORDER = 32
_BLOCK = 1 << 16
_FEWER_ENTRIES = "Pass fewer entries at a time, or use a Dask array of smaller chunks."


def check_shape(shape: Sequence[Any]) -> Shape:
    """Return the shape as Python integers, if a tensor can have it."""
    lengths = tuple(int(length) for length in shape)
    if not 2 <= len(lengths) <= MAX_ORDER:
        raise ValueError(
            f"A tensor needs 2 to {MAX_ORDER} modes, with the samples in mode 0; got "
            f"shape {lengths}. Reshape your data."
        )
    if not all(0 <= length < 2**63 for length in lengths):
        raise ValueError(f"Lengths must lie between 0 and 2**63 - 1; got shape {lengths}.")
    return lengths


def check_not_empty(shape: Shape) -> None:
    if 0 in shape:
        noun = "feature(s)" if shape[0] else "sample(s)"
        raise ValueError(
            f"Found a tensor with 0 {noun} (shape={shape}) while a minimum of 1 is required."
        )


def check_index_range(shape: Shape) -> None:
    """Refuse a mode that is too long for the kernels, which hold indices as int32."""
    if max(shape) >= 2**31:
        raise ValueError(
            f"X has shape {shape}, but a mode can have at most 2**31 - 1 indices. "
            "Renumber the indices that are in use."
        )


def check_same_modes(shape: Shape, fitted: Shape, estimator: str, remedy: str = "") -> None:
    """Raise unless the shape is that of fit, apart from the number of samples."""
    if len(shape) != len(fitted):
        raise ValueError(
            f"X has {len(shape)} modes, but the model was fitted on {len(fitted)}. "
            f"A single sample still needs its mode 0, of length 1.{remedy}"
        )
    for mode in range(1, len(shape)):
        if shape[mode] != fitted[mode]:
            raise ValueError(
                f"X has {shape[mode]} features, but {estimator} is expecting {fitted[mode]} "
                f"features as input: mode {mode} must have the length that it had in fit.{remedy}"
            )


def float_dtype(dtype: np.dtype[Any], name: str = "X") -> np.dtype[Any]:
    """Return the type to compute in: float32 for float32, and float64 for other real types."""
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not values of type {dtype}.")
    return np.dtype(np.float32 if (dtype.kind, dtype.itemsize) == ("f", 4) else np.float64)


def converted(array: Array, dtype: DTypeLike, name: str = "X") -> Array:
    """Return `array` in C order and of type `dtype`, copying it only if needed and if it fits."""
    dtype = np.dtype(dtype)
    if array.dtype != dtype or not array.flags.c_contiguous:
        require_memory(
            array.size * dtype.itemsize,
            f"Copying {name}, of shape {array.shape}, to contiguous {dtype}",
            "Pass fewer samples, or a C-contiguous float32 or float64 array, which needs no copy."
            if name == "X"
            else _FEWER_ENTRIES,
        )
    return np.asarray(array, dtype, order="C")


def require_entry_memory(action: str, count: int, bytes_each: int) -> None:
    require_memory(int(count) * bytes_each, f"{action} {count} entries", _FEWER_ENTRIES)


def is_masked(array: object) -> bool:
    """Tell whether this is a masked array, or a list of some, whose masks NumPy would drop."""
    if isinstance(array, list | tuple) and array and not np.isscalar(array[0]):
        return any(map(is_masked, array))
    return isinstance(array, np.ma.MaskedArray)


def with_nan_for_masks(array: Any) -> Any:
    if not is_masked(array):
        return array
    if isinstance(array, list | tuple):
        return [*map(with_nan_for_masks, array)]
    return np.where(np.ma.getmaskarray(array), np.nan, array.data)


def refuse_masked(array: object, name: str = "X") -> None:
    if is_masked(array):
        raise TypeError(
            f"{name} is a masked array, but an absent entry means zero here, not missing. "
            f"If that is what you want, pass {name}.filled(0). Otherwise use TuckerImputer."
        )


def check_finite(values: Array, name: str = "X", allow_nan: bool = False) -> None:
    with np.errstate(all="ignore"):
        if values.dtype.kind == "f" and np.isfinite(values.sum()):  # One pass in place of two.
            return
    picks = (np.fmin, np.fmax) if allow_nan else (np.minimum, np.maximum)
    extremes = np.array([pick.reduce(values, None, initial=0) for pick in picks])
    if np.isnan(extremes).any():
        raise ValueError(
            f"{name} contains NaN. Here, an absent entry means zero: drop these entries to "
            "count them as zeros. For values that are missing, use TuckerImputer, "
            'NonNegativeTucker(handle_missing="ignore"), or TuckerRegressor for a table.'
        )
    if np.isinf(extremes).any():
        raise ValueError(
            f"{name} contains infinity, or a value too large for {values.dtype}. "
            "Remove or rescale those entries."
        )


def check_coords(coords: Any, shape: Shape) -> Array:
    """Return `coords` as int64 with a row for each mode, if all of them lie within `shape`."""
    coords = np.asarray(coords)
    if coords.ndim != 2 or len(coords) != len(shape):
        raise ValueError(
            f"Coordinates need one row for each of the {len(shape)} modes and one column "
            f"a cell; got an array of shape {coords.shape}."
        )
    if coords.size and coords.dtype.kind not in "iu":
        raise TypeError(f"Coordinates must be integers, not {coords.dtype}.")
    for mode, indices in enumerate(coords if coords.size else ()):
        for index in (int(indices.min()), int(indices.max())):
            if not 0 <= index < shape[mode]:
                raise ValueError(
                    f"Index {index} is out of range for mode {mode}, of length "
                    f"{shape[mode]}. Coordinates run from 0 to the length minus 1."
                )
    return converted(coords, np.int64, "the coordinates")


def strictly_sorted(coords: Array) -> bool:
    """Tell whether the cells are in lexicographic order, with none repeated."""
    for start in range(0, coords.shape[1] - 1, _BLOCK):
        block = coords[:, start : start + _BLOCK + 1]
        rising = block[-1, 1:] > block[-1, :-1]
        for indices in block[-2::-1]:
            rising &= indices[1:] == indices[:-1]
            rising |= indices[1:] > indices[:-1]
        if not rising.all():
            return False
    return True


def group_cells(coords: Array, shape: Shape) -> tuple[Array, Array]:
    """Return the stable lexicographic order of the cells, and where each new cell starts in it."""
    count = coords.shape[1]
    starts = np.ones(count, np.bool_)
    if math.prod(shape) >= 2**63:
        order = np.lexsort(coords[::-1])
        starts[1:] = np.diff(coords[:, order], axis=1).any(axis=0)
        return order, np.flatnonzero(starts)
    keys = coords[0].astype(np.int64)
    for indices, length in zip(coords[1:], shape[1:], strict=True):
        keys *= length
        keys += indices
    order = _stable_order(keys, math.prod(shape).bit_length())
    keys = keys[order]
    np.not_equal(keys[1:], keys[:-1], out=starts[1:])
    return order, np.flatnonzero(starts)


def _stable_order(keys: Array, key_bits: int) -> Array:
    """Return `argsort(keys, kind="stable")`, through NumPy's far faster sort of plain numbers.

    Positions ride in the low bits. Keys too long for that are sorted in pieces, low
    bits first.
    """
    position_bits = len(keys).bit_length()
    piece_bits = 63 - position_bits
    order = None
    for shift in range(0, max(key_bits, 1), piece_bits):
        packed = (keys if order is None else keys[order]) >> shift
        packed &= (1 << piece_bits) - 1
        packed <<= position_bits
        packed |= np.arange(len(keys))
        packed.sort()
        packed &= (1 << position_bits) - 1
        order = packed if order is None else order[packed]
    assert order is not None
    return order


def ranges(starts: Array, counts: Array) -> Array:
    """Join the runs start, start + 1, ... of the given lengths into one array."""
    offsets = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return offsets + np.arange(len(offsets))


def select_samples(coords: Array, samples: Array) -> tuple[Array, Array]:
    """Return the coordinates of some samples, numbered anew in row 0, and where they stood.

    `coords` must be sorted by row 0.
    """
    keys = samples.astype(coords.dtype)  # Or NumPy would convert all of `coords`.
    starts = np.searchsorted(coords[0], keys, side="left")
    counts = np.searchsorted(coords[0], keys, side="right") - starts
    chosen = ranges(starts, counts)
    selected = coords.take(chosen, axis=1)
    selected[0] = np.repeat(np.arange(len(samples)), counts)
    return selected, chosen


def check_cells(coords: Any, values: Any, shape: Shape) -> tuple[Array, Array]:
    """Return int64 coordinates within `shape`, and a float for each, which need not be finite."""
    refuse_masked(values)
    coords, values = check_coords(coords, shape), np.asarray(values)
    if values.shape != coords.shape[1:]:
        raise ValueError(f"X has {coords.shape[1]} coordinates but values of shape {values.shape}.")
    with np.errstate(over="ignore", invalid="ignore"):
        return coords, converted(values, float_dtype(values.dtype), "the values")


def make_entries(
    coords: Any, values: Any, shape: Sequence[Any], allow_nan: bool = False
) -> Entries:
    """Check everything, sum repeats and drop zeros. Clean arrays are shared, not copied."""
    shape = check_shape(shape)
    coords, values = check_cells(coords, values, shape)
    check_finite(values, allow_nan=allow_nan)
    with np.errstate(over="ignore", invalid="ignore"):
        if not strictly_sorted(coords):
            require_entry_memory("Sorting", len(values), 8 * len(shape) + 16 + values.itemsize)
            order, starts = group_cells(coords, shape)
            values = values[order]
            if len(starts) < len(order):
                order = order[starts]
                values = np.add.reduceat(values, starts, dtype=np.float64).astype(values.dtype)
                check_finite(values, "The sum of X's repeated entries", allow_nan)
            coords = coords.take(order, axis=1)
    if not values.all():
        count = int(np.count_nonzero(values))
        require_entry_memory("Dropping the zeros beside", count, 8 * len(shape) + 16)
        coords, values = coords.compress(values != 0, axis=1), values[values != 0]
    return Entries(coords, values, shape)
