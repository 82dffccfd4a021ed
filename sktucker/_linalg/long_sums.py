"""Sums of many terms that keep their accuracy in float32."""

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_FLOAT32_DEPTH = 1024
_TASK_TERMS = 1 << 19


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
