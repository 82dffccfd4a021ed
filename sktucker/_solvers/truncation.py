"""Choose among the leading blocks of an all-orthogonal core.

A *table* has one entry for each tuple of ranks: `table[1, 0, 2]` is for ranks (2, 1, 3).
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from sktucker._linalg.multilinear import Tucker, compressed, slice_norms
from sktucker._runtime.typing import Array, Shape

_PRICE_STEP = 2  # A judgement. Larger steps save time, but may pass over the best block.


def truncated(model: Tucker, ranks: Shape) -> Tucker:
    core = model.core[tuple(map(slice, ranks))]
    pairs = zip(model.factors, ranks, strict=True)
    return Tucker(core, [None if factor is None else factor[:, :k] for factor, k in pairs])


def block_sums(terms: Array) -> Array:
    """Return the table of the sums over each leading block."""
    return reduce(np.cumsum, range(terms.ndim), terms)


def sums_outside(terms: Array) -> Array:
    """Return the table of the sums over all but each leading block. Nothing cancels in it."""
    table = np.zeros(terms.shape)
    for mode in range(terms.ndim):  # Add the terms whose first index outside the block is here.
        sums = terms.sum(axis=tuple(range(mode + 1, terms.ndim)), keepdims=True)
        sums = reduce(np.cumsum, range(mode), sums).swapaxes(0, mode)
        table.swapaxes(0, mode)[:-1] += np.cumsum(sums[:0:-1], axis=0)[::-1]
    return table


def block_sizes(shape: Shape) -> Array:
    """Return the table of core sizes. It is infinite for ranks that no tensor can have."""
    ranks = [axis + 1.0 for axis in np.indices(shape, sparse=True)]
    sizes = math.prod(ranks)
    return np.where(reduce(np.maximum, ranks) ** 2 <= sizes, sizes, np.inf)


def freedoms(model: Tucker, n_nonzeros: int, resolution: float) -> Array:
    """Return the table of 1 - parameters / values. Rows of rounding noise count as empty."""
    counts, n_cells = block_sizes(model.core.shape), 1
    grid: tuple[Array, ...] = np.indices(counts.shape, sparse=True)
    for mode, factor in compressed(model.factors).items():
        weights = np.einsum("ij,ij,j->i", factor, factor, slice_norms(model.core, mode) ** 2)
        n_filled = int(np.count_nonzero(weights > resolution**2 * weights.max()))
        counts = counts + (n_filled - 1 - grid[mode]).clip(0) * (grid[mode] + 1)
        n_cells *= n_filled
    # Zeros are values too, but in a very sparse tensor most of them say nothing.
    return 1 - counts / max(n_nonzeros, min(n_cells, 3 * n_nonzeros))


def ranks_at(position: int, shape: Shape) -> Shape:
    return tuple(int(index) + 1 for index in np.unravel_index(position, shape))


def smallest_block(allowed: Array, merits: Array) -> Shape:
    """Return the smallest of the `allowed` blocks. Ties go to the one of most merit."""
    sizes = np.where(allowed, block_sizes(allowed.shape), np.inf)
    return ranks_at(int(np.argmax(np.where(sizes == sizes.min(), merits, -np.inf))), sizes.shape)


def best_block(gains: Array, variances: Array, *, n_errors: float = 1) -> Shape:
    """Return the smallest block whose gain is within `n_errors` standard errors of the highest."""
    totals = np.where(np.isfinite(block_sizes(gains.shape)), -sums_outside(gains), -np.inf)
    inside = tuple(map(slice, ranks_at(int(np.argmax(totals)), totals.shape)))
    totals, errors = totals[inside], np.sqrt(sums_outside(variances[inside]))
    return smallest_block(totals >= totals.flat[-1] - n_errors * errors, totals)


def ever_smaller_blocks(errors: Array, costs: Array, first: Shape) -> Iterator[Shape]:
    """Give `first`, and then the blocks within it that are best as the price of `costs` rises."""
    ranks, price = first, 0.0
    while True:
        yield ranks
        inside = tuple(map(slice, ranks))
        errors, costs = errors[inside], costs[inside]
        cheaper = costs < costs.flat[-1]
        if not cheaper.any():
            return
        rates = (errors[cheaper] - errors.flat[-1]) / (costs.flat[-1] - costs[cheaper])
        price = _PRICE_STEP * max(price, float(rates.min()))
        totals = np.full(errors.shape, np.inf)
        totals[cheaper] = errors[cheaper] + price * costs[cheaper]
        ranks = ranks_at(int(np.argmin(totals)), totals.shape)


def frontier(energies: Array) -> list[Shape]:
    """List, from small to large, each block that holds more than every smaller one."""
    sizes = block_sizes(energies.shape).ravel()
    order = np.lexsort((-energies.ravel(), sizes))[: np.count_nonzero(np.isfinite(sizes))]
    records = np.maximum.accumulate(energies.ravel()[order])
    return [ranks_at(p, energies.shape) for p in order[np.diff(records, prepend=-1) > 0]]
