"""Take several HOQRI steps for one pass, where Y (see `hoqri`) is tiny beside the data.

Y is then stored, and a step on it costs far less than the pass that made it. The constants were
chosen on the Indian Pines image.
"""

import math
import operator

import numpy as np
from scipy.linalg import lapack

from sktucker._backends.protocol import Tensor
from sktucker._runtime.typing import Array
from sktucker._solvers.iteration import Settings

N_STEPS = 6  # More save hardly another sweep.
LEAST_NONZEROS = 1 << 20  # With fewer, NumPy's calls cost as much as a pass.
NONZEROS_PER_ENTRY = 32  # Of the largest Y.
_QR_COST = 4  # Of an entry of the factor, in entries of Y.


def are_worthwhile(tensor: Tensor, settings: Settings) -> bool:
    """Tell whether repeated steps suit the problem.

    That depends on the values, not on how they are stored, so all back ends take the same steps.
    """
    shape, ranks = tensor.full_shape, [rank for rank in settings.ranks if rank is not None]
    if not settings.momentum or len(ranks) < len(shape):
        return False  # Beside an uncompressed mode, each Y would need a tree of its own.
    widths = [math.prod(ranks) // rank for rank in ranks]
    if all(map(operator.le, widths, ranks)):
        return False  # One step is exact.
    largest = max(n * max(w, _QR_COST * k) for n, w, k in zip(shape, widths, ranks, strict=True))
    needed = max(LEAST_NONZEROS, NONZEROS_PER_ENTRY * largest)
    return math.prod(shape) > needed and tensor.has_more_nonzeros(needed)


def factor_after_steps(rows: Array, ttmctc: Array) -> Array:
    """Take `N_STEPS` steps on the stored Y, given the first one's TTMcTC."""
    factor = _orthonormal(ttmctc)
    for _ in range(N_STEPS - 1):
        factor = _orthonormal((factor.T @ rows @ rows.T).T)
    return factor


def _orthonormal(matrix: Array) -> Array:
    """Return the Q of Householder QR, without the checks that would cost NumPy as much again."""
    return np.asarray(lapack.dorgqr(*lapack.dgeqrf(matrix)[:2])[0])
