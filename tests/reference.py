"""Dense, slow and independent of the package: the definitions, written with einsum."""

import string

import numpy as np


def random_dense(shape, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    array = rng.standard_normal(shape) * (rng.random(shape) < density)
    array.flat[rng.integers(array.size)] = 1.0
    return array


def random_factors(shape, ranks, seed=1):
    rng = np.random.default_rng(seed)
    return [
        None if rank is None else np.linalg.qr(rng.standard_normal((length, rank)))[0]
        for length, rank in zip(shape, ranks, strict=True)
    ]


def unfold(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def ttmc(array, factors, skip=None):
    letters = string.ascii_lowercase[: array.ndim]
    for mode, factor in enumerate(factors):
        if factor is not None and mode != skip:
            out = letters.replace(letters[mode], "Z")
            array = np.einsum(f"{letters},{letters[mode]}Z->{out}", array, factor, optimize=True)
    return array


def rebuild(core, factors):
    return ttmc(core, [None if factor is None else factor.T for factor in factors])


def ttmctc(array, factors, mode):
    return unfold(ttmc(array, factors, mode), mode) @ unfold(ttmc(array, factors), mode).T


def gradient(array, factors, mode):
    core = unfold(ttmc(array, factors), mode)
    return 2 * ttmctc(array, factors, mode) - 2 * factors[mode] @ core @ core.T


def sweep(array, factors, solver="hoqri"):
    """One sweep of Algorithm 2 or 1, and the norm of the gradients that it met."""
    factors, squares = list(factors), 0.0
    for mode, factor in enumerate(factors):
        if factor is None:
            continue
        squares += np.sum(gradient(array, factors, mode) ** 2)
        if solver == "hoqri":
            factors[mode] = np.linalg.qr(ttmctc(array, factors, mode))[0]
        else:
            rows = unfold(ttmc(array, factors, mode), mode)
            factors[mode] = np.linalg.svd(rows, full_matrices=False)[0][:, : factor.shape[1]]
    return factors, squares**0.5


def feature_basis(model):
    """The model's basis for one sample, as explicit columns."""
    core = model.core_
    if model.factors_[0] is None:
        core = np.eye(core[0].size).reshape(-1, *core.shape[1:])
    rows = unfold(rebuild(core, [None, *model.factors_[1:]]), 0)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T


def held_out_score(model, array):
    """Zero each cell in turn, project the sample, and read that cell."""
    basis, samples = feature_basis(model), unfold(array, 0)
    error = 0.0
    for cell, row in enumerate(basis):
        others = samples.copy()
        others[:, cell] = 0
        error += np.sum((samples[:, cell] - others @ basis @ row) ** 2)
    return 1 - error / np.sum(array**2)


def assert_close(actual, expected, tolerance=1e-10):
    """Equal shapes, and equal values relative to the largest expected one."""
    assert np.shape(actual) == np.shape(expected)
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_same_subspaces(actual, expected, tolerance=1e-10):
    for left, right in zip(actual, expected, strict=True):
        assert (left is None) == (right is None)
        if left is not None:
            assert left.shape == right.shape
            assert np.abs(left - right @ (right.T @ left)).max() <= tolerance


def assert_orthonormal(factors, tolerance=1e-11):
    for factor in factors:
        if factor is not None:
            factor = factor.astype(np.float64)
            assert_close(factor.T @ factor, np.eye(factor.shape[1]), tolerance)


def assert_identical(left, right):
    np.testing.assert_array_equal(left.core_, right.core_)
    for first, second in zip(left.factors_, right.factors_, strict=True):
        np.testing.assert_array_equal(first, second)
