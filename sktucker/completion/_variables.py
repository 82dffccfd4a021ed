"""Find the mode that lists variables in different units, if there is one."""

import numpy as np
from scipy.special import gammaincinv

from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array
from sktucker.completion._observations import Observations
from sktucker.completion._units import (
    FEW_VALUES,
    has_levels,
    moments,
    tame_moments,
    without_trend,
    without_wild,
)

# These thresholds are judgements, checked on Gapminder, Hangzhou, MovieLens and Texas' housing.
_NARROW = 8  # A mode lists variables if a slice is so many times narrower than all values.
_COLUMNS_FAVOURED = 3  # A table's columns are likely variables, and need be that much less so.
_GRADUAL = 1.5  # The typical ratio of neighbouring slices that are not variables, at most.
_FEWEST_STEPS = 10  # To show that.


def likely_modes(data: Observations, has_samples: bool) -> list[int]:
    """Return the mode with a slice far narrower than all values, and after it any rival.

    A slice is also narrow if it lacks the wider variables, or is at the low end of skewed values.
    So the rival is a mode whose slices are narrower in general.
    """
    data = without_wild(data)
    if has_levels(data.values):
        return []
    values = data.values.astype(np.float64, copy=False)
    values = rescaled(values, safe_scale(largest_magnitude(values)))
    bounds = {m: b for m in range(len(data.shape)) if (b := _least_spread(data, values, m))}
    if has_samples and len(data.shape) == 2 and 1 in bounds:
        bounds[1] /= _COLUMNS_FAVOURED
    if not (narrow := [mode for mode, bound in bounds.items() if bound < 1 / _NARROW]):
        return []
    evened = np.log(values) if values.min() > 0 else values
    by_width = sorted(bounds, key=lambda mode: _typical_width(evened, data.coords[mode]))
    return [*dict.fromkeys([min(narrow, key=by_width.index), by_width[0]])]


def _least_spread(data: Observations, values: Array, mode: int) -> float | None:
    """Bound a mode's narrowest spread, as a share of all. None if it cannot list variables."""
    ids, length = data.coords[mode], data.shape[mode]
    counts = np.bincount(ids)
    if mode in data.ordered or np.quantile(counts[counts > 0], 0.1) < FEW_VALUES:
        return None
    values = without_trend(data, values, mode)[0]
    counts, centres, spreads = tame_moments(values, ids, length)
    if (known := (counts >= FEW_VALUES) & (spreads > 1e-12 * np.abs(centres))).sum() < 2:
        return None
    if mode in data.positions and _changes_gradually(centres[known], spreads[known]):
        return None
    # Among many slices, some are narrow by chance. These bounds allow for that.
    # Zeros are often no measurements of a spread, but absences.
    halves = np.minimum(counts - 1, np.bincount(ids, values != 0, length))[known] / 2
    bounds = spreads[known] * np.sqrt(halves / gammaincinv(halves, 0.05 / known.sum()))
    return float(bounds.min() / values.std())


def _typical_width(values: Array, ids: Array) -> float:
    """Return the mean logarithm of the slices' spreads, with a penalty for many slices."""
    counts, _, spreads = moments(values, ids, int(ids.max()) + 1)
    varies = spreads > 0
    width = np.average(np.log(spreads[varies]), weights=counts[varies])
    return float(width + np.log(len(counts)) / 2)


def _changes_gradually(centres: Array, spreads: Array) -> bool:
    """Tell whether slices change little from each to the next, as with growth but not units."""
    sizes = np.log(np.hypot(centres, spreads))
    steps = np.abs(np.diff(sizes))
    return bool(
        len(steps) > _FEWEST_STEPS
        and np.mean(steps**2) < sizes.var()  # Neighbours have a correlation above a half.
        and steps.max() < np.log(_NARROW)
        and np.median(steps) < np.log(_GRADUAL)
        and np.median(np.abs(np.diff(centres)) / spreads[1:]) < _NARROW
    )
