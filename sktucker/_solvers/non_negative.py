"""Fit a non-negative core and factors, by hierarchical alternating least squares (HALS).

A factor's update needs TTMcTC, as HOQRI's does, and the other factors' Gram matrices. The
objective is what the model explains: |X|^2 - |X - model|^2.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.non_negative import descend_core, descend_rows
from sktucker._linalg import blockwise
from sktucker._linalg.multilinear import Tucker, along, compressed, slice_gram, unfold
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.hoqri import hoqri
from sktucker._solvers.iteration import Run, Slope, solve

_ORTHOGONAL_SWEEPS, _ORTHOGONAL_TOL = 15, 1e-4
_ROTATIONS = 30
_ROUNDS, _FIRST_ROUNDS = 3, 12  # Of coordinate descent, in each update.
_TASK_ROWS = 4096
_FIRST_MOMENTUM, _MOST_MOMENTUM, _GROWTH, _SETBACK = 0.5, 0.99, 1.05, 1.5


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
        factors = tensor.team.map(partial(_rotated_to_parts, model), range(model.core.ndim))
    else:
        given, seed = {} if isinstance(init, str) else compressed(init), run.rng.integers(2**63)
        factors = [_drawn(tensor, m, k or 1, given.get(m), int(seed)) for m, k in enumerate(ranks)]
    tensor.prepare(ranks)
    return [np.array(factor, tensor.dtype, order="C") for factor in factors]


def _rotated_to_parts(model: Tucker, mode: int) -> Array:
    """Return the positive part of the basis whose columns are most concentrated (quartimax).

    The search begins at the principal axes, since the solver's own basis depends on the back end.
    """
    slices = unfold(model.core, mode).astype(np.float64)
    factor = rotated = compressed(model.factors)[mode] @ np.linalg.eigh(slices @ slices.T)[1]
    for _ in range(_ROTATIONS):
        left, _, right = np.linalg.svd(factor.T @ (rotated * rotated * rotated))
        rotated = factor @ (left @ right)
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
    factors: list[Array]  # Their columns have length 1.
    objective: float


def _beyond(now: Array, before: Array, weight: float) -> Array:
    point = now - before
    point *= weight
    point += now
    return np.maximum(point, 0, out=point)


class _Sweeps:
    """Sweeps keep the current model and the one before it, whose difference is the momentum."""

    def __init__(self, tensor: Tensor, factors: list[Array]) -> None:
        """Take over the factors, none of which may have a column of zeros."""
        self._tensor, self._momentum = tensor, _FIRST_MOMENTUM
        grams = [self._normalise(factor, factor)[1] for factor in factors]
        core = np.zeros([len(gram) for gram in grams])
        self._now = self._with_new_core(core, factors, grams, _FIRST_ROUNDS)
        self._move_to(self._now)

    def _move_to(self, point: _Point) -> None:
        self._before, self._now = self._now, point
        self.model, self.objective = Tucker(point.core, point.factors), point.objective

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
        core = _beyond(now.core, before.core, momentum)
        pairs = zip(now.factors, before.factors, strict=True)
        factors = [_beyond(*pair, momentum) for pair in pairs]
        grams, squares = [blockwise.gram(tensor.team, factor) for factor in factors], 0.0
        for mode in range(core.ndim):
            products = tensor.ttmctc(factors, mode, core)
            gram = slice_gram(core, grams, mode)
            factors[mode], slope = self._improved(factors[mode], products, gram)
            lengths, grams[mode] = self._normalise(factors[mode], now.factors[mode])
            core, squares = core * along(lengths, mode, core.ndim), squares + 4 * slope
        return self._with_new_core(core, factors, grams, _ROUNDS), squares

    def _improved(self, old: Array, products: Array, gram: Array) -> tuple[Array, float]:
        new, products = np.empty(old.shape, old.dtype), np.ascontiguousarray(products, old.dtype)

        def improve(start: int) -> float:
            rows = slice(start, start + _TASK_ROWS)
            return float(descend_rows(old[rows], products[rows], gram, _ROUNDS, new[rows]))

        return new, sum(self._tensor.team.map(improve, range(0, len(old), _TASK_ROWS)))

    def _normalise(self, factor: Array, spare: Array) -> tuple[Array, Array]:
        """Give the columns length 1, in place. Returns their old lengths and new Gram matrix.

        A column of zeros could never come back. It takes that of `spare`, which the core may use.
        """
        gram = blockwise.gram(self._tensor.team, factor)
        lengths = sizes = np.sqrt(gram.diagonal())
        if (is_lost := lengths < np.finfo(factor.dtype).eps ** 2).any():
            factor[:, is_lost], lengths = spare[:, is_lost], np.where(is_lost, 0, lengths)
            gram = blockwise.gram(self._tensor.team, factor)
            sizes = np.sqrt(gram.diagonal())
        factor *= (1 / sizes).astype(factor.dtype)
        return lengths, gram / sizes / sizes[:, None]

    def _with_new_core(
        self, core: Array, factors: list[Array], grams: list[Array], n_rounds: int
    ) -> _Point:
        target = np.ascontiguousarray(self._tensor.core(factors), np.float64)
        core, ranks = np.ascontiguousarray(core), np.array(core.shape)
        stacked = np.zeros((len(grams), max(ranks), max(ranks)))
        for padded, gram in zip(stacked, grams, strict=True):
            padded[: len(gram), : len(gram)] = gram
        descend_core(core.reshape(-1), target.reshape(-1), stacked, ranks, n_rounds)
        explained = np.vdot(core, 2 * target - Tucker(core, grams).dense())
        return _Point(core, factors, float(explained))
