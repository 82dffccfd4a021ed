"""Planted values with gaps, and the sampler's conditional distributions written with einsum."""

import numpy as np

from sktucker._runtime.threads import Team
from sktucker.completion import _tasks
from sktucker.completion._sorted_entries import GaussianRows, SortedEntries, with_ones
from tests.reference import assert_close, random_factors, rebuild


def planted(shape=(30, 20, 10), rank=3, observed=0.25, noise=0.1, seed=0):
    """The signal, of unit variance; the same with noise; and that with NaN for gaps."""
    rng, ranks = np.random.default_rng(seed), [rank] * len(shape)
    signal = rebuild(rng.standard_normal(ranks), random_factors(shape, ranks, seed + 1))
    signal /= signal.std()
    noisy = signal + noise * rng.standard_normal(shape)
    return signal, noisy, np.where(rng.random(shape) < observed, noisy, np.nan)


def rmse(actual, expected):
    return float(np.sqrt(np.mean((np.asarray(actual) - np.asarray(expected)) ** 2)))


def random_state(shape, ranks, n_entries, rng):
    coords = rng.integers(shape, size=(n_entries, len(shape))).T
    factors = [with_ones(rng.standard_normal(size)) for size in zip(shape, ranks, strict=True)]
    roots = [0.5 + rng.random(length) for length in shape]
    core = rng.standard_normal([rank + 1 for rank in ranks])
    return coords, rng.standard_normal(n_entries), core, factors, roots


def design(coords, factors):
    """The Kronecker product of each entry's rows."""
    rows = np.ones((coords.shape[1], 1))
    for factor, ids in zip(factors, coords, strict=True):
        rows = np.einsum("ea,eb->eab", rows, factor[ids]).reshape(len(rows), -1)
    return rows


def weights_of(coords, roots):
    return np.prod([root[ids] for root, ids in zip(roots, coords, strict=True)], axis=0) ** 2


def check_kernels(shape, ranks, n_entries, seed):
    rng = np.random.default_rng(seed)
    coords, values, core, factors, roots = random_state(shape, ranks, n_entries, rng)
    rows, weights = design(coords, factors), weights_of(coords, roots)
    own_roots = rng.random(n_entries, np.float32) if len(shape) % 2 else None
    weights *= 1 if own_roots is None else own_roots.astype(float) ** 2
    for mode, rank in enumerate(ranks):
        entries = SortedEntries(coords, factors, roots, mode, _tasks.Workspace(Team()))
        entries.set_values(values)
        entries.set_own_roots(own_roots)
        predictions = rows @ core.ravel()
        assert_close(entries.predictions(core), predictions)
        gaps = values - predictions
        powers = np.mean([gaps, gaps**2, weights * gaps**2, weights**2 * gaps**4], axis=1)
        np.testing.assert_allclose(entries.residual_moments(core, True), powers, 1e-9)
        np.testing.assert_allclose(entries.residual_moments(core, False), powers[:2], 1e-9)
        gram_times = entries.gram_times(core)
        assert_close(gram_times.ravel(), (weights * predictions) @ rows)
        gradient = entries.noisy_gradient(core, 0)
        assert_close(gradient.ravel(), (weights * (values - predictions)) @ rows)

        others = design(np.delete(coords, mode, 0), factors[:mode] + factors[mode + 1 :])
        vectors = others @ np.moveaxis(core, mode, -1).reshape(-1, rank + 1)
        features, coefficients = (
            rng.standard_normal((shape[mode], 3)),
            rng.standard_normal((3, rank)),
        )
        prior, normal = np.eye(rank) + 0.3, rng.standard_normal(rank)
        offsets = rng.standard_normal((shape[mode], rank))
        means, before = features @ coefficients + offsets, factors[mode].copy()
        gaussian = GaussianRows(prior, features, coefficients, offsets)
        # In a workspace of its own, the scratch ends where any guard page begins.
        entries = SortedEntries(coords, factors, roots, mode, _tasks.Workspace(Team()))
        entries.set_values(values)
        entries.set_own_roots(own_roots)
        found, errors = entries.fold_in(core, gaussian, normal)
        drawn, factors[mode][:] = factors[mode].copy(), before

        moments = _tasks.Moments(Team(), factors[mode], features)(roots[mode])
        assert_close(moments, (np.hstack([before, features]).T * roots[mode]) @ before)
        stored = np.empty((shape[mode], rank), np.float32)
        _tasks.Rows(_tasks.Workspace(Team()), factors[mode]).store(stored)
        np.testing.assert_array_equal(stored, before[:, 1:].astype(np.float32))
        for row in {0, shape[mode] - 1, *coords[mode, :5]}:
            own = coords[mode] == row
            A, b, w = vectors[own, 1:], values[own] - vectors[own, 0], weights[own]
            precision = prior + (A.T * w) @ A
            mean = np.linalg.solve(precision, prior @ means[row] + (w * b) @ A)
            jitter = np.linalg.solve(np.linalg.cholesky(precision).T, normal)
            assert_close(found[row], mean, 1e-7)
            assert_close(drawn[row, 1:] - found[row], jitter, 1e-7)
            error = w @ (b - A @ (mean + jitter)) ** 2 / roots[mode][row] ** 2
            assert abs(errors[row] - error) < 1e-7 * (1 + w @ b**2)
