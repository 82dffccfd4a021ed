"""Run the sampler as a chain, and turn its states into a posterior."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sktucker._linalg import blockwise
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion._observations import Observations
from sktucker.completion._ordered import has_series
from sktucker.completion._posterior import ModeDraws, Outlook, Posterior
from sktucker.completion._prediction import Cells, draws_at, noise_at, with_samples
from sktucker.completion._priors import draw_errors
from sktucker.completion._residuals import Series
from sktucker.completion._sampler import Sampler
from sktucker.completion._tasks import Rows
from sktucker.completion._units import Units

# These constants are judgements.
_SMOOTH_RESIDUALS = 0.1  # From this correlation on, neighbours' residuals enter predictions.
_VERY_SMOOTH = 0.5
_FEWEST_DRAWS, _MOST_DRAWS, _DRAW_BYTES = 20, 100, 400_000_000
_BURN_IN = 0.2  # The share of the sweeps that still depend on the start.
_CLEAR_FALL = 0.75  # The burn-in starts again if the error falls to this share of what it was.


class Chain:
    """A chain runs the sampler, and keeps evenly spaced draws after the burn-in."""

    def __init__(self, sampler: Sampler, units: Units, n_sweeps: int) -> None:
        self._sampler, self._units, self._n_sweeps = sampler, units, n_sweeps
        self._rng = sampler.rng.spawn(1)[0]
        self._begin_at(int(_BURN_IN * n_sweeps))

    def _begin_at(self, first: int) -> None:
        """Drop the draws kept so far, and plan to keep some from sweep `first` on."""
        ranks = tuple(width - 1 for width in self._sampler.core.shape)
        n_draws = min(draws_to_keep(self._sampler.data.shape, ranks), self._n_sweeps - first)
        self._kept = set(np.linspace(self._n_sweeps - 1, first, n_draws).round().tolist())
        self._recorder = _Recorder(self._sampler, self._units, n_draws)
        self._first_error: float | None = None

    def sweep(self) -> float:
        """Make a draw, and return its error on the observed entries in standardised units."""
        sweep, error = self._sampler.n_sweeps, self._sampler.sweep()
        # With few observations the chain may find the signal late, and earlier draws mislead.
        chance = math.exp(-8 / len(self._sampler.data.values) ** 0.5)
        has_fallen = error < _CLEAR_FALL * chance * (self._first_error or 0)
        if has_fallen and sweep + _FEWEST_DRAWS // 2 <= self._n_sweeps:
            self._begin_at(sweep)
        if sweep in self._kept:
            self._first_error = self._first_error or error
            self._recorder.record(self._rng)
        return error

    def posterior(self) -> Posterior:
        """Return the draws kept so far, or during the burn-in the latest one."""
        if self._recorder.n_draws:
            return self._recorder.posterior()
        latest = _Recorder(self._sampler, self._units, 1)
        latest.record(np.random.default_rng(0))  # Looking must not change later draws.
        return latest.posterior()


class _Recorder:
    """A recorder collects up to `capacity` of a sampler's states."""

    def __init__(self, sampler: Sampler, units: Units, capacity: int) -> None:
        self._sampler, self._units, self.n_draws = sampler, units, 0
        self._stacks: dict[Any, Array] = {}
        self._sums: dict[Any, Any] = {}
        self._capacity = capacity
        self._rows = [Rows(sampler.workspace, factor) for factor in sampler.factors]

    def _place(self, key: Any, shape: Shape, dtype: Any) -> Array:
        """Return the memory for this draw of one quantity."""
        if key not in self._stacks:
            # Fresh pages are slow to touch, so the team does that for all draws at once.
            stack = np.empty((self._capacity, *shape), dtype)
            self._stacks[key] = blockwise.copy(self._sampler.team, stack, 0)
        place: Array = self._stacks[key][self.n_draws]
        return place

    def _store(self, key: Any, value: Array, dtype: Any = np.float64) -> None:
        self._place(key, value.shape, dtype)[...] = value

    def _add(self, key: Any, value: Any) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def record(self, rng: np.random.Generator) -> None:
        sampler = self._sampler
        self._store("cores", sampler.core, np.float32)
        # Adding the mean residual makes the predictions' total right.
        self._stacks["cores"][self.n_draws].flat[0] += sampler.shortfall
        self._store("linear", sampler.linear.coefficients[:, 0])
        # The noise is a product, and only the geometric means of its factors multiply up to it.
        self._add("variance", -math.log(sampler.precision))
        for mode, factor in enumerate(sampler.factors):
            prior, noise = sampler.row_priors[mode], sampler.noise_priors[mode]
            coefficients, unseen = prior.regression.coefficients, sampler.patterns[mode].unseen
            rows = self._place(("rows", mode), (len(factor) + 1, len(prior.precision)), np.float32)
            self._rows[mode].store(rows)
            rows[-1] = unseen.dot(coefficients[: len(unseen)])
            self._store(("jitter", mode), draw_errors(rng, 1, prior.root), np.float32)
            self._store(("precisions", mode), prior.precision)
            self._store(("coefficients", mode), coefficients)
            self._add(("variances", mode), np.log(noise.variances()))
            self._add(("freedom", mode), noise.freedom)
        self.n_draws += 1

    def posterior(self) -> Posterior:
        found = {key: stack[: self.n_draws] for key, stack in self._stacks.items()}
        means = {key: total / self.n_draws for key, total in self._sums.items()}
        modes = [
            ModeDraws(
                rows=found["rows", mode],
                jitter=found["jitter", mode],
                precisions=found["precisions", mode],
                coefficients=found["coefficients", mode],
                variances=np.exp(means["variances", mode]),
                counts=counts,
                freedom=float(means["freedom", mode]),
            )
            for mode, counts in enumerate(self._sampler.counts)
        ]
        variance = math.exp(means["variance"])
        sampler, data = self._sampler, self._sampler.data
        sides = [*data.of_ids.items(), (None, data.of_entries)]
        return Posterior(
            *(found["cores"], modes, found["linear"], variance, self._units, None),
            timelines=sampler.problem.timelines,
            feature_spreads={mode: side.spreads() for mode, side in sides if side},
            wild_limits=(sampler.first_wild_limit, sampler.wild_limit),
            independence=sampler.independence,
        )


def with_series(
    posterior: Posterior, sampler: Sampler, given: Observations, has_samples: bool, team: Team
) -> Posterior:
    """Add the series whose residuals are smooth, and the laws of those."""
    data = sampler.data
    modes = [m for m, pairs in sampler.problem.neighbours.items() if has_series(pairs, data)]
    if modes and data.of_entries is not None:
        data = data._replace(values=data.values - data.of_entries.matrix @ posterior.linear.mean(0))
    unused = sampler.wild if (shares := data.shares()) is None else sampler.wild | (shares < 1)
    if modes and unused.any():
        data = data.where(~unused)
    law_mode = None if has_samples and posterior.units.mode == 0 else posterior.units.mode
    found, outlooks = [], []
    for mode in modes:
        series, likeness = Series.of(data, mode, law_mode), sampler.likeness[mode]
        learnt, loss = _learn_laws(series, posterior, team)
        if not (has_samples and mode == 0):
            rows = _smooth_rows(posterior, sampler, mode)
            smoothed = posterior.with_rows(mode, rows)
            other, other_loss = _learn_laws(series, smoothed, team)
            outlooks.append(Outlook(rows, other))
            # The rows' jitter may be real shocks, or only blur series that are smooth.
            if likeness > _VERY_SMOOTH and other_loss < loss:
                posterior, learnt = smoothed, other
        if likeness > _SMOOTH_RESIDUALS:
            found.append(learnt)
    posterior = replace(posterior, series=found, outlooks=outlooks)
    # So that predict_entries agrees with transform.
    return with_samples(posterior, given, team) if has_samples else posterior


def _learn_laws(series: Series, posterior: Posterior, team: Team) -> tuple[Series, float]:
    examples = series.examples(posterior.timelines[series.mode], posterior.shape)
    entries, codes = np.unique(examples.entries, return_inverse=True)
    cells = Cells(series.coords(entries, posterior.shape))
    total = sum(values for values, _ in draws_at(posterior, cells, team))
    errors = (series.values[entries] - total / len(posterior.cores)) * (entries >= 0)
    errors /= noise_at(posterior, cells.coords)
    return series.learnt(examples, errors[codes].reshape(examples.entries.shape), team)


def _smooth_rows(posterior: Posterior, sampler: Sampler, mode: int) -> Array:
    """Return the draws of an ordered mode's rows, each put at its prior mean."""
    draws = posterior.modes[mode]
    rows = draws.rows.copy()
    for own, coefficients in zip(rows, draws.coefficients, strict=True):
        own[:-1] = sampler.row_priors[mode].means(coefficients)
    return rows


def draws_to_keep(shape: Shape, ranks: Shape) -> int:
    return min(max(_DRAW_BYTES // draw_bytes(shape, ranks), _FEWEST_DRAWS), _MOST_DRAWS)


def draw_bytes(shape: Shape, ranks: Shape) -> int:
    rows = sum(length * rank for length, rank in zip(shape, ranks, strict=True))
    return 4 * (rows + math.prod(rank + 1 for rank in ranks))
