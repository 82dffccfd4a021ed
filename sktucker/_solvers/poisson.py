"""Fit a non-negative model of counts, by expectation maximisation (EM).

Let R be the counts divided by the model's values, which is zero wherever X is. An EM step shares
each event among the components that could have made it. That multiplies each factor by TTMcTC of
R, and the core by R's core. A missing cell has nearly R = 1: it holds what the model says.

Every index also gets a few *pseudo-events*, spread evenly over its components, so that nothing is
ever impossible. The loss is the Poisson deviance plus the penalty that they stand for. No plain
step can raise it. The objective is what the model explains: the deviance of an even spread of the
events, minus that loss.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor, Weighted
from sktucker._kernels import non_negative as kernels
from sktucker._linalg.multilinear import Tucker, along, slice_gram, slice_sums
from sktucker._runtime.typing import Array, Factors, Shape
from sktucker._solvers.iteration import Run, Slope
from sktucker._solvers.non_negative import improved_factors
from sktucker._solvers.non_negative_factors import (
    Factor,
    RowTasks,
    gap_weight,
    prepare,
    starting_factors,
)

# These were chosen on held-out events of MovieLens, Groceries, flights by four modes, lecture
# ratings and the Hangzhou metro; the starts also on planes' flights and on disease counts.
_PSEUDO_EVENTS, _MOST_PSEUDO_SHARE = 0.5, 0.2  # For each index; and for a mode, of all the events.
_SQUARED_SWEEPS = 20
_BLUR = 0.4  # The weight of the margin in a starting column.
_CORE_STEPS, _TRIAL_SWEEPS = 5, 20
# These are judgements.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _SETBACK = 0.5, 0.95, 1.1, 1.5
_GIVEN_CORE_STEPS = 40  # Good factors would be spoilt by a poor core.
_LEAST_LUMP = 1e-4  # Of the geometric mean.
_DRAWN_POWER = 4  # Nearly equal columns would take long to part, and look converged meanwhile.
# These only keep the arithmetic in range.
_LEAST_CORE_SHARE, _LEAST_PSEUDO_SHARE = 1e-9, 1e-20
_LEAST_LOSS = 1.0  # In events. An exact fit must still meet `tol`.
_LEAST_GAIN = 1e-6  # For each event. Even data has nothing to explain, and must still meet `tol`.


class Measures(NamedTuple):
    """These describe a model on the cells that are not missing."""

    loss: float
    deviance: float
    squared_error: float


@dataclass(frozen=True)
class Counts:
    """These facts of a tensor's non-zeros can be added up over its parts."""

    count: int
    total: float
    least: float
    logs: float
    self_logs: float  # The sum of x log x.

    @classmethod
    def of_part(cls, part: Part) -> "Counts":
        values = part.values[part.values > 0].astype(np.float64, copy=False)
        logs = np.log(values)
        return cls(
            len(values), values.sum(), values.min(initial=np.inf), logs.sum(), float(values @ logs)
        )

    def __add__(self, other: "Counts") -> "Counts":
        sums = Counts(*np.add(astuple(self), astuple(other)).tolist())
        return replace(sums, least=min(self.least, other.least))

    def __radd__(self, _zero: int) -> "Counts":
        return self

    @property
    def lump(self) -> float:
        """Return the size of one event, in any units: the least value, unless that is a stray."""
        return max(self.least, _LEAST_LUMP * math.exp(self.logs / self.count))

    def even_deviance(self, shape: Shape) -> float:
        """Return the deviance of an even spread of the events, plus a little to keep it above 0."""
        log_rate = math.log(self.total) - sum(map(math.log, shape))
        return 2 * (self.self_logs - self.total * log_rate) + _LEAST_GAIN * self.total

    def pseudo(self, length: int) -> float:
        """Return the pseudo-events for each index of a mode."""
        most = _MOST_PSEUDO_SHARE * self.total / length
        return max(min(_PSEUDO_EVENTS * self.lump, most), _LEAST_PSEUDO_SHARE * self.total)


def em(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops. The last row of a factor stands for the dropped slices."""
    counts: Counts = tensor.total(Counts.of_part, None)
    sweeps = _Sweeps(tensor, counts, *_start(tensor, run, counts))
    baseline = counts.even_deviance(tensor.full_shape)
    run.ceiling = baseline + _LEAST_LOSS * counts.lump
    run.span = 2  # A sweep that has to do without momentum gains far less than the next.
    run.follow(sweeps.model, baseline - sweeps.measures.loss)
    while not run.has_stopped():
        run.begin_sweep()
        slope = sweeps.sweep()
        run.measures.append(sweeps.measures)
        run.end_sweep(baseline - sweeps.measures.loss, [slope])
    return sweeps.model()


def _square_roots(part: Part) -> Array:
    return np.sqrt(part.values)


def _start(tensor: Tensor, run: Run, counts: Counts) -> tuple[list[Array], Array | int]:
    """Return the factors to start from, and the core or the steps in which to find one.

    EM keeps the grouping of indices that it begins with. Neither of the two starts of "auto" finds
    the better one on all data, so both get a few sweeps.
    """
    init, ranks = run.settings.init, run.settings.ranks
    if init != "auto":
        parts = starting_factors(tensor, run, init)
        prepare(tensor, ranks)
        return _as_shares(tensor, counts, parts, init), _GIVEN_CORE_STEPS
    starts, results = _fits_of_roots(tensor, run, counts), []
    prepare(tensor, ranks)
    while starts:
        sweeps = _Sweeps(
            tensor, counts, _as_shares(tensor, counts, starts.pop(), init), _CORE_STEPS
        )
        for _ in range(min(_TRIAL_SWEEPS, run.settings.max_iter)):
            sweeps.sweep()
        results.append((sweeps.measures.loss, sweeps.plain()))
        del sweeps
    # On a tie, rounding errors must not choose, or the back ends would disagree.
    (first_loss, first), (loss, second) = results
    return second if loss < first_loss - _LEAST_GAIN * counts.total else first


def _fits_of_roots(tensor: Tensor, run: Run, counts: Counts) -> list[list[Array]]:
    """Fit the square roots, whose noise is nearly even, by a rotated HOQRI, and then by HALS."""
    roots = tensor.revalued(_square_roots, None)
    roots.squared_norm = counts.total
    try:
        rotated = [factor.astype(np.float32) for factor in starting_factors(roots, run, "auto")]
        improved = improved_factors(roots, rotated, _SQUARED_SWEEPS)
        return [rotated, [factor.astype(np.float32) for factor in improved]]
    finally:
        roots.release()


def _as_shares(
    tensor: Tensor, counts: Counts, parts: list[Array], init: str | Factors
) -> list[Array]:
    """Use up columns of any scale, to make positive ones that sum to 1.

    Unless they were given, they are mixed with the margin, since EM is slow to revive an entry.
    """
    factors = []
    for mode, length in enumerate(tensor.full_shape):
        columns, margin = parts.pop(0).astype(np.float64), margins(tensor, mode) / counts.total
        is_drawn = init == "random" or (not isinstance(init, str) and init[mode] is None)
        columns = columns**_DRAWN_POWER * margin if is_drawn else columns * (margin > 0)
        columns /= columns.sum(axis=0).clip(np.finfo(float).tiny)
        columns += isinstance(init, str) * _BLUR * margin
        np.maximum(columns, counts.pseudo(length) / counts.total, out=columns)
        columns /= columns.sum(axis=0) + (length - len(columns)) * columns[-1]
        factors.append(columns.astype(np.float32))
    return factors


def margins(tensor: Tensor, mode: int) -> Array:
    """Sum each slice along `mode`, as a column."""
    ones = [np.ones((length, 1), tensor.dtype) for length in tensor.shape]
    return tensor.ttmctc(ones, mode, np.ones((1,) * len(ones))).astype(np.float64)


class _Mode:
    """A mode holds its factor, whose columns sum to `sums`, and the last plain step's result."""

    def __init__(self, tensor: Tensor, mode: int, start: Array, pseudo: float) -> None:
        self._team, self._dtype, self.pseudo = tensor.team, tensor.dtype, pseudo
        self._length = tensor.full_shape[mode]
        self._n_dropped = self._length - tensor.shape[mode]
        self.plain = np.ascontiguousarray(start, np.float32)  # It needs few digits.
        self.go_back()
        self._tasks = RowTasks(self._team, self.factor)

    def go_back(self) -> None:
        """Take the last plain step's result as the factor."""
        self.factor = Factor.copied(self._team, self.plain, self._dtype)
        plain = self.plain.astype(np.float64, copy=False)
        self._summarise(plain.T @ plain, plain.sum(axis=0), float(np.log(plain).sum()))

    def step(self, products: Array, events: Array, momentum: float) -> float:
        """Move on, given TTMcTC and each component's events. Return the gradient's square."""
        new, rank = Factor.of_product(self._team, products, self._dtype), len(events)
        events, totals = (
            events + self._length * self.pseudo,
            np.empty((self._tasks.count, 2 * rank + 1)),
        )
        step = self.pseudo, 1 / events, self.sums**-1, momentum
        arguments = self.factor.with_padding, step, self.plain, new.with_padding, totals
        gram, self.factor = self._tasks.total(kernels.share_events, *arguments), new
        sums, squares, [logs] = np.split(totals.sum(axis=0), [rank, 2 * rank])
        self._summarise(gram, sums, float(logs))
        return float(4 * events**2 @ squares)

    def _summarise(self, gram: Array, sums: Array, logs: float) -> None:
        last, length = self.factor.columns[-1].astype(np.float64), self._length
        self.gram = gram + self._n_dropped * np.outer(last, last)
        self.sums = sums + self._n_dropped * last
        logs += self._n_dropped * np.log(last).sum()
        # It is zero for even columns, and positive for all others.
        self.penalty = self.pseudo * (length * np.log(self.sums / length).sum() - logs)


class _Sweeps:
    """Sweeps keep the current model, and the products from which the next step follows."""

    def __init__(
        self, tensor: Tensor, counts: Counts, factors: list[Array], core: Array | int
    ) -> None:
        """Use up the factors. The core is in events, as it would be if each column summed to 1."""
        self._tensor, self._momentum, self._counts = tensor, _FIRST_MOMENTUM, counts
        self._gap_weight = 0.0 if tensor.gaps is None else gap_weight(tensor.gaps, 1.0)
        ranks = [factor.shape[1] for factor in factors]
        self._modes = [
            _Mode(tensor, mode, factor, counts.pseudo(tensor.full_shape[mode]) / ranks[mode])
            for mode, factor in enumerate(factors)
        ]
        self._core = (
            np.full(ranks, counts.total / math.prod(ranks)) if isinstance(core, int) else core
        )
        for _ in range(core if isinstance(core, int) else 0):
            self._core = self._core_step(self._expect([None])[0].products[None])
        self._plain_core = self._core
        self.measures = self._evaluate()

    def plain(self) -> tuple[list[Array], Array]:
        """Return the factors and core of the last plain step."""
        return [mode.plain for mode in self._modes], self._plain_core

    def model(self) -> Tucker:
        return Tucker(self._rescaled(self._core), [mode.factor.columns for mode in self._modes])

    def _rescaled(self, core: Array) -> Array:
        for number, mode in enumerate(self._modes):
            core = core / along(mode.sums, number, core.ndim)
        return core

    def _expect(self, wanted: list[int | None]) -> tuple[Weighted, float]:
        """Return R's products, and the events that the model expects in missing cells."""
        model, gaps, unseen = self.model(), self._tensor.gaps, 0.0
        found = self._tensor.weighted(model, True, wanted)
        if not abs(np.vdot(found.products[None], model.core) / self._counts.total - 1) < 0.01:
            raise ValueError(
                f"The model's values underflow in {self._tensor.dtype}: X has too many long modes, "
                "or too wide a range of values. Use float64, or fewer modes."
            )
        if gaps is not None:
            core = gaps.core(model.factors)
            unseen = float(np.vdot(core, model.core))
            for mode, product in found.products.items():
                ones = core if mode is None else gaps.ttmctc(model.factors, mode, model.core)
                product += (1 - self._gap_weight) * ones
        return found, unseen

    def _core_step(self, product: Array) -> Array:
        least = _LEAST_CORE_SHARE * self._counts.total / product.size
        return np.maximum(self._rescaled(self._core) * product, least)

    def _evaluate(self) -> Measures:
        """Measure the model, and keep its products."""
        found, unseen = self._expect([None, *range(len(self._modes))])
        self._products, model, gaps = found.products, self.model(), self._tensor.gaps
        grams = [mode.gram for mode in self._modes]
        squares = np.vdot(slice_gram(model.core, grams, 0), grams[0])
        if gaps is not None:
            squares -= gaps.weighted(model, False, [None]).measure
        error = max(self._tensor.squared_norm - 2 * found.overlap + float(squares), 0.0)
        surplus = float(self._core.sum()) - unseen - self._counts.total
        deviance = max(2 * (found.measure + surplus), 0.0)
        penalty = sum(mode.penalty for mode in self._modes) + self._gap_weight * unseen
        return Measures(deviance + 2 * penalty, deviance, error)

    def sweep(self) -> Slope:
        """Go beyond the EM step, in the direction of the last one, unless that does harm."""
        if (gaps := self._tensor.gaps) is not None:  # A lower weight can only lower the loss.
            unexplained = self.measures.deviance / self._counts.even_deviance(gaps.shape)
            self._gap_weight = min(self._gap_weight, gap_weight(gaps, unexplained))
        before, plain = self._plain_core, self._core_step(self._products.pop(None))
        squares = sum(
            mode.step(self._products.pop(number), slice_sums(plain, number), self._momentum)
            for number, mode in enumerate(self._modes)
        )
        self._plain_core, self._core = (
            plain,
            plain * (plain / before).clip(0.5, 2) ** self._momentum,
        )
        self._core *= plain.sum() / self._core.sum()
        measures = self._evaluate()
        if measures.loss <= self.measures.loss:
            self._momentum = min(_GROWTH * self._momentum, _MOST_MOMENTUM)
        else:
            self._momentum, self._core, self._products = self._momentum / _SETBACK, plain, {}
            for mode in self._modes:
                mode.go_back()
            measures = self._evaluate()
        # Only rounding errors can make a plain step worse.
        self.measures = measures._replace(loss=min(measures.loss, self.measures.loss))
        return Slope(squares)
