"""Learn how far values usually lie from what a model expects, and measure misses by that.

Busy cells miss by more than quiet ones, so the variance V(m) is a function of the expected value
m, the cell's *level*. A value x then has the deviance residual of quasi-likelihood: the root of
twice the integral of (x - t) / V(t) from m to x. That is close to standard normal whether the
noise is Gaussian, Poisson, gamma or negative binomial.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.cellwise import evaluate
from sktucker._backends.sampling import CellSample, spread_over
from sktucker._linalg.floats import largest_magnitude
from sktucker._linalg.multilinear import Tucker, compressed
from sktucker._runtime.threads import Team, thread_team
from sktucker._runtime.typing import Array

# These constants are judgements.
SAMPLE_SIZE = 1 << 14
WILD = 5.0  # A cell that is more surprising than this is not noise.
_MOST_WILD = 0.05  # As a share of the non-zeros. What happens more often is usual.
_LEAST_EMPTY = 0.05  # A smaller share of empty cells cannot be told from none.
_MOST_LEVERAGE = 0.9  # A cell that the fit follows more closely says nothing of the noise.
_LEAST_FREEDOM = 3
_LEAST_MISS = {4: 1e-6, 8: 1e-11}  # By bytes of a float, as a share of the level. Less is rounding.
_GROUP_SIZES, _LEAST_GROUP_WIDTH, _MOST_GROUPS = (30, 200), 0.3, 12
_MOST_PRODUCTS, _FEWEST_CELLS = 1 << 29, 1 << 11  # A large core is evaluated at fewer cells.
_ROUNDS = 6
_GRID_POINTS, _GRID_BEYOND = 4000, 16.0

_OFFSET = 3 / 8  # Anscombe's: the variance, in events, where next to none are expected.
_MEDIAN_SQUARE = 0.4549  # Of a standard normal variable.
_ROUNDING = 1 / 12  # The variance of rounding to whole numbers.


class _Grid(NamedTuple):
    """V is taken to be constant from each of these levels to the next."""

    step: float  # In log(1 + level).
    levels: Array
    variances: Array
    first: Array  # The integral of 1 / V from 0.
    second: Array  # The integral of `first`.


@dataclass(frozen=True, eq=False)
class Noise:
    """This is the function V. All but `unit` is in units, and so are the methods' arguments.

    Between the given levels, V is interpolated. It is constant below them, and grows by `power`
    above them. The fields are part of pickles.
    """

    unit: float  # A small value of X.
    is_signed: bool
    levels: list[float]
    variances: list[float]
    power: float
    least_miss: float = _LEAST_MISS[4]  # As a share of the level.
    is_guess: bool = True  # Whether the fit left no cells to learn from.

    def to_plain(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def surprise(self, observed: Array, expected: Array) -> Array:
        """Return each miss in standard deviations."""
        observed, expected = observed.clip(-1e100, 1e100), self.possible(expected)
        misses, (variances, slope, start) = observed - expected, self._integrals(expected)
        deviance = 2 * (self._integrals(observed)[2] - start - slope * misses)
        is_near = np.abs(misses) < 1e-3 * (1 + np.abs(expected))  # The integrals would cancel.
        squares = np.where(is_near, plain := misses * misses / variances, deviance)
        # That busier cells are fitted more closely says nothing of a quiet cell's spikes.
        np.minimum(squares, plain, out=squares, where=np.abs(observed) > np.abs(expected))
        return np.sign(misses) * np.sqrt(squares.clip(0))  # type: ignore[no-any-return]

    def possible(self, expected: Array) -> Array:
        """Return the nearest values that the data can take."""
        return expected.clip(-1e100 if self.is_signed else 0, 1e100)

    def variance(self, expected: Array) -> Array:
        return self._grid.variances[self._places(np.abs(self.possible(expected)))]

    def level_for(self, surprise: float) -> float:
        """Return a level below which no empty cell is this surprising."""
        grid = self._grid
        halves = np.diff(grid.levels**2) / grid.variances[:-1]
        return 0.999 * float(
            np.interp(surprise**2, np.r_[0, halves.cumsum()], grid.levels**2) ** 0.5
        )

    def growth(self, levels: Array) -> Array:
        """Return the factor by which these levels are busier than the last that V is known at."""
        top = self.levels[-1]
        # Sparse data comes in lumps, which are far larger than any level.
        return 1 + (levels - top) / max(top + 1, math.sqrt(_OFFSET * self.variances[-1]))

    @cached_property
    def _grid(self) -> _Grid:
        known = np.log1p(self.levels)
        step = (max(known[-1], math.log1p(self.variances[-1]) / 2) + _GRID_BEYOND) / _GRID_POINTS
        edges = step * np.arange(_GRID_POINTS)
        levels, middles = np.expm1(edges), np.expm1(edges + step / 2)
        variances = np.exp(np.interp(edges + step / 2, known, np.log(self.variances)))
        variances *= self.growth(middles).clip(1) ** self.power
        variances = variances.clip((self.least_miss * (1 + middles)) ** 2)
        widths = np.diff(levels)
        first = np.r_[0, np.cumsum(widths / variances[:-1])]
        second = np.r_[0, np.cumsum(widths * (first[:-1] + first[1:]) / 2)]
        return _Grid(step, levels, variances, first, second)

    def _places(self, sizes: Array) -> Array:
        return (np.log1p(sizes) / self._grid.step).astype(np.intp).clip(max=_GRID_POINTS - 1)

    def _integrals(self, values: Array) -> tuple[Array, Array, Array]:
        """Return V at the values, and the first and second integrals of 1 / V up to them."""
        grid, sizes = self._grid, np.abs(values)
        places = self._places(sizes)
        beyond, variances = sizes - grid.levels[places], grid.variances[places]
        first, gain = grid.first[places], beyond / variances
        second = grid.second[places] + beyond * (first + gain / 2)
        return variances, np.copysign(first + gain, values), second


def in_units(model: Tucker, unit: float) -> Tucker:
    """Divide a model whose samples' features have the units of X by `unit`, in float64."""
    first, *others = (None if f is None else np.asarray(f, np.float64) for f in model.factors)
    core = np.asarray(model.core, np.float64)
    return (
        Tucker(core / unit, [None, *others])
        if first is None
        else Tucker(core, [first / unit, *others])
    )


class Evidence(NamedTuple):
    """The noise is learnt from some cells of a tensor."""

    samples: Sequence[CellSample]
    scale: float = 1.0  # Their values are those of X divided by this.
    n_missing: float = 0


class PendingNoise:
    """A fit only keeps its evidence. The noise is learnt when it is first needed, or pickled."""

    def __init__(self, evidence: Evidence, model: Tucker) -> None:
        self._state: tuple[Evidence, Tucker] | Noise = evidence, model

    def learnt(self) -> Noise:
        if not isinstance(state := self._state, Noise):
            with thread_team(1) as team:
                state = self._state = learn_noise(*state, team, is_fitted_to_it=True)
        return state


def learn_noise(evidence: Evidence, model: Tucker, team: Team, is_fitted_to_it: bool) -> Noise:
    """Learn the noise that new samples will show, from a model of the evidence's tensor."""
    coords, values, n_nonzeros = _nonzeros(evidence, model)
    sizes = np.abs(values) if len(values) else np.ones(1)
    are_counts = sizes.max() < 2.0**40 and np.array_equal(sizes, sizes.round())
    event = 1.0 if are_counts else max(float(np.quantile(sizes, 0.05)), 1e-12 * sizes.max())
    unit, is_signed = _OFFSET * event, bool((values < 0).any())
    lump = float(np.quantile(sizes, 0.25)) / unit
    noise = Noise(
        unit, is_signed, [0.0], [_OFFSET * max(lump, 1) ** 2], 1.0, _LEAST_MISS[model.core.itemsize]
    )

    n_cells = math.prod(map(float, model.shape))
    n_observed = max(n_cells - evidence.n_missing, 1)
    own, shared = _leverages(model, coords) * (n_cells / n_observed)
    shared *= is_fitted_to_it
    useful = np.flatnonzero(shared < _MOST_LEVERAGE)
    freedom = (1 - own[useful]).clip(0) * (1 - shared[useful])
    if freedom.sum() < _LEAST_FREEDOM:
        return noise  # As if each value were a Poisson number of lumps.

    expected = noise.possible(_values_at(model, coords[:, useful], team) / unit)
    order = np.argsort(np.abs(expected), kind="stable")
    useful = useful[order]
    # The fit has absorbed a share of its own samples' noise, and passes it on to new ones.
    inflation = (1 + shared[useful]) / (1 - shared[useful])
    # Around zero, the mean of a level does not tell how many cells are empty.
    n_empty = 0 if is_signed else max(n_observed / n_nonzeros - 1, 0) * len(values)
    misses = _Misses(values[useful] / unit, expected[order], inflation, freedom[order], n_empty)
    return misses.fit(noise, 1 / unit if are_counts else 0.0)


def _nonzeros(evidence: Evidence, model: Tucker) -> tuple[Array, Array, float]:
    """Return as many non-zeros as the model can be evaluated at quickly, and the tensor's count."""
    coords, values, counts = zip(*(sample.nonzeros() for sample in evidence.samples), strict=True)
    products = math.prod(factor.shape[1] for factor in compressed(model.factors).values())
    count = min(max(_MOST_PRODUCTS // products, _FEWEST_CELLS), SAMPLE_SIZE)
    chosen = spread_over(sum(map(len, values)), count)
    scaled = np.concatenate(values)[chosen].astype(np.float64) * evidence.scale
    return np.hstack(coords)[:, chosen], scaled, sum(counts)


def _values_at(model: Tucker, coords: Array, team: Team) -> Array:
    with np.errstate(over="ignore"):  # Of the squares, which are not used.
        return evaluate(model, coords, team)[0]


def own_leverages(model: Tucker, coords: Array) -> Array:
    """Return the share of a change in each cell that its sample's features would follow."""
    return _leverages(model, coords, with_samples=False)[0]


def span_leverages(model: Tucker, coords: Array) -> Array:
    """Return how far the factors, but for the samples', can single each cell out. At most 1."""
    factors = compressed(model.factors).items()
    rows = [_row_leverages(factor, coords[mode])[0] for mode, factor in factors if mode]
    return np.prod([np.ones(coords.shape[1]), *rows], axis=0)  # type: ignore[no-any-return]


def _leverages(model: Tucker, coords: Array, with_samples: bool = True) -> Array:
    """Return how closely a fit follows each cell: through its sample's features, and otherwise.

    The second is a share of what the first leaves. Both are exact for a matrix. With more modes,
    they are what the factors' rows give for a core without preferred directions.
    """
    ranks, rows = np.array(model.core.shape, float), np.ones(coords.shape)
    for mode, factor in compressed(model.factors).items():
        if mode or with_samples:
            rows[mode], ranks[mode] = _row_leverages(factor, coords[mode])
    shares = rows / ranks[:, None]
    by_factor = [ranks[m] * np.delete(shares, m, axis=0).prod(axis=0) for m in range(len(ranks))]
    in_span = rows[1:].prod(axis=0)
    own = in_span if model.factors[0] is None else np.minimum(by_factor[0], in_span)
    shared = rows[0] * (in_span - own)
    for row, leverage in zip(rows[1:], by_factor[1:], strict=True):
        shared += leverage * (1 - row)
    return np.array([own, shared / (1 - own).clip(1e-9)])


def _row_leverages(factor: Array, indices: Array) -> tuple[Array, int]:
    """Return the squared lengths of some rows of an orthonormal basis, and the factor's rank."""
    factor = np.divide(factor, largest_magnitude(factor) or 1, dtype=np.float64)
    squares, axes = np.linalg.eigh(factor.T @ factor)
    used, (distinct, places) = (
        squares > 1e-12 * squares[-1],
        np.unique(indices, return_inverse=True),
    )
    rows = factor[distinct] @ (axes[:, used] / np.sqrt(squares[used]))
    return np.einsum("ik,ik->i", rows, rows)[places], max(int(used.sum()), 1)


class _Misses:
    """The non-zeros, in rising order of level, are cut into groups that each give a point of V."""

    def __init__(
        self, values: Array, expected: Array, inflation: Array, freedom: Array, n_empty: float
    ) -> None:
        self._values, self._expected, self._n_empty = values, expected, n_empty
        self._squares = inflation * (values - expected) ** 2
        self._groups = _groups_of_like_levels(np.log1p(np.abs(expected)))
        self._freedom = np.array([freedom[group].sum() for group in self._groups]).clip(1)

    def fit(self, noise: Noise, event: float) -> Noise:
        """Start from the median misses, and refine V on all cells that it does not find wild.

        If the values are counts, `event` is the size of one. Otherwise it is 0.
        """
        levels = self._medians(np.abs(self._expected))
        least = np.maximum(_ROUNDING * event**2, (noise.least_miss * (1 + levels)) ** 2)
        noise = replace(noise, levels=levels.tolist(), is_guess=False)
        variances = self._medians(self._squares) / _MEDIAN_SQUARE
        for _ in range(_ROUNDS):
            noise = self._with_variances(noise, variances.clip(least), event)
            sizes = np.abs(noise.surprise(self._values, self._expected))
            is_tame = sizes <= max(WILD, np.quantile(sizes, 1 - _MOST_WILD, method="higher"))
            assumed = noise.variance(self._expected)
            tame = (group.start + np.flatnonzero(is_tame[group]) for group in self._groups)
            variances = np.array([self._excess(cells, assumed) for cells in tame]) * noise.variances
        # This is about what Student's distribution asks for at four standard deviations.
        variances *= (1 + 5 / self._freedom) ** 2
        return self._with_variances(noise, variances.clip(least), event)

    def _medians(self, values: Array) -> Array:
        return np.array([np.median(values[group]) for group in self._groups])

    def _excess(self, cells: Array, assumed: Array) -> float:
        """Return by what factor these cells, and the empty ones like them, exceed `assumed`."""
        if not len(cells):
            return 1.0
        # A model is right on average, so non-zeros exceed it by as much as empty cells fall short.
        expected, empty = self._expected[cells], 0.0
        if self._n_empty:
            empty = 1 - expected.sum() / self._values[cells].sum()
            empty = min(empty, self._n_empty / (self._n_empty + len(cells)))
            empty *= empty > _LEAST_EMPTY
        squares = (1 - empty + _OFFSET * empty) * self._squares[cells] + empty * expected**2
        return float(np.mean(squares / assumed[cells]))

    def _with_variances(self, noise: Noise, variances: Array, event: float) -> Noise:
        """Set V at the groups' levels, and carry the trend of the last few on above them."""
        noise = replace(noise, variances=variances.tolist(), power=0.0)
        # Where the levels are too alike to show a trend, what exceeds Poisson noise is taken to be
        # in proportion to the level, as in the negative binomial, and signed noise to be even.
        prior = 0 if noise.is_signed else 2 - min(event * (noise.levels[-1] + 1) / variances[-1], 1)
        weights = self._freedom[-4:].clip(max=_GROUP_SIZES[1]) / 2
        x, y = np.log(noise.growth(np.array(noise.levels[-4:]))), np.log(variances[-4:])
        x -= np.average(x, weights=weights)
        power = (weights @ (x * y) + prior) / (weights @ (x * x) + 1)
        return replace(noise, power=float(np.clip(power, 0 if noise.is_signed else 1, 2)))


def _groups_of_like_levels(logs: Array) -> list[slice]:
    """Cut sorted logarithms into runs that are neither too short nor too narrow."""
    size = int(np.clip(len(logs) // 8, *_GROUP_SIZES))
    width = max(_LEAST_GROUP_WIDTH, (logs[-1] - logs[0]) / _MOST_GROUPS)
    groups, stop = [], len(logs)
    while stop:
        start = min(stop - size, int(np.searchsorted(logs, logs[stop - 1] - width)))
        start = start if start >= size else 0
        groups.append(slice(start, stop))
        stop = start
    return groups[::-1]
