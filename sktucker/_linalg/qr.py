"""Arithmetic on factor-sized matrices, which are far taller than wide."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sktucker._kernels import buffers, matmul
from sktucker._kernels.buffers import address, as_padded
from sktucker._kernels.registers import TILE_WIDTH
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array

_THREADED_WORK, _THREADED_COMBINATION = 3_000_000, 800_000  # Multiply-adds.
_COMPILED_ROWS = 512
_BLOCK_ROWS, _CACHED_ELEMENTS = 1 << 14, 1 << 15
_MAX_TASKS = 8


def combine(
    team: Team,
    first: Array,
    first_mix: Array,
    second: Array | None = None,
    second_mix: Array | None = None,
    keep: bool = False,
) -> Array:
    """first @ first_mix (+ second @ second_mix), for square mixes.

    It destroys `first`, unless told to `keep` it.
    """
    dtype, rows = first.dtype, len(first)
    if rows < _COMPILED_ROWS:
        total = first @ first_mix
        if second is not None:
            total += second @ second_mix
        out = np.empty_like(first) if keep else first
        out[...] = total
        return out
    first = as_padded(first, dtype)
    out = buffers.empty_padded(rows, first.shape[1], dtype) if keep else first
    terms = [(first, first_mix), (second, second_mix)][: 1 + (second is not None)]
    is_upper = second is None and not np.tril(first_mix, -1).any()
    bind_combination(team, out, terms, is_upper)()  # type: ignore[arg-type]
    return out


def bind_combination(
    team: Team, out: Array | None, terms: Sequence[tuple[Array, Array]], is_upper: bool = False
) -> Callable[[], Array]:
    """A call that overwrites the padded `out` with a sum of one or two products tall @ mix.

    `out` may be one of the terms. Those that are padded are read anew at each call.
    `is_upper` says that the mixes are upper triangular. Without `out`, the call only returns
    parts of the sum's squared norm.
    """
    dtype, (rows, rank) = terms[0][0].dtype, terms[0][0].shape
    matrices = [as_padded(matrix, dtype) for term in terms for matrix in term]
    addresses = (0 if out is None else address(out), *map(address, matrices), 0, 0)[:5]
    counter, n_tasks = np.zeros(1, np.int64), -(-rows // matmul.COMBINE_TASK)
    threaded = rows * rank * rank * len(terms) > _THREADED_COMBINATION
    n_threads, squares = min(n_tasks, team.size) if threaded else 1, np.zeros(n_tasks)
    strip = TILE_WIDTH * buffers.padded_width(1, dtype) if is_upper else rank
    block_size = matmul.COMBINE_BLOCK * buffers.padded_width(rank, dtype)
    blocks = [buffers.allocate(block_size, dtype) for _ in range(n_threads)]

    def work(member: int, _alive: object = (out, matrices)) -> None:
        matmul.combine_rows(counter, (rows, rank, strip), addresses, blocks[member], squares)

    def run() -> Array:
        counter[0] = 0
        team.run(work, n_threads)
        return squares

    return run


def row_ranges(rows: int, work_per_row: int) -> list[range]:
    """Even tasks, whose number does not depend on the threads."""
    count = power_of_two(rows * work_per_row / _THREADED_WORK, rows / 256, _MAX_TASKS)
    return [range(rows * task // count, rows * (task + 1) // count) for task in range(count)]


def subtract_multiple(team: Team, tall: Array, weight: float, other: Array) -> Array:
    """tall -= weight * other. Returns its new Gram matrix, summed while each block is in cache."""
    rank = tall.shape[1]
    step = max(_CACHED_ELEMENTS // rank, 2 * rank)

    def task(rows: range) -> Array:
        total = np.zeros((rank, rank))
        for start in rows[::step]:
            at = slice(start, min(start + step, rows.stop))
            tall[at] -= weight * other[at]
            block = tall[at].astype(np.float64, copy=False)
            total += block.T @ block
        return total

    return reduce(np.add, team.map(task, row_ranges(len(tall), rank * rank)))


def inner(team: Team, left: Array, right: Array) -> Array:
    """left.T @ right, summed in float64."""

    def part(rows: slice) -> Array:
        block = left[rows].astype(np.float64, copy=False)
        return block.T @ (block if right is left else right[rows].astype(np.float64, copy=False))

    def task(rows: range) -> Array:
        blocks = (slice(at, min(at + _BLOCK_ROWS, rows.stop)) for at in rows[::_BLOCK_ROWS])
        return reduce(operator.iadd, map(part, blocks))

    tasks = row_ranges(len(left), left.shape[1] * right.shape[1])
    return reduce(operator.iadd, team.map(task, tasks)) if len(tasks) > 1 else task(tasks[0])


def gram(team: Team, tall: Array) -> Array:
    return inner(team, tall, tall)


def cholesky_limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least diagonal entry whose terms cannot have underflowed, and the most loss."""
    floats = np.finfo(dtype)
    return float(floats.tiny / floats.eps**2), 1e3 if floats.bits == 64 else 30


def cholesky_pair(
    gram: Array, dtype: np.dtype[Any], indirect: bool = False, slack: float = 1.0
) -> tuple[Array, Array] | None:
    """R and its inverse, for R.T @ R = A.T @ A; None if A @ inv(R) would be inaccurate.

    Orthogonality suffers by the squared condition number of A with unit columns. If
    `gram` is `indirect` (not summed from A itself), unequal columns count too.
    """
    upper, failed = lapack.dpotrf(gram)
    diagonal, (least, most_loss) = gram.diagonal().tolist(), cholesky_limits(dtype)
    if failed or min(diagonal) < least:
        return None
    inverse = lapack.dtrtri(upper)[0]
    sizes = np.einsum("ij,ij->i", inverse, inverse).tolist()
    loss = sum(map(operator.mul, diagonal, sizes)) / len(gram)
    if indirect:
        loss = (loss * sum(diagonal) * sum(sizes)) ** 0.5 / len(gram)
    return (upper, inverse) if loss < slack * most_loss else None


def thin_qr(
    team: Team, tall: Array, keep: bool = False, known: Array | None = None
) -> tuple[Array, Array]:
    """Q and R, by Cholesky where that is accurate. May destroy `tall`, unless told to `keep` it.

    Otherwise Householder QR, whose Q is orthonormal even if `tall` lacks full rank.
    `known` is the Gram matrix of `tall`, if the caller has it.
    """
    pair = cholesky_pair(gram(team, tall) if known is None else known, tall.dtype)
    if pair is None:
        basis, upper = np.linalg.qr(tall)
        return basis, upper.astype(np.float64)
    if keep:
        return (pair[1].T @ tall.T).T.astype(tall.dtype, copy=False), pair[0]
    return combine(team, tall, pair[1]), pair[0]
