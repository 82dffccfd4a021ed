"""Store a sparse tensor's unfolding as a sparse matrix, to multiply by its Gram matrix."""

from typing import NamedTuple

import numpy as np

from sktucker._kernels import buffers
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.fibre_gram import add_gram_times
from sktucker._kernels.registers import LOOKAHEAD
from sktucker._runtime.typing import Array

PANEL_WIDTH = 24  # Columns whose rows, and those of their product, tend to stay in cache.


class Fibres(NamedTuple):
    """The fibres are the columns of X_(mode). The empty ones, maybe over 2**63, are left out."""

    counts: Array  # Of each column's non-zeros.
    rows: Array  # With room for the kernel to look ahead.
    values: Array

    def gram_times(self, block: Array) -> Array:
        """Return X_(mode) @ X_(mode).T @ block, in float64."""
        length, width = len(block), buffers.padded_width(block.shape[1], FLOAT64)
        padded = buffers.as_padded(block, FLOAT64)
        out = buffers.zeros(length * width, FLOAT64).reshape(length, width)
        add_gram_times(*self, buffers.address(padded), out)
        return out[:, : block.shape[1]]


def find_fibres(coords: Array, values: Array, mode: int) -> Fibres:
    others = np.delete(coords, mode, axis=0)
    is_in_order = len(others) == 1 and (others[0, :-1] <= others[0, 1:]).all()
    order = slice(None) if is_in_order else np.lexsort(others[::-1])
    others, changes = others[:, order], np.ones(len(values) + 1, np.bool_)
    changes[1:-1] = (others[:, 1:] != others[:, :-1]).any(axis=0)
    rows = buffers.zeros(len(values) + LOOKAHEAD, np.int32)
    rows[: len(values)] = coords[mode, order]
    return Fibres(np.diff(np.flatnonzero(changes)).astype(np.int32), rows, values[order])
