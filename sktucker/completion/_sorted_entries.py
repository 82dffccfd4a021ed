"""Sort entries into the rows of one mode, and run the kernels on them.

Tasks depend on the data alone, so results do not depend on the number of threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktucker._kernels import buffers, observed
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.observed import LANES, draw_rows
from sktucker._kernels.sorting import stable_order
from sktucker._linalg.multilinear import Tucker, compressed
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Shape

# The sizes of tasks and buffers are judgements.
_TASK_WORK = 6_000_000  # Multiply-adds.
_ENTRY_OVERHEAD = 200
_MAX_TASKS, _SUM_ELEMENTS, _GRAM_ELEMENTS = 32, 1 << 22, 1 << 16
_TABLE_ELEMENTS, _TABLE_PER_ENTRY = 1 << 22, 4
_NOTHING = np.empty(0)


class RowPosteriors(NamedTuple):
    """Each row of a factor has a posterior mean, and one draw about that mean."""

    means: Array
    jitter: Array  # A draw minus the mean.
    errors: Array  # The draw's weighted sum of squared errors, without the row's own weight.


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

    In all methods, `factors` come from `with_ones`, and `roots` has for each mode the square
    root of each id's weight. Z is the matrix with the Kronecker product of each entry's factor
    rows, and W the diagonal matrix with the product of each entry's weights.
    """

    def __init__(self, coords: Array, shape: Shape, mode: int, team: Team) -> None:
        self.mode, self.shape, self.team = mode, shape, team
        self.others = sorted(set(range(len(shape))) - {mode}, key=lambda m: (shape[m], m))
        self.order = stable_order(coords, shape, [mode, self.others[0]])
        self.counts = np.bincount(coords[mode], minlength=shape[mode])
        self.starts = np.append(0, np.cumsum(self.counts))
        self.indices = [buffers.allocate(len(self.order), np.int32) for _ in self.others]
        for row, other in zip(self.indices, self.others, strict=True):
            row[:] = coords[other][self.order]
        self.values = _NOTHING

    def set_values(self, values: Array) -> None:
        """Store the entries' values, which come in the order of `coords`."""
        self.values = values[self.order]

    def _records(self, factors: Sequence[Array], roots: Sequence[Array]) -> Array:
        """Return the addresses that the kernels need of each mode, with this mode first."""
        records = np.zeros(len(factors), observed.MODE)
        ids = [0, *map(buffers.address, self.indices)]
        for position, mode in enumerate([self.mode, *self.others]):
            factor = factors[mode]
            place = buffers.address(factor), factor.shape[1], factor.strides[0] // factor.itemsize
            records[position] = ids[position], *place, buffers.address(roots[mode]), 0
        return records

    def _table(self, core: Array, factors: Sequence[Array], modes: Array) -> Array:
        """Multiply the core by the shortest modes' factors, as far as entries share the result.

        Each mode's step through that table is written to `modes`.
        """
        table = buffers.copy_with_padding(core.transpose(*self.others, self.mode), FLOAT64)
        table, n_entries = table.reshape(1, -1), len(self.order)
        for position, other in enumerate(self.others):
            length, width = factors[other].shape
            n_rows, size = len(table) * length, table.shape[1] // width
            if n_rows > n_entries or n_rows * size > _TABLE_ELEMENTS + _TABLE_PER_ENTRY * n_entries:
                break
            out = buffers.allocate(n_rows * size, FLOAT64).reshape(-1, length, size)
            table = np.matmul(factors[other], table.reshape(-1, width, size), out=out)
            table = table.reshape(n_rows, size)
            modes["step"][:position] //= width
            modes["step"][:position] *= length
            modes["step"][position] = size
        return table

    def row_posteriors(
        self,
        core: Array,
        factors: Sequence[Array],
        roots: Sequence[Array],
        precision: Array,
        prior_means: Array,
        noise: Array,
    ) -> RowPosteriors:
        """Return each row's posterior given all else. The standard normal `noise` is used up."""
        modes, width = self._records(factors, roots)[1:], core.shape[self.mode]
        table, stride = self._table(core, factors, modes), buffers.padded_width(width, FLOAT64)
        weights, precision = roots[self.mode] ** 2, np.ascontiguousarray(precision)
        result = RowPosteriors(prior_means @ precision, noise, np.empty(len(noise)))
        entry_work = table.shape[1] + width * stride + _ENTRY_OVERHEAD
        work = self.starts * entry_work + np.arange(len(self.starts)) * width**3 * 4
        n_tasks = int(np.clip(work[-1] // _TASK_WORK, 1, _MAX_TASKS))
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], n_tasks + 1))).tolist()
        step = max(LANES, _GRAM_ELEMENTS // (width * stride))
        room = max(observed.BATCH * (stride + 2) + 2 * table.shape[1], LANES * width * width)

        def run(task: int, _alive: object = (factors, roots)) -> None:
            scratch = buffers.allocate(room, FLOAT64)
            for first in range(cuts[task], cuts[task + 1], step):
                rows = slice(first, min(first + step, cuts[task + 1]))
                grams = buffers.allocate((rows.stop - first) * width * stride, FLOAT64)
                grams, starts = grams.reshape(-1, width, stride), self.starts[first:]
                observed.sum_row_grams(starts, self.values, modes, table, grams, scratch)
                draw_rows(grams, weights[rows], precision, *(a[rows] for a in result), scratch)

        self.team.map(run, range(len(cuts) - 1))
        return result

    def _sorted_predictions(self, model: Tucker) -> Array:
        predictions, factors = np.empty(len(self.order)), [*compressed(model.factors).values()]
        self._apply(model.core, factors, factors, _NOTHING, 0, predictions)  # No root is used.
        return predictions

    def predictions(self, model: Tucker) -> Array:
        """Return the model's value at each entry, in the order of the `coords` given."""
        result = np.empty(len(self.order))
        result[self.order] = self._sorted_predictions(model)
        return result

    def residuals(self, model: Tucker) -> Array:
        """Return each entry's value minus the model's, sorted as `order` says."""
        predictions = self._sorted_predictions(model)
        return np.subtract(self.values, predictions, out=predictions)

    def gram_times(self, core: Array, factors: Sequence[Array], roots: Sequence[Array]) -> Array:
        """Return Z.T W Z core."""
        return -self._apply(core, factors, roots, _NOTHING, 0, _NOTHING)

    def noisy_gradient(
        self, core: Array, factors: Sequence[Array], roots: Sequence[Array], seed: int
    ) -> Array:
        """Return Z.T W (values + noise - Z core), with noise whose precisions are W."""
        return self._apply(core, factors, roots, self.values, seed, _NOTHING)

    def _apply(
        self,
        core: Array,
        factors: Sequence[Array],
        roots: Sequence[Array],
        values: Array,
        seed: int,
        predictions: Array,
    ) -> Array:
        """Write Z core to `predictions`, or if that is empty, return Z.T W (values - Z core).

        Empty `values` are zeros. A `seed` other than 0 adds noise to them.
        """
        axes, n_entries = [self.mode, *self.others], len(self.order)
        padded = buffers.copy_with_padding(core.transpose(axes), FLOAT64)
        stack = padded.reshape(len(padded), -1, padded.shape[-1])
        _, depth, stride = stack.shape
        work = n_entries * (2 * depth * stride + _ENTRY_OVERHEAD // 4)
        n_tasks = min(work // _TASK_WORK, _MAX_TASKS // 4, max(_SUM_ELEMENTS // stack.size, 2))
        n_tasks = power_of_two(n_tasks, n_entries)
        cuts = np.arange(n_tasks + 1) * n_entries // n_tasks
        sums = buffers.allocate(0 if len(predictions) else n_tasks * stack.size, FLOAT64)
        records = self._records(factors, roots)
        left_stride = buffers.padded_width(depth + 1, FLOAT64) + buffers.padded_width(1, FLOAT64)
        room = 2 * (depth + observed.BATCH) * stride + (observed.BATCH + 1) * (left_stride + 2)
        entries = self.starts, values, records[1:], records[:1]

        def run(_member: int, counter: Array, _alive: object = (factors, roots)) -> None:
            scratch = buffers.allocate(room, FLOAT64)
            observed.apply_core(counter, cuts, *entries, stack, seed, predictions, sums, scratch)

        self.team.share(run, n_tasks)
        if len(predictions):
            return _NOTHING
        total = sums.reshape(-1, *padded.shape).sum(axis=0)[..., : core.shape[axes[-1]]]
        return np.ascontiguousarray(total.transpose(np.argsort(axes)))
