"""Which of the sampler's states to keep, and keeping them."""

import math
from typing import Any

import numpy as np

from sktucker._gibbs.posterior import ModeDraws, Posterior
from sktucker._gibbs.sampler import Sampler
from sktucker._gibbs.units import Units
from sktucker._runtime.typing import Array, Shape

_FEWEST_DRAWS, _MOST_DRAWS, _DRAW_BYTES = 20, 100, 400_000_000
_BURN_IN = 0.2  # The share of the sweeps that still depend on the start.
_CLEAR_FALL = 0.75


def draw_bytes(shape: Shape, ranks: Shape) -> int:
    rows = sum(length * rank for length, rank in zip(shape, ranks, strict=True))
    return 4 * (rows + math.prod(rank + 1 for rank in ranks))


def draws_to_keep(shape: Shape, ranks: Shape) -> int:
    return min(max(_DRAW_BYTES // draw_bytes(shape, ranks), _FEWEST_DRAWS), _MOST_DRAWS)


class Recorder:
    """Collects up to `capacity` of a sampler's states."""

    def __init__(self, sampler: Sampler, units: Units, capacity: int) -> None:
        self._sampler, self._units, self.n_draws = sampler, units, 0
        self._stacks: dict[Any, Array] = {}
        self._sums: dict[Any, Any] = {}
        self._capacity = capacity

    def _store(self, key: Any, value: Array, dtype: Any = np.float64) -> None:
        if key not in self._stacks:
            self._stacks[key] = np.empty((self._capacity, *value.shape), dtype)
        self._stacks[key][self.n_draws] = value

    def _add(self, key: Any, value: Any) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def record(self, rng: np.random.Generator) -> None:
        sampler = self._sampler
        self._store("cores", sampler.core, np.float32)
        self._stacks["cores"][self.n_draws].flat[0] += (
            sampler.shortfall
        )  # So that totals are right.
        self._store("linear", sampler.linear.coefficients[:, 0])
        self._add("variance", 1 / sampler.precision)
        for mode, factor in enumerate(sampler.factors):
            prior, noise = sampler.row_priors[mode], sampler.noise_priors[mode]
            coefficients, unseen = prior.regression.coefficients, sampler.patterns[mode].unseen
            rows = np.vstack([factor[:, 1:], unseen @ coefficients[: len(unseen)]])
            spread = np.linalg.inv(np.linalg.cholesky(prior.precision))
            self._store(("rows", mode), rows, np.float32)
            self._store(
                ("jitter", mode), rng.standard_normal((1, len(spread))) @ spread, np.float32
            )
            self._store(("precisions", mode), prior.precision)
            self._store(("coefficients", mode), coefficients)
            self._add(("variances", mode), noise.variances())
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
                variances=means["variances", mode],
                counts=counts,
                freedom=float(means["freedom", mode]),
            )
            for mode, counts in enumerate(self._sampler.counts)
        ]
        variance = float(means["variance"])
        return Posterior(found["cores"], modes, found["linear"], variance, self._units, None)


class Chain:
    """Runs the sampler, and keeps evenly spaced draws after the burn-in."""

    def __init__(self, sampler: Sampler, units: Units, n_sweeps: int) -> None:
        self._sampler, self._units, self._n_sweeps = sampler, units, n_sweeps
        self._rng = sampler.rng.spawn(1)[0]
        self._begin_at(int(_BURN_IN * n_sweeps))

    def _begin_at(self, first: int) -> None:
        ranks = tuple(width - 1 for width in self._sampler.core.shape)
        n_draws = min(draws_to_keep(self._sampler.data.shape, ranks), self._n_sweeps - first)
        self._kept = np.linspace(self._n_sweeps - 1, first, n_draws).round()
        self._recorder = Recorder(self._sampler, self._units, n_draws)
        self._first_error: float | None = None

    def sweep(self) -> float:
        """Returns the draw's error on the observed entries, in standardised units."""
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
        if self._recorder.n_draws:
            return self._recorder.posterior()
        latest = Recorder(self._sampler, self._units, 1)
        latest.record(np.random.default_rng(0))  # Looking must not change later draws.
        return latest.posterior()
