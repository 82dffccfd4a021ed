"""Find the modes whose neighbouring ids are alike, and describe those ids by their positions.

A *series* is the cells that differ only in their id of such a mode. The description enters the
prior mean of the mode's rows, and makes them a random walk with a damped trend and a season.
"""

import math
from typing import NamedTuple

import numpy as np

from sktucker._runtime.typing import Array, Shape
from sktucker.completion._observations import Observations

# These constants are judgements, checked on Gapminder, Hangzhou and Texas' housing.
_LEAST_LIKENESS = 0.2  # The correlation of neighbours.
_STANDARD_ERRORS = 2
_FEWEST_IDS, _MOST_SHUFFLED = 5, 24  # Such a mode's order is compared with random ones.
_ORDERS, _CHANCE = 2000, 0.005
_CHANCE_WITH_EMPTY_END = 0.1  # Only an order could say anything of those last ids.
_FEWEST_PAIRS = 30
_MOST_PAIRS = 200_000
_MOST_KNOTS, _FEATURE_ELEMENTS = 64, 2_000_000
_FUTURE_KNOTS = 12  # They lie ever further apart, up to some spans beyond the last id.
_TREND_LASTS = 0.25  # As a share of the span.
_DRIFT_SIZE = 100  # So that the drift starts out freer than the random walk.
_LEAST_SEASON, _HARMONICS = 0.3, 6
_MOST_STEPS = 1_000_000


def series_keys(coords: Array, shape: Shape, mode: int) -> Array:
    """Return a number for each cell that sorts the cells by series, and then along `mode`."""
    keys = np.zeros(coords.shape[1], np.int64)
    for axis in [*(axis for axis in range(len(shape)) if axis != mode), mode]:
        keys *= shape[axis]
        keys += coords[axis]
    return keys


def neighbours(data: Observations, mode: int) -> Array:
    """Return two rows of entries, of which each pair follow each other in a series."""
    if math.prod(data.shape) >= 2**63:
        return np.empty((2, 0), np.int64)
    keys = series_keys(data.coords, data.shape, mode)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero((np.diff(keys) > 0) & (np.diff(keys // data.shape[mode]) == 0))
    firsts = firsts[:: 1 + len(firsts) // _MOST_PAIRS]
    return np.array([order[firsts], order[firsts + 1]])


def has_series(pairs: Array, data: Observations) -> bool:
    """Tell whether enough of the entries have `neighbours` to learn from."""
    return bool(pairs.shape[1] >= max(_FEWEST_PAIRS, min(len(data.values), _MOST_PAIRS) // 10))


def correlation(values: Array, pairs: Array) -> float:
    """Return the correlation about zero of the pairs' values, or 0 if there are too few."""
    first, second = values[pairs]
    if len(first) < _FEWEST_PAIRS:
        return 0.0
    return float(2 * first @ second / (first @ first + second @ second or 1))


def shows_order(data: Observations, mode: int) -> bool:
    """Tell whether neighbours are more alike than other ids, in their means or in each series."""
    ids, counts = data.coords[mode], np.bincount(data.coords[mode])
    values, seen = data.values.clip(-5, 5), counts > 0
    least = max(_LEAST_LIKENESS, _STANDARD_ERRORS / seen.sum() ** 0.5)
    if _FEWEST_IDS <= seen.sum() <= _MOST_SHUFFLED and _beats_other_orders(data, values, mode):
        return True
    if least >= 1:
        return False
    means = np.bincount(ids, values)[seen] / counts[seen]
    if np.mean(np.diff(means) ** 2) < 2 * (1 - least) * means.var():
        return True
    if (pairs := neighbours(data, mode)).shape[1] < _FEWEST_PAIRS:
        return False
    keys = series_keys(data.coords[:, pairs[0]], data.shape, mode) // data.shape[mode]
    shuffled = np.lexsort((np.random.default_rng(0).random(len(keys)), keys))
    is_same = keys[1:] == keys[:-1]
    far = np.diff(values[pairs[0][shuffled]])[is_same]
    near = np.diff(values[pairs], axis=0)
    return bool(len(far) >= _FEWEST_PAIRS and np.mean(near**2) < (1 - least) * np.mean(far**2))


def _beats_other_orders(data: Observations, values: Array, mode: int) -> bool:
    """Tell whether a short mode's series take smaller steps than in nearly any other order."""
    if math.prod(data.shape) >= 2**63:
        return False
    keys = series_keys(data.coords, data.shape, mode) // data.shape[mode]
    chosen = np.flatnonzero(keys <= np.partition(keys, at := min(len(keys) - 1, _MOST_PAIRS))[at])
    rows = np.unique(keys[chosen], return_inverse=True)[1]
    columns = np.unique(data.coords[mode, chosen], return_inverse=True)[1]
    table, is_there = np.zeros((2, rows.max() + 1, length := columns.max() + 1))
    table[rows, columns], is_there[rows, columns] = values[chosen], 1
    counts, squares = is_there.T @ is_there, (table**2).T @ is_there
    if length < _FEWEST_IDS or counts.diagonal(1).sum() < _FEWEST_PAIRS:
        return False
    sums = squares + squares.T - 2 * table.T @ table
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(length), (_ORDERS, 1)), axis=1)
    orders[0] = np.arange(length)
    steps = orders[:, :-1], orders[:, 1:]
    sizes = sums[steps].sum(axis=1) / counts[steps].sum(axis=1).clip(1)
    chance = _CHANCE_WITH_EMPTY_END if data.coords[mode].max() + 1 < data.shape[mode] else _CHANCE
    is_rare = np.mean(sizes < (1 - 1e-9) * sizes[0]) < chance
    return bool(is_rare and sizes[0] < (1 - _LEAST_LIKENESS) * sizes.mean())


def typical_step(positions: Array) -> float:
    """Return the mean distance between ids without a gap between them, such as months."""
    steps = np.diff(positions)
    steps = steps[steps > 0]
    return float(steps[steps < 1.5 * np.median(steps)].mean()) if len(steps) else 1.0


class Timeline(NamedTuple):
    """A timeline turns positions along a mode into features. The fields are plain data."""

    positions: Array  # Of the ids.
    step: float
    knots: Array  # Where the level and the trend may change, in steps from the first id.
    lasts: float  # For how many steps a trend lasts.
    season: int  # In steps, or 0.
    centre: Array

    @classmethod
    def learn(cls, data: Observations, mode: int) -> "Timeline":
        positions = data.positions[mode]
        step = typical_step(positions)
        times = (positions - positions[0]) / step
        span = max(float(times[-1]), 1.0)
        n_knots = max(min(round(span), _MOST_KNOTS, _FEATURE_ELEMENTS // len(times)), 1)
        ahead = np.geomspace(span / n_knots, 4 * span, _FUTURE_KNOTS)
        knots = np.append(np.linspace(0, span, n_knots + 1), span + ahead)
        counts = np.bincount(data.coords[mode], minlength=len(times))
        means = np.bincount(data.coords[mode], data.values.clip(-5, 5), len(times)) / counts.clip(1)
        season = _season(times[counts > 0], means[counts > 0])
        timeline = cls(positions, step, knots, _TREND_LASTS * span, season, np.zeros(1))
        centre = timeline.describe(positions[counts > 0]).mean(axis=0)
        return timeline._replace(centre=np.append(0, centre[1:]))

    @property
    def groups(self) -> Array:
        """Return the number of each feature's prior: of level, trend, line or season."""
        n_changes = len(self.knots) - 1
        sizes = [n_changes > 0, n_changes, n_changes, n_changes > 0, 2 * self._harmonics]
        return np.repeat([2, 0, 1, 2, 3], sizes)

    @property
    def _harmonics(self) -> int:
        return min(self.season // 2, _HARMONICS)

    def describe(self, positions: Array) -> Array:
        """Return a row of features for each position. A missing one gets the average."""
        times = (positions[:, None] - self.positions[0]) / self.step
        widths, since = np.diff(self.knots), (times - self.knots[:-1]).clip(0)
        sizes = np.sqrt(widths / self.lasts)
        levels, trends = (since / widths).clip(max=1), -np.expm1(-since / self.lasts)
        angles = 2 * np.pi * times * np.arange(1, self._harmonics + 1) / (self.season or 1)
        # The drift is the trend of the whole span. Beyond that, it fades like any other.
        inside = times.clip(0, span := self.lasts / _TREND_LASTS)
        beyond = np.sign(times - inside) * -np.expm1(-np.abs(times - inside) / self.lasts)
        drift = _DRIFT_SIZE * (inside + self.lasts * beyond)[:, : len(widths)] / span
        seasons = np.sin(angles), np.cos(angles)
        # Without a constant, the rows' mean would count as scatter, and a new period would lack it.
        constant = np.full(drift.shape, _DRIFT_SIZE)
        features = np.hstack([constant, sizes * levels, sizes * trends, drift, *seasons])
        return np.nan_to_num(features - self.centre)


def _season(times: Array, means: Array) -> int:
    """Return after how many steps the changes of the means repeat, or 0 if they do not."""
    if times[-1] > _MOST_STEPS:
        return 0
    series = np.full(round(times[-1]) + 1, np.nan)
    series[times.round().astype(int)] = means
    changes = np.diff(series)
    if (n_changes := np.isfinite(changes).sum()) < 12:
        return 0
    changes = np.nan_to_num(changes - np.nanmean(changes))
    products = np.fft.irfft(np.abs(np.fft.rfft(changes, 2 * len(changes))) ** 2)
    likeness = products[: len(changes) // 2 + 1] / (products[0] or 1)
    # A season comes after the changes have turned once, unlike the likeness of a smooth curve.
    likeness[: max(int(np.argmax(likeness < 0)), 3) if (likeness < 0).any() else None] = 0
    least = max(_LEAST_SEASON, 3 / n_changes**0.5)
    return int(likeness.argmax()) if likeness.max() > least else 0
