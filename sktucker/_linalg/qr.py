"""Factorise and combine matrices of a factor's shape, which are far taller than wide."""

import operator
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sktucker._kernels import buffers, matmul
from sktucker._kernels.buffers import address
from sktucker._linalg import blockwise
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_THREADED_COMBINATION = 800_000  # Multiply-adds.
_COMPILED_ROWS = 512  # Small dense fits stay under this, and so need no compiler.
_MOST_TASK_BLOCKS = 16


def thin_qr(team: Team, matrix: Array, keep: bool = False) -> tuple[Array, Array]:
    """Return Q and R. This may destroy `matrix`, unless told to `keep` it.

    Cholesky QR is used where it is accurate. Householder QR takes the rest, and its Q is
    orthonormal even if `matrix` lacks full rank.
    """
    pair = cholesky_pair(blockwise.gram(team, matrix), matrix.dtype)
    if pair is None:
        basis, upper = np.linalg.qr(matrix)
        return basis, upper.astype(np.float64)
    if keep:
        return blockwise.times(team, (pair[1].T, matrix.T)).T.astype(
            matrix.dtype, copy=False
        ), pair[0]
    return combine(team, (matrix, pair[1])), pair[0]


def completed_basis(team: Team, matrix: Array, rank: int) -> Array:
    """Return `rank` orthonormal columns whose span holds that of `matrix`."""
    if matrix.shape[1] < rank:
        matrix = np.pad(matrix, [(0, 0), (0, rank - matrix.shape[1])])
    return thin_qr(team, matrix, keep=True)[0]


def cholesky_pair(
    gram: Array, dtype: np.dtype[Any], indirect: bool = False, slack: float = 1.0
) -> tuple[Array, Array] | None:
    """Return R and its inverse, for R.T @ R = A.T @ A; or None if A @ inv(R) would be inaccurate.

    Orthogonality suffers by the squared condition number of A with unit columns. If
    `gram` is `indirect` (not summed from A itself), unequal columns count too.
    """
    upper, failed = lapack.dpotrf(gram)
    diagonal, (least, most_loss) = gram.diagonal().tolist(), _cholesky_limits(dtype)
    if failed or min(diagonal) < least:
        return None
    inverse = lapack.dtrtri(upper)[0]
    sizes = np.vecdot(inverse, inverse).tolist()
    loss = sum(map(operator.mul, diagonal, sizes)) / len(gram)
    if indirect:
        loss = (loss * sum(diagonal) * sum(sizes)) ** 0.5 / len(gram)
    return (upper, inverse) if loss < slack * most_loss else None


@cache
def _cholesky_limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the least diagonal entry whose terms cannot have underflowed, and the most loss."""
    floats = np.finfo(dtype)
    return float(floats.tiny / floats.eps**2), 1e3 if floats.bits == 64 else 30


def combine(team: Team, *terms: tuple[Array, Array], keep: bool = False) -> Array:
    """Sum matrix @ weights over one or two such terms, whose weights are square.

    This destroys the first matrix, unless told to `keep` it.
    """
    first = terms[0][0]
    dtype, (rows, rank) = first.dtype, first.shape
    if rows < _COMPILED_ROWS:
        total: Array = reduce(operator.iadd, [matrix @ weights for matrix, weights in terms])
        return total.astype(dtype, copy=False)
    matrices, starts = zip(
        *[blockwise.as_padded(team, term[0], dtype) for term in terms], strict=True
    )
    out: Array = buffers.empty_padded(rows, rank, dtype) if keep else matrices[0]
    addresses = address(out) if keep else starts[0], starts[0], starts[-1]
    padded = np.zeros((len(terms), rank, buffers.padded_width(rank, dtype)), dtype)
    for number, (_, weights) in enumerate(terms):
        padded[number, :, :rank] = weights
    n_blocks = min(rows // (8 * team.size * matmul.COMBINE_BLOCK) + 1, _MOST_TASK_BLOCKS)
    task_rows = n_blocks * matmul.COMBINE_BLOCK  # No row's result depends on this.

    def work(_member: int, counter: Array) -> None:
        matmul.combine_rows(counter, (rows, task_rows), addresses, padded)

    is_threaded = rows * rank * rank * len(terms) > _THREADED_COMBINATION
    team.share(work, -(-rows // task_rows), None if is_threaded else 1)
    return out
