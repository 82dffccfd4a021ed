"""Which kernels a fit uses depends on its ranks. A new rank should not wait for the compiler."""

import math
from functools import cache
from typing import Any

import numpy as np

from sktucker._backends.dense import DenseTensor, contract_compiled, may_use_kernel
from sktucker._backends.protocol import Entries, Tensor
from sktucker._backends.sparse.shared_fibres import SharedFibres
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._kernels import jit
from sktucker._kernels.buffers import zeros_padded
from sktucker._linalg import qr
from sktucker._linalg.eigen import COMPILED_SIZES, leading_eigenpairs
from sktucker._linalg.stored_rows import StoredRows
from sktucker._runtime.threads import Team
from sktucker._solvers.iteration import Settings, solve


def load_kernels(tensor: Tensor, solver: str) -> None:
    """Run all that a fit of this tensor could use at any rank, on toy data."""
    if type(tensor) is SparseTensor:
        _load_sparse(tensor.dtype)
    elif isinstance(tensor, DenseTensor) and may_use_kernel(math.prod(tensor.shape)):
        _load_dense(tensor.dtype)
    if solver == "hooi" and jit.IS_ENABLED:
        _load_eigensolver()


@cache
def _load_eigensolver() -> None:
    rows = StoredRows(Team(), np.eye(COMPILED_SIZES.start))
    rows.multiply(leading_eigenpairs(rows.gram(), 1)[1])


def _load_combinations(dtype: np.dtype[Any]) -> None:
    for kind in {dtype, np.dtype(np.float64)}:  # Matrices are solved in float64.
        column = zeros_padded(2, 1, kind)
        qr.bind_combination(Team(), column, [(column, np.ones((1, 1)))])()


@cache
def _load_sparse(dtype: np.dtype[Any]) -> None:
    coords = np.indices((2, 2, 2)).reshape(3, -1)
    tensor = SparseTensor(Entries(coords, np.ones(8, dtype), (2, 2, 2)), Team(), (1, 1, 1))
    for ranks in (1, 1, 1), (None, 1, 1):
        solve(tensor, Settings(ranks, "hoqri", "auto", 1, 1, 0.0, False), np.random.default_rng(0))
    tree = next(iter(tensor.forest.unfoldings.values())).tree
    SharedFibres(tree, tensor.shape, Team()).vectors(np.ones((2, 1)))
    tensor.unfolding_gram(0)(np.zeros((2, 1)))
    _load_combinations(dtype)


@cache
def _load_dense(dtype: np.dtype[Any]) -> None:
    contract_compiled(np.ones((2, 2, 1), dtype), np.ones((2, 1)), Team())
    _load_combinations(dtype)
