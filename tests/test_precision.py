"""Long sums in float32, and values at the ends of the floating-point range."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from sktucker import TuckerEmbedder, TuckerHOQRI, ops
from sktucker.datasets import make_random_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, assert_orthonormal, random_dense, random_factors

LONG = 200_000
ARRAY = random_dense((12, 9, 8))


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((LONG, 3), 1),
        ((LONG, 3), (None, 1)),
        ((LONG, 3), (1, None)),
        ((1, 2, LONG), (1, 1, None)),
        ((2, LONG, 1), 1),
        ((1, 2, LONG, 1), 1),
    ],
    ids=str,
)
def test_equal_terms_add_up_in_float32(backend, solver, shape, rank):
    """Equal terms are the worst case, since their rounding errors do not cancel."""
    array = np.full(shape, 0.7, np.float32)
    X, norm = backend(array), float(array.flat[0]) * array.size**0.5
    model = TuckerHOQRI(rank, solver=solver, random_state=0).fit(X)
    assert_orthonormal(model.factors_, 2e-5)
    for result in (model.core_, model.transform(X)):
        assert np.linalg.norm(result.astype(float)) == pytest.approx(norm, rel=2e-5)
    assert model.reconstruction_err_ < 5e-3 * norm
    assert model.n_iter_ <= 5


@pytest.mark.parametrize("kernel", ["blocked", "elementwise", "matrix"])
def test_operations_along_a_long_mode(kernel):
    array = np.full((2, LONG), 0.7, np.float32)
    factors = [np.full((length, 1), length**-0.5, np.float32) for length in array.shape]
    exact = [factor.astype(float) for factor in factors]
    for mode in range(2):
        product = ops.ttmctc(to_coo(array), factors, mode, kernel=kernel)
        assert_close(product, reference.ttmctc(array.astype(float), exact, mode), 2e-5)
    assert ops.subspace_distance(factors[1], factors[1]) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_rounding_noise_does_not_pass_for_convergence(solver, seed):
    X = make_random_tensor((60, 50, 40), 4000, dtype=np.float32, random_state=seed)
    model = TuckerHOQRI(4, solver=solver, tol=1e-9, max_iter=2000, random_state=0).fit(X)
    start = [np.linalg.qr(factor.astype(float))[0] for factor in model.factors_]
    before = np.sum(ops.core(X.astype(float), start) ** 2)
    after = fixed_sweeps(4, 1, init=start).fit(X.astype(float)).history_["objective"][0]
    assert after - before < 3e-9 * before


def test_a_tolerance_that_cannot_be_met_warns():
    with pytest.warns(ConvergenceWarning):
        TuckerHOQRI(3, tol=1e-30, max_iter=300, random_state=0).fit(ARRAY.astype(np.float32))


EXTREMES = [(np.float32, 1e-37, 1e-4), (np.float32, 1e36, 1e-4), (np.float64, 1e-306, 1e-9)]


@pytest.mark.parametrize("rank", [3, (None, 3, 3)])
@pytest.mark.parametrize(("dtype", "scale", "tolerance"), EXTREMES)
def test_every_method_at_extreme_scales(backend, rank, dtype, scale, tolerance):
    X, cells = backend((ARRAY * scale).astype(dtype)), np.indices(ARRAY.shape).reshape(3, -1)
    model, expected = fixed_sweeps(rank).fit(X), fixed_sweeps(rank).fit(ARRAY)
    Z, plain = model.transform(X), expected.transform(ARRAY)
    for actual, right in [
        (Z, plain),
        (model.inverse_transform(Z), expected.inverse_transform(plain)),
        (model.reconstruct_entries(cells), expected.reconstruct_entries(cells)),
        (model.reconstruct_entries(cells, Z), expected.reconstruct_entries(cells, plain)),
        (ops.core(X, model.factors_), expected.core_),
    ]:
        assert actual.dtype == dtype
        assert_close(actual.astype(float) / scale, right, tolerance)
    assert_close(model.explained_variance_ratio_, expected.explained_variance_ratio_, tolerance)
    assert model.score(X) == pytest.approx(expected.score(ARRAY), abs=tolerance)


def test_a_tiny_sample_beside_a_large_one(backend):
    sizes = np.array([1e-37, 1, 1e5])[:, None]
    model = fixed_sweeps(3).fit(ARRAY)
    Z = model.transform(backend((ARRAY[:3] * sizes[..., None]).astype(np.float32)))
    assert_close(Z / sizes, model.transform(ARRAY[:3]), 1e-5)


@pytest.mark.parametrize(("scale", "factor_scale"), [(1e-18, 1), (1e-37, 1e12), (1e36, 1e-12)])
def test_ttmctc_of_extreme_values_and_factors(backend, scale, factor_scale):
    factors = [factor * factor_scale for factor in random_factors(ARRAY.shape, (2, 3, 2))]
    product = ops.ttmctc(backend((ARRAY * scale).astype(np.float32)), factors, 1)
    assert_close(product, reference.ttmctc(ARRAY * scale, factors, 1), 1e-4)


def test_results_that_overflow_are_refused():
    X = ARRAY.astype(np.float32)
    model = fixed_sweeps(3).fit(X)
    with pytest.raises(ValueError, match="too large for float32"):
        ops.ttmctc(X * 1e30, model.factors_, 0)
    with pytest.raises(ValueError, match="too large for float32"):
        model.transform(np.float32(3e38) * np.sign(model.inverse_transform(model.transform(X))))


@pytest.mark.parametrize(("dtype", "scale", "tolerance"), [*EXTREMES, (np.float64, 1e300, 1e-9)])
def test_cross_fitted_embeddings_at_extreme_scales(dtype, scale, tolerance):
    cells = np.argwhere(ARRAY)
    events = pd.DataFrame(cells, columns=[*"abc"]).assign(v=ARRAY[ARRAY != 0])
    embedder = TuckerEmbedder([*"abc"], "v", 2, cv=2, tol=0, max_iter=3, random_state=0)
    expected = embedder.fit_transform(events)
    scaled = embedder.fit_transform(events.assign(v=(events["v"] * scale).astype(dtype)))
    assert_close(scaled.astype(float) / scale, expected, 10 * tolerance)
