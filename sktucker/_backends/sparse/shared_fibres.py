"""Let several ascents share the vectors of their fibres.

An ascent begins by multiplying each fibre by the leaf mode's factor. With few, long fibres, that
is most of its time, and the same for every tree with that leaf. So those trees are built with one
non-zero for each fibre, and are given the fibres' vectors in place of the leaf's factor.
"""

import numpy as np

from sktucker._backends.sparse.cells import Cells
from sktucker._backends.sparse.layouts import Order
from sktucker._backends.sparse.tree import Tree, build_tree
from sktucker._kernels import blocked, buffers
from sktucker._kernels.registers import LOOKAHEAD, STRIP_WIDTH
from sktucker._kernels.sorting import stable_order
from sktucker._kernels.target import VECTOR_BYTES
from sktucker._linalg.multilinear import compressed, replaced
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Shape

_PARTS = 128


class SharedFibres:
    """The fibres come from a tree that has three or more modes, one row mode and no pieces."""

    def __init__(self, tree: Tree, shape: Shape, team: Team) -> None:
        self._source, self._team, self.leaf = tree, team, tree.modes[-1]
        self._shape = (*shape[: self.leaf], int(tree.cuts[-1, 1]), *shape[self.leaf + 1 :])
        self._factor: Array | None = None
        self._vectors = np.empty((0, 0))
        self._cuts = tree.tasks(np.eye(tree.cuts.shape[1])[0], np.linspace(0, 1, _PARTS + 1))

    def tree(self, order: Order) -> Tree:
        """Build a tree of the fibres. In the leaf mode, each has its own number as its index."""
        tree = self._source
        columns = {tree.row_modes[0]: tree.rows[0]}
        for depth, mode in enumerate(tree.modes[:-1]):
            sizes = tree.sizes[-1 - depth]
            columns = {above: np.repeat(column, sizes) for above, column in columns.items()}
            columns[mode] = tree.indices[-1 - depth][:-LOOKAHEAD]
        columns[self.leaf] = np.arange(tree.cuts[-1, 1])
        coords = np.array([columns[mode] for mode in sorted(columns)], np.int64)
        coords = coords[:, stable_order(coords, self._shape, range(len(coords)))].copy()
        ones = buffers.allocate(coords.shape[1], tree.values.dtype)
        ones[:] = 1
        return build_tree(self._team, Cells(coords, ones, self._shape, {}), order)

    def with_vectors(self, factors: Factors) -> Factors:
        """Replace the leaf's factor by the fibres' vectors, which last until it is another."""
        if (factor := compressed(factors)[self.leaf]) is not self._factor:
            self._factor, dtype = None, self._source.values.dtype
            if self._vectors.shape[1] != factor.shape[1]:
                self._vectors = buffers.empty_padded(self._shape[self.leaf], factor.shape[1], dtype)
            self._write_vectors(buffers.as_padded(factor, dtype), self._vectors)
            self._factor = factor
        return replaced(factors, self.leaf, self._vectors)

    def _write_vectors(self, factor: Array, out: Array) -> None:
        tree, cuts = self._source, self._cuts
        values, stride = tree.values, out.strides[0] // out.itemsize
        n_strips = -(-out.strides[0] // (STRIP_WIDTH * VECTOR_BYTES))

        def work(_member: int, counter: Array) -> None:
            addresses = tuple(map(buffers.address, (tree.indices[0], factor, out)))
            blocked.write_fibre_vectors(counter, cuts, values, addresses, stride, n_strips)

        self._team.share(work, n_strips * (len(cuts) - 1))
