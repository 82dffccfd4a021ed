"""Compute TTMcTC for the leaf mode of a tree, by a pass from its rows down to its non-zeros."""

import itertools
import math
from typing import Any

import numpy as np

from sktucker._backends.sparse.tree import Tree
from sktucker._kernels import buffers, descending
from sktucker._kernels.buffers import FLOAT64, address, as_padded, empty_padded, padded_width
from sktucker._linalg.multilinear import compressed, replaced
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Factors

_TASK_WORK = 8_000_000  # Multiply-adds. Setting a task up costs about half as much.
_MAX_TASKS = 16
_PARTIAL_SUM_BYTES = 8 << 20
_NARROWEST_PANEL = {8: 48, 4: 24}  # In float32, each has its float64 sums beside the result.
_LANES = padded_width(1, FLOAT64)  # The kernel adds whole vectors, so panels begin at one.
_BLOCK_BYTES, _BATCH_NODES, _ROWS_A_CALL = 512 << 10, 24, 4096
_ADDED_ROWS = 8192
_NO_SOURCE = 0, np.zeros(0, np.int64), np.zeros(0, np.int64)


class Descent:
    """A descent computes Y @ G.T for the leaf mode of `tree`, where G is the unfolded `core`.

    Any row of the result may get a term from any row of the tree, so each task has a sum
    of its own. Tasks split the tree into *parts*, or the result into *panels* of columns,
    which need no adding up. They depend on the data alone, not on the threads.
    """

    def __init__(self, tree: Tree, factors: Factors, core: Array, length: int) -> None:
        *upper, leaf = tree.modes
        self.tree, self.length, self.dtype = tree, length, tree.values.dtype
        self.rank = core.shape[leaf]
        given = compressed(replaced(factors, leaf, None))
        self._row_factor = given.get(tree.row_modes[0])
        inner = [given[mode] for mode in reversed(upper)] or [np.ones((1, 1))]
        self._factors = [as_padded(factor, self.dtype) for factor in inner]  # From level 1 up.
        self._ranks = [factor.shape[1] for factor in inner]
        if self._row_factor is None:
            core = core.astype(self.dtype, copy=False)  # The kernel reads it where it lies.
        self._core = core.transpose(*tree.row_modes, *tree.modes)
        if not upper:
            self._core = self._core[..., None, :]

    def ttmctc(self, team: Team) -> Array:
        n_parts, n_panels = self._split()
        parts = _parts(self.tree, n_parts)
        if self.tree.pieces:
            parts += _parts(self.tree.pieces, n_parts)
        edges = np.linspace(0, -(-self.rank // _LANES), n_panels + 1).astype(int) * _LANES
        edges = np.unique(edges.clip(max=self.rank)).tolist()
        panels = [*itertools.starmap(slice, itertools.pairwise(edges))]
        if len(panels) == 1:
            tasks = [parts[task::n_parts] for task in range(min(n_parts, len(parts)))]
            first, *others = team.map(lambda task: self._sum(task, panels[0]), tasks)

            def add_up(start: int) -> None:
                for other in others:
                    first[start : start + _ADDED_ROWS] += other[start : start + _ADDED_ROWS]

            team.map(add_up, range(0, self.length if others else 0, _ADDED_ROWS))
            others.clear()  # The result may need their room.
            return as_padded(first[:, : self.rank], self.dtype)
        out = empty_padded(self.length, self.rank, self.dtype)

        def fill(panel: slice) -> None:
            if self.dtype == FLOAT64:
                out[:, panel] = 0
                self._sum(parts, panel, out[:, panel])
            else:
                out[:, panel] = self._sum(parts, panel)[:, : panel.stop - panel.start]

        team.map(fill, panels)
        return out

    def _split(self) -> tuple[int, int]:
        """Choose the numbers of parts and of panels, one of which is 1."""
        widths = np.cumprod([1, self.rank, *self._ranks], dtype=float)[1:]
        row_rank = 1 if self._row_factor is None else self._row_factor.shape[1]
        work = float(self.tree.n_nodes() @ (np.append(widths, widths[-1] * row_rank) + 20))
        wanted, size = power_of_two(work / _TASK_WORK, _MAX_TASKS), self.length * self.rank
        room = max(_PARTIAL_SUM_BYTES, self.tree.values.nbytes) / (8 * size)
        parts = power_of_two(wanted, room, work / (20 * size))
        # Each panel reads an uncompressed core anew, so those are wider.
        narrowest = _NARROWEST_PANEL[self.dtype.itemsize] * (2 if self._row_factor is None else 1)
        panels = power_of_two(wanted, self.rank / narrowest)
        if parts == panels == 1:  # Two threads should still have work, in the least memory.
            if self.dtype == FLOAT64:
                panels = power_of_two(wanted, self.rank / 8, 4)
            else:
                panels = min(wanted, -(-self.rank // _LANES), 4)
        return (1, panels) if panels > parts else (max(parts, min(wanted, 2)), 1)

    def _padded(self, matrices: Array, dtype: np.dtype[Any]) -> Array:
        """Return a row for each index of the first axis, laid out as the kernel's vectors are."""
        width = padded_width(matrices.shape[-1], self.dtype)
        rows = buffers.zeros(math.prod(matrices.shape[:-1]) * width, dtype)
        rows.reshape(*matrices.shape[:-1], width)[..., : matrices.shape[-1]] = matrices
        return rows.reshape(len(matrices), -1)

    def _table(self, rank: int, total: Array) -> tuple[Array, list[Array]]:
        """Make the level records that do not depend on the tree, and their batches."""
        dtype, widths = self.dtype, [padded_width(rank, self.dtype)]
        for size in self._ranks:
            widths.append(widths[-1] * size)
        counts = [max(_BLOCK_BYTES // (width * dtype.itemsize), 4) for width in widths]
        counts[:-1] = [min(count, _BATCH_NODES) for count in counts[:-1]]
        most_rows = 1 if self._row_factor is None else max(self.tree.rows.shape[1], 4)
        counts[-1] = min(counts[-1], most_rows)
        batches = [buffers.zeros(n * width, dtype) for n, width in zip(counts, widths, strict=True)]
        levels = np.zeros(len(widths) + 1, descending.LEVEL)
        levels["factor"][:-1] = [*map(address, [total, *self._factors])]
        levels["rank"][:-1] = rank, *self._ranks
        levels["factor_stride"][:-1] = [m.strides[0] // m.itemsize for m in (total, *self._factors)]
        levels["width"][1:], levels["capacity"][1:] = widths, counts
        levels["batch"][1:] = [*map(address, batches)]
        return levels, batches

    def _sum(
        self, parts: list[tuple[Tree, Array, Array]], panel: slice, total: Array | None = None
    ) -> Array:
        """Sum the share of some parts, each given by the nodes where it starts and stops.

        It is added to `total`, if that is given.
        """
        rank, core = panel.stop - panel.start, self._core[..., panel]
        if total is None:
            total = buffers.zeros(self.length * padded_width(rank, FLOAT64), FLOAT64)
            total = total.reshape(self.length, -1)
        levels, batches = self._table(rank, total)
        scratch = buffers.allocate(_BATCH_NODES * max(self._ranks), self.dtype)
        step, width = int(levels["capacity"][-1]), int(levels["width"][-1])
        if self._row_factor is None:
            steps, n_whole = np.array(core.strides) // core.itemsize, len(self.tree.row_modes)
            offsets = np.tensordot(steps[n_whole:], np.indices(core.shape[n_whole:]), 1)
            columns = self._padded(offsets[None], np.dtype(np.int64))[0]
            step, levels["width"][-1] = _ROWS_A_CALL, 0
        else:
            core = self._padded(core, self.dtype)
        for tree, first, stop in parts:
            levels["index"][:-1] = [*map(address, tree.indices)]
            levels["sizes"][2:] = [*map(address, tree.sizes)]
            levels["next"], values = first, tree.values
            for start in range(first[-1], stop[-1], step):
                rows, source = tree.rows[:, start : min(start + step, stop[-1])], _NO_SOURCE
                if self._row_factor is None:
                    source = address(core), steps[:n_whole] @ rows, columns
                else:
                    vectors = batches[-1].reshape(-1, width)[: rows.shape[1]]
                    np.matmul(self._row_factor[rows[0]], core, out=vectors)
                descending.descend(values, levels, rows.shape[1], scratch, source)
        return total


def _parts(tree: Tree, count: int) -> list[tuple[Tree, Array, Array]]:
    chosen = np.linspace(0, len(tree.cuts) - 1, min(count, len(tree.cuts) - 1) + 1)
    return [(tree, *ends) for ends in itertools.pairwise(tree.cuts[chosen.round().astype(int)])]
