"""Fibre vectors that several passes share.

A pass begins by multiplying each fibre by the leaf mode's factor. With few, long fibres and a
wide factor, that is most of its time, and the same for every tree with that leaf. So those
trees are built with one non-zero for each fibre, and the fibres' vectors as the leaf's factor.
"""

import numpy as np

from sktucker._backends.cell_order import stable_order
from sktucker._backends.sparse.kernel_calls import KernelCalls
from sktucker._backends.sparse.layouts import Order
from sktucker._backends.sparse.tree import Tree, build_tree
from sktucker._kernels import buffers
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._linalg.multilinear import replaced
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape


def _fibre_coords(tree: Tree) -> Array:
    """One row a mode. In the leaf mode, each fibre has its own number."""
    columns = {tree.row_modes[0]: tree.rows[0]}
    for depth, mode in enumerate(tree.modes[:-1]):
        sizes = tree.sizes[-1 - depth]
        columns = {above: np.repeat(column, sizes) for above, column in columns.items()}
        columns[mode] = tree.indices[-1 - depth][:-LOOKAHEAD]
    columns[tree.modes[-1]] = np.arange(tree.cuts[-1, 1])
    return np.array([columns[mode] for mode in sorted(columns)], np.int32)


def _fibres_as_rows(tree: Tree) -> Tree:
    count = int(tree.cuts[-1, 1])
    sizes, index = buffers.allocate(count, np.int32), buffers.zeros(count + LOOKAHEAD, np.int32)
    sizes[:] = 1
    rows, indices, cuts = np.arange(count)[None], (tree.indices[0], index), tree.cuts[:, [0, 1, 1]]
    return Tree((), tree.modes[-1:], rows, tree.values, indices, (sizes,), cuts.copy())


class SharedFibres:
    """Those of a tree with three or more modes, one row mode and no pieces."""

    def __init__(self, tree: Tree, shape: Shape, team: Team) -> None:
        self._source, self._team, self._leaf = tree, team, tree.modes[-1]
        self._as_rows = _fibres_as_rows(tree)
        self._shape = (*shape[: self._leaf], int(tree.cuts[-1, 1]), *shape[self._leaf + 1 :])
        self._latest: tuple[Array, Array] | None = None

    def tree(self, order: Order) -> Tree:
        coords = _fibre_coords(self._source)
        coords = coords[:, stable_order(coords, self._shape, range(len(coords)))].copy()
        ones = buffers.allocate(coords.shape[1], self._source.values.dtype)
        ones[:] = 1
        return build_tree(coords, ones, self._shape, order)

    def vectors(self, factor: Array) -> Array:
        """A padded row for each fibre. It lasts until another factor is given."""
        if self._latest is None or self._latest[0] is not factor:
            self.forget()
            tree, rank = self._as_rows, factor.shape[1]
            out = buffers.empty_padded(tree.rows.shape[1], rank, tree.values.dtype)
            factors = replaced([None] * len(self._shape), self._leaf, factor)
            KernelCalls(tree, (rank,), self._team).write_rows(factors, out, tree.rows)
            self._latest = factor, out
        return self._latest[1]

    def forget(self) -> None:
        self._latest = None
