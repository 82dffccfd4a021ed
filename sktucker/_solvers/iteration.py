"""Sweeps, the stopping rule, and the choice among starts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Factors, Ranks
from sktucker._solvers.alternating_sweeps import UPDATES, Alternating, Iterate
from sktucker._solvers.filtered_sweeps import MatrixIterate, filtered_mode
from sktucker._solvers.in_place_sweeps import InPlace
from sktucker._solvers.repeated_steps import Repeating, repeating_pays
from sktucker._solvers.starts import starting_factors
from sktucker._solvers.updates import Step

_RESOLVED_GAIN = 500  # In rounding units of the objective.


@dataclass(frozen=True)
class Settings:
    ranks: Ranks
    solver: str
    init: str | Factors
    n_init: int
    max_iter: int
    tol: float
    momentum: bool


@dataclass
class Run:
    """One start's progress, in the back end's units. `objectives[0]` is the start's."""

    iterate: Iterate
    objectives: list[float] = field(init=False)
    gradient_norms: list[float] = field(default_factory=list)
    clock_times: list[float] = field(default_factory=list)
    converged: bool = False
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.objectives = [self.iterate.objective]

    def model(self) -> Tucker:
        """Its arrays may be overwritten by the next sweep."""
        return self.iterate.alternating().model


class Monitor:
    """Is told of progress; this one ignores it. An `end_` method returns True to stop that loop."""

    def begin_start(self, run: Run) -> None:
        pass

    def begin_sweep(self, run: Run) -> None:
        pass

    def end_sweep(self, run: Run) -> bool:
        return False

    def end_start(self, run: Run) -> bool:
        return False


def _momentum_weight(objectives: list[float]) -> float:
    """Grows with the sweeps, but stays under the rate at which the error is falling.

    Overshooting by a weight leaves at least that share of the error, which would slow
    down a problem that is converging fast by itself.
    """
    sweeps = len(objectives) - 1
    if sweeps < 2:
        return 0.0
    first, second, third = objectives[-3:]
    if not first < second < third:
        return 0.0
    rate = ((third - second) / (second - first)) ** 0.5
    return min(sweeps / (sweeps + 3), 0.95 * rate, 0.9)


def _has_stalled(objectives: list[float], tol: float) -> bool:
    return len(objectives) > 1 and objectives[-1] - objectives[-2] < tol * objectives[-1]


def _sweep(tensor: Tensor, run: Run, settings: Settings) -> None:
    """A gain near the rounding errors of the objective may be noise, and must not end a run.

    A bound that is summed without cancellation then has to confirm it. The bound is
    about half of a small step's gain. It costs time, so it waits until the end is near.
    """
    tol = settings.tol
    in_noise = 0 < tol < _RESOLVED_GAIN * np.finfo(tensor.dtype).eps
    step = Step(
        momentum=_momentum_weight(run.objectives) if settings.momentum else 0.0,
        bound_gain=bool(in_noise) and _has_stalled(run.objectives, 2 * tol),
    )
    run.iterate, (squared_gradient, least_gain) = run.iterate.sweep(step)
    run.objectives.append(objective := run.iterate.objective)
    confirmed = not in_noise or (step.bound_gain and 2 * least_gain < tol * objective)
    run.converged = bool(tol and confirmed and _has_stalled(run.objectives, tol))
    run.gradient_norms.append(squared_gradient**0.5)
    run.clock_times.append(time.perf_counter())


def _begin(
    tensor: Tensor, settings: Settings, init: str | Factors, rng: np.random.Generator
) -> Iterate:
    ranks = settings.ranks
    is_accelerated = settings.momentum and settings.solver == "hoqri"
    if is_accelerated and (mode := filtered_mode(tensor, ranks)) is not None:
        return MatrixIterate(tensor, ranks, mode, init, rng).or_alternating()
    repeats = is_accelerated and repeating_pays(tensor, ranks)
    needs_rows = repeats or settings.solver == "hooi"
    tensor.prepare(ranks, needs_rows)
    factors = starting_factors(tensor, ranks, init, rng)
    model = Tucker(tensor.core(factors), factors)
    if init != "auto" and not model.core.any():  # No update can leave such a start.
        return _begin(tensor, settings, "auto", rng)
    if not needs_rows:
        return InPlace.if_possible(tensor, model)
    if repeats:
        return Repeating(tensor, model)
    return Alternating(tensor, model, UPDATES[settings.solver])


def solve(
    tensor: Tensor,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor | None = None,
    begin: Callable[[Tensor, Settings, str | Factors, np.random.Generator], Iterate] = _begin,
) -> Run:
    """The best of `n_init` runs. A start that would repeat itself is used only once."""
    monitor = monitor or Monitor()
    runs: list[Run] = []
    for attempt in range(settings.n_init):
        init = settings.init if attempt == 0 or settings.init == "random" else "auto"
        run = Run(begin(tensor, settings, init, rng))
        monitor.begin_start(run)
        for _ in range(settings.max_iter):
            monitor.begin_sweep(run)
            _sweep(tensor, run, settings)
            run.interrupted = monitor.end_sweep(run)
            if run.converged or run.interrupted:
                break
        run.iterate = run.iterate.alternating(is_last=True)
        runs = [max([*runs, run], key=lambda candidate: candidate.objectives[-1])]
        if monitor.end_start(run):
            break
    return runs[0]
