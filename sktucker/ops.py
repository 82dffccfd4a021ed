"""Apply the operations of the HOQRI paper to any tensor that ``TuckerHOQRI`` accepts.

They are building blocks for a solver of your own. X has N modes, and mode n has length
I_n and rank K_n. ``factors`` is a list with one matrix of shape (I_n, K_n) for each mode,
or None to leave a mode uncompressed.

Results are dense, and have the tensor's float type. Each call sorts a sparse tensor
again, so a loop of these calls is slower than ``TuckerHOQRI.fit``.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._input import parameters
from sktucker._linalg.floats import (
    in_callers_units,
    largest_magnitude,
    matmul,
    rescaled,
    safe_scale,
    sum_of_squares,
)
from sktucker._linalg.multilinear import compressed, core_shape, replaced
from sktucker._runtime.threads import thread_team
from sktucker._runtime.typing import Array, Factors
from sktucker.decomposition._tensors import (
    KERNELS,
    Checked,
    check_tensor,
    open_tensor,
    require_product_memory,
)

__all__ = ["core", "riemannian_gradient", "subspace_distance", "ttmc", "ttmctc"]


def _check(X: Any, factors: Any) -> tuple[Checked, Factors]:
    data = check_tensor(X)
    return data, parameters.check_factors("factors", factors, data.shape)


def _check_mode(mode: Any, order: int) -> int:
    if not parameters.is_integer(mode) or not -order <= mode < order:
        raise ValueError(f"mode must be an integer from 0 to {order - 1}; got {mode!r}.")
    return int(mode) % order


def _check_orthonormal(name: str, matrix: Array) -> None:
    if not np.allclose(matmul(matrix.T, matrix), np.eye(matrix.shape[1]), rtol=0, atol=1e-4):
        raise ValueError(f"{name} must have orthonormal columns; use numpy.linalg.qr first.")


@contextmanager
def _opened(data: Checked, factors: Factors, kernel: str, linear: bool) -> Iterator[Tensor]:
    parameters.check_option("kernel", kernel, KERNELS)
    ranks = tuple(None if factor is None else factor.shape[1] for factor in factors)
    require_product_memory(data, ranks, math.prod(core_shape(data.shape, factors)))
    with thread_team(None) as team:
        yield open_tensor(data, team, kernel, linear=linear)


def _normalised(factors: Factors) -> tuple[Factors, list[float]]:
    """Return factors of moderate size, and the power of two that each was divided by."""
    scales = [1.0 if f is None else safe_scale(largest_magnitude(f)) for f in factors]
    pairs = zip(factors, scales, strict=True)
    return [None if f is None else rescaled(f, scale) for f, scale in pairs], scales


def _core(data: Checked, factors: Factors, kernel: str) -> Array:
    with _opened(data, factors, kernel, linear=True) as tensor:
        if not tensor.has_nonzeros:
            return np.zeros(core_shape(data.shape, factors), data.dtype)
        factors, scales = _normalised(factors)
        return in_callers_units(tensor.core(factors), data.dtype, tensor.scale, *scales)


def _ttmctc(tensor: Tensor, factors: Factors, mode: int, tangent: bool = False) -> Array:
    """Return TTMcTC, or with `tangent`, twice its part outside the span of the mode's factor."""
    factor = factors[mode]
    if factor is None:
        raise ValueError(f"factors[{mode}] is None, but this mode needs a matrix.")
    if not tensor.has_nonzeros:
        return np.zeros(factor.shape, tensor.dtype)
    factors, scales = _normalised(factors)
    product = tensor.ttmctc(factors, mode, tensor.core(factors))
    if tangent:
        product = 2 * (product - factor @ matmul(factor.T, product))
    # All but the mode's own factor enter twice: in Y, and in the core.
    twice = [tensor.scale, *scales[:mode], *scales[mode + 1 :]]
    return in_callers_units(product, tensor.dtype, *twice, *twice, scales[mode])


def core(X: Any, factors: Sequence[Any], *, kernel: str = "auto") -> Array:
    """Multiply a tensor by the transposed factor of every mode.

    For orthonormal factors, this gives the core with the least reconstruction error.

    Parameters
    ----------
    X : tensor of shape (I_0, ..., I_{N-1})
    factors : list of arrays of shape (I_n, K_n)
    kernel : {"auto", "blocked", "elementwise", "matrix"}, default="auto"
        As in :func:`ttmctc`.

    Returns
    -------
    ndarray of shape (K_0, ..., K_{N-1})
    """
    return _core(*_check(X, factors), kernel)


def ttmc(X: Any, factors: Sequence[Any], mode: int) -> Array:
    """Multiply a tensor by the transposed factor of every mode but one.

    The name stands for "tensor times matrix chain". The result is dense and can be far
    larger than a sparse X, which is why :func:`ttmctc` avoids it.

    Parameters
    ----------
    X : tensor of shape (I_0, ..., I_{N-1})
    factors : list of arrays of shape (I_n, K_n)
    mode : int
        The mode to skip.

    Returns
    -------
    ndarray of shape (K_0, ..., I_mode, ..., K_{N-1})
    """
    data, checked = _check(X, factors)
    mode = _check_mode(mode, len(checked))
    return _core(data, replaced(checked, mode, None), "auto")


def ttmctc(X: Any, factors: Sequence[Any], mode: int, *, kernel: str = "auto") -> Array:
    """Compute the product that HOQRI orthonormalises to get a mode's new factor.

    The name stands for "tensor times matrix chain times core". The result is ``Y @ G.T``,
    where Y is :func:`ttmc` and G is :func:`core`, each laid out as a matrix whose rows
    run along ``mode``. For a sparse tensor, Y is never stored.

    Parameters
    ----------
    X : tensor of shape (I_0, ..., I_{N-1})
    factors : list of arrays of shape (I_n, K_n)
    mode : int
        The mode whose factor is to be updated.
    kernel : {"auto", "blocked", "elementwise", "matrix"}, default="auto"
        The routine for sparse tensors. "auto" picks "blocked", the fast one.
        "elementwise" and "matrix" are the paper's Algorithms 3 and 4. All give the same
        result, up to rounding.

    Returns
    -------
    ndarray of shape (I_mode, K_mode)

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import as_tensor, ops
    >>> X = as_tensor([[3.0, 0.0], [4.0, 5.0]])
    >>> first = np.array([[1.0], [0.0]])
    >>> ops.ttmctc(X, [first, first], mode=0)
    array([[ 9.],
           [12.]])
    """
    data, checked = _check(X, factors)
    mode = _check_mode(mode, len(checked))
    with _opened(data, checked, kernel, linear=False) as tensor:
        return _ttmctc(tensor, checked, mode)


def riemannian_gradient(
    X: Any, factors: Sequence[Any], mode: int | None = None, *, kernel: str = "auto"
) -> Any:
    """Compute the gradient of the core's squared norm, among orthonormal factors.

    This is the gradient on the product of Stiefel manifolds. It is zero at a stationary
    point, so its norm shows how far a fit is from convergence.

    Parameters
    ----------
    X : tensor of shape (I_0, ..., I_{N-1})
    factors : list of arrays of shape (I_n, K_n)
        With orthonormal columns.
    mode : int, optional
        Return this mode's part alone.
    kernel : {"auto", "blocked", "elementwise", "matrix"}, default="auto"
        As in :func:`ttmctc`.

    Returns
    -------
    ndarray or list of ndarray
        ``2 (A - U U.T A)``, where U is the mode's factor and A its :func:`ttmctc`.
        Without ``mode``, a list of these, with None for each uncompressed mode.
    """
    data, checked = _check(X, factors)
    given = compressed(checked)
    for other, factor in given.items():
        _check_orthonormal(f"factors[{other}]", factor)
    with _opened(data, checked, kernel, linear=False) as tensor:
        part = partial(_ttmctc, tensor, checked, tangent=True)
        if mode is not None:
            return part(_check_mode(mode, len(checked)))
        return [part(mode) if mode in given else None for mode in range(len(checked))]


def subspace_distance(U: Any, V: Any) -> float:
    """Measure how far apart the column spaces of two factors are.

    Rotating a factor's columns does not change the space that they span. The distance is
    therefore the least ``|U - V Q|**2`` over orthogonal matrices Q, as in the paper.

    Parameters
    ----------
    U, V : arrays of shape (I, K)
        With orthonormal columns.

    Returns
    -------
    float
        A squared Frobenius norm: 0 for equal subspaces, 2 K for orthogonal ones.
    """
    U, V = parameters.check_matrix("U", U), parameters.check_matrix("V", V)
    if U.shape != V.shape:
        raise ValueError(f"U and V must have the same shape; got {U.shape} and {V.shape}.")
    _check_orthonormal("U", U)
    _check_orthonormal("V", V)
    left, _, right = np.linalg.svd(matmul(V.T, U))
    return sum_of_squares(U - V @ (left @ right))
