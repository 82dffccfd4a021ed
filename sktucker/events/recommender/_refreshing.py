"""Bringing an earlier decomposition up to date with a tensor that has changed a little."""

import copy

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._input.entries import make_entries
from sktucker._linalg.multilinear import compressed, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors
from sktucker.decomposition import TuckerHOQRI
from sktucker.tensor import from_entries


def with_factors(model: TuckerHOQRI, factors: Factors, n_items: int) -> TuckerHOQRI:
    other = copy.copy(model)
    other.factors_, other.n_features_in_ = list(factors), n_items
    return other


def after_one_sweep(model: TuckerHOQRI, earlier: TuckerHOQRI, tensor: Entries) -> TuckerHOQRI:
    """`model`, fitted from the factors of `earlier`."""
    settings = model.get_params()
    model.set_params(init=earlier.factors_, max_iter=1, tol=0, momentum=False)
    return model.fit(from_entries(tensor)).set_params(**settings)  # Or it would keep its start.


def empty_rows(model: TuckerHOQRI) -> dict[int, Array]:
    """By mode, a mask of the ids that wait to be folded in."""
    return {mode: ~np.asarray(f.any(axis=1)) for mode, f in compressed(model.factors_).items()}


def with_new_rows(model: TuckerHOQRI, tensor: Entries, team: Team) -> TuckerHOQRI:
    """Fit the `empty_rows` by least squares, with all else held fixed.

    `tensor` needs to hold only their slices.
    """
    factors = compressed(model.factors_)
    for mode, is_empty in empty_rows(model).items():
        chosen = is_empty[tensor.coords[mode]]
        if not chosen.any():
            continue
        coords, squares = tensor.coords[:, chosen], model.singular_values_[mode] ** 2
        new, coords[mode] = np.unique(coords[mode], return_inverse=True)
        shape = (*tensor.shape[:mode], len(new), *tensor.shape[mode + 1 :])
        slices = SparseTensor(make_entries(coords, tensor.values[chosen], shape), team, scale=1.0)
        basis = unfold(model.core_, mode).T / np.where(squares > 0, squares, np.inf)
        rows = slices.multiply([*factors.values()], mode, basis)
        factors[mode] = factors[mode].copy()
        # As orthonormalising would, this keeps a sudden bestseller's row shorter than 1.
        factors[mode][new] = rows / np.hypot(1, np.linalg.norm(rows, axis=1, keepdims=True))
    return with_factors(model, [*factors.values()], tensor.shape[1])
