"""Values at the ends of the floating-point range."""

import numpy as np
import pandas as pd
import pytest

from sktucker import TuckerEmbedder, ops
from tests import reference
from tests.helpers import fixed_sweeps
from tests.reference import assert_close, random_dense, random_factors

ARRAY = random_dense((12, 9, 8))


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
