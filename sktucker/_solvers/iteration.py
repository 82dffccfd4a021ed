"""All solvers share the record of a run, its stopping test, and the choice among starts."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg import blockwise, qr
from sktucker._linalg.floats import sum_of_squares
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks

# Makes sweeps until the run has stopped, and returns the last model.
Solver = Callable[[Tensor, "Run"], Tucker]

_RESOLVED_GAIN = 500  # A gain of fewer rounding units of the objective may be noise.
_MOST_OVER_LOSS = 5000  # A judgement. With large counts, the noise is a tiny share of the whole.
_RESIDUAL_ROWS = 1 << 14
# By bytes of a float: a difference of this relative size keeps a third of the digits.
_RESOLUTION = {size: float(np.finfo(f"f{size}").eps) ** (2 / 3) for size in (4, 8)}


@dataclass(frozen=True)
class Settings:
    ranks: Ranks
    solver: Solver
    init: str | Factors
    n_init: int
    max_iter: int
    tol: float
    momentum: bool


class Step(NamedTuple):
    """A step says what a run asks of the updates of one sweep."""

    momentum: float = 0.0  # The share of a plain step by which to go beyond it.
    bound_gain: bool = False  # Whether to work out `Slope.least_gain`.
    repeats: bool = False  # Whether to take several steps for one pass.


class Slope(NamedTuple):
    """A slope says how far a factor was from a stationary point before its update."""

    squared_gradient: float
    least_gain: float = 0.0  # What a plain step adds to the objective, at the least.


class Monitor:
    """A monitor is told of progress. Its `end_` methods return True to stop that loop."""

    def begin_start(self, run: "Run") -> None:
        pass

    def begin_sweep(self, run: "Run") -> None:
        pass

    def end_sweep(self, run: "Run") -> bool:
        return False

    def end_start(self, run: "Run") -> bool:
        return False


class Run:
    """A run records the sweeps from one start, in the back end's units, and says when to stop."""

    model: Callable[[], Tucker]  # Gives the current model. The next sweep may overwrite its core.

    def __init__(
        self, settings: Settings, dtype: np.dtype[Any], rng: np.random.Generator, monitor: Monitor
    ) -> None:
        self.settings, self.rng, self._monitor = settings, rng, monitor
        self.objectives: list[float] = []
        self.gradient_norms: list[float] = []
        self.clock_times: list[float] = []
        self.measures: list[Any] = []  # Whatever else a solver records of each sweep.
        self.span = 1  # The stopping test looks at the gain of this many sweeps.
        self.ceiling = np.inf  # The objective of a perfect fit, where `tol` must allow for that.
        self.converged = self.interrupted = False
        self._tol_is_in_noise = bool(0 < settings.tol < _RESOLVED_GAIN * np.finfo(dtype).eps)
        self._step = Step()

    @property
    def n_sweeps(self) -> int:
        return len(self.clock_times)

    def follow(self, model: Callable[[], Tucker], objective: float) -> None:
        """Learn where a solver keeps its model, and the objective that it begins with."""
        self.model, self.objectives = model, self.objectives or [objective]

    def has_stopped(self) -> bool:
        return self.converged or self.interrupted or self.n_sweeps >= self.settings.max_iter

    def begin_sweep(self, may_repeat: bool = False) -> Step:
        if not self.n_sweeps:
            self._monitor.begin_start(self)
        self._monitor.begin_sweep(self)
        momentum = self._momentum() if self.settings.momentum else 0.0
        self._step = Step(
            momentum,
            # The bound costs time, so it waits until the end is near.
            bound_gain=self._tol_is_in_noise and self._gained_less_than(2 * self.settings.tol),
            # The first sweeps take single steps: exact ones from a random start find poor optima.
            repeats=may_repeat and momentum > 0,
        )
        return self._step

    def end_sweep(self, objective: float, slopes: Sequence[Slope]) -> None:
        self.objectives.append(objective)
        self.gradient_norms.append(sum(slope.squared_gradient for slope in slopes) ** 0.5)
        self.clock_times.append(time.perf_counter())
        self.converged = self._passes_stopping_test(sum(slope.least_gain for slope in slopes))
        self.interrupted = self._monitor.end_sweep(self)

    def _passes_stopping_test(self, least_gain: float) -> bool:
        """Tell whether the last sweep raised the objective by less than `tol` times its size.

        Where rounding errors could fake so small a gain, `least_gain` has to confirm it. That
        bound is summed without cancellation, and is about half of a small step's gain.
        """
        tol = self.settings.tol
        if not (tol and self._gained_less_than(tol)):
            return False
        is_confirmed = self._step.bound_gain and 2 * least_gain < tol * abs(self.objectives[-1])
        return bool(is_confirmed or not self._tol_is_in_noise)

    def _gained_less_than(self, share: float) -> bool:
        objectives = self.objectives[-1 - self.span :]
        size = min(abs(objectives[-1]), _MOST_OVER_LOSS * (self.ceiling - objectives[-1]))
        return len(objectives) > self.span and objectives[-1] - objectives[0] < share * size

    def _momentum(self) -> float:
        """Return a weight that grows with the sweeps, but stays under the rate of convergence.

        Overshooting by a weight leaves at least that share of the error, which would slow
        down a problem that is converging fast by itself.
        """
        if self.n_sweeps < 2:
            return 0.0
        first, second, third = self.objectives[-3:]
        if not first < second < third:
            return 0.0
        rate = ((third - second) / (second - first)) ** 0.5
        return float(min(self.n_sweeps / (self.n_sweeps + 3), 0.95 * rate, 0.9))


def solve(
    tensor: Tensor, settings: Settings, rng: np.random.Generator, monitor: Monitor | None = None
) -> Run:
    """Run the solver from `n_init` starts, and return the run with the highest objective."""
    monitor = monitor or Monitor()
    best: list[Run] = []
    for _ in range(settings.n_init):
        run = Run(settings, tensor.dtype, rng, monitor)
        run.model = _constant(settings.solver(tensor, run))  # This frees the solver's workspace.
        best = [max([*best, run], key=lambda candidate: candidate.objectives[-1])]
        if monitor.end_start(run):
            break
        if settings.init != "random":  # "hosvd" and given factors would only repeat themselves.
            settings = replace(settings, init="auto")
    return best[0]


def _constant(model: Tucker) -> Callable[[], Tucker]:
    return lambda: model


def measure_slope(
    team: Team,
    factor: Array,
    core_gram: Array,
    squared_ttmctc: float,
    ttmctc: Callable[[], tuple[Array, Array]],
    bound_gain: bool,
) -> Slope:
    """Find the slope at U from the residual R = Y G.T - U G G.T, in the notation of `hoqri`.

    The gradient is 2 R. The paper's formula |R|^2 = |Y G.T|^2 - |G G.T|^2 costs nothing, but
    it cancels near a stationary point. R is then formed, a block of rows at a time, from the
    two matrices that `ttmctc` gives. Their product is Y G.T.
    """
    size = sum_of_squares(core_gram)
    if not bound_gain and squared_ttmctc - size > squared_ttmctc * _RESOLUTION[factor.itemsize]:
        return Slope(4 * (squared_ttmctc - size))
    if not size:
        return Slope(0.0)
    (matrix, weights), unit = ttmctc(), size**-0.5  # In this unit, R's squares stay in range.
    if weights.shape != core_gram.shape:
        matrix, weights = matrix @ weights, np.eye(len(core_gram))

    def squares(start: int) -> Array:
        rows = slice(start, start + _RESIDUAL_ROWS)
        terms = (matrix[rows], unit * weights), (factor[rows], -unit * core_gram)
        block = qr.combine(Team(), *terms, keep=True)
        return blockwise.gram(Team(), block) if bound_gain else np.einsum("ij,ij->", block, block)

    blocks = team.map(squares, range(0, len(factor), _RESIDUAL_ROWS))
    total = size * sum(blocks, np.zeros(()))
    if not bound_gain:
        return Slope(4 * float(total))
    return Slope(4 * float(total.trace()), least_gain(core_gram, total, factor.dtype))


def slope_of_ttmctc(
    team: Team, factor: Array, core_gram: Array, ttmctc: Array, step: Step
) -> Slope:
    """Do `measure_slope`, given Y G.T itself."""
    pair, squared = (ttmctc, np.eye(len(core_gram))), sum_of_squares(ttmctc)
    return measure_slope(team, factor, core_gram, squared, lambda: pair, step.bound_gain)


def least_gain(core_gram: Array, residual_gram: Array, dtype: np.dtype[Any]) -> float:
    """Return trace(R inv(G G.T) R.T), which a plain step is sure to add to the objective."""
    # The ridge keeps the rounding errors of empty components from counting.
    ridge = 100 * float(np.finfo(dtype).eps) * sum_of_squares(core_gram) ** 0.5
    return float(np.linalg.solve(core_gram + ridge * np.eye(len(core_gram)), residual_gram).trace())
