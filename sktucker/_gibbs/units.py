"""From the caller's values to standardised ones, and back."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sktucker._gibbs.sampler import Observations
from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array, Shape

_ENOUGH_VALUES = 5
_NARROW_SLICES = 0.1  # A typical slice's spread, as a share of the spread of all values.
_TIES = 0.005


class Units(NamedTuple):
    """One centre and spread for all, or for each id of a mode that lists different quantities.

    The last element of each is for all ids, or for an unknown one. The fields are plain data.

    A linear trend in the events' features is taken out first. The sampler would be slow to
    find one that the ids' biases can imitate.
    """

    mode: int | None
    centres: Array
    spreads: Array
    doubts: Array  # The standard error of a centre that no value has shown.
    id_slopes: Array  # Move an unknown id's centre by its features.
    slopes: Array
    scale: float  # A power of two that keeps squares in range.
    bounds: tuple[float, float]

    def _ids(self, coords: Array) -> Any:
        return -1 if self.mode is None else coords[self.mode]

    def _centres(self, coords: Array, of_entries: Any) -> Any:
        return self.centres[self._ids(coords)] + (
            0 if of_entries is None else of_entries @ self.slopes
        )

    def standardised(self, values: Array, coords: Array, of_entries: Any = None) -> Array:
        centred = rescaled(values.astype(np.float64, copy=False), self.scale)
        centred, spreads = (
            centred - self._centres(coords, of_entries),
            self.spreads[self._ids(coords)],
        )
        return centred / np.where(spreads > 0, spreads, np.inf)

    def values(
        self, standardised: Array, coords: Array, of_ids: Mapping[int, Any], of_entries: Any
    ) -> Array:
        ids = self._ids(coords)
        values = self._centres(coords, of_entries) + self.spreads[ids] * standardised
        if self.mode is not None and self.mode in of_ids:
            values += (ids < 0) * (of_ids[self.mode] @ self.id_slopes)
        return (values * self.scale).clip(*self.bounds)

    def deviations(self, standardised: Array, coords: Array) -> Array:
        ids = self._ids(coords)
        return np.hypot(self.spreads[ids] * standardised, self.doubts[ids]) * self.scale


def _ridge_slopes(matrix: Any, values: Array) -> Array:
    """Beside a free intercept, with the penalty that generalised cross-validation prefers."""
    count, means, centred = len(values), np.ravel(matrix.mean(axis=0)), values - values.mean()
    sizes, axes = np.linalg.eigh((matrix.T @ matrix).toarray() - count * np.outer(means, means))
    sizes, moments = sizes.clip(0), axes.T @ (matrix.T @ centred)
    inverses = 1 / (sizes + count * np.logspace(-8, 4, 25)[:, None])
    errors = centred @ centred - (inverses * (2 - sizes * inverses)) @ moments**2
    freedom = (count - 1 - inverses @ sizes).clip(1e-3)
    slopes: Array = axes @ (inverses[np.argmin(errors.clip(0) / freedom**2)] * moments)
    return slopes


def _bounds(values: Array) -> tuple[float, float]:
    """An extreme that many values share is a limit, like the top rating or a count of 0."""
    enough = max(_ENOUGH_VALUES, _TIES * len(values))
    low, high = (
        float(extreme) if np.count_nonzero(values == extreme) >= enough else otherwise
        for extreme, otherwise in ((values.min(), -np.inf), (values.max(), np.inf))
    )
    return low, high


def _by_slice(
    values: Array, coords: Array, shape: Shape, modes: Iterable[int], spread: float
) -> tuple[int, Array, Array, Array] | None:
    """The mode whose slices are far narrower than the whole: its counts, centres and spreads."""
    best, narrowest = None, _NARROW_SLICES * spread
    for mode in modes:
        ids, counts = coords[mode], np.bincount(coords[mode], minlength=shape[mode] + 1)
        if not spread or np.median(counts[counts > 0]) < 2 * _ENOUGH_VALUES:
            continue
        centres = np.bincount(ids, values, len(counts)) / counts.clip(1)
        squares = np.bincount(ids, (values - centres[ids]) ** 2, len(counts))
        spreads = np.sqrt(squares / (counts - 1).clip(1))
        known = (counts >= _ENOUGH_VALUES) & (spreads > 1e-12 * np.abs(centres))
        typical = np.exp(np.log(spreads[known]).mean()) if known.any() else spread
        if typical < narrowest:
            best, narrowest = (mode, counts, centres, np.where(known, spreads, typical)), typical
    return best


def learn_units(data: Observations, modes: Iterable[int]) -> Units:
    """The slices of one of `modes` may get their own units."""
    scale, bounds = safe_scale(largest_magnitude(data.values)), _bounds(data.values)
    values, slopes = rescaled(data.values.astype(np.float64, copy=False), scale), np.empty(0)
    if data.of_entries is not None:
        slopes = _ridge_slopes(data.of_entries.matrix, values)
        values = values - data.of_entries.matrix @ slopes
    centre, spread = (values.mean(), values.std()) if np.ptp(values) else (values[0], 0.0)
    slices, id_slopes = _by_slice(values, data.coords, data.shape, modes, spread), np.empty(0)
    if slices is None:
        centres, spreads, doubts = np.array([[centre], [spread], [0]])
        return Units(None, centres, spreads, doubts, id_slopes, slopes, scale, bounds)
    mode, counts, centres, spreads = slices
    seen = np.flatnonzero(counts)
    unexplained = centres[seen]
    if mode in data.of_ids:
        features = data.of_ids[mode].matrix[seen]
        id_slopes = _ridge_slopes(features, unexplained)
        unexplained = unexplained - features @ id_slopes
    centres[counts == 0] = unexplained.mean()
    doubts = (counts == 0) * unexplained.std()
    return Units(mode, centres, spreads, doubts, id_slopes, slopes, scale, bounds)
