"""Turn a solver's iterate into the one model that its subspaces define.

A core with an uncompressed mode can be very large, so it is worked on in place, in blocks.
"""

import operator
from functools import reduce

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import blockwise, qr
from sktucker._linalg.multilinear import Tucker, along, around, compressed, slice_sums
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array

# These three are judgements, and affect only time, memory and rounding.
_BLOCK_ELEMENTS = 1 << 18
_GROUPS = 16
_TRANSPOSED_ROWS = 2048
# The least eigenvalue of a Gram matrix, beside its largest, whose eigenvector keeps 11 digits.
_LEAST_SHARE = 1e-5
_LEAST_SQUARE = 1e-270  # Below this, terms that matter may have underflowed.


def _leading_signs(team: Team, matrix: Array) -> Array:
    """Return, for each column, the sign of its entry of largest magnitude."""
    step = min(_TRANSPOSED_ROWS, -(-_BLOCK_ELEMENTS // matrix.shape[1]))

    def extremes_of(rows: slice) -> list[tuple[Array, Array]]:
        part = matrix[rows]  # NumPy is slow along narrow rows, so blocks of it are transposed.
        blocks = (part[start : start + step].T.copy() for start in range(0, len(part), step))
        return [(block.max(axis=1), block.min(axis=1)) for block in blocks]

    extremes = np.concatenate(team.map(extremes_of, blockwise.row_blocks(matrix)))
    highest, lowest = extremes[:, 0].max(axis=0), extremes[:, 1].min(axis=0)
    return np.where(highest >= -lowest, 1, -1).astype(matrix.dtype)


def _scale(team: Team, blocks: list[Array], scales: Array) -> None:
    """Multiply the blocks by `scales` along their last axis, in place."""
    team.map(lambda block: np.multiply(block, scales, out=block), blocks)


def _expand(
    tensor: Tensor, mode: int, array: Array, axis: int = 0, rest: Array | None = None
) -> Array:
    """Return the array in C order, with the empty slices of `mode` put back as 0 or `rest`."""
    if (support := tensor.support.get(mode)) is None:
        if array.flags.c_contiguous:
            return array
        return blockwise.copy(tensor.team, np.empty(array.shape, array.dtype), array)
    shape = (*array.shape[:axis], tensor.full_shape[mode], *array.shape[axis + 1 :])
    full = np.zeros(shape, array.dtype) if rest is None else np.full(shape, rest)
    target, source = full.swapaxes(0, axis), array.swapaxes(0, axis)

    def place(rows: slice) -> None:
        target[support[rows]] = source[rows]

    tensor.team.map(place, blockwise.row_blocks(source))
    return full


def _blocks(core: Array, mode: int) -> list[Array]:
    """Return views that cover the C-ordered core, each with `mode` as the last of three axes."""
    stacked = around(core, mode).swapaxes(1, 2)
    for_threads = power_of_two(core.size / (2 * blockwise.TASK_ELEMENTS), _GROUPS)
    count = max(-(-core.size // _BLOCK_ELEMENTS), for_threads)
    axis = int(stacked.shape[1] > len(stacked))
    return np.array_split(stacked, min(count, stacked.shape[axis]), axis)


def _fibres(block: Array) -> Array:
    return block.reshape(-1, block.shape[-1]).astype(np.float64, copy=False)


def _principal_axes(team: Team, blocks: list[Array]) -> tuple[Array, Array]:
    """Return the fibres' singular vectors, as columns, and their singular values, largest first."""

    def gram_of(group: list[Array]) -> Array:
        return reduce(operator.iadd, (fibres.T @ fibres for fibres in map(_fibres, group)))

    groups = [blocks[start::_GROUPS] for start in range(min(_GROUPS, len(blocks)))]
    gram = blockwise.add_up(team, team.map(gram_of, groups))
    squares, axes = np.linalg.eigh(gram)  # It takes a fraction of an SVD's time.
    if squares[0] > max(_LEAST_SHARE * squares[-1], _LEAST_SQUARE):
        return axes[:, ::-1].copy(), np.sqrt(squares[::-1])
    axes, sizes, _ = np.linalg.svd(_triangle(gram, blocks).T)
    return axes, sizes


def _triangle(gram: Array, blocks: list[Array]) -> Array:
    """Return R of the QR decomposition of all the fibres, taken as rows."""
    if (pair := qr.cholesky_pair(gram, gram.dtype)) is not None:
        return pair[0]
    triangle: Array = np.empty((0, len(gram)))
    for block in blocks:
        stacked = np.vstack([triangle, _fibres(block)])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
    return triangle


def _rotate(team: Team, blocks: list[Array], rotation: Array) -> Array:
    """Multiply each fibre by `rotation`. Returns the extremes of each new slice, as rows."""

    def rotate(block: Array) -> list[Array]:
        fibres = _fibres(block) @ rotation
        block[...] = fibres.reshape(block.shape)
        return [fibres.min(axis=0), fibres.max(axis=0)]

    return np.vstack(team.map(rotate, blocks))


def canonical_form(tensor: Tensor, model: Tucker, overwrite: bool = False) -> Tucker:
    """Rotate the model so that its core's slices are orthogonal, and sorted by falling norm.

    Empty slices are put back, and the signs are fixed. Each factor's largest entries are
    positive. In mode 0 the core's are instead, which on a matrix is the convention of
    scikit-learn's `TruncatedSVD`. The core is in the back end's units, and float64 unless a mode
    is uncompressed. With `overwrite`, the given model is used up.
    """
    dtype, team, given = tensor.dtype, tensor.team, compressed(model.factors)
    core_type = np.float64 if len(given) == model.core.ndim else dtype
    core = model.core
    if not (overwrite and core.dtype == core_type and core.flags.c_contiguous):
        core = blockwise.copy(team, np.empty(core.shape, core_type), core)
    result: list[Array | None] = [None] * core.ndim
    for mode, factor in reversed(given.items()):
        blocks = _blocks(core, mode)
        rotation, sizes = _principal_axes(team, blocks)
        factor = qr.combine(team, (factor, rotation), keep=not overwrite)
        rounding_noise = sizes[0] * float(np.finfo(dtype).eps) ** 0.8
        rotation[:, np.count_nonzero(sizes > rounding_noise) :] = 0
        if mode:
            signs = _leading_signs(team, factor)
            _rotate(team, blocks, rotation * signs)
        else:
            signs = _leading_signs(team, _rotate(team, blocks, rotation))
            _scale(team, blocks, signs)
        _scale(team, [factor[rows] for rows in blockwise.row_blocks(factor)], signs)
        result[mode] = _expand(tensor, mode, factor)
    for mode in sorted(set(range(core.ndim)) - set(given)):
        core = _expand(tensor, mode, core, axis=mode)
    return Tucker(core, result)


def non_negative_form(tensor: Tensor, model: Tucker, fills: bool = False) -> Tucker:
    """Scale each column to sum to 1, and sort the core's slices by falling sum.

    Empty slices are put back, as zeros, or if it `fills`, like the last of the support. The core
    is float64.
    """
    core, parts, factors = model.core, [], []
    for mode, factor in compressed(model.factors).items():
        rest = factor[-1] * fills
        n_dropped = tensor.full_shape[mode] - len(factor)
        sums = factor.sum(axis=0, dtype=np.float64) + n_dropped * rest.astype(np.float64)
        core = core * along(sums, mode, core.ndim)
        parts.append((factor, rest, sums))
    for mode, (factor, rest, sums) in enumerate(parts):
        order = np.argsort(-slice_sums(core, mode), kind="stable")
        core, factor = (
            core.take(order, mode),
            _expand(tensor, mode, factor[:, order], 0, rest[order]),
        )
        factor /= sums[order]
        factors.append(factor)
    return Tucker(core, factors)
