"""Turn a solver's iterate into the one model that its subspaces define."""

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import qr
from sktucker._linalg.multilinear import Tucker, compressed, fold, unfold
from sktucker._runtime.typing import Array, Factors


def _leading_signs(matrix: Array) -> Array:
    """For each column, the sign of its entry of largest magnitude."""
    return np.where(matrix.max(axis=0) >= -matrix.min(axis=0), 1, -1).astype(matrix.dtype)


def _expand(array: Array, axis: int, support: Array | None, length: int) -> Array:
    if support is None:
        return array
    full = np.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    full[(slice(None),) * axis + (support,)] = array
    return full


def canonical_form(tensor: Tensor, factors: Factors, core: Array) -> Tucker:
    """All-orthogonal core, slices in falling norm, fixed signs, the caller's indices.

    Each factor's largest entries are positive. In mode 0 the core's are instead, which
    on a matrix is the convention of scikit-learn's `TruncatedSVD`. The core is float64,
    in the back end's units.
    """
    dtype, team = tensor.dtype, tensor.team
    core = core.astype(np.float64, copy=False)
    result: list[Array | None] = [None] * len(factors)
    for mode, factor in reversed(compressed(factors).items()):
        triangle = qr.thin_qr(team, unfold(core, mode).T.copy())[1]
        rotation, sizes, _ = np.linalg.svd(triangle.T)
        slices = rotation.T @ unfold(core, mode)
        rounding_noise = sizes[0] * float(np.finfo(dtype).eps) ** 0.8
        slices[np.count_nonzero(sizes > rounding_noise) :] = 0
        factor = factor @ rotation.astype(dtype)
        signs = _leading_signs(factor if mode else slices.T)
        factor *= signs
        slices *= signs[:, None]
        core = fold(slices, mode, core.shape)
        result[mode] = _expand(factor, 0, tensor.support.get(mode), tensor.full_shape[mode])
    for mode, missing in enumerate(factors):
        if missing is None:
            core = _expand(core, mode, tensor.support.get(mode), tensor.full_shape[mode])
    return Tucker(core, result)
