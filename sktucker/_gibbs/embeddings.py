"""One vector for each id, from draws that are each defined only up to a change of basis."""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from sktucker._gibbs.posterior import Posterior
from sktucker._gibbs.sorted_entries import with_ones
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.typing import Array

_MOST_DRAWS = 25


def _root(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(sizes.clip(0))


def _of_draw(posterior: Posterior, draw: int) -> list[Array]:
    rows, roots = [], []
    for ids in posterior.modes:
        factor, shares = ids.rows[draw, :-1].astype(np.float64), ids.counts / ids.counts.sum()
        rows.append(factor - shares @ factor)
        factor = np.insert(factor, 0, 1, axis=1)
        roots.append(_root((factor.T * shares) @ factor).T)
    embeddings = []
    for mode, centred in enumerate(rows):
        core = Tucker(posterior.cores[draw], replaced(roots, mode, None)).dense()
        slices = unfold(core, mode)[1:]
        embeddings.append(centred @ _root(slices @ slices.T))
    return embeddings


def _some_draws(posterior: Posterior) -> range:
    return range(0, len(posterior.cores), -(-len(posterior.cores) // _MOST_DRAWS))


def mean_core(posterior: Posterior, factors: list[Array]) -> Array:
    """The core of the mean of the draws, on a constant column and then those of `factors`.

    They must be orthonormal when each id is weighted by its share of the entries.
    """
    pairs = zip(factors, posterior.modes, strict=True)
    duals = [with_ones(f).T * (ids.counts / ids.counts.sum()) for f, ids in pairs]

    def projected(draw: int) -> Array:
        own = (with_ones(ids.rows[draw, :-1]) for ids in posterior.modes)
        return Tucker(posterior.cores[draw], [*map(np.matmul, duals, own)]).dense()

    return np.mean([*map(projected, _some_draws(posterior))], axis=0)  # type: ignore[no-any-return]


def mean_embeddings(posterior: Posterior) -> list[Array]:
    """Distances between ids are the root mean square difference of their predictions.

    Each draw fixes those up to a rotation, so draws are rotated together and averaged.
    The columns are then the principal axes, strongest first.
    """
    draws = _some_draws(posterior)
    totals = _of_draw(posterior, draws[0])
    for draw in draws[1:]:
        for total, embedding in zip(totals, _of_draw(posterior, draw), strict=True):
            total += embedding @ orthogonal_procrustes(embedding, total)[0]
    unit, result = posterior.units.spreads[-1] / len(draws), []
    for total, mode in zip(totals, posterior.modes, strict=True):
        axes = np.linalg.eigh((total.T * mode.counts) @ total)[1][:, ::-1]
        embedding = total @ axes * (mode.counts > 0)[:, None]
        signs = np.where(embedding.max(axis=0) >= -embedding.min(axis=0), 1, -1)
        result.append(embedding * (signs * unit) * posterior.units.scale)
    return result
