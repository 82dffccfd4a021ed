"""Open the user's tensor in the back end that suits it, if the work fits in memory."""

import math
from typing import Any, TypeAlias

import numpy as np

from sktucker._backends.dense import DenseTensor
from sktucker._backends.protocol import Entries, Tensor
from sktucker._backends.sparse.paper_kernels import ElementwiseTensor, MatrixTensor
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._dask.tensor import ChunkedTensor, Chunks, check_chunks
from sktucker._input.entries import check_finite, check_index_range, check_not_empty
from sktucker._input.formats import check_in_memory, check_with_gaps, comes_from, without_labels
from sktucker._linalg.eigen import MAX_BLOCKS
from sktucker._linalg.floats import choose_scale, largest_magnitude, sum_of_squares
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks, Shape

Checked: TypeAlias = Entries | Array | Chunks

# The blocked kernel is the fastest.
KERNELS: dict[str, type[SparseTensor]] = {
    "auto": SparseTensor,
    "blocked": SparseTensor,
    "elementwise": ElementwiseTensor,
    "matrix": MatrixTensor,
}
_CORE_COPIES = 6
_CELL_BYTES = 48
_KRYLOV_COPIES = 3 * MAX_BLOCKS


def check_tensor(X: Any) -> Checked:
    """Check X, except for a dense array's values, which `open_tensor` has to read anyway."""
    X = without_labels(X)
    is_lazy = comes_from(X, "dask")
    data = check_chunks(X) if is_lazy else check_in_memory(X, check_dense_values=False)
    check_not_empty(data.shape)
    return data


def check_tensor_with_gaps(X: Any) -> tuple[Checked, Checked]:
    """Return X with zeros in its missing cells, and a tensor with ones in those."""
    X = without_labels(X)
    is_lazy = comes_from(X, "dask")
    pair = (check_chunks(X, 0), check_chunks(X, 1)) if is_lazy else check_with_gaps(X)
    check_not_empty(pair[0].shape)
    return pair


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


def _core_shape(shape: Shape, ranks: Ranks) -> Shape:
    return tuple(rank or length for rank, length in zip(ranks, shape, strict=True))


def _factor_sizes(shape: Shape, ranks: Ranks) -> list[int]:
    """Count the elements of each factor, with a typical padding."""
    return [length * (rank + 2) for length, rank in zip(shape, ranks, strict=True) if rank]


def _data_bytes(data: Checked, n_trees: int) -> int:
    if not isinstance(data, Entries):
        return 0
    tree = 4 * (len(data.shape) - 1) + data.dtype.itemsize
    return len(data.values) * (n_trees * tree + 4 * len(data.shape) + 8)


def _first_product_bytes(data: Checked, ranks: Ranks, skips_a_mode: bool) -> int:
    """Size a dense tensor times the factor of a mode that shrinks it nearly the most."""
    if not isinstance(data, np.ndarray):
        return 0
    shares = sorted(rank / length for rank, length in zip(ranks, data.shape, strict=True) if rank)
    if len(shares) <= skips_a_mode:
        return data.nbytes
    return int(data.nbytes * max(share for share in shares if share <= 4 * shares[skips_a_mode]))


def _unfolding_bytes(data: Checked, ranks: Ranks) -> int:
    """Size the copy that unfolding a dense tensor makes, except along its outer modes."""
    return data.nbytes if isinstance(data, np.ndarray) and any(ranks[1:-1]) else 0


def _cell_bytes(data: Checked) -> int:
    """Size a model's values at the non-zeros, and the arithmetic on them."""
    return _CELL_BYTES * len(data.values) if isinstance(data, Entries) else 0


def _fit_bytes(data: Checked, ranks: Ranks, solver: str, hosvd: bool) -> int:
    core = math.prod(_core_shape(data.shape, ranks))
    factors = _factor_sizes(data.shape, ranks)
    largest = max(factors, default=0)
    krylov = largest if hosvd else min(largest, core) if solver == "hooi" else 0
    # Beside a large uncompressed core, a sparse fit copies it only to put empty slices back.
    in_place = isinstance(data, Entries) and None in ranks and solver == "hoqri" and core > largest
    core_bytes = core * (2 * data.dtype.itemsize if in_place else 8 * _CORE_COPIES)
    return (
        _data_bytes(data, len(ranks))
        + max(2 * _first_product_bytes(data, ranks, True), hosvd * _unfolding_bytes(data, ranks))
        + data.dtype.itemsize * (sum(factors) + 2 * largest)
        + 2 * (8 - data.dtype.itemsize) * largest  # Descents and filtered sweeps sum in float64.
        + core_bytes
        + (solver in ("hals", "em")) * (3 * data.dtype.itemsize * sum(factors) + 24 * largest)
        + 8 * _KRYLOV_COPIES * krylov
    )


def require_fit_memory(data: Checked, ranks: Ranks, solver: str, hosvd: bool) -> None:
    require_memory(
        _fit_bytes(data, ranks, solver, hosvd),
        f"Fitting a core of shape {_core_shape(data.shape, ranks)} to a tensor of shape "
        f"{data.shape}",
        "Lower the ranks, or renumber the indices so that no mode is longer than it must be.",
    )


def require_trial_memory(data: Checked, ranks: Ranks, solver: str) -> None:
    """Check for room to choose ranks: two models, and a tensor with some values held back."""
    copies = 2 * data.nbytes if isinstance(data, np.ndarray) else _cell_bytes(data)
    require_memory(
        2 * _fit_bytes(data, ranks, solver, False) + copies,
        f"Trying ranks up to {ranks} on a tensor of shape {data.shape}",
        "Set a lower max_rank, or give the ranks.",
    )


def require_product_memory(
    data: Checked, ranks: Ranks, output: int, at_cells: bool = False
) -> None:
    """Check for room for one pass with factors of `ranks` that gives `output` elements.

    With `at_cells`, the model is also evaluated at every non-zero.
    """
    elements = sum(_factor_sizes(data.shape, ranks)) + 2 * output
    require_memory(
        _data_bytes(data, 1)
        + at_cells * _cell_bytes(data)
        + _first_product_bytes(data, ranks, False)
        + data.dtype.itemsize * elements,
        f"A result of {output} values from a tensor of shape {data.shape}",
        "Take fewer samples at a time, or lower the ranks.",
    )
