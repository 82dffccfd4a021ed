"""Arithmetic on factor-sized matrices, which are far taller than wide."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from sktucker._kernels import buffers, matmul
from sktucker._kernels.buffers import address, as_padded
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_TASK_ROWS = 40 * matmul.COMBINE_BLOCK
_THREADED_WORK = 800_000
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
    terms = [first, first_mix]
    if second is not None and second_mix is not None:
        terms += [second, second_mix]
    if rows < _COMPILED_ROWS:
        products = (a @ b for a, b in zip(terms[::2], terms[1::2], strict=True))
        return sum(products, np.zeros(first.shape)).astype(dtype, copy=False)
    terms = [as_padded(term, dtype) for term in terms]
    addresses = (*map(address, (terms * 2)[:4]), address(buffers.ramp(rank)))
    stride, counter = buffers.padded_width(rank, dtype), np.zeros(1, np.int64)

    def work(_member: int) -> None:
        block = buffers.allocate(matmul.COMBINE_BLOCK * stride, dtype)
        matmul.combine_rows(
            counter, _TASK_ROWS, rows, rank, stride, addresses, len(terms) > 2, block
        )

    threaded = rows * rank * rank * len(terms) // 2 > _THREADED_WORK
    team.run(work, -(-rows // _TASK_ROWS) if threaded else 1)
    return terms[0]


def gram(team: Team, tall: Array) -> Array:
    """tall.T @ tall, summed in float64."""

    def part(start: int) -> Array:
        block = tall[start : start + _GRAM_ROWS].astype(np.float64, copy=False)
        return block.T @ block

    return sum(team.map(part, range(0, len(tall), _GRAM_ROWS)), np.zeros(1))


def cholesky_pair(
    gram: Array, dtype: np.dtype[Any], indirect: bool = False
) -> tuple[Array, Array] | None:
    """R and its inverse, for R.T @ R = A.T @ A; None if A @ inv(R) would be inaccurate.

    Orthogonality suffers by the squared condition number of A with unit columns. If
    `gram` is `indirect` (not summed from A itself), unequal columns count too.
    """
    diagonal, floats = gram.diagonal(), np.finfo(dtype)
    upper, failed = lapack.dpotrf(gram, lower=False, clean=True)
    if failed or diagonal.min() < floats.tiny / floats.eps**2:  # Terms underflowed.
        return None
    inverse, failed = lapack.dtrtri(upper)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.einsum("ij,ij->i", inverse, inverse)
        loss = float(diagonal @ sizes) / len(gram)
        if indirect:
            loss = (loss * float(diagonal.sum() * sizes.sum())) ** 0.5 / len(gram)
    limit = 1e3 if dtype == np.float64 else 30.0
    return (upper, inverse) if not failed and loss < limit else None


def thin_qr(team: Team, tall: Array) -> tuple[Array, Array]:
    """Q and R, by Cholesky where that is accurate. May destroy `tall`.

    Otherwise Householder QR, whose Q is orthonormal even if `tall` lacks full rank.
    """
    pair = cholesky_pair(gram(team, tall), tall.dtype)
    if pair is not None:
        return combine(team, tall, pair[1]), pair[0]
    basis, upper = np.linalg.qr(tall)
    return basis, upper.astype(np.float64)
