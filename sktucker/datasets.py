"""Make synthetic sparse tensors of any size, without a dense array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sktucker._input import parameters
from sktucker._input.entries import float_dtype, group_cells, make_entries
from sktucker._linalg.multilinear import mode_product
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape
from sktucker.tensor import SampleCOO, from_entries

__all__ = ["make_planted_tensor", "make_random_tensor"]

_MAX_DRAWS = 100


def _require_room(nnz: int, order: int) -> None:
    require_memory(nnz * 24 * (order + 1), f"A tensor with {nnz} non-zeros", "Ask for fewer.")


def _draw_indices(rng: np.random.Generator, length: int, count: int, skew: float) -> Array:
    """Draw indices by inverting the distribution function of the density x**-skew."""
    if not skew:
        return rng.integers(length, size=count)
    quantiles, power = rng.random(count), 1 - skew
    if power:
        points = (1 + quantiles * ((length + 1.0) ** power - 1)) ** (1 / power)
    else:
        points = (length + 1.0) ** quantiles
    return (points.astype(np.int64) - 1).clip(0, length - 1)


def _distinct_cells(rng: np.random.Generator, shape: Shape, nnz: int, skew: float) -> Array:
    """Draw the coordinates of exactly `nnz` different cells."""
    if not skew and math.prod(shape) <= 8 * nnz:  # Drawing would mostly repeat cells.
        flat = rng.choice(math.prod(shape), nnz, replace=False)
        return np.array(np.unravel_index(np.sort(flat), shape))
    cells = np.empty((len(shape), 0), np.int64)
    for attempt in range(_MAX_DRAWS):
        count = min((nnz - cells.shape[1]) * 2**attempt, 2 * nnz + 100)
        drawn = [_draw_indices(rng, length, count, skew) for length in shape]
        cells = np.hstack([cells, drawn])
        order, starts = group_cells(cells, shape)
        firsts = order[starts]
        if len(firsts) > nnz:
            firsts = firsts[firsts < np.partition(firsts, nnz)[nnz]]
        cells = cells.take(firsts, axis=1)
        if len(firsts) == nnz:
            return cells
    raise ValueError(f"skew={skew} does not reach {nnz} distinct cells. Lower skew or nnz.")


def make_random_tensor(
    shape: Sequence[int],
    nnz: int,
    *,
    skew: float = 0.0,
    dtype: DTypeLike = np.float64,
    random_state: Any = None,
) -> SampleCOO:
    """Make a sparse tensor with random cells, and values uniform on (0, 1].

    It has no structure to find, so it suits measurements of speed and memory.

    Parameters
    ----------
    shape : sequence of int
        The length of each mode.
    nnz : int
        The exact number of non-zeros.
    skew : float, default=0
        How strongly the non-zeros gather at low indices, as real events do at popular
        ids. 0 is uniform, and 1 is Zipf's law. The chance of index i is about
        proportional to ``(i + 1) ** -skew``.
    dtype : {float64, float32}, default=float64
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    sparse.COO

    Examples
    --------
    >>> from sktucker.datasets import make_random_tensor
    >>> make_random_tensor((10_000,) * 5, nnz=10, random_state=0).nnz
    10
    """
    shape = parameters.check_lengths(shape)
    nnz = parameters.check_integer("nnz", nnz, 0)
    skew = parameters.check_non_negative("skew", skew)
    if nnz > math.prod(shape):
        raise ValueError(f"nnz is {nnz}, but shape {shape} has only {math.prod(shape)} cells.")
    _require_room(nnz, len(shape))
    rng = parameters.make_generator(random_state)
    cells = _distinct_cells(rng, shape, nnz, skew)
    values = (1 - rng.random(nnz)).astype(float_dtype(np.dtype(dtype), "dtype"))
    return from_entries(make_entries(cells, values, shape))


def make_planted_tensor(
    shape: Sequence[int],
    rank: int | Sequence[int],
    *,
    nnz: int = 100_000,
    noise: float = 0.0,
    dtype: DTypeLike = np.float64,
    return_model: bool = False,
    random_state: Any = None,
) -> Any:
    """Make a sparse tensor of known ranks, with optional noise.

    Use it to check that a fit recovers a known model. The signal is a random core
    multiplied by random factors. It is sparse because each factor is zero outside some
    randomly chosen rows. (Dropping entries from a dense signal would raise its ranks.)

    Parameters
    ----------
    shape : sequence of int
        The length of each mode.
    rank : int or sequence of int
        The rank of each mode, or one integer for all of them.
    nnz : int, default=100_000
        About how many cells the signal fills. It fills at least as many as the core
        has, and at most the whole tensor.
    noise : float, default=0
        The norm of the noise, as a share of the signal's. It is Gaussian, on as many
        cells as the signal has, anywhere in the tensor.
    dtype : {float64, float32}, default=float64
    return_model : bool, default=False
        Also return the planted core and factors.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    X : sparse.COO
    core : ndarray
        Only with ``return_model``.
    factors : list of ndarray
        Only with ``return_model``. Their columns are orthonormal.
    """
    shape = parameters.check_lengths(shape)
    ranks = [k for k in parameters.check_ranks(rank, shape) if k is not None]
    if len(ranks) < len(shape) or max(ranks) ** 2 > math.prod(ranks):
        raise ValueError(
            f"No tensor has multilinear rank {rank}: each rank must be an integer, and at "
            "most the product of the others."
        )
    nnz = parameters.check_integer("nnz", nnz, 1)
    noise = parameters.check_non_negative("noise", noise)
    rng = parameters.make_generator(random_state)

    sides = _block_sides(shape, ranks, nnz)
    _require_room(2 * math.prod(sides), len(shape))
    rows = [
        np.sort(rng.choice(n, side, replace=False)) for n, side in zip(shape, sides, strict=True)
    ]
    block = core = rng.standard_normal(ranks) * math.sqrt(math.prod(sides) / math.prod(ranks))
    bases = [np.linalg.qr(rng.standard_normal(size))[0] for size in zip(sides, ranks, strict=True)]
    for mode, basis in enumerate(bases):
        block = mode_product(block, basis, mode)
    cells = np.array(np.meshgrid(*rows, indexing="ij")).reshape(len(shape), -1)
    values = block.ravel()
    if noise:
        errors = rng.standard_normal(len(values))
        errors *= noise * np.linalg.norm(values) / np.linalg.norm(errors)
        cells = np.hstack([cells, _distinct_cells(rng, shape, len(values), 0)])
        values = np.concatenate([values, errors])
    values = values.astype(float_dtype(np.dtype(dtype), "dtype"))
    X = from_entries(make_entries(cells, values, shape))
    if not return_model:
        return X
    sizes = list(zip(shape, ranks, strict=True))
    require_memory(8 * sum(map(math.prod, sizes)), "The model", "Use return_model=False.")
    factors = [np.zeros(size) for size in sizes]
    for factor, chosen, basis in zip(factors, rows, bases, strict=True):
        factor[chosen] = basis
    return X, core, factors


def _block_sides(shape: Shape, ranks: Sequence[int], nnz: int) -> list[int]:
    """Return sides as equal as the lengths and ranks allow, with a product near `nnz`."""
    sides, remaining = list(shape), float(nnz)
    for done, mode in enumerate(np.argsort(shape)):
        even = round(remaining ** (1 / (len(shape) - done)))
        sides[mode] = min(shape[mode], max(ranks[mode], even))
        remaining /= sides[mode]
    return sides
