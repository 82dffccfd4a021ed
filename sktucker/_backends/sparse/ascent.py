"""Multiply by Y, in passes of the blocked kernel from a tree's non-zeros up to its rows.

The kernel's columns of Y run over `tree.modes` in C order. Arguments and results have the modes
in rising order, as in `protocol`.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sktucker._backends.protocol import Weighted
from sktucker._backends.sparse.descent import Descent
from sktucker._backends.sparse.passes import Job, Pass, Scratch
from sktucker._backends.sparse.tree import MOST_HEAVY_ROWS, Tree
from sktucker._kernels import buffers, descending
from sktucker._kernels.buffers import as_padded
from sktucker._linalg import blockwise
from sktucker._linalg.multilinear import Tucker, core_shape, fold, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape


class Ascent:
    """An ascent computes the products of one tree, whose rows are the non-empty rows of Y.

    It hands a product along the tree's leaf mode to a `Descent`.

    The kernel takes the tree's heavy rows as zeros. They are few, so they are summed from
    their pieces and then multiplied here.
    """

    def __init__(self, tree: Tree, shape: Shape, team: Team, scratch: Scratch) -> None:
        self.tree, self.shape, self.team, self._scratch = tree, shape, team, scratch
        self._dtype, self._rows = tree.values.dtype, tree.rows[0]
        self._has_gaps = int(self._rows[-1]) >= len(self._rows)
        self._passes: dict[tuple[Shape, Job], Pass] = {}
        self._descents: dict[Ranks, Descent] = {}
        if tree.pieces is not None:
            self._pieces = Ascent(tree.pieces, shape, team, scratch)
            owners = (tree.pieces.rows[:, :, None] == tree.rows[:, None, tree.heavy]).all(axis=0)
            self._owners = as_padded(owners, self._dtype)

    def ttmctc(
        self, factors: Factors, mode: int, core: Array, project: bool
    ) -> tuple[Array, Array | None]:
        """Return A = Y @ G.T. With `project`, return A.T @ Y too, if `mode` is that of the rows.

        Any other mode must be that of the leaves, and is left to a descent.
        """
        if self.tree.row_modes != (mode,):
            return self._descent(factors, core).ttmctc(factors, core), None
        length, rank, n_rows = self.shape[mode], core.shape[mode], len(self._rows)
        product = buffers.empty_padded(n_rows if self._has_gaps else length, rank, self._dtype)
        product[n_rows:] = 0
        kernel = self._pass(factors, Job(rank, multiplies=True, projects=project))
        blockwise.copy(self.team, kernel.core, core)
        kernel.run(factors, product=product)
        projection = kernel.in_rising_order(kernel.total()) if project else None
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors)
            product[self.tree.heavy] = heavy @ unfold(core, mode).T
            if projection is not None:
                projection += product[self.tree.heavy].T @ heavy
        if self._has_gaps:
            filled, product = product, np.zeros((length, rank), self._dtype)
            product[self._rows] = filled
        return product, projection

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        """Return the core, where either the row modes or no modes are uncompressed."""
        row_modes, shape = self.tree.row_modes, core_shape(self.shape, factors)
        factor = factors[row_modes[0]]
        if factor is not None:
            rows = factor[self._rows] if self._has_gaps else factor[: len(self._rows)]
            padded = blockwise.as_padded(self.team, rows, self._dtype)[0]
            return fold(self._project(factors, padded), row_modes[0], shape)
        if out is None or out.dtype != self._dtype:  # Otherwise its empty slices are zero already.
            out = blockwise.zeros(self.team, shape, self._dtype)
        self._write_rows(factors, out.transpose(*row_modes, *sorted(self.tree.modes)))
        return out

    def ttmc(self, factors: Factors) -> Array:
        """Return Y, for one row mode."""
        lengths, length = core_shape(self.shape, factors), self.shape[self.tree.row_modes[0]]
        ranks = [lengths[mode] for mode in sorted(self.tree.modes)]
        make = buffers.zeros if length > len(self._rows) else buffers.allocate
        out = make(length * math.prod(ranks), self._dtype).reshape(length, *ranks)
        self._write_rows(factors, out)
        return out.reshape(length, -1)

    def gram(self, factors: Factors) -> Array:
        """Return Y.T @ Y, in float64."""
        kernel = self._pass(factors, Job(sums_gram=True))
        kernel.run(factors)
        upper = np.triu(kernel.total())
        total = kernel.in_rising_order(kernel.in_rising_order(upper + np.triu(upper, 1).T).T)
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors)
            total += heavy.T @ heavy
        return total

    def weighted(
        self, model: Tucker, divides: bool, wanted: Sequence[int | None], measures: bool = True
    ) -> Weighted:
        """Do `Tensor.weighted`. Without `measures`, its `measure` may be left at 0."""
        (core, factors), twin = model, self._twin
        dividing = descending.DIVIDE_AND_SUM_LOGS if measures else descending.DIVIDE
        weighting = dividing if divides else descending.MULTIPLY
        sums = self._descent(factors, core).weight(factors, core, weighting, twin.tree)
        products = {
            mode: twin.core(factors) if mode is None else twin.ttmctc(factors, mode, core, False)[0]
            for mode in wanted
        }
        return Weighted(products, *sums.tolist())

    @cached_property
    def _twin(self) -> "Ascent":
        """Return this tree with room for other values. All the tensor's trees share that room."""
        tree, count = self.tree, len(self.tree.values)
        n_more = 0 if tree.pieces is None else len(tree.pieces.values)
        n_heavy = 0 if tree.heavy is None else len(tree.heavy)
        room = self._scratch.get("values", count + n_more + MOST_HEAVY_ROWS - n_heavy, self._dtype)
        pieces = tree.pieces and tree.pieces._replace(values=room[count : count + n_more])
        twin = tree._replace(values=room[:count], pieces=pieces)
        return Ascent(twin, self.shape, self.team, self._scratch)

    def _pass(self, factors: Factors, job: Job) -> Pass:
        key = tuple([factors[mode].shape[1] for mode in self.tree.modes]), job  # type: ignore[union-attr]
        if key not in self._passes:
            self._passes[key] = Pass(self.tree, *key, self.team, self._scratch)
        return self._passes[key]

    def _descent(self, factors: Factors, core: Array) -> Descent:
        leaf = self.tree.modes[-1]
        ranks = tuple(
            None if factors[m] is None and m != leaf else k for m, k in enumerate(core.shape)
        )
        if ranks not in self._descents:
            length = self.shape[leaf]
            self._descents[ranks] = Descent(self.tree, ranks, length, self.team, self._scratch)
        return self._descents[ranks]

    def _project(self, factors: Factors, matrix: Array) -> Array:
        """Return matrix.T @ Y in float64, for a padded matrix with a row for each of the tree's."""
        kernel = self._pass(factors, Job(matrix.shape[1], projects=True))
        kernel.run(factors, product=matrix)
        total = kernel.in_rising_order(kernel.total())
        if self.tree.pieces is not None:
            total += matrix[self.tree.heavy].T @ self._heavy_rows(factors)
        return total

    def _heavy_rows(self, factors: Factors) -> Array:
        return self._pieces._project(factors, self._owners)

    def _write_rows(self, factors: Factors, out: Array) -> None:
        """Put Y's rows into `out`, whose axes are the row modes and then the others, rising."""
        kernel, rows = self._pass(factors, Job()), self.tree.rows
        steps = [stride // out.itemsize for stride in out.strides]
        row_offsets = buffers.allocate(rows.shape[1], np.int64)
        np.matmul(steps[: len(rows)], rows, out=row_offsets)
        column_offsets = kernel.column_offsets(tuple(steps[len(rows) :]))
        kernel.run(factors, dense=out, row_offsets=row_offsets, column_offsets=column_offsets)
        if self.tree.pieces is not None:
            heavy = self._heavy_rows(factors).reshape(-1, *out.shape[len(rows) :])
            out[tuple(rows[:, self.tree.heavy])] = heavy
