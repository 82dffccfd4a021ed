"""Stopping in float32."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sktucker import TuckerHOQRI, ops
from sktucker.datasets import make_random_tensor
from tests.helpers import fixed_sweeps
from tests.reference import random_dense

ARRAY = random_dense((12, 9, 8))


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
