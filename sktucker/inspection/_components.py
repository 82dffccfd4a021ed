"""A fitted model of any kind, as labelled components and a core."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sktucker._linalg.multilinear import around
from sktucker._runtime.typing import Array, Factors
from sktucker._tables import Labels
from sktucker.completion._posterior import mean_core
from sktucker.inspection._finding import find_model

CONSTANT = -1  # In place of a component, where a mode plays no part in an interaction.


class Interactions(NamedTuple):
    components: Array  # Of shape (n_modes, n).
    weights: Array
    shares: Array


def largest(sizes: Array, n: int | None) -> Array:
    """The positions of up to n positive sizes, largest first. Ties go to the earlier one."""
    least = 0 if n is None or n >= len(sizes) else np.partition(sizes, -n)[-n]
    found = np.flatnonzero((sizes >= least) & (sizes > 0))
    return found[np.argsort(-sizes[found], kind="stable")[:n]]


@dataclass(frozen=True, eq=False)
class Components:
    labels: Labels  # Completed.
    factors: Factors
    used: list[Array]  # For each mode, the components that are not empty.
    # The core, each entry's share, and the number of the first component.
    _core: Callable[[], tuple[Array, Array, int]]

    def strongest(self, n: int | None) -> Interactions:
        core, shares, first = self._core()
        cells = np.unravel_index(largest(shares.reshape(-1), n), core.shape)
        return Interactions(np.array(cells) + first, core[cells], shares[cells])


def _core_of_decomposition(model: Any) -> tuple[Array, Array, int]:
    return model.core_, model._model().entry_shares(model.reconstruction_err_), 0


def _core_of_draws(model: Any, factors: list[Array]) -> tuple[Array, Array, int]:
    posterior = model._posterior()
    core = mean_core(posterior, factors)
    core.flat[0] = 0  # The overall mean.
    shares = core**2 / (np.sum(core**2) or 1)
    units = posterior.units  # Slices with units of their own are in standard deviations.
    return core * (units.spreads[-1] * units.scale if units.mode is None else 1), shares, CONSTANT


def _standardised(embedding: Array, counts: Array) -> Array:
    embedding = embedding / (np.abs(embedding).max() or 1)
    sizes = np.sqrt(counts @ embedding**2 / counts.sum())
    return embedding / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)  # type: ignore[no-any-return]


def find_components(estimator: Any) -> Components:
    found = find_model(estimator)
    model, labels = found.decomposition, found.labels().completed(found.shape)
    if found.absent_is_zero:
        core = model.core_
        used = [np.flatnonzero(around(core, mode).any(axis=(0, 2))) for mode in range(core.ndim)]
        return Components(labels, model.factors_, used, partial(_core_of_decomposition, model))
    counts = [mode.counts for mode in model._posterior().modes]
    factors = [*map(_standardised, model.embeddings_, counts)]
    used = [np.flatnonzero(factor.any(axis=0)) for factor in factors]
    return Components(labels, factors, used, partial(_core_of_draws, model, factors))
