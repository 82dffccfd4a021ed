"""Sort entries into the rows of one mode, and run the kernels on them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sktucker._kernels import buffers, observed
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.observed import BATCH, LANES
from sktucker._kernels.sorting import stable_order
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion import _tasks
from sktucker.completion._tasks import NO_ROWS, NOTHING

# These sizes are judgements. Overheads are counted in multiply-adds.
_ENTRY_OVERHEAD, _ROW_OVERHEAD = 50, 200
_TABLE_ELEMENTS, _TABLE_PER_ENTRY = 1 << 22, 4


class GaussianRows(NamedTuple):
    """These rows are independent and Gaussian, with the means features @ coefficients + offsets."""

    precision: Array
    features: Array  # Dense and C-ordered, with at least one column.
    coefficients: Array
    offsets: Array = NO_ROWS


def with_ones(rows: Array) -> Array:
    """Return a factor as the kernels take it: a column of ones, the rows, and zero padding."""
    width = rows.shape[1] + 1
    stride = buffers.padded_width(width, FLOAT64)
    factor = buffers.allocate(len(rows) * stride, FLOAT64).reshape(-1, stride)
    factor[:, 0], factor[:, 1:width], factor[:, width:] = 1, rows, 0
    return factor[:, :width]


def cheapest_row_mode(shape: Shape, widths: Shape, n_entries: int) -> int:
    """Return the mode to sort by for products with the core.

    Each row of that mode costs a pass over the whole core, and each entry one over a slice.
    """
    costs = [4 * min(n, n_entries) + n_entries / k for n, k in zip(shape, widths, strict=True)]
    return int(np.argmin(costs))


class SortedEntries:
    """The sampler's sums over the entries are computed here, row by row of one mode.

    `factors` come from `with_ones`, and `roots` has for each mode the square root of each id's
    weight. The kernels know these arrays by address, so they must be changed in place.
    Z is the matrix with the Kronecker product of each entry's factor rows, and W the diagonal
    matrix with the product of each entry's weights.
    """

    def __init__(
        self, coords: Array, factors: Sequence[Array], roots: Sequence[Array], mode: int, team: Team
    ) -> None:
        self.factors, self.roots, self.mode, self.team = (*factors,), (*roots,), mode, team
        shape = tuple(map(len, factors))
        self._others = sorted(set(range(len(shape))) - {mode}, key=lambda m: (shape[m], m))
        self.order = stable_order(coords, shape, [mode, self._others[0]])
        self.counts = np.bincount(coords[mode], minlength=shape[mode])
        self._starts = np.append(0, np.cumsum(self.counts))
        self._indices = [buffers.allocate(len(self.order), np.int32) for _ in self._others]
        for row, other in zip(self._indices, self._others, strict=True):
            row[:] = coords[other][self.order]
        self.values = NOTHING
        self._records = np.zeros(len(shape), observed.MODE)
        ids = [0, *map(buffers.address, self._indices)]
        for position, axis in enumerate([mode, *self._others]):
            start, _, width, stride = _tasks.located(factors[axis])
            weights = buffers.address(roots[axis])
            self._records[position] = ids[position], start, width, stride, weights, 0
        self._plan_table()

    def set_values(self, values: Array) -> None:
        """Store the entries' values, which come in the order of `coords`."""
        self.values = values[self.order]

    def _plan_table(self) -> None:
        """Choose the shortest modes for `_table`, as far as entries share the result."""
        steps, widths = self._records["step"][1:], self._records["width"][1:].tolist()
        n_entries, n_rows = len(self.order), 1
        size = math.prod(widths) * int(self._records["stride"][0])
        self._tabled: list[Array] = []
        for position, other in enumerate(self._others):
            length, width = self.factors[other].shape
            n_rows, size = n_rows * length, size // width
            if n_rows > n_entries or n_rows * size > _TABLE_ELEMENTS + _TABLE_PER_ENTRY * n_entries:
                break
            steps[:position] = steps[:position] // width * length
            steps[position] = size
            self._tabled.append(self.factors[other])
        # What is left of a row of the table, before and after the next mode's factor row.
        left = [*widths[len(self._tabled) :], int(self._records["stride"][0])]
        self._table_width, self._reduced_width = math.prod(left), math.prod(left[1:])

    def _table(self, core: Array) -> Array:
        """Return the core times the factors of the shortest modes, with a row for each cell."""
        table = buffers.copy_with_padding(core.transpose(*self._others, self.mode), FLOAT64)
        table = table.reshape(1, -1)
        for factor in self._tabled:
            slices = table.reshape(len(table), factor.shape[1], -1)
            table = _tasks.product(self.team, factor, slices)
        return table

    @cached_property
    def _row_cuts(self) -> Array:
        """Return the first row of each task of `draw_rows`, and last the number of rows."""
        width = self.factors[self.mode].shape[1]
        entry_work = self._table_width + width * width + 2 * _ENTRY_OVERHEAD
        row_work = width * width * (width + 40) + _ROW_OVERHEAD
        work = self._starts * entry_work + np.arange(len(self._starts)) * row_work
        n_tasks = _tasks.count_tasks(self.team, int(work[-1]))
        return np.unique(np.searchsorted(work, np.linspace(0, work[-1], n_tasks + 1)))

    def draw_rows(self, core: Array, prior: GaussianRows, rng: np.random.Generator) -> Array:
        """Overwrite this mode's factor with a draw given all else.

        Return each row's weighted sum of squared errors, without the row's own weight.
        """
        return self._draw_rows(core, prior, _tasks.draw_seed(rng), NOTHING, NO_ROWS)

    def fold_in(self, core: Array, prior: GaussianRows, normal: Array) -> tuple[Array, Array]:
        """Do `draw_rows` with the same standard `normal` numbers for every row.

        Return the rows' posterior means, and the errors.
        """
        means = np.empty((len(self.counts), len(normal)))
        return means, self._draw_rows(core, prior, 0, normal, means)

    def _draw_rows(
        self, core: Array, prior: GaussianRows, seed: int, normal: Array, means: Array
    ) -> Array:
        width, cuts, errors = core.shape[self.mode], self._row_cuts, np.empty(len(self.counts))
        stride = buffers.padded_width(width, FLOAT64)
        for_sums = BATCH * (stride + 2) + 2 * self._reduced_width
        room = LANES * width * stride + max(for_sums, LANES * (width + 1) * stride)
        arguments = (
            *(cuts, self._starts, self.values, self._records, self._table(core)),
            np.ascontiguousarray(prior.precision),
            _tasks.located(prior.features),
            buffers.copy_with_padding(prior.coefficients, FLOAT64),
            *(prior.offsets, seed, normal, means, errors),
        )
        n_tasks, alive = len(cuts) - 1, (self, prior)
        _tasks.run_tasks(self.team, observed.draw_rows, n_tasks, *arguments, room=room, alive=alive)
        return errors

    def root_weights(self, step: int) -> Array:
        """Return the square root of every `step`-th entry's weight, sorted as `order` says."""
        n_before = -(-self._starts // step)  # Of those entries, before each row.
        roots: Array = self.roots[self.mode].repeat(np.diff(n_before))
        for other, ids in zip(self._others, self._indices, strict=True):
            roots *= self.roots[other].take(ids[::step])
        return roots

    def predictions(self, core: Array) -> Array:
        """Return the model's value at each entry, in the order of the `coords` given."""
        result = np.empty(len(self.order))
        result[self.order] = self._residuals(-core, NOTHING)
        return result

    def residuals(self, core: Array) -> Array:
        """Return each entry's value minus the model's, sorted as `order` says."""
        return self._residuals(core, self.values)

    def gram_times(self, core: Array) -> Array:
        """Return Z.T W Z core."""
        return self._gradient(-core, NOTHING, 0)

    def noisy_gradient(self, core: Array, seed: int) -> Array:
        """Return Z.T W (values + noise - Z core), with noise whose precisions are W."""
        return self._gradient(core, self.values, seed)

    def _residuals(self, core: Array, values: Array) -> Array:
        residuals = np.empty(len(self.order))
        self._apply(core, values, 0, residuals, NOTHING)
        return residuals

    def _gradient(self, core: Array, values: Array, seed: int) -> Array:
        plan = self._core_pass
        sums = buffers.allocate((len(plan.cuts) - 1) * plan.stack.size, FLOAT64)
        self._apply(core, values, seed, NOTHING, sums)
        np.add.reduce(sums.reshape(-1, *plan.stack.shape), out=plan.stack)
        return plan.core.copy()

    def _apply(self, core: Array, values: Array, seed: int, residuals: Array, sums: Array) -> None:
        plan = self._core_pass
        plan.core[...] = core
        arguments = (
            plan.cuts,
            self._starts,
            values,
            self._records,
            plan.stack,
            seed,
            residuals,
            sums,
        )
        n_tasks, room = len(plan.cuts) - 1, plan.room
        _tasks.run_tasks(self.team, observed.apply_core, n_tasks, *arguments, room=room, alive=self)

    @cached_property
    def _core_pass(self) -> "_CorePass":
        widths, axes = self._records["width"].tolist(), [self.mode, *self._others]
        padded = buffers.copy_with_padding(np.zeros(widths), FLOAT64)
        stack = padded.reshape(len(padded), -1, padded.shape[-1])
        _, depth, stride = stack.shape
        left_stride = buffers.padded_width(depth + 1, FLOAT64) + buffers.padded_width(1, FLOAT64)
        room = 2 * (depth + BATCH) * stride + (BATCH + 1) * (left_stride + 2)

        rows_before = np.append(0, np.cumsum(self.counts > 0))
        work = self._starts * (2 * depth * stride + _ENTRY_OVERHEAD)
        work += rows_before * (4 * stack.size + _ROW_OVERHEAD)
        n_tasks = _tasks.count_sums(int(work[-1]), stack.size, len(self.order))
        # A cut may lie within a row, since a mode may have very few.
        cuts = np.interp(np.linspace(0, work[-1], n_tasks + 1), work, self._starts)
        core = padded[..., : widths[-1]].transpose(np.argsort(axes))
        return _CorePass(np.unique(cuts.round().astype(np.int64)), stack, core, room)


class _CorePass(NamedTuple):
    """All passes of `apply_core` over the same entries have these in common."""

    cuts: Array  # Each task's first entry, and last the number of entries.
    stack: Array  # Memory for a core, laid out for the kernel.
    core: Array  # A view of that memory, with the modes in their own order.
    room: int  # A thread's scratch.
