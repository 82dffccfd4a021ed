"""Arithmetic on factor-sized matrices, which are far taller than wide."""

import operator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sktucker._kernels import buffers, matmul
from sktucker._kernels.buffers import address, as_padded
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_THREADED_WORK = 3_000_000
_COMPILED_ROWS = 512
_GRAM_ROWS = 1 << 14


def combine(
    team: Team,
    first: Array,
    first_mix: Array,
    second: Array | None = None,
    second_mix: Array | None = None,
) -> Array:
    """first @ first_mix (+ second @ second_mix), for square mixes. Destroys `first`."""
    dtype, (rows, rank) = first.dtype, first.shape
    if rows < _COMPILED_ROWS:
        total = first @ first_mix
        if second is not None:
            total += second @ second_mix
        return total.astype(dtype, copy=False)
    terms = [as_padded(t, dtype) for t in (first, first_mix, second, second_mix) if t is not None]
    addresses = (*map(address, terms), 0, 0)[:4]
    block_size = matmul.COMBINE_BLOCK * buffers.padded_width(rank, dtype)
    counter = np.zeros(1, np.int64)

    def work(_member: int, _alive: object = terms) -> None:
        matmul.combine_rows(counter, rows, rank, addresses, buffers.allocate(block_size, dtype))

    threaded = rows * rank * rank * len(terms) // 2 > _THREADED_WORK
    team.run(work, -(-rows // matmul.COMBINE_TASK) if threaded else 1)
    return terms[0]


def gram(team: Team, tall: Array) -> Array:
    """tall.T @ tall, summed in float64."""

    def part(start: int) -> Array:
        block = tall[start : start + _GRAM_ROWS].astype(np.float64, copy=False)
        return block.T @ block

    if len(tall) <= _GRAM_ROWS:
        return part(0)
    return sum(team.map(part, range(0, len(tall), _GRAM_ROWS)), np.zeros(1))


def cholesky_pair(
    gram: Array, dtype: np.dtype[Any], indirect: bool = False
) -> tuple[Array, Array] | None:
    """R and its inverse, for R.T @ R = A.T @ A; None if A @ inv(R) would be inaccurate.

    Orthogonality suffers by the squared condition number of A with unit columns. If
    `gram` is `indirect` (not summed from A itself), unequal columns count too.
    """
    upper, failed = lapack.dpotrf(gram)
    diagonal, floats = gram.diagonal().tolist(), np.finfo(dtype)
    if failed or min(diagonal) < float(floats.tiny / floats.eps**2):  # Terms underflowed.
        return None
    inverse = lapack.dtrtri(upper)[0]
    sizes = np.einsum("ij,ij->i", inverse, inverse).tolist()
    loss = sum(map(operator.mul, diagonal, sizes)) / len(gram)
    if indirect:
        loss = (loss * sum(diagonal) * sum(sizes)) ** 0.5 / len(gram)
    return (upper, inverse) if loss < (1e3 if floats.bits == 64 else 30) else None


def thin_qr(team: Team, tall: Array) -> tuple[Array, Array]:
    """Q and R, by Cholesky where that is accurate. May destroy `tall`.

    Otherwise Householder QR, whose Q is orthonormal even if `tall` lacks full rank.
    """
    pair = cholesky_pair(gram(team, tall), tall.dtype)
    if pair is not None:
        return combine(team, tall, pair[1]), pair[0]
    basis, upper = np.linalg.qr(tall)
    return basis, upper.astype(np.float64)
