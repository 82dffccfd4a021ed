"""Looking cells up by their coordinates, in a tensor of any size."""

import numpy as np

from sktucker._runtime.typing import Array


def _keys(coords: Array) -> Array:
    """Bytes that sort as the cells do. A flat index could overflow."""
    return np.ascontiguousarray(coords.T, ">u4").view(f"S{4 * len(coords)}").reshape(-1)


class CellIndex:
    def __init__(self, coords: Array) -> None:
        """`coords` are in lexicographic order, without repeats."""
        self._keys = _keys(coords)

    def find(self, coords: Array) -> Array:
        """Each cell's position, or -1."""
        if not len(self._keys):
            return np.full(coords.shape[1], -1)
        keys = _keys(coords)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, -1)
