"""Turn a solver's iterate into the one model that its subspaces define.

A core with an uncompressed mode can be very large, so it is worked on in place, in blocks.
"""

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import qr
from sktucker._linalg.multilinear import Tucker, along, around, compressed, slice_sums
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_BLOCK_ELEMENTS = 1 << 18
_GROUPS = 8
_TRANSPOSED_ROWS = 2048


def _leading_signs(matrix: Array) -> Array:
    """Return, for each column, the sign of its entry of largest magnitude."""
    highest, lowest = _column_extremes(matrix)
    return np.where(highest >= -lowest, 1, -1).astype(matrix.dtype)


def _column_extremes(matrix: Array) -> tuple[Array, Array]:
    """Return each column's maximum and minimum. NumPy is slow along narrow rows, so copy."""
    starts = range(0, len(matrix), _TRANSPOSED_ROWS)
    blocks = (matrix[start : start + _TRANSPOSED_ROWS].T.copy() for start in starts)
    extremes = np.array([(block.max(axis=1), block.min(axis=1)) for block in blocks])
    return extremes[:, 0].max(axis=0), extremes[:, 1].min(axis=0)


def _expand(array: Array, axis: int, support: Array | None, length: int) -> Array:
    if support is None:
        return np.ascontiguousarray(array)
    full = np.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    full[(slice(None),) * axis + (support,)] = array
    return full


def _blocks(core: Array, mode: int) -> list[Array]:
    """Return views that cover the C-ordered core, each with `mode` as the last of three axes."""
    stacked = around(core, mode).swapaxes(1, 2)
    count = -(-core.size // _BLOCK_ELEMENTS)
    axis = int(stacked.shape[1] > len(stacked))
    return np.array_split(stacked, min(count, stacked.shape[axis]), axis)


def _fibres(block: Array) -> Array:
    return block.reshape(-1, block.shape[-1]).astype(np.float64, copy=False)


def _triangle(team: Team, blocks: list[Array]) -> Array:
    """Return R of the QR decomposition of all the fibres, taken as rows."""

    def gram(group: list[Array]) -> Array:
        return sum((fibres.T @ fibres for fibres in map(_fibres, group)), np.zeros(1))

    groups = [blocks[start::_GROUPS] for start in range(min(_GROUPS, len(blocks)))]
    pair = qr.cholesky_pair(sum(team.map(gram, groups), np.zeros(1)), np.dtype(np.float64))
    if pair is not None:
        return pair[0]
    triangle: Array = np.empty((0, blocks[0].shape[-1]))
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
    core = np.array(model.core, core_type, order="C", copy=None if overwrite else True)
    result: list[Array | None] = [None] * core.ndim
    for mode, factor in reversed(given.items()):
        blocks = _blocks(core, mode)
        rotation, sizes, _ = np.linalg.svd(_triangle(team, blocks).T)
        factor = qr.combine(team, (factor, rotation), keep=not overwrite)
        rounding_noise = sizes[0] * float(np.finfo(dtype).eps) ** 0.8
        rotation[:, np.count_nonzero(sizes > rounding_noise) :] = 0
        if mode:
            signs = _leading_signs(factor)
            _rotate(team, blocks, rotation * signs)
        else:
            signs = _leading_signs(_rotate(team, blocks, rotation))
            around(core, 0)[...] *= signs[:, None]
        factor *= signs
        result[mode] = _expand(factor, 0, tensor.support.get(mode), tensor.full_shape[mode])
    for mode in sorted(set(range(core.ndim)) - set(given)):
        core = _expand(core, mode, tensor.support.get(mode), tensor.full_shape[mode])
    return Tucker(core, result)


def non_negative_form(tensor: Tensor, model: Tucker) -> Tucker:
    """Scale each column to sum to 1, and sort the core's slices by falling sum.

    Empty slices are put back. The core is float64.
    """
    core, factors = model.core, []
    for mode, factor in compressed(model.factors).items():
        core = core * along(factor.sum(axis=0, dtype=np.float64), mode, core.ndim)
    for mode, factor in compressed(model.factors).items():
        order = np.argsort(-slice_sums(core, mode), kind="stable")
        core, factor = core.take(order, mode), factor[:, order]
        factor /= factor.sum(axis=0, dtype=np.float64)
        factors.append(_expand(factor, 0, tensor.support.get(mode), tensor.full_shape[mode]))
    return Tucker(core, factors)
