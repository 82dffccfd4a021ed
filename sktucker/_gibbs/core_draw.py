"""A draw of the core given the factors: a Bayesian regression on Kronecker products of rows.

The most probable core, after noise is added to the values and to the prior's mean, is a
draw from the posterior. Conjugate gradients find it in a few passes over the entries,
without the Gram matrix, whose side would be the size of the core.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from sktucker._gibbs.sorted_entries import SortedEntries
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Array

_MAX_STEPS = 12
_TOLERANCE = 0.05  # Of the squared error of the draw, as a share of the posterior's variance.
_FEW_ENTRIES = 100  # In a small core, that share could be all of one entry's variance.


def _preconditioner(
    factors: Sequence[Array], masses: Sequence[Array], total: float, prior: Array
) -> Callable[[Array], Array]:
    """Inverts the precision that the core would have if the modes' ids were independent.

    The Gram matrix is then a Kronecker product. Centring and rotating each factor makes it
    diagonal, and leaves the prior nearly so.
    """
    axes, spectra = [], []
    for factor, mass in zip(factors, masses, strict=True):
        moments = (factor.T * (mass / mass.sum())) @ factor
        mean, basis = moments[0, 1:], np.eye(len(moments))
        variances, basis[1:, 1:] = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean))
        basis[0, 1:] = -mean @ basis[1:, 1:]
        axes.append(basis)
        spectra.append(np.append(1, variances.clip(0)))
    diagonal = total * reduce(np.multiply.outer, spectra)
    diagonal += Tucker(prior, [basis.T**2 for basis in axes]).dense()

    def times_each(core: Array, matrices: Sequence[Array]) -> Array:
        for matrix in matrices:  # Each product moves the first axis to the end.
            core = core.reshape(len(matrix), -1).T @ matrix
        return core.reshape(diagonal.shape)

    back = [basis.T for basis in axes]
    return lambda core: times_each(times_each(core, axes) / diagonal, back)


def draw_core(
    entries: SortedEntries,
    core: Array,
    factors: Sequence[Array],
    roots: Sequence[Array],
    counts: Sequence[Array],
    prior: Array,
    rng: np.random.Generator,
) -> Array:
    """`prior` is each entry's precision, and `counts` the number of entries of each id."""
    masses = [count * root**2 for count, root in zip(counts, roots, strict=True)]
    n_entries = len(entries.order)
    total = n_entries * math.prod(float(mass.sum()) / n_entries for mass in masses)
    precondition = _preconditioner(factors, masses, total, prior)

    residual = entries.noisy_gradient(core, factors, roots, int(rng.integers(1, 2**62)))
    residual += np.sqrt(prior) * rng.standard_normal(core.shape) - prior * core
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    for _ in range(_MAX_STEPS):
        image = entries.gram_times(direction, factors, roots) + prior * direction
        length = size / np.vdot(direction, image)
        core, residual = core + length * direction, residual - length * image
        improved = precondition(residual)
        size, previous = np.vdot(residual, improved), size
        if size < _TOLERANCE * core.size**2 / (core.size + _FEW_ENTRIES):
            break
        direction = improved + size / previous * direction
    return core
