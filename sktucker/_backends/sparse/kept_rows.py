"""One pass that serves two updates.

An update by a descent needs a second pass for its core. If the next mode's Y is small, that pass
can store it, and the next update then needs no pass of its own.
"""

import operator

import numpy as np

from sktucker._backends.sparse.unfolding import Unfolding
from sktucker._linalg.long_sums import matmul
from sktucker._linalg.multilinear import compressed, core_shape, fold, replaced
from sktucker._runtime.typing import Array, Factors


class KeptRows:
    """The Y of `unfolding`, from one update to the next. All modes are compressed."""

    def __init__(self, unfolding: Unfolding) -> None:
        self._unfolding, (self.mode,) = unfolding, unfolding.tree.row_modes
        self._latest: tuple[Factors, Array] | None = None

    def core(self, factors: Factors) -> Array:
        self._latest, mode = None, self.mode
        rows = self._unfolding.dense_rows(factors, with_empty=True)
        self._latest = replaced(factors, mode, None), rows
        slices = matmul(compressed(factors)[mode].T, rows).astype(np.float64, copy=False)
        return fold(slices, mode, core_shape(self._unfolding.shape, factors))

    def take(self, factors: Factors, mode: int) -> Array | None:
        """Y, if the last core left it for these factors. Either way, it is kept no longer."""
        latest, self._latest = self._latest, None
        if latest and all(map(operator.is_, latest[0], replaced(factors, mode, None))):
            return latest[1]
        return None
