"""Measure how far a model is from a tensor, and how far it would be from cells it had not seen.

A cell's *leverage* is the share of a small change in its value that a refit would follow, and
its *freedom* is the rest. Its residual holds that share of its noise's variance. The residual
divided by the freedom is about the one that it would have if it were left out of the fit.
Errors are shares of |X|^2.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor
from sktucker._linalg.floats import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, fold, mode_product, unfold
from sktucker._runtime.typing import Array

LEAST_FREEDOM = 0.1  # On average. With less, residuals say too little about the noise.
_NO_FREEDOM = 1e-10  # Less may be rounding.
# The most that a left-out cell is taken to be missed by, in units of its value. Chosen on planted
# tensors with uneven noise, as was the caution in `_sums`.
_WORST_MISS = 10


class Misfit(NamedTuple):
    model: Tucker
    error: float
    risk: float  # A cautious estimate of the error on cells that the model has not seen.
    freedom: float  # The mean over the cells, weighted by their squared residuals.
    share_at_zeros: float  # The error at empty cells, over the sum of |prediction * residual|.


def rounding(tensor: Tensor) -> float:
    """Return the error that rounding may leave in a model of a tensor without noise."""
    return max(float(np.finfo(tensor.dtype).eps) ** 1.6, 1e-22)


def unexplained(tensor: Tensor, model: Tucker) -> float:
    """Return the error of a projection, but no less than `rounding`."""
    error = 1 - sum_of_squares(model.core) / tensor.squared_norm
    if error > 1e4 * np.finfo(tensor.dtype).eps:
        return error
    # The difference has cancelled, as it does beside a large mean.
    model = _in_float64(model)
    missed, predicted = (tensor.total(_squares, model) / tensor.squared_norm).tolist()
    return max(float(missed) + _at_zeros(tensor, model, predicted), rounding(tensor))


def misfit(tensor: Tensor, model: Tucker) -> Misfit:
    model = _in_float64(model)
    bases = [_orthonormal_slices(model.core, mode) for mode in range(model.core.ndim)]
    sums = tensor.total(partial(_sums, bases=bases), model) / tensor.squared_norm
    missed, predicted, risk, followed, overlap = sums.tolist()
    at_zeros = _at_zeros(tensor, model, predicted)
    error = max(missed + at_zeros, rounding(tensor))
    freedom = max(1 - followed / error, LEAST_FREEDOM)
    return Misfit(model, error, risk + at_zeros, freedom, at_zeros / overlap if overlap else 0.0)


def most_leverage(model: Tucker) -> float:
    """Return a bound on the leverage of any cell, which takes no pass over the data."""
    rows = [np.einsum("ij,ij->i", f, f).max() for f in compressed(model.factors).values()]
    return float(sum(np.prod(np.delete(rows, mode)) for mode in range(len(rows))))


def _in_float64(model: Tucker) -> Tucker:
    """Return the same model, with factors that are orthonormal to the last digits of float64."""
    core, factors = model.core, []
    for mode, factor in compressed(model.factors).items():
        factor = factor.astype(np.float64)
        lower = np.linalg.cholesky(factor.T @ factor)
        core = mode_product(core, lower.T, mode)
        factors.append(factor @ np.linalg.inv(lower.T))
    return Tucker(core, factors)


def predictions_and_residuals(part: Part) -> tuple[Array, Array]:
    """Return both at the non-zeros, and 0 at any other cells."""
    predictions = part.predictions() * (part.values != 0)
    return predictions, part.values - predictions


def _squares(part: Part) -> Array:
    predictions, residuals = predictions_and_residuals(part)
    return np.array([sum_of_squares(residuals), sum_of_squares(predictions)])


def _sums(part: Part, bases: list[Array]) -> Array:
    leverages = _leverages(part, bases)
    predictions, residuals = predictions_and_residuals(part)
    squares = residuals**2
    # A fit picks the strongest patterns of the noise, and so follows it further than leverages say.
    risk = np.vdot(1 + leverages, _left_out(part, squares, 1 - leverages))
    followed, overlap = np.vdot(leverages, squares), np.abs(predictions * residuals).sum()
    return np.array([squares.sum(), sum_of_squares(predictions), risk, followed, overlap])


def _left_out(part: Part, squares: Array, freedoms: Array) -> Array:
    """Return the squared residual that each cell would have if it were left out of the fit."""
    worst = np.square(part.values, dtype=np.float64) * _WORST_MISS**2
    left_out = np.minimum(squares / freedoms.clip(_NO_FREEDOM) ** 2, worst)
    return np.where(freedoms > _NO_FREEDOM, left_out.clip(squares), worst)


def _at_zeros(tensor: Tensor, model: Tucker, at_nonzeros: float) -> float:
    """Return the model's squares at the empty cells, given those at the others."""
    rest = sum_of_squares(model.core) / tensor.squared_norm - at_nonzeros
    return rest if rest > 1e-13 else 0.0  # Less may be rounding.


def _orthonormal_slices(core: Array, mode: int) -> Array:
    return fold(np.linalg.qr(unfold(core, mode).T)[0].T, mode, core.shape)


def _leverages(part: Part, bases: list[Array]) -> Array:
    """Return the diagonal of the projection on all small changes of the model.

    The core can change, and so can each factor, outside its own span. These changes are
    orthogonal, so their leverages add up. `bases` has the core with orthonormal slices, by mode.
    """
    assert part.model is not None
    factors, of_core, of_factors = part.model.factors, np.ones(1), np.zeros(1)
    modes = zip(compressed(factors).items(), part.indices(), part.origin, strict=True)
    for (mode, factor), indices, first in modes:
        in_span = np.einsum("ij,ij->i", factor, factor)[indices - first]
        of_core = of_core * in_span
        if in_span.min(initial=1) < 1 - _NO_FREEDOM:
            squares = part._replace(model=Tucker(bases[mode], factors)).fibre_squares(mode)
            of_factors = of_factors + (1 - in_span) * squares
    leverages: Array = of_core + of_factors
    return leverages
