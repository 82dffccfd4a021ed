"""Which kernels a fit uses depends on its ranks. A new rank should not wait for the compiler."""

from functools import cache
from typing import Any

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._kernels.buffers import zeros_padded
from sktucker._linalg import qr
from sktucker._runtime.threads import Team
from sktucker._solvers.iteration import Settings, solve


@cache
def load_kernels(dtype: np.dtype[Any]) -> None:
    """Run each one on a toy tensor."""
    coords = np.indices((2, 2, 2)).reshape(3, -1)
    tensor = SparseTensor(Entries(coords, np.ones(8, dtype), (2, 2, 2)), Team(), (1, 1, 1))
    for ranks in (1, 1, 1), (None, 1, 1):
        solve(tensor, Settings(ranks, "hoqri", "auto", 1, 1, 0.0, False), np.random.default_rng(0))
    column = zeros_padded(2, 1, np.dtype(np.float64))  # Matrices are solved in float64.
    tensor.unfolding_gram(0)(column)
    qr.bind_combination(tensor.team, column, [(column, np.ones((1, 1)))])()
