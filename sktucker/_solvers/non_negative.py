"""Fit a non-negative core and factors, by hierarchical alternating least squares (HALS).

A factor's update needs TTMcTC, as HOQRI's does, and the other factors' Gram matrices. The
objective is what the model explains: |X|^2 - |X - model|^2.

Missing cells are left out of both norms. Each update first fills them with nearly the model's
values, so that it is steered by the other cells.
"""

from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels import non_negative as kernels
from sktucker._linalg import blockwise
from sktucker._linalg.multilinear import Tucker, along, compressed, slice_gram
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.iteration import Run, Slope
from sktucker._solvers.non_negative_factors import (
    Factor,
    RowTasks,
    gap_weight,
    prepare,
    starting_factors,
)

_ROUNDS, _FIRST_ROUNDS = 3, 12  # Of coordinate descent, in each update.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _SETBACK = 0.5, 0.99, 1.05, 1.5


def hals(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops."""
    sweeps = _Sweeps(tensor, _start(tensor, run, run.settings.init))
    if run.settings.init != "auto" and not sweeps.objective:  # No update can leave such a start.
        sweeps = _Sweeps(tensor, _start(tensor, run, "auto"))
    run.follow(lambda: sweeps.model, sweeps.objective)
    while not run.has_stopped():
        run.begin_sweep()
        slope = sweeps.sweep()
        run.end_sweep(sweeps.objective, [slope])
    return sweeps.model


def improved_factors(tensor: Tensor, start: list[Array], n_sweeps: int) -> list[Array]:
    """Make a few sweeps from some factors, as a start for another solver."""
    prepare(tensor, tuple(factor.shape[1] for factor in start))
    sweeps = _Sweeps(tensor, [*start])
    for _ in range(n_sweeps):
        sweeps.sweep()
    return [*compressed(sweeps.model.factors).values()]


def _start(tensor: Tensor, run: Run, init: str | Factors) -> list[Array]:
    factors = starting_factors(tensor, run, init)
    prepare(tensor, run.settings.ranks)
    return factors


class _Point(NamedTuple):
    core: Array  # float64
    factors: list[Factor]  # Their columns have length 1.
    objective: float


def _columns(factors: list[Factor]) -> list[Array]:
    return [factor.columns for factor in factors]


class _Sweeps:
    """Sweeps keep the current model and the one before it, whose difference is the momentum."""

    def __init__(self, tensor: Tensor, start: list[Array]) -> None:
        """Begin at these factors, none of which may have a column of zeros."""
        self._tensor, self._momentum, team = tensor, _FIRST_MOMENTUM, tensor.team
        factors = [Factor.copied(team, start.pop(0), tensor.dtype) for _ in tensor.shape]
        self._least_length = float(np.finfo(tensor.dtype).eps) ** 2
        self._tasks = [RowTasks(team, factor) for factor in factors]
        grams = [
            self._normalise(mode, factor, blockwise.gram(team, factor.columns), factor)[1]
            for mode, factor in enumerate(factors)
        ]
        core, self._fill = np.zeros([len(gram) for gram in grams]), 1.0
        self._now = self._with_new_core(core, factors, grams, _FIRST_ROUNDS)
        self._move_to(self._now)

    def _move_to(self, point: _Point) -> None:
        self._before, self._now = self._now, point
        self.model, self.objective = Tucker(point.core, _columns(point.factors)), point.objective
        if (gaps := self._tensor.gaps) is not None:
            self._fill = 1 - gap_weight(gaps, 1 - point.objective / self._tensor.squared_norm)

    def sweep(self) -> Slope:
        """Start beyond the model, in the direction of the last sweep, unless that does harm."""
        point, squared_gradient = self._swept(self._momentum)
        if point.objective >= self.objective:
            self._momentum = min(_GROWTH * self._momentum, _MOST_MOMENTUM)
        else:
            self._momentum /= _SETBACK
            del point
            point, squared_gradient = self._swept(0.0)
        if point.objective >= self.objective:  # Only rounding or gaps can make a plain sweep worse.
            self._move_to(point)
        return Slope(squared_gradient)

    def _swept(self, momentum: float) -> tuple[_Point, float]:
        """Return the next point, and the squared norm of the factors' projected gradient."""
        now, tensor, before = self._now, self._tensor, [*self._before.factors]
        core = np.maximum(now.core + momentum * (now.core - self._before.core), 0)
        # The earlier factors are freed one by one, or there would be three copies of each.
        self._before = now
        factors, grams = map(
            list,
            zip(*[self._beyond(m, before.pop(0), momentum) for m in range(core.ndim)], strict=True),
        )
        squares = 0.0
        for mode in range(core.ndim):
            products = tensor.ttmctc(_columns(factors), mode, core)
            if tensor.gaps is not None:
                model = Tucker(core, _columns(factors))
                products += self._fill * tensor.gaps.weighted(model, False, [mode]).products[mode]
            factors[mode], gram, slope = self._improved(
                mode, factors[mode], products, slice_gram(core, grams, mode)
            )
            lengths, grams[mode] = self._normalise(mode, factors[mode], gram, now.factors[mode])
            core, squares = core * along(lengths, mode, core.ndim), squares + 4 * slope
        return self._with_new_core(core, factors, grams, _ROUNDS), squares

    def _beyond(self, mode: int, before: Factor, momentum: float) -> tuple[Factor, Array]:
        """Return a factor carried on in the direction of the last sweep, and its Gram matrix."""
        now = self._now.factors[mode]
        new = Factor.empty(now.columns.shape, self._tensor.dtype)
        arguments = now.with_padding, before.with_padding, momentum, new.with_padding
        return new, self._tasks[mode].total(kernels.extrapolate_rows, *arguments)

    def _improved(
        self, mode: int, old: Factor, products: Array, gram: Array
    ) -> tuple[Factor, Array, float]:
        """Return a better factor, its Gram matrix, and half the gradient's norm, squared."""
        dtype, tasks = self._tensor.dtype, self._tasks[mode]
        new, squares = Factor.empty(old.columns.shape, dtype), np.empty(tasks.count)
        products = Factor.of_product(self._tensor.team, products, dtype).with_padding
        arguments = old.with_padding, products, gram, _ROUNDS, new.with_padding, squares
        return new, tasks.total(kernels.descend_rows, *arguments), float(squares.sum())

    def _normalise(
        self, mode: int, factor: Factor, gram: Array, spare: Factor
    ) -> tuple[Array, Array]:
        """Give the columns length 1, in place. Returns their old lengths and new Gram matrix.

        A column of zeros could never come back. It takes that of `spare`, which the core may use.
        """
        columns = factor.columns
        lengths = sizes = np.sqrt(gram.diagonal())
        if min(lengths.tolist()) < self._least_length:
            is_lost = lengths < self._least_length
            columns[:, is_lost], lengths = spare.columns[:, is_lost], np.where(is_lost, 0, lengths)
            gram = blockwise.gram(self._tensor.team, columns)
            sizes = np.sqrt(gram.diagonal())
        self._tasks[mode].run(kernels.scale_columns, factor.with_padding, 1 / sizes)
        return lengths, gram / sizes / sizes[:, None]

    def _with_new_core(
        self, core: Array, factors: list[Factor], grams: list[Array], n_rounds: int
    ) -> _Point:
        target = np.ascontiguousarray(self._tensor.core(_columns(factors)), np.float64)
        core, ranks = np.ascontiguousarray(core), np.array(core.shape)
        stacked = np.zeros((len(grams), max(ranks), max(ranks)))
        for padded, gram in zip(stacked, grams, strict=True):
            padded[: len(gram), : len(gram)] = gram
        gaps, filled, model = self._tensor.gaps, target, Tucker(core, _columns(factors))
        if gaps is not None:
            filled = target + self._fill * gaps.weighted(model, False, [None]).products[None]
        kernels.descend_core(core.reshape(-1), filled.reshape(-1), stacked, ranks, n_rounds)
        explained = 2 * np.vdot(core, target) - np.vdot(slice_gram(core, grams, 0), grams[0])
        if gaps is not None:
            explained += gaps.weighted(model, False, [None]).measure
        return _Point(core, factors, float(explained))
