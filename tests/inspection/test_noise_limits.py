"""Surprises keep their units beside a large mean or a stray sign, or say that they cannot."""

import numpy as np
import pytest

from sktucker import NonNegativeTucker, TuckerHOQRI
from sktucker.inspection import surprises


@pytest.fixture
def rates():
    rng = np.random.default_rng(0)
    return np.einsum("ia,ja,ka->ijk", *(rng.gamma(2, 1, (n, 2)) for n in (80, 20, 12)))


def test_a_large_mean_hides_nothing(rates):
    X = rates + 1e7 + np.random.default_rng(1).standard_normal(rates.shape)
    model = TuckerHOQRI(3, random_state=0, tol=0, max_iter=20).fit(X[1:])
    X[0, 3, 4] += 30
    assert 20 < surprises(model, X[:1], n=1)["surprise"][0] < 40


def test_one_negative_cell_does_not_make_busier_samples_surprising(rates):
    rng = np.random.default_rng(1)
    X = rng.poisson(rates).astype(float)
    X[0, 0, 0] = -1
    found = surprises(TuckerHOQRI(2, random_state=0).fit(X), rng.poisson(30 * rates[:5]), n=20)
    assert (found["surprise"].abs() > 6).sum() < 5


def test_a_model_that_fits_every_cell_says_that_it_knows_no_noise(rates):
    X = np.random.default_rng(1).poisson(rates[:6, :5, :4])
    with pytest.warns(UserWarning, match="cannot learn the noise"):
        surprises(TuckerHOQRI(X.shape, random_state=0).fit(X), X)


@pytest.mark.parametrize(
    "model", [TuckerHOQRI(2, tol=1e-4), NonNegativeTucker(2, loss="poisson", tol=1e-5)], ids=str
)
def test_a_huge_value_with_a_component_of_its_own_is_named(model):
    X = np.random.default_rng(0).poisson(10, (20, 15, 10)).astype(float)
    X[3, 4, 5] = 99999
    with pytest.warns(UserWarning, match=r"99999 at \(3, 4, 5\) is so large"):
        surprises(model.set_params(random_state=0).fit(X), X)
