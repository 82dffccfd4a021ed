"""Fit a non-negative core and factors, by hierarchical alternating least squares (HALS).

A factor's update needs TTMcTC, as HOQRI's does, and the other factors' Gram matrices. The
objective is what the model explains: |X|^2 - |X - model|^2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sktucker._backends.protocol import Tensor
from sktucker._kernels import buffers
from sktucker._kernels import non_negative as kernels
from sktucker._kernels.buffers import FLOAT64
from sktucker._linalg import blockwise
from sktucker._linalg.multilinear import Tucker, along, compressed, slice_gram, unfold
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors, Shape
from sktucker._solvers.hoqri import hoqri
from sktucker._solvers.iteration import Run, Slope, solve

_ORTHOGONAL_SWEEPS, _ORTHOGONAL_TOL = 15, 1e-4
_ROTATIONS = 30
_ROUNDS, _FIRST_ROUNDS = 3, 12  # Of coordinate descent, in each update.
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _SETBACK = 0.5, 0.99, 1.05, 1.5
# These are judgements, and affect only time, memory and rounding.
_MOST_TASKS = 64
_SUM_BYTES = 1 << 20  # For all the tasks' sums, unless that would leave fewer than 16.
_THREADED_ENTRIES = 16_000  # Of a factor.


def hals(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops."""
    sweeps = _Sweeps(tensor, _starting_factors(tensor, run, run.settings.init))
    if run.settings.init != "auto" and not sweeps.objective:  # No update can leave such a start.
        sweeps = _Sweeps(tensor, _starting_factors(tensor, run, "auto"))
    run.follow(lambda: sweeps.model, sweeps.objective)
    while not run.has_stopped():
        run.begin_sweep()
        slope = sweeps.sweep()
        run.end_sweep(sweeps.objective, [slope])
    return sweeps.model


def _starting_factors(tensor: Tensor, run: Run, init: str | Factors) -> list[Array]:
    """Make non-negative factors. "auto" rotates those of a short HOQRI fit, for better parts."""
    ranks = run.settings.ranks
    if init == "auto":
        short = replace(
            run.settings,
            solver=hoqri,
            init="auto",
            n_init=1,
            max_iter=_ORTHOGONAL_SWEEPS,
            tol=_ORTHOGONAL_TOL,
        )
        model = solve(tensor, short, run.rng).model()
        factors = [_rotated_to_parts(tensor.team, model, m) for m in range(model.core.ndim)]
    else:
        given, seed = {} if isinstance(init, str) else compressed(init), run.rng.integers(2**63)
        factors = [_drawn(tensor, m, k or 1, given.get(m), int(seed)) for m, k in enumerate(ranks)]
    tensor.prepare(ranks)
    return factors


class _Factor(NamedTuple):
    """A factor is a padded matrix, which back ends need not copy."""

    columns: Array
    with_padding: Array  # The same memory, as the kernels take it. Its spare columns are zero.

    @classmethod
    def empty(cls, shape: Shape, dtype: np.dtype[Any]) -> "_Factor":
        length, rank = shape
        whole = buffers.allocate(length * buffers.padded_width(rank, dtype), dtype)
        whole = whole.reshape(length, -1)
        return cls(whole[:, :rank], whole)

    @classmethod
    def copied(cls, team: Team, matrix: Array, dtype: np.dtype[Any]) -> "_Factor":
        factor = cls.empty(matrix.shape, dtype)
        blockwise.copy(team, factor.with_padding, 0.0)
        blockwise.copy(team, factor.columns, matrix)
        return factor


class _RowTasks:
    """These tasks divide a factor's rows. They depend on its shape alone, and so do their sums."""

    def __init__(self, team: Team, factor: _Factor) -> None:
        (length, rank), stride = factor.columns.shape, factor.with_padding.shape[1]
        most = power_of_two(
            _MOST_TASKS, max(_SUM_BYTES / (8 * rank * stride), 16), length / rank / 4
        )
        self._rows = kernels.BLOCK_ROWS * -(-length // (most * kernels.BLOCK_ROWS))
        self.count = -(-length // self._rows)
        self._team, self._shape = team, (self.count, rank, stride)
        self._at_once = None if length * rank >= _THREADED_ENTRIES else 1

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        def work(_member: int, counter: Array) -> None:
            kernel(counter, self._rows, *arguments)

        self._team.share(work, self.count, self._at_once)

    def total(self, kernel: Callable[..., None], *arguments: Any) -> Array:
        """Run a kernel that sums a square matrix over the rows, and return that."""
        sums = np.empty(self._shape)
        self.run(kernel, sums, *arguments)
        total: Array = np.add.reduce(sums)[:, : self._shape[1]]
        return total


def _rotated_to_parts(team: Team, model: Tucker, mode: int) -> Array:
    """Return the positive part of the basis whose columns are most concentrated (quartimax).

    The search begins at the principal axes, since the solver's own basis depends on the back end.
    """
    slices = unfold(model.core, mode).astype(np.float64)
    factor = _Factor.copied(team, compressed(model.factors)[mode], FLOAT64)
    tasks, rotation = _RowTasks(team, factor), np.linalg.eigh(slices @ slices.T)[1]
    padded = buffers.copy_with_padding(rotation, FLOAT64)
    for _ in range(_ROTATIONS):
        left, _, right = np.linalg.svd(tasks.total(kernels.sum_cubes, factor.with_padding, padded))
        padded[:, : len(padded)] = rotation = left @ right
    rotated: Array = factor.columns @ rotation
    rotated *= np.where(np.einsum("ik,ik,ik->k", rotated, rotated, rotated) < 0, -1, 1)
    return rotated.clip(0)


def _drawn(tensor: Tensor, mode: int, rank: int, given: Array | None, seed: int) -> Array:
    """Draw random columns, in place of those that `given` lacks or that are zero on the support."""
    rows = tensor.support.get(mode, slice(None))
    factor = np.random.default_rng([seed, mode]).random((tensor.full_shape[mode], rank))[rows]
    if given is not None:
        given = given[rows, :rank]
        usable = np.flatnonzero(given.any(axis=0))
        factor[:, usable] = given[:, usable] / given[:, usable].max(axis=0)
    return factor


class _Point(NamedTuple):
    core: Array  # float64
    factors: list[_Factor]  # Their columns have length 1.
    objective: float


def _columns(factors: list[_Factor]) -> list[Array]:
    return [factor.columns for factor in factors]


class _Sweeps:
    """Sweeps keep the current model and the one before it, whose difference is the momentum."""

    def __init__(self, tensor: Tensor, start: list[Array]) -> None:
        """Begin at these factors, none of which may have a column of zeros."""
        self._tensor, self._momentum, team = tensor, _FIRST_MOMENTUM, tensor.team
        factors = [_Factor.copied(team, matrix, tensor.dtype) for matrix in start]
        self._least_length = float(np.finfo(tensor.dtype).eps) ** 2
        self._tasks = [_RowTasks(team, factor) for factor in factors]
        grams = [
            self._normalise(mode, factor, blockwise.gram(team, factor.columns), factor)[1]
            for mode, factor in enumerate(factors)
        ]
        core = np.zeros([len(gram) for gram in grams])
        self._now = self._with_new_core(core, factors, grams, _FIRST_ROUNDS)
        self._move_to(self._now)

    def _move_to(self, point: _Point) -> None:
        self._before, self._now = self._now, point
        self.model, self.objective = Tucker(point.core, _columns(point.factors)), point.objective

    def sweep(self) -> Slope:
        """Start beyond the model, in the direction of the last sweep, unless that does harm."""
        point, squared_gradient = self._swept(self._momentum)
        if point.objective >= self.objective:
            self._momentum = min(_GROWTH * self._momentum, _MOST_MOMENTUM)
        else:
            self._momentum /= _SETBACK
            del point
            point, squared_gradient = self._swept(0.0)
        if point.objective >= self.objective:  # Only rounding errors can make a plain sweep worse.
            self._move_to(point)
        return Slope(squared_gradient)

    def _swept(self, momentum: float) -> tuple[_Point, float]:
        """Return the next point, and the squared norm of the factors' projected gradient."""
        now, before, tensor = self._now, self._before, self._tensor
        core = np.maximum(now.core + momentum * (now.core - before.core), 0)
        factors, grams = map(
            list, zip(*[self._beyond(m, momentum) for m in range(core.ndim)], strict=True)
        )
        squares = 0.0
        for mode in range(core.ndim):
            products = tensor.ttmctc(_columns(factors), mode, core)
            factors[mode], gram, slope = self._improved(
                mode, factors[mode], products, slice_gram(core, grams, mode)
            )
            lengths, grams[mode] = self._normalise(mode, factors[mode], gram, now.factors[mode])
            core, squares = core * along(lengths, mode, core.ndim), squares + 4 * slope
        return self._with_new_core(core, factors, grams, _ROUNDS), squares

    def _beyond(self, mode: int, momentum: float) -> tuple[_Factor, Array]:
        """Return a factor carried on in the direction of the last sweep, and its Gram matrix."""
        now, before = self._now.factors[mode], self._before.factors[mode]
        new = _Factor.empty(now.columns.shape, self._tensor.dtype)
        arguments = now.with_padding, before.with_padding, momentum, new.with_padding
        return new, self._tasks[mode].total(kernels.extrapolate_rows, *arguments)

    def _improved(
        self, mode: int, old: _Factor, products: Array, gram: Array
    ) -> tuple[_Factor, Array, float]:
        """Return a better factor, its Gram matrix, and half the gradient's norm, squared."""
        dtype, tasks = self._tensor.dtype, self._tasks[mode]
        new, squares = _Factor.empty(old.columns.shape, dtype), np.empty(tasks.count)
        if products.dtype != dtype or not products.flags.c_contiguous:
            products = blockwise.as_padded(self._tensor.team, products, dtype)[0]
            products = as_strided(products, new.with_padding.shape, new.with_padding.strides)
        arguments = old.with_padding, products, gram, _ROUNDS, new.with_padding, squares
        return new, tasks.total(kernels.descend_rows, *arguments), float(squares.sum())

    def _normalise(
        self, mode: int, factor: _Factor, gram: Array, spare: _Factor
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
        self, core: Array, factors: list[_Factor], grams: list[Array], n_rounds: int
    ) -> _Point:
        target = np.ascontiguousarray(self._tensor.core(_columns(factors)), np.float64)
        core, ranks = np.ascontiguousarray(core), np.array(core.shape)
        stacked = np.zeros((len(grams), max(ranks), max(ranks)))
        for padded, gram in zip(stacked, grams, strict=True):
            padded[: len(gram), : len(gram)] = gram
        kernels.descend_core(core.reshape(-1), target.reshape(-1), stacked, ranks, n_rounds)
        explained = 2 * np.vdot(core, target) - np.vdot(slice_gram(core, grams, 0), grams[0])
        return _Point(core, factors, float(explained))
