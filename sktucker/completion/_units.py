"""Learn in which units the values are, and convert between those and the sampler's.

One mode may list *variables*, such as price and weight. Each of those gets a power, a centre and a
spread of its own. Otherwise all values share them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.typing import Array
from sktucker.completion._observations import Observations, find_wild

# These thresholds are judgements, checked on Gapminder, Hangzhou, MovieLens and Texas' housing.
FEW_VALUES = 3  # To show a variable's spread, or that it is constant.
_ENOUGH_VALUES = 5  # To show a limit of the values.
_MANY_VALUES = 20  # To show a limit of a slice that is not known to be a variable.
_MOST_ZEROS = 0.05  # A root of values with a larger share of zeros is far from Gaussian.
_MOST_LEVELS = 24  # Values that take no more distinct ones are on one scale, such as stars.
_TIES = 0.005  # The share of the values that must lie at an extreme to make it a limit.
_BELOW_LEAST = 0.1  # Positive values are estimated to be at least this share of their least.
_DOUBT_OF_TWO_VALUES = 0.05  # As a share of the rarer one's frequency.
_POWERS = 1.0, 0.5, 0.0  # 0 stands for the logarithm.
_WORTH_A_POWER = 0.1  # The gain in log-likelihood, for each value.
_MOST_LOG_VARIANCE = 1.0  # Beyond this, the mean of a log-normal law is only its tail.
_LEFT_BY_A_TREND = 0.7  # A strong trend leaves at most this share of the spread.
_WIDENED = 3  # A spread that grows by so many times 1 / sqrt(its values) does not by chance.
_SAMPLE = 200_000  # Values that show which power suits.


class Units(NamedTuple):
    """Units convert the caller's values to standardised ones, and back.

    The arrays have an element for each id of `mode`, and last one for all ids or an unknown one.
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
    bounds: tuple[float, float]  # Of all values.
    powers: Array | None = None  # None if all are 1.
    limited_mode: int | None = None
    # For each id of that mode: the least and greatest value, and how far a mean keeps from them.
    limits: Array | None = None

    def _ids(self, coords: Array) -> Any:
        return -1 if self.mode is None else coords[self.mode]

    def _centres(self, coords: Array, of_entries: Any) -> Any:
        trend = 0 if of_entries is None else of_entries @ self.slopes
        return self.centres[self._ids(coords)] + trend

    def _limits(self, coords: Array) -> Any:
        if self.limits is None:
            return *self.bounds, 0.0
        return self.limits[:, -1 if self.limited_mode is None else coords[self.limited_mode]]

    def may_be_wild(self, coords: Array) -> Any:
        """Tell for some cells if their variable takes over two values. A rare 1 is no slip."""
        if self.limits is None:
            return True
        return (self.limits[2] == 0)[-1 if self.limited_mode is None else coords[self.limited_mode]]

    def standardised(self, values: Array, coords: Array, of_entries: Any = None) -> Array:
        """Return the caller's values in the sampler's units."""
        values, ids = values.astype(np.float64, copy=False), self._ids(coords)
        if self.powers is None:
            scaled = rescaled(values, self.scale)
        else:  # A later sample may have a value that the power is not defined for.
            powers = self.powers[ids]
            values = np.where((powers < 1) & (values <= 0), self._limits(coords)[0], values)
            scaled = _raised(rescaled(values, self.scale), powers)
        spreads = self.spreads[ids]
        return (scaled - self._centres(coords, of_entries)) / np.where(spreads > 0, spreads, np.inf)

    def estimates(
        self, mean: Array, variance: Array, coords: Array, of_ids: Mapping[int, Any], trend: Any
    ) -> "Estimates":
        """Return the laws of some cells' values, given their standardised moments."""
        ids = self._ids(coords)
        centres = self._centres(coords, trend) + self.spreads[ids] * mean
        if self.mode is not None and self.mode in of_ids and len(self.id_slopes):
            centres += (ids < 0) * (of_ids[self.mode].matrix @ self.id_slopes)
        spreads = np.hypot(self.spreads[ids] * np.sqrt(variance), self.doubts[ids])
        powers = 1.0 if self.powers is None else self.powers[ids]
        return Estimates(centres, spreads, powers, self.scale, *self._limits(coords))

    def for_samples(self, data: Observations) -> "Units":
        """Return the units of other samples. If samples are variables, each shows its own."""
        if self.mode != 0:
            return self
        return _with_variables(data, 0, self.scale, self)

    @property
    def standard_slopes(self) -> Array:
        """These are the slopes in the sampler's units."""
        return self.slopes / (self.spreads[-1] or 1)  # type: ignore[no-any-return]

    @property
    def error_unit(self) -> float:
        """Return the size of a standardised error of 1. It stays 1 if that depends on the cell."""
        is_plain = self.mode is None and self.powers is None
        return float(self.spreads[-1] * self.scale) if is_plain else 1.0


class Estimates(NamedTuple):
    """Each cell's value, once scaled and raised to its power, is Gaussian. It has limits too."""

    centres: Array
    spreads: Array
    powers: Any
    scale: float
    lows: Any
    highs: Any
    margins: Any

    def _lowered(self, raised: Array) -> Array:
        logged = np.exp(np.where(self.powers == 0, raised, 0).clip(max=700))
        squared = np.where(self.powers == 0.5, raised, 0).clip(0) ** 2
        return np.select([self.powers == 0, self.powers == 0.5], [logged, squared], raised)

    def _log_variances(self) -> Array:
        return self.spreads.clip(max=_MOST_LOG_VARIANCE**0.5) ** 2

    def means(self) -> Array:
        logged, rooted = self.powers == 0, self.powers == 0.5
        means = self._lowered(self.centres + logged * self._log_variances() / 2)
        means += (rooted * self.spreads) ** 2
        return (means * self.scale).clip(self.lows + self.margins, self.highs - self.margins)

    def deviations(self) -> Array:
        spreads = self.spreads
        with np.errstate(over="ignore"):
            logged = self._lowered(self.centres + self._log_variances() / 2)
            logged *= np.sqrt(np.expm1(spreads.clip(max=10) ** 2))
            rooted = spreads * np.hypot(2 * self.centres, 2**0.5 * spreads)
        kinds = [self.powers == 0, self.powers == 0.5]
        deviations = np.select(kinds, [logged, rooted], spreads) * self.scale
        return deviations.clip(
            max=np.where(self.highs > self.lows, self.highs / 2 - self.lows / 2, np.inf)
        )

    def beyond(self, n_deviations: float) -> Array:
        """Return the quantiles that lie so many standard deviations from the centres."""
        values = self._lowered(self.centres + n_deviations * self.spreads) * self.scale
        # An interval must not end between a limit and the nearest that a mean may come to it.
        margins = self.margins * (n_deviations > 0), self.margins * (n_deviations < 0)
        return values.clip(self.lows + margins[0], self.highs - margins[1])


def _raised(values: Array, powers: Any) -> Array:
    raised = np.array(values, np.float64)
    np.log(raised, out=raised, where=powers == 0)
    return np.sqrt(raised, out=raised, where=powers == 0.5)


def learn_units(
    data: Observations, mode: int | None, has_samples: bool, may_raise: bool = True
) -> Units:
    """Return units for the variables in `mode`. If data `has_samples`, mode 0 may hold others."""
    data = without_wild(data)
    scale, is_one_scale = safe_scale(largest_magnitude(data.values)), has_levels(data.values)
    units = _with_variables(data, mode, scale, None, may_raise and not is_one_scale)
    if mode is not None or is_one_scale:
        return units
    shortest = min(range(has_samples, len(data.shape)), key=data.shape.__getitem__)
    limits = _limits(data.values, data.coords[shortest], data.shape[shortest], _MANY_VALUES)
    return units._replace(limited_mode=shortest, limits=limits)


def has_levels(values: Array) -> bool:
    """Tell whether the values take so few distinct ones that they must be on one scale."""
    n_distinct = len(np.unique(values[:: 1 + len(values) // _SAMPLE]))
    return n_distinct <= min(_MOST_LEVELS, len(values) // FEW_VALUES)


def without_wild(data: Observations) -> Observations:
    """Drop the values that are wild among all, and also within each of their slices."""
    wild = find_wild(np.abs(data.values / 2 - np.median(data.values / 2)), 0, data.coords)[0]
    return data.where(~wild) if wild.any() else data


def _with_variables(
    data: Observations, mode: int | None, scale: float, fitted: Units | None, may_raise: bool = True
) -> Units:
    """Return units for each id of `mode`. Ids that show too little get those of any `fitted`."""
    ids = np.zeros(len(data.values), np.int32) if mode is None else data.coords[mode]
    length = 1 if mode is None else data.shape[mode]
    values = rescaled(data.values.astype(np.float64, copy=False), scale)
    powers = np.ones(length + 1)
    if fitted is not None:
        powers[:] = 1 if fitted.powers is None else fitted.powers[-1]
        powers[np.bincount(ids, ~_allows(values, powers[-1]), length + 1) > 0] = 1
    elif may_raise:
        powers = _choose_powers(data, values, ids, length, is_shared=mode == 0)
    if is_raised := bool((powers < 1).any()):
        means = np.bincount(ids, values, length + 1) / np.bincount(ids, None, length + 1).clip(1)
        values = _raised(values, powers[ids])
    values, slopes = without_trend(data, values, mode)
    counts, centres, spreads = tame_moments(values, ids, length + 1)
    like_others = (powers == powers[-1]) & (counts > 0)
    is_known = (counts >= FEW_VALUES) & (spreads > 0)
    is_constant = (spreads == 0) & (counts >= np.where(centres == 0, _MANY_VALUES, FEW_VALUES))
    doubts, id_slopes = np.zeros(length + 1), np.empty(0)
    if mode is None:
        centres, spreads, doubts, powers = centres[:1], spreads[:1], doubts[:1], powers[:1]
    elif fitted is not None:
        spreads[~is_known & ~is_constant] = fitted.spreads[-1]
        centres[counts == 0], doubts[counts == 0] = fitted.centres[-1], fitted.doubts[-1]
    else:
        typical = spreads[is_known & like_others if (is_known & like_others).any() else is_known]
        spreads[~is_known & ~is_constant] = np.exp(np.log(typical).mean())
        unexplained = centres[seen := counts > 0]
        if is_raised:
            unexplained = np.where(like_others[seen], unexplained, _raised(means[seen], powers[-1]))
        if mode in data.of_ids:
            features = data.of_ids[mode].matrix[np.flatnonzero(seen)]
            id_slopes = _ridge_slopes(features, unexplained)
            unexplained = unexplained - features @ id_slopes
        centres[counts == 0], doubts[counts == 0] = unexplained.mean(), unexplained.std()
    limits = _limits(data.values, ids, length, FEW_VALUES, are_alike=fitted is None)
    if fitted is not None and fitted.limits is not None:
        limits[:, counts < FEW_VALUES] = fitted.limits[:, -1:]
    bounds = float(limits[0, -1]), float(limits[1, -1])
    parts = centres, spreads, doubts, id_slopes, slopes, scale, bounds
    return Units(mode, *parts, powers if is_raised else None, mode, limits)


def without_trend(data: Observations, values: Array, mode: int | None) -> tuple[Array, Array]:
    """Take the trend in the entries' features out of the values. Also return its slopes.

    One slope cannot suit several units. So with a `mode`, the trend must be strong, and widen none
    of its slices.
    """
    if data.of_entries is None:
        return values, np.empty(0)
    slopes = _ridge_slopes(data.of_entries.matrix, values)
    left = values - data.of_entries.matrix @ slopes
    if mode is not None:
        (counts, _, before), (_, _, after) = (
            moments(each, data.coords[mode], data.shape[mode]) for each in (values, left)
        )
        is_wider = after > (1 + _WIDENED / counts.clip(1) ** 0.5) * before
        if is_wider[counts >= FEW_VALUES].any() or left.std() > _LEFT_BY_A_TREND * values.std():
            return values, 0 * slopes
    return left, slopes


def moments(values: Array, ids: Array, length: int) -> tuple[Array, Array, Array]:
    """Return each id's number of values, their mean and their standard deviation."""
    counts, origins = np.bincount(ids, minlength=length), np.zeros(length)
    origins[ids] = values  # Equal values must have a spread of exactly 0.
    shifted = values - origins[ids]
    means = np.bincount(ids, shifted, length) / counts.clip(1)
    squares = np.bincount(ids, (shifted - means[ids]) ** 2, length)
    return counts, origins + means, np.sqrt(squares / (counts - 1).clip(1))


def tame_moments(values: Array, ids: Array, length: int) -> tuple[Array, Array, Array]:
    """Return `moments`, without any single value that makes nearly all of its id's spread."""
    counts, centres, spreads = moments(values, ids, length)
    squares = (values - centres[ids]) ** 2
    is_wild = (squares > (0.8 * (counts - 1) * spreads**2)[ids]) & (counts >= _MANY_VALUES)[ids]
    if not is_wild.any():
        return counts, centres, spreads
    _, tame_centres, tame_spreads = moments(values[~is_wild], ids[~is_wild], length)
    varies = tame_spreads > 0
    return counts, np.where(varies, tame_centres, centres), np.where(varies, tame_spreads, spreads)


def _allows(values: Array, power: float) -> Array:
    return np.ones(len(values), np.bool_) if power == 1 else values >= 0 if power else values > 0


def _choose_powers(
    data: Observations, values: Array, ids: Array, length: int, is_shared: bool
) -> Array:
    """Return for each variable the power under which a sum of biases fits it best.

    A power other than 1, and one that differs from that of the others, must be clearly better.
    """
    allowed = np.array([np.bincount(ids, ~_allows(values, p), length + 1) == 0 for p in _POWERS])
    n_zeros, n_values = (np.bincount(ids, w, length + 1) for w in (values == 0, None))
    allowed[1] &= n_zeros <= _MOST_ZEROS * n_values
    if not allowed[1, :-1].any():
        return np.ones(length + 1)
    step = 1 + len(values) // _SAMPLE
    sample = np.random.default_rng(0).permutation(len(values))[::step] if step > 1 else slice(None)
    values, ids, coords = values[sample], ids[sample], data.coords[:, sample]
    counts = np.bincount(ids, minlength=length + 1)
    groups = [
        np.unique(ids * np.int64(n) + other, return_inverse=True)[1]
        for other, n in zip(coords, data.shape, strict=True)
    ]
    # A bias for each single value would explain everything.
    groups = [ids, *(group for group in groups if FEW_VALUES * (group.max() + 1) <= len(values))]
    # The Jacobian of a root is infinite at zero, where a count has a chance rather than a density.
    least = np.full(length + 1, np.inf)
    np.minimum.at(least, ids, np.where(values > 0, values, np.inf))
    logs = np.log(np.where(values > 0, values, np.nan_to_num(least, posinf=1)[ids] / 4))
    mean_logs, gains = np.bincount(ids, logs, length + 1) / counts.clip(1), []
    for power, is_allowed in zip(_POWERS, allowed, strict=True):
        errors = _raised(values, np.where(is_allowed, power, 1)[ids])
        floors = 1e-6 * moments(errors, ids, length + 1)[2] + 1e-300
        for group in groups * 3:
            errors -= (np.bincount(group, errors) / np.bincount(group).clip(1))[group]
        if data.of_entries is not None and length == 1:
            features = data.of_entries.matrix[sample]
            errors -= features @ _ridge_slopes(features, errors)
            for group in groups:
                errors -= (np.bincount(group, errors) / np.bincount(group).clip(1))[group]
        slopes = np.log(power or 1) + (power - 1) * mean_logs
        gains.append(slopes - np.log(_spreads_but_one(errors, ids, length + 1) + floors))
    varies = (moments(values, ids, length + 1)[2] > 0) & (counts >= _MANY_VALUES)
    gain = np.where(allowed & varies, np.array(gains) - gains[0], 0)
    pooled = gain @ counts / max(counts[allowed[1] & varies].sum(), 1)
    shared = int(np.argmax(pooled - _WORTH_A_POWER * np.array([0, 1, 1])))
    fallbacks = np.where(allowed[shared], shared, 0)
    gain[fallbacks, np.arange(length + 1)] += np.inf if is_shared else 2 * _WORTH_A_POWER
    choices = np.where(allowed, gain, -np.inf).argmax(axis=0)
    # An unknown variable gets the highest power in use, which allows the most values.
    choices[n_values == 0] = choices[n_values > 0].min()
    return np.array(_POWERS)[choices]


def _spreads_but_one(errors: Array, ids: Array, length: int) -> Array:
    """Return each id's spread without its largest error. One slip must not decide a power."""
    counts, centres, spreads = moments(errors, ids, length)
    largest = np.zeros(length)
    np.maximum.at(largest, ids, (errors - centres[ids]) ** 2)
    return np.sqrt((spreads**2 - largest / (counts - 1).clip(1)).clip(0))  # type: ignore[no-any-return]


def _limits(values: Array, ids: Array, length: int, fewest: int, are_alike: bool = True) -> Array:
    """Return `Units.limits`. An id with under `fewest` values gets those of all values.

    A limit is an extreme that many share, like the top rating. Positive values stay positive.
    """

    def of_groups(ids: Array, length: int) -> Array:
        counts, (lows, highs) = np.bincount(ids, minlength=length), np.full((2, length), np.inf)
        np.minimum.at(lows, ids, values)
        np.minimum.at(highs, ids, -values)
        highs = -highs
        n_low, n_high = (np.bincount(ids, values == ends[ids], length) for ends in (lows, highs))
        enough = np.maximum(_ENOUGH_VALUES, _TIES * counts)
        has_two = (n_low + n_high == counts) & (counts >= _ENOUGH_VALUES)
        has_two &= (np.minimum(n_low, n_high) > 1) | (highs == lows + 1)  # Or it is a slip.
        floors = np.where(lows >= 0, _BELOW_LEAST * lows, -np.inf)
        shares = _DOUBT_OF_TWO_VALUES * np.minimum(n_low, n_high) / counts.clip(1)
        with np.errstate(invalid="ignore"):
            margins = np.where(has_two, shares * highs - shares * lows, 0)
        lows = np.where((n_low >= enough) | has_two, lows, floors)
        return np.array([lows, np.where((n_high >= enough) | has_two, highs, np.inf), margins])

    values = values.astype(np.float64, copy=False)
    overall, limits = of_groups(np.zeros_like(ids), 1), of_groups(ids, length + 1)
    limits[:, np.bincount(ids, minlength=length + 1) < fewest] = overall
    if are_alike:  # New samples must not affect each other.
        limits[0], limits[1] = limits[0].clip(overall[0]), limits[1].clip(max=overall[1])
    return limits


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
