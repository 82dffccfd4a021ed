"""The small linear algebra of a HOQRI update, before and after its pass over the data.

This is `_solvers/updates.py` without the cost of some forty NumPy calls, and follows its
notation. `small` is a stack of K x K matrices, and `tall` one of matrices shaped like G.T.
Both are float64, with rows that zeros pad to whole vectors. Entry (j, i) of G.T lies in the
flat core at `starts[j] + i * step`, where `places` holds those two.
"""

import numpy as np

from sktucker._kernels.jit import helper, kernel
from sktucker._kernels.matmul import multiply
from sktucker._kernels.short_rows import dot_rows
from sktucker._kernels.simd import advance, pointer
from sktucker._runtime.typing import Array

COEFFICIENTS, GRAM, _UPPER, _INVERSE, _MIX, _OLD_MIX, _OVERLAP = range(N_SMALL := 7)
_SLICES, _CONTRACTION, BASIS = range(N_TALL := 3)
_FAR, _UNSCALED, _NEW = _SLICES, _CONTRACTION, BASIS  # Each follows one that is spent.

Places = tuple[Array, int]
Talls = tuple[Array, ...]


@helper
def _product(left: Array, left_steps: tuple[int, int], right: Array, out: Array) -> None:
    width = out.shape[1]
    multiply(
        (pointer(out.ctypes.data, out), width),
        (pointer(left.ctypes.data, out), left_steps[0], left_steps[1]),
        (pointer(right.ctypes.data, out), width),
        (len(out), width, len(right)),
        False,
    )


@helper
def _times(left: Array, right: Array, out: Array) -> None:
    _product(left, (left.shape[1], np.int64(1)), right, out)


@helper
def _transposed_times(left: Array, right: Array, out: Array) -> None:
    _product(left, (np.int64(1), left.shape[1]), right, out)


@helper
def _inner(left: Array, right: Array) -> float:
    first, second = pointer(left.ctypes.data, left), pointer(right.ctypes.data, left)
    return dot_rows(first, second, left.size)  # type: ignore[no-any-return]


@helper
def _blend(first_weight: float, first: Array, second_weight: float, out: Array) -> None:
    """out = first_weight * first + second_weight * out."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = first_weight * first[i, j] + second_weight * out[i, j]


@helper
def _factorise(gram: Array, upper: Array, inverse: Array, least: float) -> float:
    """Cholesky's R and its inverse. Returns the loss of `qr.cholesky_pair`, or infinity.

    Their lower triangles must hold zeros already.
    """
    rank, loss = len(gram), 0.0
    for j in range(rank):
        for i in range(j + 1):
            rest = gram[j, i]
            for k in range(i):
                rest -= upper[k, i] * upper[k, j]
            if i == j and not (rest > 0 and gram[j, j] >= least):
                return np.inf
            upper[i, j] = np.sqrt(rest) if i == j else rest / upper[i, i]
        for i in range(j + 1):
            rest = 1.0 * (i == j)
            for k in range(i, j):
                rest -= inverse[i, k] * upper[k, j]
            inverse[i, j] = rest / upper[j, j]
            loss += gram[i, i] * inverse[i, j] ** 2
    return loss / rank


@kernel
def find_basis(
    core: Array, places: Places, small: Array, tall: Talls, basis: Array, limits: Array
) -> bool:
    """G.T = W S. W goes to `tall[BASIS]`, and to `basis`, which may be the same memory.

    False if it would be inaccurate. `limits` holds those of `qr.cholesky_limits`.
    """
    slices, exact, (starts, step), rank = tall[_SLICES], tall[BASIS], places, small.shape[1]
    for j in range(len(starts)):
        column = advance(pointer(core.ctypes.data, core), starts[j])
        for i in range(rank):
            slices[j, i] = column[i * step]
        for i in range(rank, slices.shape[1]):
            slices[j, np.uint64(i)] = 0
    _transposed_times(slices, slices, small[GRAM])
    if not _factorise(small[GRAM], small[COEFFICIENTS], small[_INVERSE], limits[0]) < limits[1]:
        return False
    _times(slices, small[_INVERSE], exact)
    if basis.ctypes.data != exact.ctypes.data:
        for j in range(len(starts)):
            for i in range(rank):
                basis[j, i] = exact[j, i]
    return True


@helper
def _extrapolate(small: Array, tall: Talls, weight: float, enough: float) -> bool:
    """Work out a step with momentum. If its objective is `enough`, `_INVERSE` becomes its mix."""
    overlap, gram, mix = small[_OVERLAP], small[GRAM], small[_MIX]
    slices, new, far, unscaled = tall[_SLICES], tall[_NEW], tall[_FAR], tall[_UNSCALED]
    _transposed_times(small[COEFFICIENTS], small[_INVERSE], overlap)
    _transposed_times(overlap, overlap, gram)
    _blend(0.0, gram, -weight * (2 + weight), gram)
    for i in range(len(gram)):
        gram[i, i] += (1 + weight) ** 2
    _factorise(gram, small[_UPPER], mix, 0.0)
    _times(slices, overlap, unscaled)
    _blend(1 + weight, new, -weight, unscaled)
    _times(unscaled, mix, far)
    if _inner(far, far) < enough:
        return False
    _times(overlap, mix, gram)
    _blend(-weight, gram, 0.0, small[_OLD_MIX])
    _times(small[_INVERSE], mix, gram)
    _blend(1 + weight, gram, 0.0, small[_INVERSE])
    return True


@kernel
def find_mixes(
    core: Array,
    places: Places,
    small: Array,
    tall: Talls,
    sums: Array,
    mixes: Array,
    limits: Array,
    momentum: float,
) -> tuple[int, float, float]:
    """Update `core`, given the tasks' `sums` of A.T @ Y.

    The new factor is A @ mixes[0], plus U @ mixes[1] with momentum. Returns how many of
    those two terms it has, or 0 if it would be inaccurate; |Y G.T|^2; and |G G.T|^2.
    In the same way, the other two mixes give R / |G G.T|, whose squares cannot overflow.
    `limits` holds those of `qr.cholesky_limits`, and the share of the gain for momentum.
    """
    gram, coefficients, inverse = small[GRAM], small[COEFFICIENTS], small[_INVERSE]
    (starts, step), size, trace = places, _inner(gram, gram), 0.0
    width, rank, unit = len(starts), len(gram), max(size, 1e-300) ** -0.5
    for j in range(rank):
        for i in range(rank):
            mixes[2, j, i], mixes[3, j, i] = unit * coefficients[j, i], -unit * gram[j, i]
    contraction = pointer(tall[_CONTRACTION].ctypes.data, core)  # K rows of `width`.
    for i in range(rank):
        for j in range(width):
            contraction[i * width + j] = sums[0, i, j]
        for task in range(1, len(sums)):
            for j in range(width):
                contraction[i * width + j] += sums[task, i, j]
    _product(tall[_CONTRACTION], (width, np.int64(1)), tall[BASIS], gram)
    _times(gram, coefficients, small[_OVERLAP])
    total = _inner(coefficients, small[_OVERLAP])
    loss = _factorise(gram, small[_UPPER], inverse, limits[0])
    for i in range(rank):
        trace += gram[i, i]
    if not np.sqrt(loss * trace * _inner(inverse, inverse)) / rank < limits[1]:
        return 0, total, size
    _product(tall[_CONTRACTION], (np.int64(1), width), inverse, tall[_NEW])
    before = _inner(coefficients, coefficients)
    enough = before + limits[2] * abs(trace - before)
    goes_far = momentum > 0 and _extrapolate(small, tall, momentum, enough)
    slices = tall[_FAR if goes_far else _NEW]
    for j in range(width):
        column = advance(pointer(core.ctypes.data, core), starts[j])
        for i in range(rank):
            column[i * step] = slices[j, i]
    for j in range(rank):
        for i in range(rank):
            mixes[0, j, i], mixes[1, j, i] = inverse[j, i], small[_OLD_MIX, j, i]
    return 1 + goes_far, total, size
