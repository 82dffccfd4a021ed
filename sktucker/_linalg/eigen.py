"""Leading eigenvectors of positive semi-definite matrices, explicit or implicit."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from sktucker._kernels import buffers, jit, tridiagonal
from sktucker._kernels.buffers import FLOAT64
from sktucker._linalg import qr
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

# Smaller matrices take LAPACK no time, and larger ones need its blocks to stay in cache.
COMPILED_SIZES = range(48, 1025) if jit.IS_ENABLED else range(0)
_LEAST_GAP = 1e-12  # Between eigenvalues, as a share of the trace.
_RESIDUAL = 2e-15  # Likewise. Rounding leaves about as much.
MAX_BLOCKS = 6
_KEPT_BLOCKS = 3
_ANGLE = 1e-8
_SLAB_ELEMENTS = 1 << 16
_PARTS, _PART_WORK = 4, 2_000_000


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` eigenvalues, largest first, and their vectors as columns."""
    size = len(matrix)
    count = min(count, size)
    pairs = _compiled_eigenpairs(matrix, count) if size in COMPILED_SIZES else None
    values, vectors = pairs or scipy.linalg.eigh(
        matrix, subset_by_index=(size - count, size - 1), check_finite=False
    )
    if vectors.shape[1] < count:  # LAPACK can drop vectors when eigenvalues repeat.
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def _compiled_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array] | None:
    """In rising order. None where eigenvalues repeat, which inverse iteration bears badly."""
    size, trace = len(matrix), matrix.trace()
    if not trace > 0:
        return None
    side = buffers.padded_width(size, FLOAT64)
    padded = buffers.zeros((side + 4) * side, FLOAT64).reshape(-1, side)
    np.divide(matrix, trace, out=padded[:size, :size])
    squared_norm, done = float(np.vdot(padded, padded)), 0
    reflectors, bands = np.zeros((size, size - 1)), np.zeros((3, size))
    for stop in _stops(size, count):
        values = np.zeros((3, -(-count // 16) * 16))  # Whole rounds of the compiler's vector loop.
        arrays = padded[:side], padded[side:], reflectors, bands, values
        tridiagonal.reduce_and_bisect(*arrays, (done, stop), squared_norm)
        values, done = values[0, -count:], stop
        rest = bands[0, stop] if stop < size - 1 else 0.0
        if values[0] <= rest or (values[1:] - values[:-1]).min(initial=values[0]) < _LEAST_GAP:
            continue
        found = _tridiagonal_vectors(bands[0, : stop + 1], bands[1, :stop], values)
        if found is not None and rest * np.abs(found[-1]).max() <= _RESIDUAL:
            vectors = np.zeros((size, count), order="F")
            vectors[: stop + 1] = found
            rotation = reflectors[:stop].T, bands[2, :stop]
            vectors[1:] = lapack.dormqr("L", "N", *rotation, vectors[1:], count)[0]
            return values * trace, vectors
    return None


def _tridiagonal_vectors(diagonal: Array, beside: Array, values: Array) -> Array | None:
    """By inverse iteration. Entries near underflow can mislead it, without its saying so."""
    size, beside = len(diagonal), np.where(np.abs(beside) < 1e-3 * _RESIDUAL, 0, beside)
    one_block = np.ones(size, np.int32), np.full(size, size, np.int32)
    vectors, failed = lapack.dstein(diagonal, beside, values, *one_block)
    residual = (diagonal - values[:, None]) * vectors.T
    residual[:, 1:] += beside * vectors.T[:, :-1]
    residual[:, :-1] += beside * vectors.T[:, 1:]
    return vectors if not failed and np.abs(residual).max() <= 10 * _RESIDUAL else None


@lru_cache
def _stops(size: int, count: int) -> tuple[int, ...]:
    """After how many reflections to look whether the leading eigenvectors are exact already.

    The reflections span a Krylov space, so they find these first. Past half of the rows,
    little work is left to save.
    """
    early = [int((2 * count + 16) * 1.5**n) for n in range(8)]
    return *(stop for stop in early if stop < size / 2), size - 1


def gram_times(team: Team, matrix: Array, block: Array) -> Array:
    """matrix @ matrix.T @ block in float64, by slabs that stay in cache for both products."""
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
    """Orthonormal rows that span what those of `block` add to the orthonormal ones of `basis`."""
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
    """As many leading eigenvectors as `guess` has columns, by restarted block Lanczos.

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
