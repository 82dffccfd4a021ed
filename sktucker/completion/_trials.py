"""Choose the sampler's ranks and units in short runs, on values that are held out."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array, Shape
from sktucker.completion._observations import Observations
from sktucker.completion._problem import Problem, standardised
from sktucker.completion._sampler import Sampler
from sktucker.completion._units import Units, learn_units
from sktucker.completion._variables import likely_modes

# These constants are judgements, checked on Gapminder, Hangzhou and MovieLens.
_FULL_ORDER = 4  # With more modes, an integer rank is lowered.
_LADDER = 10, 20, 40
_LARGEST_CORE = 50_000
_TRIAL_SHARE = 0.11  # Of the fit's sweeps.
_FEWEST_TRIAL_SWEEPS = 8
_HELD_OUT, _MOST_JUDGED = 0.1, 100_000
_FEWEST_FOR_UNITS, _FEWEST_FOR_RANKS = 30, 200  # Held-out values.
_CLEARLY_LESS = 0.6  # Short runs are noisy, and an exact low rank gains far more.
_LOG_HARM = 0.05  # In the mean logarithm of the errors.
_GAIN = 0.01  # A share of the error.
_SMOOTH = 0.15  # An entry is worth less than this share of one with an independent residual.
_CHEAP_WORK = 1e9  # Multiply-adds in a pass over the entries.


def check_ranks(rank: Any, shape: Shape) -> list[Shape]:
    """Return the ranks to choose among, each with one for every mode, and lowest first."""
    if isinstance(rank, str) and rank == "auto":
        first, *others = dict.fromkeys(_for_each_mode(step, shape) for step in _LADDER)
        return [first, *(r for r in others if math.prod(k + 1 for k in r) <= _LARGEST_CORE)]
    if parameters.is_integer(rank) and rank >= 1:
        return [_for_each_mode(int(rank), shape)]
    if not parameters.is_sequence(rank) or not all(
        parameters.is_integer(k) and k > 0 for k in rank
    ):
        raise ValueError(
            'rank must be "auto", a positive integer, or a sequence with a positive integer for '
            f"each mode; got {rank!r}."
        )
    return [tuple(k for k in parameters.check_ranks(rank, shape) if k)]


def _for_each_mode(rank: int, shape: Shape) -> Shape:
    # The core, and with it the cost of every entry, grows exponentially with the order.
    most = (rank + 1) ** _FULL_ORDER
    while rank > 1 and math.prod(min(rank, n) + 1 for n in shape) > most:
        rank -= 1
    return tuple(min(rank, length) for length in shape)


class _Trial(NamedTuple):
    residuals: Array  # Of the judged entries: the mean over the draws.
    error: float
    independence: float  # As in `Sampler`.


class Trials:
    """These are short runs without some of the values. They cost a share of the fit's sweeps."""

    def __init__(
        self,
        data: Observations,
        n_sweeps: int,
        make_sampler: Callable[[Problem, Shape, Array], Sampler],
        say: Callable[[str], None],
    ) -> None:
        self._data, self._make_sampler, self._say = data, make_sampler, say
        self._n_sweeps = round(_TRIAL_SHARE * n_sweeps)
        self._done: dict[Shape, _Trial] = {}  # In the units chosen.

    @cached_property
    def _held_out(self) -> tuple[Array, Array, bool]:
        """This has a mask of the hidden entries, those that are judged, and if they are series."""
        hidden, are_series = _hide_like_the_gaps(self._data)
        return hidden, _judged(hidden), are_series

    def _run(self, problem: Problem, ranks: Shape, hidden: Array | None = None) -> _Trial:
        hidden = self._held_out[0] if hidden is None else hidden
        judged, n_sweeps = _judged(hidden), max(self._n_sweeps, _FEWEST_TRIAL_SWEEPS)
        sampler, draws = self._make_sampler(problem, ranks, hidden), []
        for sweep in range(n_sweeps):
            sampler.sweep()
            if sweep >= n_sweeps // 2:
                draws.append(sampler.residuals()[judged])
        # A whole run averages away the draws' scatter, which grows with the rank.
        residuals = np.mean(draws, axis=0)
        error = _root_mean(residuals**2 - np.var(draws, axis=0, ddof=1) / len(draws))
        self._say(f"a trial at ranks {ranks} misses held-out values by {error:.4g} deviations")
        return _Trial(residuals, error, sampler.independence)

    def _estimates(self, problem: Problem, trial: _Trial, judged: Array) -> Array:
        """Return a trial's estimates of the judged entries, in the caller's units."""
        data, means = problem.data, problem.data.values[judged] - trial.residuals
        trend = data.of_entries and data.of_entries.matrix[judged]
        return problem.units.estimates(means, 0 * means, data.coords[:, judged], {}, trend).means()

    def choose_problem(
        self, pose: Callable[[Units], Problem], has_samples: bool, ranks: Shape
    ) -> Problem:
        """Return the data in the units that suit it. It keeps any powers unless they clearly harm.

        Sums of positive products are skewed too, but a power would spoil their low rank.
        """
        data, mode = self._data, self._choose_mode(pose, has_samples, ranks)
        problem = pose(learn_units(data, mode, has_samples))
        if problem.units.powers is None or self._n_sweeps < 2:
            return problem
        if len(judged := self._held_out[1]) < _FEWEST_FOR_UNITS:
            return problem
        plain = learn_units(data, mode, has_samples, may_raise=False)
        other = problem._replace(data=standardised(data, plain), units=plain)
        with_powers, without = self._run(problem, ranks), self._run(other, ranks)
        truth, estimates = data.values[judged], self._estimates(problem, with_powers, judged)
        cells = data.coords[:, judged]
        errors = plain.standardised(truth, cells) - plain.standardised(estimates, cells)
        is_harmed = all(
            measure(without.residuals) < _CLEARLY_LESS * measure(errors)
            for measure in (lambda e: _root_mean(e**2), lambda e: np.median(np.abs(e)))
        )
        self._done[ranks] = without if is_harmed else with_powers
        return other if is_harmed else problem

    def _choose_mode(
        self, pose: Callable[[Units], Problem], has_samples: bool, ranks: Shape
    ) -> int | None:
        """Return the mode of the variables. Of two, it is the rival unless that is clearly worse.

        The choice matters where an id of one lacks all values for an id of the other.
        """
        data, modes = self._data, likely_modes(self._data, has_samples)
        if len(modes) < 2 or self._n_sweeps < 2:
            return modes[0] if modes else None
        first, rival = data.coords[modes].astype(np.int64)
        found, pairs = np.unique(first * data.shape[modes[1]] + rival, return_inverse=True)
        hidden = (np.random.default_rng(0).permutation(len(found)) < _HELD_OUT * len(found))[pairs]
        is_whole = len(found) == len(np.unique(first)) * len(np.unique(rival))
        if is_whole or len(judged := _judged(hidden)) < _FEWEST_FOR_UNITS:
            return modes[0]
        errors = []
        for mode in modes:
            problem = pose(learn_units(data.where(~hidden), mode, has_samples))
            estimates = self._estimates(problem, self._run(problem, ranks, hidden), judged)
            errors.append(np.abs(estimates / 2 - data.values[judged] / 2))
        # Ratios of errors do not depend on any variable's units.
        floors = 1e-4 * np.maximum(*errors) + np.finfo(float).tiny
        harm = np.mean(np.log((errors[1] + floors) / (errors[0] + floors)))
        self._say(f"mode {modes[1]} as the variables has {np.exp(harm):.3g} times the errors")
        return modes[0] if harm > _LOG_HARM else modes[1]

    def choose_ranks(self, problem: Problem, candidates: list[Shape]) -> Shape:
        """Try the candidates for as long as each clearly beats the last.

        Short runs are unfair to high ranks, and most of all on whole series. So where there are
        such gaps, or a higher rank has won already, a cheap candidate is taken without a trial.
        """
        best, n_values = candidates[0], len(self._data.values)
        if len(candidates) == 1 or self._n_sweeps < _FEWEST_TRIAL_SWEEPS:
            return best
        _, judged, are_series = self._held_out
        if len(judged) < _FEWEST_FOR_RANKS:
            return best

        def trial(ranks: Shape) -> _Trial:
            if ranks not in self._done:
                self._done[ranks] = self._run(problem, ranks)
            return self._done[ranks]

        if not are_series and trial(best).independence < _SMOOTH:  # Neighbours supply the detail.
            return best
        for ranks in candidates[1:]:
            is_cheap = n_values * math.prod(sorted(ranks)[-2:]) <= _CHEAP_WORK
            is_cheap &= 2 * int(np.dot(ranks, self._data.shape)) <= n_values
            is_trusted = is_cheap and (are_series or best != candidates[0])
            if not is_trusted and trial(ranks).error > (1 - _GAIN) * trial(best).error:
                break
            best = ranks
        return best


def _judged(hidden: Array) -> Array:
    return np.flatnonzero(hidden)[:: 1 + hidden.sum() // _MOST_JUDGED]


def _root_mean(squares: Array) -> float:
    """Return the root of the mean, with the few largest capped, since they may be wild."""
    place = -2 - len(squares) // 1000
    return float(max(squares.clip(max=np.partition(squares, place)[place]).mean(), 0) ** 0.5)


def _hide_like_the_gaps(data: Observations) -> tuple[Array, bool]:
    """Mask some entries, and tell whether they are whole series, as they are if the gaps are."""
    rng, n_cells = np.random.default_rng(0), math.prod(data.shape)
    if 10 * len(data.values) > n_cells and len(data.shape) > 2:
        is_gap = np.ones(data.shape, np.bool_)
        is_gap[tuple(data.coords)] = False
        in_series = [is_gap.all(axis=mode).sum() * n for mode, n in enumerate(data.shape)]
        mode = int(np.argmax(np.array(in_series) * (np.array(data.shape) >= 10)))
        if 2 * in_series[mode] > is_gap.sum():
            chosen = rng.random(np.delete(data.shape, mode)) < _HELD_OUT
            return chosen[tuple(np.delete(data.coords, mode, axis=0))], True
    return rng.random(len(data.values)) < _HELD_OUT, False
