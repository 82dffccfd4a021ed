"""Many small Gaussian posteriors at once, with one problem in each lane of the vectors."""

import numpy as np

from sktucker._kernels.jit import inlined, kernel
from sktucker._kernels.short_rows import subtract_product
from sktucker._kernels.simd import Pointer, advance, pointer
from sktucker._runtime.typing import Array

LANES = 16


@inlined
def _at(start: Pointer, position: int) -> Pointer:
    return advance(start, position * LANES)


@inlined
def _scale(out: Pointer, factors: Pointer) -> None:
    for lane in range(LANES):
        out[lane] *= factors[lane]


@inlined
def _factorise(matrix: Pointer, rank: int) -> None:
    """Find Cholesky's L, with its diagonal inverted, and solve for the right side in row `rank`."""
    for j in range(rank):
        pivot = _at(matrix, j * rank + j)
        for i in range(j, rank + 1):
            out = _at(matrix, i * rank + j)
            for k in range(j):
                subtract_product(out, _at(matrix, i * rank + k), _at(matrix, j * rank + k), LANES)
            if i > j:
                _scale(out, pivot)
            else:
                for lane in range(LANES):
                    pivot[lane] = 1 / np.sqrt(pivot[lane])


@inlined
def _solve_transposed(matrix: Pointer, vector: Pointer, rank: int) -> None:
    for j in range(rank - 1, -1, -1):
        for k in range(j + 1, rank):
            subtract_product(_at(vector, j), _at(matrix, k * rank + j), _at(vector, k), LANES)
        _scale(_at(vector, j), _at(matrix, j * rank + j))


@kernel
def draw_rows(
    grams: Array,
    weights: Array,
    precision: Array,
    means: Array,
    jitter: Array,
    errors: Array,
    scratch: Array,
) -> None:
    """Turn each row's prior and its matrix from `sum_row_grams`, times its weight, into a draw.

    `means` comes as `precision` times the prior means, and gets the posterior means.
    `jitter` comes as standard normal numbers, and gets the draws minus those means.
    `errors` gets each draw's sum of squared errors, without the row's own weight.
    `scratch` has room for `LANES` times (rank + 2) x rank numbers.
    """
    rank = len(precision)
    matrix = pointer(scratch.ctypes.data, scratch)
    mean, noise = _at(matrix, rank * rank), _at(matrix, (rank + 1) * rank)
    for first in range(0, len(grams), LANES):
        for lane in range(LANES):
            row = np.uint64(min(first + lane, len(grams) - 1))
            weight, gram = weights[row], grams[row]
            for i in range(rank):
                for j in range(i + 1):
                    term = weight * gram[i + 1, j + 1]
                    matrix[(i * rank + j) * LANES + lane] = precision[i, j] + term
                mean[i * LANES + lane] = means[row, i] + weight * gram[i + 1, 0]
                noise[i * LANES + lane] = jitter[row, i]
        _factorise(matrix, rank)
        _solve_transposed(matrix, mean, rank)
        _solve_transposed(matrix, noise, rank)
        for lane in range(min(LANES, len(grams) - first)):
            row = np.uint64(first + lane)
            error = grams[row, 0, 0]
            for i in range(rank):
                means[row, i], jitter[row, i] = mean[i * LANES + lane], noise[i * LANES + lane]
                draw = mean[i * LANES + lane] = means[row, i] + jitter[row, i]
                cross = 0.5 * grams[row, i + 1, i + 1] * draw - grams[row, i + 1, 0]
                for j in range(i):
                    cross += grams[row, i + 1, j + 1] * mean[j * LANES + lane]
                error += 2 * draw * cross
            errors[row] = max(error, 0.0)
