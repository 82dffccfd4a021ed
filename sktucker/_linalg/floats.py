"""Keep long sums accurate, and keep floats in range by exact scaling with powers of two."""

from typing import Any

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_FLOAT32_DEPTH = 1024
_TASK_TERMS = 1 << 17


def matmul(left: Array, right: Array, out: Array | None = None) -> Array:
    """Multiply as `np.matmul`, but sum a long float32 inner dimension in float64, by blocks."""
    depth = left.shape[-1]
    if depth <= _FLOAT32_DEPTH or np.result_type(left, right) != np.float32:
        product: Array = np.matmul(left, right, out=out)
        return product
    total = np.matmul(left[..., :_FLOAT32_DEPTH], right[..., :_FLOAT32_DEPTH, :]).astype(float)
    for start in range(_FLOAT32_DEPTH, depth, _FLOAT32_DEPTH):
        block = slice(start, start + _FLOAT32_DEPTH)
        total += np.matmul(left[..., block], right[..., block, :])
    if out is None:
        return total.astype(np.float32)
    out[...] = total
    return out


def sum_of_squares(values: Array, team: Team | None = None) -> float:
    """Sum the squares in float64, without making a float64 copy."""
    flat = values.ravel(order="K")
    if team is not None and len(flat) > _TASK_TERMS:
        starts = range(0, len(flat), _TASK_TERMS)
        return sum(team.map(lambda at: sum_of_squares(flat[at : at + _TASK_TERMS]), starts))
    if flat.dtype == np.float64:
        return float(np.vdot(flat, flat))
    return float(np.einsum("i,i->", flat, flat, dtype=np.float64))


def largest_magnitude(values: Array) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def least_share(dtype: np.dtype[Any]) -> float:
    """Return the least share of a value that it is safe to divide it by."""
    return float(np.finfo(dtype).tiny) ** 0.75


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
