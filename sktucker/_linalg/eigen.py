"""Find the leading eigenvectors of positive semi-definite matrices, explicit or implicit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sktucker._linalg import qr
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

MAX_BLOCKS = 6
_KEPT_BLOCKS = 3
_ANGLE = 1e-8
_SLAB_ELEMENTS = 1 << 16
_PARTS, _PART_WORK = 4, 2_000_000


def leading_eigenvectors(matrix: Array, count: int) -> Array:
    """Return up to `count` eigenvectors as columns, that of the largest eigenvalue first."""
    size = len(matrix)
    count = min(count, size)
    _, vectors, found, _, failed = lapack.dsyevx(
        matrix.T, range="I", il=size - count + 1, iu=size, lower=1, lwork=16 * size
    )
    if failed or found != count:  # That can happen when eigenvalues repeat.
        vectors = np.linalg.eigh(matrix)[1]
    return np.ascontiguousarray(vectors[:, ::-1][:, :count])


def gram_times(team: Team, matrix: Array, block: Array) -> Array:
    """Return matrix @ matrix.T @ block in float64, by slabs that stay in cache meanwhile."""
    step = max(_SLAB_ELEMENTS // len(matrix), 2 * block.shape[1], 32)
    starts = range(0, matrix.shape[1], step)
    n_parts = min(_PARTS, -(-matrix.size * block.shape[1] // _PART_WORK), len(starts))

    def share(part: int) -> Array:
        total = np.zeros(block.shape[::-1])
        for start in starts[part::n_parts]:
            slab = matrix[:, start : start + step].astype(np.float64, copy=False)
            total += (block.T @ slab) @ slab.T
        return total

    return sum(team.map(share, range(n_parts)), np.zeros(1)).T


def _orthonormal(block: Array) -> Array:
    return qr.thin_qr(Team(), block.astype(np.float64, copy=False), keep=True)[0]


def _new_directions(block: Array, basis: Array) -> Array:
    """Return orthonormal rows that span what `block` adds to the orthonormal rows of `basis`."""
    block = block / np.sqrt(np.einsum("ij,ij->i", block, block))[:, None]
    for _ in range(2):  # The second round removes the rounding errors of the first.
        block = block - (block @ basis.T) @ basis
        sizes, axes = np.linalg.eigh(block @ block.T)
        keep = sizes > 1e-10
        block = (axes[:, keep] / np.sqrt(sizes[keep])).T @ block
    return block


def leading_of_operator(
    operator: Callable[[Array], Array],
    guess: Array,
    dtype: np.dtype[Any],
    max_steps: int = 300,
) -> Array:
    """Find as many leading eigenvectors as `guess` has columns, by restarted block Lanczos.

    `operator` works in `dtype` and is a pass over the data, so it must take whole
    blocks, which ARPACK does not. SciPy's LOBPCG does, but breaks down on operators
    of low rank, which are common here.
    """
    size, count = len(guess), min(guess.shape)
    eps = float(np.finfo(dtype).eps)
    # Noise, lest the guess be an invariant subspace other than the leading one.
    noise = np.random.default_rng(0).random((size, count)) - 0.5
    noise *= (3e-5 if eps < 1e-10 else 3e-3) / size**0.5
    basis, image = np.empty((2, MAX_BLOCKS * count, size))  # A vector in each row.
    directions = _orthonormal(_orthonormal(guess[:, :count]) + noise).T
    used, projected = 0, np.zeros((len(basis), len(basis)))
    for _ in range(max_steps + 1):
        new, used = slice(used, used + len(directions)), used + len(directions)
        basis[new], image[new] = directions, operator(directions.T).T
        projected[new, :used] = image[new] @ basis[:used].T
        values, axes = np.linalg.eigh(projected[:used, :used])
        values, axes = values[::-1], axes[:, ::-1].T.copy()
        vectors = axes[:count] @ basis[:used]
        residual = axes[:count] @ image[:used] - values[:count, None] * vectors
        # A residual over the gap to the next eigenvalue bounds the error of the subspace.
        gaps = values[:count] - values[count] if used > count else 0
        tolerance = np.maximum(_ANGLE * gaps, eps**0.7 * abs(values[0]))
        unsettled = np.einsum("ij,ij->i", residual, residual) > tolerance**2
        if used + count > len(basis):
            kept = _KEPT_BLOCKS * count
            basis[:kept], image[:kept] = axes[:kept] @ basis[:used], axes[:kept] @ image[:used]
            used, projected[:kept, :kept] = kept, np.diag(values[:kept])
        directions = _new_directions(residual[unsettled], basis[:used])
        if not len(directions):
            break
    return vectors.T
