"""From whatever the user passed to the back end that suits it."""

from typing import Any, TypeAlias

import numpy as np

from sktucker._backends.base import Entries, Tensor, largest_magnitude, safe_scale
from sktucker._backends.chunked import ChunkedTensor, Chunks
from sktucker._backends.dense import DenseTensor
from sktucker._backends.paper import ElementwiseTensor, MatrixTensor
from sktucker._backends.sparse import SparseTensor
from sktucker._input.chunks import check_chunks
from sktucker._input.formats import check_in_memory, comes_from
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks

Checked: TypeAlias = Entries | Array | Chunks

# The blocked kernel is the fastest on all but toy tensors.
KERNELS: dict[str, type[SparseTensor]] = {
    "auto": SparseTensor,
    "blocked": SparseTensor,
    "elementwise": ElementwiseTensor,
    "matrix": MatrixTensor,
}


def check_tensor(X: Any) -> Checked:
    data = check_chunks(X) if comes_from(X, "dask") else check_in_memory(X)
    shape = data.shape
    if 0 in shape:
        noun = "feature(s)" if shape[0] else "sample(s)"
        raise ValueError(
            f"Found a tensor with 0 {noun} (shape={shape}) while a minimum of 1 is required."
        )
    return data


def _open_dense(array: Array, team: Team, scale: float | None) -> DenseTensor:
    scale = scale or safe_scale(largest_magnitude(array))
    if scale != 1:
        require_memory(
            array.nbytes,
            f"Rescaling X, of shape {array.shape},",
            f"Divide X by {scale:.0e} in place first, which avoids the copy.",
        )
    return DenseTensor(array, team, scale)


def open_tensor(
    data: Checked,
    team: Team,
    kernel: str = "auto",
    *,
    ranks: Ranks | None = None,
    scale: float | None = None,
) -> Tensor:
    """With `ranks`, empty slices may be dropped; without `scale`, a safe one is found."""
    if isinstance(data, np.ndarray):
        return _open_dense(data, team, scale)
    if max(data.shape) >= 2**31:
        raise ValueError(
            f"X has shape {data.shape}, but a mode can have at most 2**31 - 1 indices. "
            "Renumber the indices that are in use."
        )
    if isinstance(data, Chunks):
        return ChunkedTensor(data, team, scale)
    return KERNELS[kernel](data, team, ranks, scale)
