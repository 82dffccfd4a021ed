"""Fibre vectors that several passes share.

A pass begins by multiplying each fibre by the leaf mode's factor. With few, long fibres and a
wide factor, that is most of its time, and the same for every tree with that leaf. So those
trees are built with one non-zero for each fibre, and the fibres' vectors as the leaf's factor.
"""

import numpy as np

from sktucker._backends.sparse.layouts import Order
from sktucker._backends.sparse.tree import Tree, build_tree
from sktucker._kernels import buffers, fibre_sums
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._kernels.sorting import stable_order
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


class SharedFibres:
    """Those of a tree with three or more modes, one row mode and no pieces."""

    def __init__(self, tree: Tree, shape: Shape, team: Team) -> None:
        self._source, self._team, self._leaf = tree, team, tree.modes[-1]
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
            tree, rank = self._source, factor.shape[1]
            # Fresh memory would cost a quarter as much as the sums.
            spent, self._latest = self._latest and self._latest[1], None
            if spent is None or spent.shape[1] != rank:
                spent = buffers.empty_padded(self._shape[self._leaf], rank, tree.values.dtype)
            self._sum_into(spent, buffers.as_padded(factor, spent.dtype))
            self._latest = factor, spent
        return self._latest[1]

    def _sum_into(self, out: Array, factor: Array) -> None:
        tree, counter = self._source, np.zeros(1, np.int64)
        values, stride = buffers.frozen(tree.values), out.strides[0] // out.itemsize

        def work(_member: int) -> None:
            addresses = tuple(map(buffers.address, (tree.indices[0], factor, out)))
            fibre_sums.sum_fibres(counter, tree.cuts, values, addresses, stride)

        self._team.run(work, len(tree.cuts) - 1)

    def forget(self) -> None:
        self._latest = None
