"""Find the empty cells at which a model is largest, without the dense tensor.

The core is multiplied by one factor's rows after another. What is left of it, times the longest
rows of the factors to come, bounds the values of all the cells below. Branches are taken in
falling order of that bound, and dropped once they cannot beat the cells found so far.
"""

import math
from collections.abc import Collection

import numpy as np

from sktucker._linalg.multilinear import Tucker, compressed, mode_product
from sktucker._runtime.typing import Array

# These constants are judgements.
_BLOCK_ELEMENTS = 1 << 18
_MOST_ELEMENTS = 2_000_000_000
_LOOKUP_COST = 40  # In elements.


class CellIndex:
    """An index looks cells up among `coords`, which are in lexicographic order, without repeats.

    With `others`, which are ordered too, positions are in the common order of both.
    """

    def __init__(self, coords: Array, others: Array | None = None) -> None:
        self._keys = _keys(coords)
        if others is not None:
            self._keys = np.sort(np.concatenate([self._keys, _keys(others)]), kind="stable")

    def find(self, coords: Array) -> Array:
        """Return each cell's position, or -1."""
        if not len(self._keys):
            return np.full(coords.shape[1], -1)
        keys = _keys(coords)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, -1)


def _keys(coords: Array) -> Array:
    """Return bytes that sort as the cells do. A flat index could overflow."""
    return np.ascontiguousarray(coords.T, ">u4").view(f"S{4 * len(coords)}").reshape(-1)


class EmptyCells:
    """This search finds the `coords` and `values` of the n empty cells where a model is largest.

    Only values whose size is above `least`, and whose sign is in `signs`, count.
    """

    def __init__(
        self, model: Tucker, filled: CellIndex, n: int, least: float, signs: Collection[int]
    ) -> None:
        self._filled, self._n, self._least, self._signs = filled, n, least, signs
        core, given = model.core, compressed(model.factors)
        whole = [mode for mode in range(core.ndim) if mode not in given]
        modes = sorted(given, key=lambda mode: len(given[mode]))
        self._levels: list[tuple[Array, Array, Array]] = []  # Indices, rows and their lengths.
        for mode in modes:
            rows, triangle = np.linalg.qr(given[mode])
            core, order = mode_product(core, triangle, mode), np.argsort(-_lengths(rows))
            self._levels.append((order, rows[order], _lengths(rows[order])))
        self._to_natural, self._spent = np.argsort([*whole, *modes]), 0
        self.coords, self.values = np.empty((core.ndim, 0), np.int64), np.empty(0)
        lengths = [core.shape[mode] for mode in whole]
        roots = core.transpose(*whole, *modes).reshape(math.prod(lengths), -1)
        self._descend(0, np.indices(lengths).reshape(len(whole), len(roots)), roots)

    @property
    def is_cut_short(self) -> bool:
        return self._spent > _MOST_ELEMENTS

    def _bounds(self, level: int, vectors: Array) -> Array:
        """Return the largest magnitude that a cell below each node may have."""
        if level < len(self._levels):
            return _lengths(vectors) * math.prod(sizes[0] for *_, sizes in self._levels[level:])
        values = vectors[..., 0]
        return np.abs(values) if len(self._signs) > 1 else values * min(self._signs)

    def _descend(self, level: int, indices: Array, vectors: Array) -> None:
        """Search below some nodes, given their indices so far and what is left of the core."""
        bounds = self._bounds(level, vectors)
        pending = np.flatnonzero(bounds > self._least)
        if level == len(self._levels):
            self._offer(indices[self._to_natural[:, None], pending], vectors[pending, 0])
            return
        pending, (order, rows, sizes) = pending[np.argsort(-bounds[pending])], self._levels[level]
        rank = rows.shape[1]
        width = vectors.shape[1] // rank
        while len(pending) and bounds[pending[0]] > self._least and not self.is_cut_short:
            count = int(np.sum(sizes * bounds[pending[0]] > self._least * sizes[0])) or 1
            parents, pending = np.split(pending, [max(_BLOCK_ELEMENTS // (count * width), 1)])
            matrices = vectors[parents].reshape(-1, rank, width)
            for start in range(0, count, step := max(_BLOCK_ELEMENTS // width, 1)):
                block = rows[start : min(start + step, count)]
                children = (
                    block @ matrices if width > 1 else (matrices[..., 0] @ block.T)[..., None]
                )
                self._spent += children.size
                parent, row = np.nonzero(self._bounds(level + 1, children) > self._least)
                longer = np.vstack([indices[:, parents[parent]], order[start + row]])
                self._descend(level + 1, longer, children[parent, row])

    def _offer(self, coords: Array, values: Array) -> None:
        """Keep those of the cells that are empty and among the n largest so far."""
        self._spent += _LOOKUP_COST * len(values)
        is_empty = self._filled.find(coords) < 0
        coords, values = (
            np.hstack([self.coords, coords[:, is_empty]]),
            np.r_[self.values, values[is_empty]],
        )
        if len(values) >= self._n:
            best = np.argpartition(np.abs(values), -self._n)[-self._n :]
            coords, values = coords[:, best], values[best]
            self._least = max(self._least, float(np.abs(values).min()))
        self.coords, self.values = coords, values


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...k,...k->...", vectors, vectors))  # type: ignore[no-any-return]
