"""Hold the observed values of a tensor, and standardise them for the sampler."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array, Shape

# These thresholds are judgements.
_ENOUGH_VALUES = 5  # To show a slice's spread, or a limit of the values.
_NARROW_SLICES = 0.1  # A typical slice's spread, as a share of the spread of all values.
_TIES = 0.005  # The share of the values that must lie at an extreme to make it a limit.
_OUTLYING = 8  # Times as far out as the value that a thousandth of them exceed.


class SideFeatures(NamedTuple):
    """Side features are numbers that describe ids or entries, with one row for each."""

    matrix: scipy.sparse.csr_array
    groups: Array  # For each column, the number of the prior that it shares.


class Observations(NamedTuple):
    """The sampler learns from these entries. Several may lie at one cell."""

    coords: Array
    values: Array
    shape: Shape
    of_ids: Mapping[int, SideFeatures] = {}  # By mode.
    of_entries: SideFeatures | None = None


def product_at(by_mode: Sequence[Array], coords: Array) -> Array:
    """Return for each cell the product of its ids' numbers, given one array for each mode."""
    product = np.ones(coords.shape[1])
    for numbers, ids in zip(by_mode, coords, strict=True):
        product *= numbers[ids]
    return product


class Units(NamedTuple):
    """Units convert the caller's values to standardised ones, and back.

    There is one centre and spread for all values, or one for each id of a `mode` that lists
    different quantities. The last element of each array is for all ids, or for an unknown one.
    The fields are plain data, and their order is part of the pickle format.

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
        trend = 0 if of_entries is None else of_entries @ self.slopes
        return self.centres[self._ids(coords)] + trend

    def standardised(self, values: Array, coords: Array, of_entries: Any = None) -> Array:
        """Return the caller's values in the sampler's units."""
        scaled = rescaled(values.astype(np.float64, copy=False), self.scale)
        centred = scaled - self._centres(coords, of_entries)
        spreads = self.spreads[self._ids(coords)]
        return centred / np.where(spreads > 0, spreads, np.inf)

    def values(
        self, standardised: Array, coords: Array, of_ids: Mapping[int, Any], of_entries: Any
    ) -> Array:
        """Return the sampler's predictions in the caller's units, and within the bounds."""
        ids = self._ids(coords)
        values = self._centres(coords, of_entries) + self.spreads[ids] * standardised
        if self.mode is not None and self.mode in of_ids:
            values += (ids < 0) * (of_ids[self.mode] @ self.id_slopes)
        return (values * self.scale).clip(*self.bounds)

    def deviations(self, standardised: Array, coords: Array) -> Array:
        """Return the sampler's standard deviations in the caller's units."""
        ids = self._ids(coords)
        return np.hypot(self.spreads[ids] * standardised, self.doubts[ids]) * self.scale

    @property
    def error_unit(self) -> float:
        """Return the size of a standardised error of 1. It stays 1 if the slices' units differ."""
        return float(self.spreads[-1] * self.scale) if self.mode is None else 1.0


def learn_units(data: Observations, modes: Iterable[int]) -> Units:
    """Return the units of the data. The slices of one of `modes` may each get their own."""
    scale, bounds = safe_scale(largest_magnitude(data.values)), _bounds(data.values)
    values, slopes = rescaled(data.values.astype(np.float64, copy=False), scale), np.empty(0)
    if data.of_entries is not None:
        slopes = _ridge_slopes(data.of_entries.matrix, values)
        values = values - data.of_entries.matrix @ slopes
    centre, spread = (values.mean(), values.std()) if np.ptp(values) else (values[0], 0.0)
    slices, id_slopes = _narrow_slices(values, data.coords, data.shape, modes, spread), np.empty(0)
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


def _bounds(values: Array) -> tuple[float, float]:
    """Return the limits of the values: extremes that many share, like the top rating or 0."""
    enough = max(_ENOUGH_VALUES, _TIES * len(values))
    low, high = (
        float(extreme) if np.count_nonzero(values == extreme) >= enough else otherwise
        for extreme, otherwise in ((values.min(), -np.inf), (values.max(), np.inf))
    )
    return low, high


def _ridge_slopes(matrix: Any, values: Array) -> Array:
    """Return the slopes of a ridge regression with a free intercept.

    The penalty is the one that generalised cross-validation prefers.
    """
    count, means, centred = len(values), np.ravel(matrix.mean(axis=0)), values - values.mean()
    sizes, axes = np.linalg.eigh((matrix.T @ matrix).toarray() - count * np.outer(means, means))
    sizes, moments = sizes.clip(0), axes.T @ (matrix.T @ centred)
    inverses = 1 / (sizes + count * np.logspace(-8, 4, 25)[:, None])
    errors = centred @ centred - (inverses * (2 - sizes * inverses)) @ moments**2
    freedom = (count - 1 - inverses @ sizes).clip(1e-3)
    slopes: Array = axes @ (inverses[np.argmin(errors.clip(0) / freedom**2)] * moments)
    return slopes


def _narrow_slices(
    values: Array, coords: Array, shape: Shape, modes: Iterable[int], spread: float
) -> tuple[int, Array, Array, Array] | None:
    """Find a mode whose slices are far narrower than the `spread` of all values.

    Return it with its slices' counts, centres and spreads, or None if there is no such mode.
    """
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


def warn_of_outliers(standardised: Observations, values: Array, mode: int | None) -> None:
    """Warn of a value far beyond the others, or those of its slice if `mode` has such units."""
    sizes = np.abs(standardised.values)
    worst = int(sizes.argmax())
    alike = standardised.values
    if mode is not None:
        alike = alike[standardised.coords[mode] == standardised.coords[mode, worst]]
    if len(alike) < 100 or sizes[worst] < _OUTLYING:
        return
    sizes, place = np.abs(alike - np.median(alike)), -max(3, len(alike) // 1000)
    if sizes.max() > _OUTLYING * np.partition(sizes, place)[place]:
        warnings.warn(
            f"The value {values[worst]:.6g} lies far beyond all but a few of those like it, and "
            "may distort the estimates of others. If it is a mistake, leave it out or make it "
            "NaN. If the values span many orders of magnitude, fit their logarithms.",
            stacklevel=6,
        )
