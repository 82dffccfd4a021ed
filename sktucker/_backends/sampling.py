"""Copy a bounded number of a tensor's values, spread evenly over it and chosen without a seed.

Even the smallest fit does this, so whatever can wait is left to `CellSample.nonzeros`.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._runtime.typing import Array, Shape

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_LEAST_FILLED, _RUN = 0.25, 32  # A share of the cells asked for, and a length. Both are judgements.


class CellSample(NamedTuple):
    """These values stand for a block of a tensor, whose first cell is at `origin`."""

    values: Array
    places: Array | None  # Coordinates, or flat positions, or None for all cells in order.
    shape: Shape
    n_represented: float  # How many values they were chosen from.
    origin: Sequence[int] | None = None

    def nonzeros(self) -> tuple[Array, Array, float]:
        """Return the non-zeros' coordinates and values, and how many the block seems to have."""
        kept = np.flatnonzero(self.values)
        coords = kept if self.places is None else self.places[..., kept]
        if coords.ndim == 1:
            coords = np.array(np.unravel_index(coords, self.shape))
        if self.origin is not None:
            coords = coords + np.array(self.origin)[:, None]
        return coords, self.values[kept], self.n_represented * len(kept) / max(len(self.values), 1)


def sample_cells(data: Entries | Array, count: int) -> CellSample:
    """Copy about `count` of the values, or fewer."""
    if isinstance(data, Entries):
        coords, values, shape = data
        if len(values) <= count:
            return CellSample(values.copy(), coords.copy(), shape, len(values))
        chosen = spread_over(len(values), count)
        return CellSample(values.take(chosen), coords.take(chosen, axis=1), shape, len(values))
    flat = data.reshape(-1)
    if len(flat) <= 2 * count:  # A copy is quicker than a choice.
        return CellSample(flat.copy(), None, data.shape, len(flat))
    values = flat.take(places := spread_over(len(flat), count))
    shortfall = _LEAST_FILLED * count / max(int(np.count_nonzero(values != 0)), 1)
    if shortfall <= 1:
        return CellSample(values, places, data.shape, len(flat))
    # Most cells are empty, so more must be read. Runs of them are far quicker than single ones.
    n_runs, n_needed = len(flat) // _RUN, math.ceil(shortfall * count / _RUN)
    if 2 * n_needed > n_runs:
        filled, share = np.flatnonzero(flat != 0), 1.0
    else:
        runs, share = spread_over(n_runs, n_needed), n_needed / n_runs
        found = np.flatnonzero(flat[: n_runs * _RUN].reshape(n_runs, _RUN).take(runs, axis=0) != 0)
        filled = runs[found // _RUN] * _RUN + found % _RUN
    places = filled[spread_over(len(filled), count)]
    return CellSample(flat.take(places), places, data.shape, len(filled) / share)


def spread_over(length: int, count: int) -> Array:
    """Return up to `count` different positions below `length`, which follow no period."""
    if length <= count:
        return np.arange(length)
    # Steps of at least 1 keep the positions apart, and the rest of the length is dealt unevenly.
    steps, shares = _uneven_steps(1 << count.bit_length())
    positions = (shares[:count] * ((length - count) / shares[count])).astype(np.intp)
    positions += steps[:count]
    return positions


@cache
def _uneven_steps(count: int) -> tuple[Array, Array]:
    """Return the whole numbers below `count`, and as many that rise by irregular fractions."""
    steps = np.arange(count)
    return steps, np.cumsum((steps * steps * _GOLDEN_RATIO) % 1)
