"""The posterior of new samples, given the stored draws of everything else."""

from dataclasses import replace

import numpy as np

from sktucker._gibbs.posterior import Posterior
from sktucker._gibbs.sorted_entries import SortedEntries, with_ones
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array

_SETTLING_ROUNDS = 3  # For each sample's level of noise, before the first draw counts.


def with_samples(
    posterior: Posterior, coords: Array, values: Array, n_samples: int, team: Team
) -> Posterior:
    """The same model, with mode 0 holding these samples. None affects another's result."""
    assert posterior.sample_pattern is not None
    old, *others = posterior.modes
    n_rows, (n_draws, _, rank) = n_samples + 1, old.rows.shape
    features = posterior.sample_pattern.describe(coords, 0, n_rows)
    entries = SortedEntries(coords, (n_rows, *posterior.shape[1:]), 0, team)
    entries.set_values(posterior.units.standardised(values, coords))
    normal = np.random.default_rng(0).standard_normal((n_draws, 1, rank))
    rows, jitter = np.empty((2, n_draws, n_rows, rank), np.float32)
    roots = [np.ones(n_rows), *((1 / mode.variances) ** 0.5 for mode in others)]
    roots[1] /= posterior.variance**0.5
    total_errors, degrees = np.zeros(n_rows), old.freedom + entries.counts
    for step, draw in enumerate([0] * _SETTLING_ROUNDS + [*range(n_draws)]):
        factors = [with_ones(np.empty((0, rank))), *(with_ones(m.rows[draw, :-1]) for m in others)]
        prior = old.precisions[draw], features @ old.coefficients[draw]
        noise = normal[draw].repeat(n_rows, axis=0)
        rows[draw], jitter[draw], errors = entries.row_posteriors(
            posterior.cores[draw], factors, roots, *prior, noise
        )
        n_terms = max(step - _SETTLING_ROUNDS, 0) + 1
        total_errors = errors + (total_errors if n_terms > 1 else 0)
        squares = old.freedom + total_errors / n_terms
        roots[0] = np.sqrt(degrees / squares)
    variances, counts = squares / (degrees - 2), entries.counts[:-1]
    samples = replace(old, rows=rows, jitter=jitter, variances=variances, counts=counts)
    return replace(posterior, modes=[samples, *others])
