"""Predict cells from the draws of the model, and fold new samples into those."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from sktucker._input import parameters
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.completion import _tasks
from sktucker.completion._observations import Observations, SideFeatures, isolated, product_at
from sktucker.completion._posterior import Outlook, Posterior
from sktucker.completion._residuals import Stencil
from sktucker.completion._sorted_entries import (
    GaussianRows,
    SortedEntries,
    cheapest_row_mode,
    with_ones,
)
from sktucker.completion._units import Estimates

# These constants are judgements.
_BLOCK_ENTRIES = 1 << 16
_SETTLING_ROUNDS = 3  # For a new sample's level of noise, before the first draw counts.


class Cells(NamedTuple):
    """These are cells to predict. An id of -1 is unknown. All fields have a row for each cell."""

    coords: Array
    of_ids: Mapping[int, SideFeatures] = {}
    of_entries: SideFeatures | None = None
    positions: Mapping[int, Array] = {}  # By ordered mode. Only unknown ids need them.

    def rows(self, block: slice | Array) -> "Cells":
        return Cells(
            self.coords[:, block],
            {mode: side.rows(block) for mode, side in self.of_ids.items()},
            self.of_entries and self.of_entries.rows(block),
            {mode: positions[block] for mode, positions in self.positions.items()},
        )


def predict(posterior: Posterior, cells: Cells, team: Team, with_std: bool = False) -> Array:
    """Return a row of means at the cells, and `with_std` a row of standard deviations."""
    if with_std:
        return _summaries(posterior, cells, team, [Estimates.means, Estimates.deviations], True)
    return _summaries(posterior, cells, team, [Estimates.means], posterior.units.powers is not None)


def predict_interval(
    posterior: Posterior, cells: Cells, team: Team, coverage: Any
) -> tuple[Array, Array]:
    """Return the ends of intervals that each hold a new measurement with that chance."""
    if not parameters.is_number(coverage) or not 0 < coverage < 1:
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9; got {coverage!r}.")
    reach = float(ndtri((1 + float(coverage)) / 2))
    ends = [lambda laws: laws.beyond(-reach), lambda laws: laws.beyond(reach)]
    low, high = _summaries(posterior, cells, team, ends, True)
    return low, high


def _summaries(
    posterior: Posterior,
    cells: Cells,
    team: Team,
    summaries: list[Callable[[Estimates], Array]],
    needs_spread: bool,
) -> Array:
    result = np.empty((len(summaries), cells.coords.shape[1]))
    for model, chosen in _with_outlooks(posterior, cells.coords):
        for start in range(0, len(chosen), _BLOCK_ENTRIES):
            some = cells.rows(block := chosen[start : start + _BLOCK_ENTRIES])
            mean, variance = _moments(model, some, team, needs_spread)
            trend = some.of_entries and some.of_entries.matrix
            laws = model.units.estimates(mean, variance, some.coords, some.of_ids, trend)
            result[:, block] = [summary(laws) for summary in summaries]
    return result


def _is_empty(posterior: Posterior, mode: int, coords: Array) -> Array:
    """Mask the cells whose id of this mode has no values."""
    return np.append(posterior.modes[mode].counts, 0)[coords[mode]] == 0  # type: ignore[no-any-return]


def _with_outlooks(posterior: Posterior, coords: Array) -> Iterator[tuple[Posterior, Array]]:
    """Yield each form of the model, with the numbers of the cells that it serves."""
    is_left = np.ones(coords.shape[1], np.bool_)
    for rows, series in posterior.outlooks:
        chosen = np.flatnonzero(is_left & _is_empty(posterior, series.mode, coords))
        is_left[chosen] = False
        yield replace(posterior.with_rows(series.mode, rows), series=[series]), chosen
    yield posterior, np.flatnonzero(is_left)


def noise_at(posterior: Posterior, coords: Array) -> Array:
    """Return the standard deviation of the noise in some cells."""
    return np.sqrt(posterior.variance * product_at([m.variances for m in posterior.modes], coords))


def _moments(
    posterior: Posterior, cells: Cells, team: Team, needs_spread: bool
) -> tuple[Array, Array]:
    """Return the mean and variance of a new standardised measurement in each cell.

    In each draw, a cell's value is the model's, plus a weighted sum of its neighbours' residuals.
    """
    n_cells, noise = cells.coords.shape[1], noise_at(posterior, cells.coords)
    near = _Neighbours(posterior, cells, noise, team)
    total, squares, at_neighbours = np.zeros(n_cells), np.zeros(n_cells), np.zeros(len(near.values))
    everywhere = cells._replace(coords=np.hstack([cells.coords, near.coords]))
    for draw, (values, jitter) in enumerate(draws_at(posterior, everywhere, team, needs_spread)):
        at_neighbours += values[n_cells:]
        values = near.less_their_share(values)
        if cells.of_entries is not None:
            values += cells.of_entries.matrix @ posterior.linear[draw]
        total += values
        squares += values**2
        if jitter is not None:
            squares += near.less_their_share(jitter) ** 2
    n_draws = len(posterior.cores)
    variance = (squares / n_draws - (total / n_draws) ** 2).clip(0)
    # The draws allow for smooth residuals by spreading more, which neighbours make needless.
    needless = (1 - posterior.independence) * (1 - near.unexplained)
    for mode in posterior.timelines:  # But no neighbour shows what a new period brings.
        needless = needless * ~_is_empty(posterior, mode, cells.coords)
    variance *= 1 - needless
    variance += noise**2 * near.unexplained * near.roughness(at_neighbours / n_draws)
    if (side := cells.of_entries) is not None and None in posterior.feature_spreads:
        slopes = posterior.linear.mean(axis=0) + posterior.units.standard_slopes
        effects = posterior.feature_spreads[None] * slopes
        variance += side.missing @ np.bincount(side.groups, effects**2)
    return total / n_draws + near.matrix @ near.values, variance


class _Neighbours:
    """Each cell gets its observed neighbours, along the mode where they say the most."""

    def __init__(self, posterior: Posterior, cells: Cells, noise: Array, team: Team) -> None:
        shape, n_cells = posterior.shape, len(noise)
        stencils = []
        for series in posterior.series:
            timeline, ids = posterior.timelines[series.mode], cells.coords[series.mode]
            unknown = cells.positions.get(series.mode, np.nan)
            positions = np.where(ids < 0, unknown, timeline.positions[ids])
            stencils.append(series.stencil(cells.coords, positions, timeline, shape, team))
        self.coords, self.values = np.empty((len(shape), 0), np.int64), np.empty(0)
        self.matrix, self._stencil = csr_array((n_cells, 0)), None
        self.unexplained: Any = 1.0  # The share of the noise's variance.
        if not stencils:
            return
        best = np.argmin([stencil.variances for stencil in stencils], axis=0)
        chosen = Stencil(*(part.copy() for part in stencils[0]))
        for number, (series, stencil) in enumerate(zip(posterior.series, stencils, strict=True)):
            for part, its_part in zip(chosen, stencil, strict=True):
                part[best == number] = its_part[best == number]
            is_used = (best == number)[:, None] & (stencil.entries >= 0)
            entries, codes = np.unique(stencil.entries[is_used], return_inverse=True)
            chosen.entries[is_used] = len(self.values) + codes
            self.coords = np.hstack([self.coords, series.coords(entries, shape)])
            self.values = np.append(self.values, series.values[entries])
        self._stencil, self._noise = chosen, noise_at(posterior, self.coords)
        self.unexplained = chosen.variances
        rows, slots = np.nonzero(chosen.entries >= 0)
        columns = chosen.entries[rows, slots]
        weights = chosen.weights[rows, slots] * noise[rows] / self._noise[columns]
        self.matrix = csr_array((weights, (rows, columns)), (n_cells, len(self.values)))

    def less_their_share(self, values: Array) -> Array:
        """Turn the model's values at the cells and then the neighbours into its part of a mean."""
        n_cells = self.matrix.shape[0]
        return values[:n_cells] - self.matrix @ values[n_cells:] if len(self.values) else values

    def roughness(self, modelled: Array) -> Any:
        """Return `Stencil.roughness`, given the model's mean values at the neighbours."""
        if self._stencil is None:
            return 1.0
        residuals = np.append((self.values - modelled) / self._noise, 0)[self._stencil.entries]
        return self._stencil.roughness(residuals)


def draws_at(
    posterior: Posterior, cells: Cells, team: Team, with_jitter: bool = False
) -> Iterator[tuple[Array, Array | None]]:
    """Yield each draw's Tucker model at the cells, and what its uncertain rows might add."""
    used = [_UsedRows(posterior, mode, cells) for mode in range(len(posterior.modes))]
    shape = tuple(len(rows.ids) for rows in used)
    row_mode = cheapest_row_mode(shape, posterior.cores.shape[1:], cells.coords.shape[1])
    codes, factors = np.array([rows.codes for rows in used]), [rows.factor for rows in used]
    entries = SortedEntries(
        codes, factors, [*map(np.ones, shape)], row_mode, _tasks.Workspace(team)
    )
    with_jitter = with_jitter and any(rows.uncertain.any() for rows in used)
    for draw, core in enumerate(posterior.cores):
        for rows in used:
            rows.load(draw)
        values = entries.predictions(core)
        for rows in used if with_jitter else ():
            rows.add_jitter(draw)
        yield values, entries.predictions(core) - values if with_jitter else None


class _UsedRows:
    """This gathers only those rows of one mode that some cells need."""

    def __init__(self, posterior: Posterior, mode: int, cells: Cells) -> None:
        draws, indices = posterior.modes[mode], cells.coords[mode]
        self._draws, unknown = draws, np.flatnonzero(indices < 0)
        keys = np.where(indices < 0, len(draws.counts), indices)
        side, timeline = cells.of_ids.get(mode), posterior.timelines.get(mode)
        self._side = side.rows(unknown) if side is not None and len(unknown) else None
        self._spreads, self._times = posterior.feature_spreads.get(mode), None
        self._n_side = 0 if side is None else len(side.groups)
        places = np.full(len(unknown), np.nan)
        if timeline is not None and len(unknown):
            places = cells.positions[mode][unknown] if mode in cells.positions else places
            positions, self._moments = np.unique(places, return_inverse=True)
            self._times = timeline.describe(positions)
        if self._side is not None or self._times is not None:  # Then unknown ids differ.
            keys[unknown] += np.arange(len(unknown))
        distinct, self.codes = np.unique(keys, return_inverse=True)
        self.ids = distinct.clip(max=len(draws.counts))
        first_mean = draws.rows.shape[1] - draws.jitter.shape[1]
        self.uncertain = self.ids >= first_mean
        self._jitter_ids = self.ids[self.uncertain] - first_mean
        self.factor = with_ones(np.zeros((len(self.ids), draws.rows.shape[2])))
        self._unknown_rows = self.factor[len(self.ids) - len(unknown) :, 1:]
        self._unplaced = np.empty(0, np.int64)  # Rows that may lie anywhere along an ordered mode.
        if timeline is not None:
            self._unplaced = np.unique(self.codes[unknown[np.isnan(places)]])

    def load(self, draw: int) -> None:
        """Overwrite `factor` with a draw's rows."""
        self.factor[:, 1:] = self._draws.rows[draw].take(self.ids, axis=0)
        coefficients = self._draws.coefficients[draw]
        first_side = len(coefficients) - self._n_side
        if self._side is not None:
            self._unknown_rows += self._side.matrix @ coefficients[first_side:]
        if self._times is not None:
            of_times = coefficients[first_side - self._times.shape[1] : first_side]
            self._unknown_rows += (self._times @ of_times)[self._moments]

    def add_jitter(self, draw: int) -> None:
        self.factor[self.uncertain, 1:] += self._draws.jitter[draw, self._jitter_ids]
        if len(self._unplaced):
            rows = self._draws.rows
            self.factor[self._unplaced, 1:] = rows[draw, draw * (rows.shape[1] - 1) // len(rows)]
        if self._side is not None and self._spreads is not None:  # Guess the missing features.
            guesses = self._spreads * np.random.default_rng(draw).choice([-1, 1], self._n_side)
            by_feature = guesses * (self._side.groups == np.unique(self._side.groups)[:, None])
            shifts = by_feature @ self._draws.coefficients[draw, -self._n_side :]
            self._unknown_rows += self._side.missing @ shifts


def with_samples(posterior: Posterior, given: Observations, team: Team) -> Posterior:
    """Return the posterior with mode 0 holding these samples, and all else as it was.

    No sample affects another's result, unless the samples are ordered.
    """
    assert posterior.sample_pattern is not None
    old, *others = posterior.modes
    coords, n_rows, (n_draws, _, rank) = given.coords, given.shape[0] + 1, old.rows.shape
    units = posterior.units.for_samples(given)
    data = given._replace(values=units.standardised(given.values, coords))
    features = np.ascontiguousarray(posterior.sample_pattern.describe(coords, 0, n_rows))
    factors = [*map(with_ones, [np.zeros((n_rows, rank)), *(m.rows[0, :-1] for m in others)])]
    roots = [np.ones(n_rows), *((1 / mode.variances) ** 0.5 for mode in others)]
    roots[1] /= posterior.variance**0.5
    entries = SortedEntries(coords, factors, roots, 0, _tasks.Workspace(team))
    entries.set_values(data.values)
    independence = posterior.independence
    normal = np.random.default_rng(0).standard_normal((n_draws, rank))
    rows, jitter = np.empty((2, n_draws, n_rows, rank), np.float32)
    total_errors, degrees = np.zeros(n_rows), old.freedom + independence * entries.counts
    roots[1] *= independence**0.5
    may_be_wild = units.may_be_wild(coords)
    wild = isolated(may_be_wild & (np.abs(data.values) > posterior.wild_limits[0]), coords[:1])
    for step, draw in enumerate([0] * _SETTLING_ROUNDS + [*range(n_draws)]):
        if step <= _SETTLING_ROUNDS:
            entries.set_own_roots(~wild if wild.any() else None)
        for factor, mode in zip(factors[1:], others, strict=True):
            factor[:, 1:] = mode.rows[draw, :-1]
        prior = GaussianRows(old.precisions[draw], features, old.coefficients[draw])
        means, errors = entries.fold_in(posterior.cores[draw], prior, normal[draw])
        rows[draw], jitter[draw] = means, factors[0][:, 1:] - means
        if step < _SETTLING_ROUNDS and np.isfinite(posterior.wild_limits[1]):
            sizes = np.abs(data.values - entries.predictions(posterior.cores[draw]))
            sizes *= (product_at(roots, coords) / independence**0.5).clip(
                max=posterior.variance**-0.5
            )
            wild = isolated(may_be_wild & (sizes > posterior.wild_limits[1]), coords[:1])
        n_terms = max(step - _SETTLING_ROUNDS, 0) + 1
        total_errors = errors + (total_errors if n_terms > 1 else 0)
        squares = old.freedom + total_errors / n_terms
        roots[0][:] = np.sqrt(degrees / squares)
    variances, counts = squares / (degrees - 2), entries.counts[:-1]
    timelines = dict(posterior.timelines)
    if 0 in timelines:
        timelines[0] = timelines[0]._replace(positions=np.arange(given.shape[0], dtype=float))
        _interpolate_empty_samples(rows, jitter, counts)
    samples = replace(old, rows=rows, jitter=jitter, variances=variances, counts=counts)
    tame = data.where(~wild) if wild.any() else data
    return replace(
        posterior,
        modes=[samples, *others],
        units=units,
        timelines=timelines,
        series=[series.with_values(tame) for series in posterior.series],
        outlooks=[Outlook(rows, series.with_values(tame)) for rows, series in posterior.outlooks],
    )


def _interpolate_empty_samples(rows: Array, jitter: Array, counts: Array) -> None:
    """Put the rows of ordered samples without values on a line between their neighbours'.

    Their jitter is how far other rows move over such a distance.
    """
    seen, empty = np.flatnonzero(counts), np.flatnonzero(counts == 0)
    if len(seen) < 2:
        return
    places = np.interp(empty, seen, np.arange(len(seen)))
    before, after = seen[np.floor(places).astype(int)], seen[np.ceil(places).astype(int)]
    rows[:, empty] = rows[:, before] + (places % 1)[:, None] * (rows[:, after] - rows[:, before])
    distances = np.minimum(np.abs(empty - before), np.abs(after - empty)).clip(max=len(seen) - 1)
    for draw, share in enumerate(np.linspace(0, 1, len(rows), endpoint=False)):
        starts = (share * (len(seen) - distances)).astype(int)
        jitter[draw, empty] = rows[draw, seen[starts + distances]] - rows[draw, seen[starts]]
