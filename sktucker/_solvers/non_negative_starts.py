"""Starting factors for non-negative sweeps."""

from dataclasses import replace
from functools import partial

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg.multilinear import Tucker, compressed, unfold
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.alternating_sweeps import Iterate
from sktucker._solvers.iteration import Settings, solve
from sktucker._solvers.non_negative_sweeps import NonNegative

_ORTHOGONAL_SWEEPS, _ORTHOGONAL_TOL = 15, 1e-4
_ROTATIONS = 30


def _rotated_to_parts(model: Tucker, mode: int) -> Array:
    """The positive part of the basis whose columns are most concentrated (quartimax).

    The search begins at the principal axes, since the solver's own basis depends on the back end.
    """
    slices = unfold(model.core, mode).astype(np.float64)
    factor = rotated = compressed(model.factors)[mode] @ np.linalg.eigh(slices @ slices.T)[1]
    for _ in range(_ROTATIONS):
        left, _, right = np.linalg.svd(factor.T @ (rotated * rotated * rotated))
        rotated = factor @ (left @ right)
    rotated *= np.where(np.einsum("ik,ik,ik->k", rotated, rotated, rotated) < 0, -1, 1)
    return rotated.clip(0)


def _drawn(tensor: Tensor, mode: int, rank: int, given: Array | None, seed: int) -> Array:
    """Random columns, in place of those that `given` lacks or that are zero on the support."""
    rows = tensor.support.get(mode, slice(None))
    factor = np.random.default_rng([seed, mode]).random((tensor.full_shape[mode], rank))[rows]
    if given is not None:
        given = given[rows, :rank]
        usable = np.flatnonzero(given.any(axis=0))
        factor[:, usable] = given[:, usable] / given[:, usable].max(axis=0)
    return factor


def begin_non_negative(
    tensor: Tensor, settings: Settings, init: str | Factors, rng: np.random.Generator
) -> Iterate:
    """The start "auto" rotates the factors of a short HOQRI fit, and leads to better parts."""
    if init == "auto":
        short = replace(
            settings,
            solver="hoqri",
            init="auto",
            n_init=1,
            max_iter=_ORTHOGONAL_SWEEPS,
            tol=_ORTHOGONAL_TOL,
        )
        model = solve(tensor, short, rng).model()
        factors = tensor.team.map(partial(_rotated_to_parts, model), range(model.core.ndim))
    else:
        given, seed = {} if isinstance(init, str) else compressed(init), int(rng.integers(2**63))
        ranks = enumerate(settings.ranks)
        factors = [_drawn(tensor, mode, rank or 1, given.get(mode), seed) for mode, rank in ranks]
    tensor.prepare(settings.ranks)
    start = NonNegative(tensor, [np.array(f, tensor.dtype, order="C") for f in factors])
    if init != "auto" and not start.objective:  # No update can leave such a start.
        return begin_non_negative(tensor, settings, "auto", rng)
    return start
