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
from sktucker._runtime.typing import Array, Shape
from sktucker.completion import _tasks
from sktucker.completion._tasks import NO_ROWS, NOTHING, Workspace

# These sizes are judgements. Overheads are counted in multiply-adds.
_ENTRY_OVERHEAD, _ROW_OVERHEAD = 50, 200
_TABLE_ELEMENTS, _TABLE_PER_ENTRY = 1 << 22, 4
_ALL_ONES = np.empty(0, np.float32)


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
        self,
        coords: Array,
        factors: Sequence[Array],
        roots: Sequence[Array],
        mode: int,
        workspace: Workspace,
    ) -> None:
        self.factors, self.roots, self.mode = (*factors,), (*roots,), mode
        self._workspace = workspace
        shape = tuple(map(len, factors))
        self._others = sorted(set(range(len(shape))) - {mode}, key=lambda m: (shape[m], m))
        self.order = stable_order(coords, shape, [mode, self._others[0]])
        self.counts = np.bincount(coords[mode], minlength=shape[mode])
        self._starts = np.append(0, np.cumsum(self.counts))
        self._indices = [buffers.allocate(len(self.order), np.int32) for _ in self._others]
        for row, other in zip(self._indices, self._others, strict=True):
            row[:] = coords[other][self.order]
        self.values, self._own_roots = NOTHING, _ALL_ONES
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

    def set_own_roots(self, roots: Array | None) -> None:
        """Store the square roots of the entries' own weights, or None if those are all 1."""
        self._own_roots = (
            _ALL_ONES if roots is None else roots.astype(np.float32, copy=False)[self.order]
        )

    def _plan_table(self) -> None:
        """Choose the shortest modes for `_table`, as far as entries share the result."""
        steps, widths = self._records["step"][1:], self._records["width"][1:].tolist()
        n_entries, n_rows = len(self.order), 1
        size = math.prod(widths) * int(self._records["stride"][0])
        self._tabled: list[_tasks.Rows] = []
        for position, other in enumerate(self._others):
            length, width = self.factors[other].shape
            n_rows, size = n_rows * length, size // width
            if n_rows > n_entries or n_rows * size > _TABLE_ELEMENTS + _TABLE_PER_ENTRY * n_entries:
                break
            steps[:position] = steps[:position] // width * length
            steps[position] = size
            self._tabled.append(_tasks.Rows(self._workspace, self.factors[other]))
        # What is left of a row of the table, before and after the next mode's factor row.
        left = [*widths[len(self._tabled) :], int(self._records["stride"][0])]
        self._table_width, self._reduced_width = math.prod(left), math.prod(left[1:])

    def _table(self, core: Array) -> Array:
        """Return the core times the factors of the shortest modes, with a row for each cell."""
        table = self._workspace.padded("core", core.transpose(*self._others, self.mode))
        table = table.reshape(1, -1)
        for level, rows in enumerate(self._tabled):
            table = rows.times(table.reshape(len(table), rows.factor.shape[1], -1), level)
        return table

    @cached_property
    def _row_cuts(self) -> Array:
        """Return the first row of each task of `draw_rows`, and last the number of rows."""
        width = self.factors[self.mode].shape[1]
        entry_work = self._table_width + width * width + 2 * _ENTRY_OVERHEAD
        row_work = width * width * (width + 40) + _ROW_OVERHEAD
        work = self._starts * entry_work + np.arange(len(self._starts)) * row_work
        n_tasks = _tasks.count_tasks(self._workspace.team, int(work[-1]))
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
            *(cuts, self._starts, self.values, self._own_roots, self._records, self._table(core)),
            np.ascontiguousarray(prior.precision),
            prior.features,
            self._workspace.padded("coefficients", prior.coefficients),
            *(prior.offsets, seed, normal, means, errors),
        )
        self._workspace.run(observed.draw_rows, len(cuts) - 1, *arguments, room=room)
        return errors

    def predictions(self, core: Array) -> Array:
        """Return the model's value at each entry, in the order of the `coords` given."""
        result, in_order = np.empty(len(self.order)), np.empty(len(self.order))
        self._apply(-core, NOTHING, 0, in_order, NO_ROWS, NO_ROWS)
        result[self.order] = in_order
        return result

    def residual_moments(self, core: Array, with_tails: bool) -> list[float]:
        """Return the means of r and r**2, where r is an entry's value minus the model's.

        `with_tails` adds the means of w r**2 and its square, where w is the entry's weight.
        """
        totals = np.empty((len(self._core_pass.cuts) - 1, 4 if with_tails else 2))
        self._apply(core, self.values, 0, NOTHING, totals, NO_ROWS)
        return [sum(column) / len(self.order) for column in totals.T.tolist()]

    def gram_times(self, core: Array) -> Array:
        """Return Z.T W Z core."""
        return self._gradient(-core, NOTHING, 0)

    def noisy_gradient(self, core: Array, seed: int) -> Array:
        """Return Z.T W (values + noise - Z core), with noise whose precisions are W."""
        return self._gradient(core, self.values, seed)

    def _gradient(self, core: Array, values: Array, seed: int) -> Array:
        plan = self._core_pass
        sums = self._workspace.array("sums", (len(plan.cuts) - 1, plan.stack.size))
        self._apply(core, values, seed, NOTHING, NO_ROWS, sums)
        np.add.reduce(sums, out=plan.stack.ravel())
        return plan.core.copy()

    def _apply(self, core: Array, values: Array, seed: int, *outputs: Array) -> None:
        cuts, stack, view, room = self._core_pass
        view[...] = core
        arguments = (
            cuts,
            self._starts,
            values,
            self._own_roots,
            self._records,
            stack,
            seed,
            *outputs,
        )
        self._workspace.run(observed.apply_core, len(cuts) - 1, *arguments, room=room)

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
