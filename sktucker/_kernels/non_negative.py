"""Solve non-negative least squares by coordinate descent. No step can raise the error."""

import numpy as np
from numpy import float64, int64

from sktucker._kernels.jit import kernel, takes
from sktucker._kernels.signatures import FLOAT, reads, writes
from sktucker._runtime.typing import Array

_BLOCK_ROWS = 64


@takes(reads(FLOAT, 2), reads(FLOAT, 2), reads(float64, 2), int, writes(FLOAT, 2))
@kernel
def descend_rows(old: Array, products: Array, gram: Array, n_rounds: int, new: Array) -> float:
    """Lower u.T @ gram @ u - 2 u.T @ p for each row u of `old` and p of `products`.

    Rows are taken in transposed blocks, so that the arithmetic fills vector registers.
    Returns the squared norm of half the projected gradient at `old`.
    """
    length, rank = old.shape
    rows, slack = np.zeros((rank, _BLOCK_ROWS)), np.zeros((rank, _BLOCK_ROWS))
    step, squares = np.zeros(_BLOCK_ROWS), 0.0
    for start in range(0, length, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, length - start)
        for i in range(count):
            for k in range(rank):
                rows[k, i], slack[k, i] = old[start + i, k], products[start + i, k]
        for k in range(rank):
            for j in range(rank):
                weight = gram[k, j]
                for i in range(count):
                    slack[k, i] -= weight * rows[j, i]
            for i in range(count):
                squares += slack[k, i] ** 2 * ((rows[k, i] > 0) | (slack[k, i] > 0))
        for _ in range(n_rounds):
            for k in range(rank):
                reach = 1 / gram[k, k] if gram[k, k] > 0 else 0.0
                for i in range(count):
                    step[i] = max(reach * slack[k, i], -rows[k, i])
                    rows[k, i] += step[i]
                for j in range(rank):
                    weight = gram[j, k]
                    for i in range(count):
                        slack[j, i] -= weight * step[i]
        for i in range(count):
            for k in range(rank):
                new[start + i, k] = rows[k, i]
    return squares


@takes(writes(float64), reads(float64), reads(float64, 3), reads(int64), int)
@kernel
def descend_core(core: Array, target: Array, grams: Array, ranks: Array, n_rounds: int) -> None:
    """Do as `descend_rows` for a flat `core`, whose Gram matrix is a Kronecker product.

    Its `grams` have unit diagonals. `partial[m]` is the core times the current entry's rows
    of the first m of them, so a round costs no more than one product with that matrix.
    """
    order = len(ranks)
    sizes = np.ones(order + 1, np.int64)
    for mode in range(order - 1, -1, -1):
        sizes[mode] = sizes[mode + 1] * ranks[mode]
    partial, places = np.zeros((order + 1, sizes[1])), np.zeros(order + 1, np.int64)
    for _ in range(n_rounds):
        changed = 0  # The first mode whose index differs from the last entry's.
        for entry in range(len(core)):
            for mode in range(changed, order):
                source, out, size = (
                    partial[mode] if mode else core,
                    partial[mode + 1],
                    sizes[mode + 1],
                )
                out[:size] = 0
                for j in range(ranks[mode]):
                    weight, part = grams[mode, places[mode], j], source[j * size : (j + 1) * size]
                    for i in range(size):
                        out[i] += weight * part[i]
            step, offset = max(target[entry] - partial[order, 0], -core[entry]), 0
            core[entry] += step
            for mode in range(order - 1, 0, -1):
                offset += places[mode] * sizes[mode + 1]
                partial[mode, offset] += step
            changed = order - 1
            while changed and places[changed] == ranks[changed] - 1:
                places[changed], changed = 0, changed - 1
            places[changed] = (places[changed] + 1) % ranks[changed]
