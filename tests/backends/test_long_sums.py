"""Long sums in float32."""

import numpy as np
import pytest

from sktucker import TuckerHOQRI, ops
from tests import reference
from tests.helpers import to_coo
from tests.reference import assert_close, assert_orthonormal

LONG = 200_000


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
