"""From the caller's values to standardised ones, and back."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array, Shape

_ENOUGH_VALUES = 5
_NARROW_SLICES = 0.1  # A typical slice's spread, as a share of the spread of all values.
_TIES = 0.005


class Units(NamedTuple):
    """One centre and spread for all, or for each id of a mode that lists different quantities.

    The last element of each is for all ids, or for an unknown one. The fields are plain data.
    """

    mode: int | None
    centres: Array
    spreads: Array
    scale: float  # A power of two that keeps squares in range.
    bounds: tuple[float, float]

    def _at(self, coords: Array) -> tuple[Any, Any]:
        ids = -1 if self.mode is None else coords[self.mode]
        return self.centres[ids], self.spreads[ids]

    def standardised(self, values: Array, coords: Array) -> Array:
        centres, spreads = self._at(coords)
        centred = rescaled(values.astype(np.float64, copy=False), self.scale) - centres
        return centred / np.where(spreads > 0, spreads, np.inf)

    def values(self, standardised: Array, coords: Array) -> Array:
        centres, spreads = self._at(coords)
        return ((centres + spreads * standardised) * self.scale).clip(*self.bounds)

    def differences(self, standardised: Array, coords: Array) -> Array:
        return self._at(coords)[1] * standardised * self.scale


def _bounds(values: Array) -> tuple[float, float]:
    """An extreme that many values share is a limit, like the top rating or a count of 0."""
    enough = max(_ENOUGH_VALUES, _TIES * len(values))
    low, high = (
        float(extreme) if np.count_nonzero(values == extreme) >= enough else otherwise
        for extreme, otherwise in ((values.min(), -np.inf), (values.max(), np.inf))
    )
    return low, high


def learn_units(values: Array, coords: Array, shape: Shape, modes: Iterable[int]) -> Units:
    """Slices of one of `modes` get their own units if they are far narrower than the whole."""
    scale, bounds = safe_scale(largest_magnitude(values)), _bounds(values)
    values = rescaled(values.astype(np.float64, copy=False), scale)
    centre, spread = (values.mean(), values.std()) if np.ptp(values) else (values[0], 0.0)
    best, narrowest = (
        Units(None, np.array([centre]), np.array([spread]), scale, bounds),
        _NARROW_SLICES,
    )
    for mode in modes:
        ids, counts = coords[mode], np.bincount(coords[mode], minlength=shape[mode] + 1)
        if not spread or np.median(counts[counts > 0]) < 2 * _ENOUGH_VALUES:
            continue
        centres = np.where(counts, np.bincount(ids, values, len(counts)) / counts.clip(1), centre)
        squares = np.bincount(ids, (values - centres[ids]) ** 2, len(counts))
        spreads = np.sqrt(squares / (counts - 1).clip(1))
        known = (counts >= _ENOUGH_VALUES) & (spreads > 1e-12 * np.abs(centres))
        typical = np.exp(np.log(spreads[known]).mean()) if known.any() else spread
        if typical < narrowest * spread:
            spreads = np.where(known, spreads, np.where(counts, typical, spread))
            best, narrowest = Units(mode, centres, spreads, scale, bounds), typical / spread
    return best
