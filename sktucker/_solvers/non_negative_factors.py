"""Both non-negative solvers start their factors in these ways, and divide their rows alike."""

import math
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
from sktucker._linalg.multilinear import Tucker, compressed, unfold
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.hoqri import hoqri
from sktucker._solvers.iteration import Run, solve

_ORTHOGONAL_SWEEPS, _ORTHOGONAL_TOL = 15, 1e-4
_ROTATIONS = 30
_GAP_WEIGHT, _MOST_GAP_BIAS = 0.2, 0.0125  # Chosen on missing fibres of bird strikes.
# These are judgements, and affect only time, memory and rounding.
_MOST_TASKS = 64
_SUM_BYTES = 1 << 20  # For all the tasks' sums, unless that would leave fewer than 16.
_THREADED_ENTRIES = 16_000  # Of a factor.


def starting_factors(tensor: Tensor, run: Run, init: str | Factors) -> list[Array]:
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
    return factors


def prepare(tensor: Tensor, ranks: Ranks) -> None:
    tensor.prepare(ranks)
    if tensor.gaps is not None:
        tensor.gaps.prepare(ranks)


def gap_weight(gaps: Tensor, unexplained: float) -> float:
    """Return the weight with which missing cells count as zeros, given the share left unexplained.

    At 0, a component could grow without limit in them. An exact fit needs no such restraint.
    """
    missing = gaps.squared_norm / math.prod(gaps.shape)
    return min(_GAP_WEIGHT * unexplained, _MOST_GAP_BIAS * (1 - missing) / missing)


class Factor(NamedTuple):
    """A factor is a padded matrix, which back ends need not copy."""

    columns: Array
    with_padding: Array  # The same memory, as the kernels take it. Its spare columns are zero.

    @classmethod
    def empty(cls, shape: Shape, dtype: np.dtype[Any]) -> "Factor":
        length, rank = shape
        whole = buffers.allocate(length * buffers.padded_width(rank, dtype), dtype)
        whole = whole.reshape(length, -1)
        return cls(whole[:, :rank], whole)

    @classmethod
    def copied(cls, team: Team, matrix: Array, dtype: np.dtype[Any]) -> "Factor":
        factor = cls.empty(matrix.shape, dtype)
        blockwise.copy(team, factor.with_padding, 0.0)
        blockwise.copy(team, factor.columns, matrix)
        return factor

    @classmethod
    def of_product(cls, team: Team, product: Array, dtype: np.dtype[Any]) -> "Factor":
        """Wrap a back end's result, without a copy if it is padded. Its padding may be anything."""
        columns = blockwise.as_padded(team, product, dtype)[0]
        width = buffers.padded_width(product.shape[1], dtype)
        strides = width * dtype.itemsize, dtype.itemsize
        return cls(columns, as_strided(columns, (len(columns), width), strides))


class RowTasks:
    """These tasks divide a factor's rows. They depend on its shape alone, and so do their sums."""

    def __init__(self, team: Team, factor: Factor) -> None:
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
    factor = Factor.copied(team, compressed(model.factors)[mode], FLOAT64)
    tasks, rotation = RowTasks(team, factor), np.linalg.eigh(slices @ slices.T)[1]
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
