"""A Tucker model's values at scattered cells, without the dense tensor.

Cell by cell, each value would cost as much as the core is large. Sorted cells share the
work: the core is multiplied by a factor's row once for all cells with that index, the
result by the next factor's row once for all cells with both indices, and so on.
"""

import math

import numpy as np

from sktucker._kernels import buffers
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.matmul import multiply_by_owner
from sktucker._kernels.sorting import stable_order
from sktucker._linalg.multilinear import Tucker, compressed
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_TASK_CELLS = 1 << 15
_BLOCK_ELEMENTS = 1 << 16
_EFFICIENT_ROWS = 48


class _Task:
    """Some sorted cells, as a tree. A node is a run of cells that agree in the first modes.

    The roots agree in the uncompressed modes, each further level in one more mode, and
    the leaves are the cells themselves.
    """

    def __init__(self, whole: Array, indices: Array, factors: list[Array]) -> None:
        self.factors, n_cells = factors, indices.shape[1]
        starts = np.append(True, (whole[:, 1:] != whole[:, :-1]).any(axis=0))
        self.roots = whole[:, starts]
        self.indices, self.owners = [], []
        for level, column in enumerate(indices, 1):
            owners = np.cumsum(starts) - 1
            starts[1:] |= column[1:] != column[:-1] if level < len(indices) else True
            self.indices.append(column[starts])
            self.owners.append(owners[starts])
        self.values, self.squares = np.empty(n_cells), np.empty(n_cells)

    def descend(self, level: int, first: int, parents: Array) -> None:
        """Fill in the cells below `parents`, the partial products of the nodes from `first` on."""
        factor, owners = self.factors[level], self.owners[level]
        begin, end = np.searchsorted(owners, [first, first + len(parents)]).tolist()
        rank, is_leaf = factor.shape[1], level + 1 == len(self.factors)
        width = rank if is_leaf else parents[0].size // rank
        step = max(_BLOCK_ELEMENTS // max(width, rank), min(_EFFICIENT_ROWS, rank))
        squares = np.einsum("ij,ij->i", parents, parents) if is_leaf else None
        for start in range(begin, end, step):
            block = slice(start, min(start + step, end))
            rows, parent = factor.take(self.indices[level][block], axis=0), owners[block] - first
            if squares is not None:
                vectors = parents.take(parent, axis=0)[:, :rank]
                self.values[block] = np.einsum("ij,ij->i", rows, vectors)
                self.squares[block] = squares[parent]
                continue
            out = buffers.allocate(len(rows) * width, FLOAT64).reshape(-1, width)
            matrices = parents.reshape(-1, rank, width)
            multiply_by_owner(np.ascontiguousarray(rows, FLOAT64), parent, matrices, out)
            self.descend(level + 1, start, out)


def evaluate(
    model: Tucker, coords: Array, team: Team, last: int | None = None
) -> tuple[Array, Array]:
    """Return each cell's value, and its squared norm before the product with mode `last`.

    `last` is a compressed mode, by default the longest. Both results are float64.
    """
    given = compressed(model.factors)
    whole = [mode for mode in range(len(coords)) if mode not in given]
    if not given:
        values = model.core[tuple(coords)].astype(FLOAT64)
        return values, values**2
    modes = sorted(given, key=lambda mode: (mode == last, len(given[mode])))
    factors = [np.ascontiguousarray(given[mode]) for mode in modes]
    core = model.core.transpose(*whole, *modes)
    if not whole:
        core = buffers.copy_with_padding(core, FLOAT64).reshape(1, -1)
    order = stable_order(coords, model.shape, [*whole, *modes[:-1]])
    values, squares = np.empty((2, len(order)))

    def run(start: int) -> None:
        chosen = order[start : start + _TASK_CELLS]
        cells = coords.take(chosen, axis=1)
        task = _Task(cells[whole], cells[modes], factors)
        step = max(1, _BLOCK_ELEMENTS // math.prod(core.shape[len(whole) :]))
        for first in range(0, task.roots.shape[1], step):
            cut = tuple(task.roots[:, first : first + step])
            roots = buffers.copy_with_padding(core[cut], FLOAT64) if whole else core
            task.descend(0, first, roots.reshape(len(roots), -1))
        values[chosen], squares[chosen] = task.values, task.squares

    team.map(run, range(0, len(order), _TASK_CELLS))
    return values, squares
