"""From whatever the user passed to the back end that suits it."""

from typing import Any, TypeAlias

import numpy as np

from sktucker._backends.dense import DenseTensor
from sktucker._backends.protocol import Entries, Tensor
from sktucker._backends.sparse.paper_kernels import ElementwiseTensor, MatrixTensor
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._dask.array_input import check_chunks
from sktucker._dask.tensor import ChunkedTensor, Chunks
from sktucker._input.entries import check_finite, check_index_range, check_not_empty
from sktucker._input.formats import check_in_memory, comes_from, without_labels
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.scaling import choose_scale, largest_magnitude
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks

Checked: TypeAlias = Entries | Array | Chunks

# The blocked kernel is the fastest.
KERNELS: dict[str, type[SparseTensor]] = {
    "auto": SparseTensor,
    "blocked": SparseTensor,
    "elementwise": ElementwiseTensor,
    "matrix": MatrixTensor,
}


def check_tensor(X: Any) -> Checked:
    """Check X, except for a dense array's values, which `open_tensor` has to read anyway."""
    X = without_labels(X)
    is_lazy = comes_from(X, "dask")
    data = check_chunks(X) if is_lazy else check_in_memory(X, check_dense_values=False)
    check_not_empty(data.shape)
    return data


def _open_dense(array: Array, team: Team, linear: bool) -> DenseTensor:
    squares = sum_of_squares(array, team)
    if 2.0**-32 < squares / array.size < 2.0**32:  # Saves three more passes over the array.
        return DenseTensor(array, team, 1.0, squares)
    check_finite(array)
    largest = largest_magnitude(array)
    # BLAS does not flush denormals, so lifting ordinary values is not worth a copy.
    ordinary = linear and (not largest or 2.0**-60 < largest < 2.0**60)
    scale = 1.0 if ordinary else choose_scale(largest, array.dtype, linear)
    if scale != 1:
        require_memory(
            array.nbytes,
            f"Rescaling X, of shape {array.shape},",
            f"Divide X by {largest:.0e} in place first, which avoids the copy.",
        )
    return DenseTensor(array, team, scale)


def open_tensor(
    data: Checked,
    team: Team,
    kernel: str = "auto",
    *,
    ranks: Ranks | None = None,
    linear: bool = False,
) -> Tensor:
    """Wrap the data in its back end, for a fit at `ranks`, or scaled for `linear` products."""
    if isinstance(data, np.ndarray):
        return _open_dense(data, team, linear)
    check_index_range(data.shape)
    if isinstance(data, Chunks):
        return ChunkedTensor(data, team, linear)
    return KERNELS[kernel](data, team, ranks, linear=linear)
