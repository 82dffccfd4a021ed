"""The two costly steps to the leading eigenvectors of a small symmetric matrix.

LAPACK spends most of its time on such a matrix in calls and in scalar loops. These take the
same steps: Householder reflections make it tridiagonal, and bisection finds the eigenvalues.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktucker._kernels.jit import helper, intrinsic, kernel
from sktucker._kernels.registers import until
from sktucker._kernels.short_rows import dot_rows, sum_lanes
from sktucker._kernels.simd import I64, Vectors, advance, emit, pointer
from sktucker._runtime.typing import Array

_NEGLIGIBLE = 1e-100  # Beside a trace of 1.
_NORM_ERROR = 1e-13  # In a squared norm of at most 1.
_HALVINGS = 56


@intrinsic
def _update_two_rows(_typing: Any, matrix: Any, work: Any, stride: Any, row: Any) -> Any:
    """Subtract v w.T + w v.T from two rows, and add their share of matrix @ u to p.

    `work` holds v, w, u and p. Only the blocks on and above the diagonal are used, so an entry
    beyond its row's first vector stands for its mirror image too.
    """

    def body(builder: Any, matrix: Any, work: Any, stride: Any, row: Any) -> None:
        vectors, at = Vectors(builder, types.float64), builder.gep
        v, w, u, p = (at(work, [builder.mul(I64(n), stride)]) for n in range(4))
        rows = row, builder.add(row, I64(1))
        scales = [[vectors.broadcast(builder.load(at(x, [i]))) for x in (v, w, u)] for i in rows]
        sums = [cgutils.alloca_once_value(builder, vectors.zero) for _ in rows]

        def update(column: ir.Value, mirrored: bool) -> None:
            own_v, own_w, own_u, own_p = (vectors.load(at(x, [column]), 0) for x in (v, w, u, p))
            for i, (v_i, w_i, u_i), total in zip(rows, scales, sums, strict=True):
                place = at(matrix, [builder.add(builder.mul(i, stride), column)])
                entries = vectors.multiply_add(builder.fneg(v_i), own_w, vectors.load(place, 0))
                entries = vectors.multiply_add(builder.fneg(w_i), own_v, entries)
                vectors.store(entries, place, 0)
                builder.store(vectors.multiply_add(entries, own_u, builder.load(total)), total)
                own_p = vectors.multiply_add(entries, u_i, own_p)
            if mirrored:
                vectors.store(own_p, at(p, [column]), 0)

        update(diagonal := builder.and_(row, I64(-vectors.lanes)), mirrored=False)
        counter = cgutils.alloca_once_value(builder, builder.add(diagonal, I64(vectors.lanes)))
        with (
            builder.if_then(builder.icmp_signed("<", builder.load(counter), stride)),
            until(builder, counter, stride) as column,
        ):
            update(column, mirrored=True)
            builder.store(builder.add(column, I64(vectors.lanes)), counter)
        for i, total in zip(rows, sums, strict=True):
            share = sum_lanes(vectors, builder.load(total))
            builder.store(builder.fadd(builder.load(at(p, [i])), share), at(p, [i]))

    return emit(types.void, (matrix, work, stride, row), body)


@helper
def _tridiagonalise(
    matrix: Array, work: Array, reflectors: Array, bands: Array, start: int, stop: int
) -> None:
    """Each step's update of the matrix waits for the next step's pass over it."""
    size, stride = len(reflectors), matrix.shape[1]
    entries, v = pointer(matrix.ctypes.data, matrix), pointer(work.ctypes.data, work)
    w, u, p = advance(v, stride), advance(v, 2 * stride), advance(v, 3 * stride)
    for k in range(start, stop):
        for j in range(k, size):
            u[j], p[j] = entries[k * stride + j] - v[k] * w[j] - w[k] * v[j], 0.0
        bands[0, k], first, u[k], u[k + 1] = u[k], u[k + 1], 0.0, 0.0
        rest, scale = dot_rows(u, u, stride), 0.0
        bands[1, k], bands[2, k] = first, 0.0
        if rest > _NEGLIGIBLE:
            bands[1, k] = length = -np.copysign(np.sqrt(first * first + rest), first)
            bands[2, k], scale = (length - first) / length, 1 / (first - length)
        for j in range(k + 2, size):
            reflectors[k, j - 1] = u[j] = u[j] * scale
        u[k + 1] = 1.0
        for row in range((k + 1) & -2, size, 2):
            _update_two_rows(entries, v, stride, row)
        weight = bands[2, k]
        overlap = 0.5 * weight * dot_rows(p, u, stride)
        for j in range(k + 1, size):
            v[j], w[j] = u[j], weight * (p[j] - overlap * u[j])
        v[k] = w[k] = 0.0
    bands[0, stop] = matrix[stop, stop] - 2 * v[stop] * w[stop]


@kernel
def reduce_and_bisect(
    matrix: Array,
    work: Array,
    reflectors: Array,
    bands: Array,
    values: Array,
    steps: tuple[int, int],
    squared_norm: float,
) -> None:
    """For a positive semi-definite `matrix` of trace 1, which is destroyed.

    Zeros pad it to whole vectors, in rows and columns. `work` is four such rows of zeros.
    `bands` gets the diagonal, the one beside it and the reflectors' weights, and the rows of
    `reflectors` their tails, as LAPACK's QR stores them. `values` is three rows of zeros; the
    first gets the largest eigenvalues, in rising order.

    It goes on from the first of `steps` to the second. If rows are left, the bands end with one
    that stands for them all, whose diagonal entry is at least their largest eigenvalue.
    """
    _tridiagonalise(matrix, work, reflectors, bands, *steps)
    size, count = steps[1] + 1, values.shape[1]
    if size < len(reflectors):
        for i in range(size - 1):
            squared_norm -= bands[0, i] ** 2 + 2 * bands[1, i] ** 2
        bands[0, size - 1] = np.sqrt(abs(squared_norm) + _NORM_ERROR)
    low = pointer(values.ctypes.data, values)
    pivots, below, width = advance(low, count), advance(low, 2 * count), 1.0
    for _ in range(_HALVINGS):
        width /= 2
        for j in range(count):
            pivots[j], below[j] = 1.0, 0.0
        for i in range(size):
            # Negative pivots count the eigenvalues below the shift. A zero pivot needs no care.
            shifted, coupling = bands[0, i] - width, max(bands[1, i - 1] ** 2, _NEGLIGIBLE)
            for j in range(count):
                pivots[j] = shifted - low[j] - coupling / pivots[j]
                below[j] += pivots[j] < 0
        for j in range(count):
            low[j] += width * (below[j] <= size - count + j)
