"""Exact scaling by powers of two, which keeps products within the range of floats."""

from typing import Any

import numpy as np

from sktucker._runtime.typing import Array


def largest_magnitude(values: Array) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def safe_scale(largest: float) -> float:
    """Return a power of two to divide by, so that fourth powers of values stay in range."""
    exponent = int(np.frexp(largest)[1]) - 1
    return 1.0 if abs(exponent) <= 16 else 2.0**exponent


def _lifting_scale(largest: float, dtype: np.dtype[Any]) -> float:
    """Return a power of two to divide by before a product that is linear in the values.

    The kernels treat denormals as zero. This lifts even the smallest values far above
    them, as long as sums of the largest cannot overflow.
    """
    room = np.finfo(dtype).maxexp - 38 - int(np.frexp(largest)[1])
    return 2.0 ** -min(room, 60)


def choose_scale(largest: float, dtype: np.dtype[Any], linear: bool) -> float:
    return _lifting_scale(largest, dtype) if linear else safe_scale(largest)


def scale_for_nonzeros(values: Array, linear: bool) -> float:
    """Choose a scale, but spare values of ordinary sizes the copy that would lift them."""
    largest = largest_magnitude(values)
    if linear and largest < 2.0**16 and np.abs(values).min(initial=1) > 2.0**-24:
        return 1.0
    return choose_scale(largest, values.dtype, linear)


def rescaled(values: Array, scale: float) -> Array:
    """Return `values / scale` exactly, even where `1 / scale` would overflow."""
    return values if scale == 1 else np.ldexp(values, 1 - int(np.frexp(scale)[1]))


def in_callers_units(
    array: Array, dtype: np.dtype[Any], *scales: float, overwrite: bool = False
) -> Array:
    """Multiply by some powers of two, into a C-ordered copy. Refuse a result that overflows."""
    out = array if overwrite and array.dtype == dtype else np.empty(array.shape, dtype)
    exponent = sum(int(np.frexp(scale)[1]) - 1 for scale in scales)
    with np.errstate(over="ignore", under="ignore"):
        if abs(exponent) < 100:  # Far quicker, where the factor itself is in range.
            np.multiply(array, 2.0**exponent, out=out, casting="same_kind")
        else:
            np.ldexp(array, exponent, out=out, casting="same_kind")
    if not np.isfinite(largest_magnitude(out)):
        raise ValueError(f"The input is too large for {dtype}: the result overflows. Rescale it.")
    return out
