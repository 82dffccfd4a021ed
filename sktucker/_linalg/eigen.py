"""Leading eigenvectors of positive semi-definite matrices, explicit or implicit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from sktucker._runtime.typing import Array

MAX_BLOCKS = 6
_KEPT_BLOCKS = 3


def leading_eigenvectors(matrix: Array, count: int) -> Array:
    """Up to `count` of them, largest first."""
    size = len(matrix)
    count = min(count, size)
    _, vectors = scipy.linalg.eigh(
        matrix, subset_by_index=(size - count, size - 1), check_finite=False
    )
    if vectors.shape[1] < count:  # LAPACK can drop vectors when eigenvalues repeat.
        vectors = np.linalg.eigh(matrix)[1][:, size - count :]
    return np.ascontiguousarray(vectors[:, ::-1])


def _new_directions(block: Array, basis: Array) -> Array:
    """An orthonormal basis of what `block` adds to the orthonormal `basis`."""
    block = block / np.linalg.norm(block, axis=0)
    for _ in range(2):  # The second round removes the rounding errors of the first.
        block = block - basis @ (basis.T @ block)
        sizes, axes = np.linalg.eigh(block.T @ block)
        keep = sizes > 1e-10
        block = block @ (axes[:, keep] / np.sqrt(sizes[keep]))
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
    tolerance = float(np.finfo(dtype).eps) ** 0.7
    # Noise, lest the guess be an invariant subspace other than the leading one.
    noise = np.random.default_rng(0).standard_normal((size, count)) * 1e-3 / size**0.5
    basis = np.linalg.qr(np.linalg.qr(guess[:, :count])[0] + noise)[0]
    image = np.asarray(operator(basis), np.float64)
    for _ in range(max_steps):
        values, axes = np.linalg.eigh(basis.T @ image)
        values, axes = values[::-1], axes[:, ::-1]
        vectors = basis @ axes[:, :count]
        residual = image @ axes[:, :count] - vectors * values[:count]
        unsettled = np.linalg.norm(residual, axis=0) > tolerance * abs(values[0])
        if basis.shape[1] + count > MAX_BLOCKS * count:
            kept = axes[:, : _KEPT_BLOCKS * count]
            basis, image = basis @ kept, image @ kept
        directions = _new_directions(residual[:, unsettled], basis)
        if not directions.size:
            break
        basis = np.hstack([basis, directions])
        image = np.hstack([image, operator(directions)])
    return vectors
