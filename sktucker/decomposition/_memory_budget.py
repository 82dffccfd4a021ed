"""Estimates of the memory that work on a tensor needs, checked before it starts."""

import math

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._linalg.eigen import MAX_BLOCKS
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Ranks, Shape
from sktucker.decomposition._tensors import Checked

_CORE_COPIES = 6
_CELL_BYTES = 48
_KRYLOV_COPIES = 3 * MAX_BLOCKS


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
        + (solver == "hals") * (3 * data.dtype.itemsize * sum(factors) + 24 * largest)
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
