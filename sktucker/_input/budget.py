"""Estimates of the memory that work on a tensor needs, checked before it starts."""

import math

from sktucker._backends.base import Entries
from sktucker._input.tensors import Checked
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Ranks, Shape
from sktucker._solvers.eigen import MAX_BLOCKS

_CORE_COPIES = 6
_KRYLOV_COPIES = 3 * MAX_BLOCKS


def _core_shape(shape: Shape, ranks: Ranks) -> Shape:
    return tuple(rank or length for rank, length in zip(ranks, shape, strict=True))


def _factor_sizes(shape: Shape, ranks: Ranks) -> list[int]:
    """Elements of each factor, with a typical padding."""
    return [length * (rank + 2) for length, rank in zip(shape, ranks, strict=True) if rank]


def _data_bytes(data: Checked, n_trees: int) -> int:
    if not isinstance(data, Entries):
        return 0
    tree = 4 * (len(data.shape) - 1) + data.dtype.itemsize
    return len(data.values) * (n_trees * tree + 4 * len(data.shape) + 8)


def require_fit_memory(data: Checked, ranks: Ranks, solver: str, hosvd: bool) -> None:
    core = _core_shape(data.shape, ranks)
    factors = _factor_sizes(data.shape, ranks)
    largest = max(factors, default=0)
    krylov = largest if hosvd else min(largest, math.prod(core)) if solver == "hooi" else 0
    needed = (
        _data_bytes(data, len(ranks))
        + data.dtype.itemsize * (sum(factors) + 2 * largest)
        + 8 * (_CORE_COPIES * math.prod(core) + _KRYLOV_COPIES * krylov)
    )
    require_memory(
        needed,
        f"Fitting a core of shape {core} to a tensor of shape {data.shape}",
        "Lower the ranks, or renumber the indices so that no mode is longer than it must be.",
    )


def require_product_memory(data: Checked, ranks: Ranks, output: int) -> None:
    """For one pass with factors of `ranks` that gives `output` elements."""
    elements = sum(_factor_sizes(data.shape, ranks)) + 2 * output
    require_memory(
        _data_bytes(data, 1) + data.dtype.itemsize * elements,
        f"A result of {output} values from a tensor of shape {data.shape}",
        "Take fewer samples at a time, or lower the ranks.",
    )
