"""The errors of a model, on the cells that it has seen and on those that it has not."""

import numpy as np
import pytest

from sktucker import TuckerHOQRI
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._solvers import residuals
from sktucker.decomposition._tensors import check_tensor, open_tensor
from tests import reference
from tests.reference import random_dense, random_factors


def leverages(core, factors):
    """Return the diagonal of the hat matrix, from the derivative by each parameter."""
    parts, columns = [core, *factors], []
    for number, part in enumerate(parts):
        for unit in np.eye(part.size):
            changed = [*parts[:number], unit.reshape(part.shape), *parts[number + 1 :]]
            columns.append(reference.rebuild(changed[0], changed[1:]).ravel())
    jacobian = np.transpose(columns)
    return np.diag(jacobian @ np.linalg.pinv(jacobian, 1e-10))


@pytest.mark.parametrize("ranks", [(2, 3, 2), (3, 2, 5)], ids=str)
def test_the_risk_follows_from_the_hat_matrix(backend, ranks):
    array = random_dense((8, 7, 5), 0.7)
    core, factors = random_dense(ranks, 1.0), random_factors(array.shape, ranks)
    squares = np.ravel(array - reference.rebuild(core, factors)) ** 2
    followed = leverages(core, factors) * (array.ravel() != 0)
    left_out = np.minimum(squares / (1 - followed) ** 2, 100 * array.ravel() ** 2).clip(squares)
    tensor = open_tensor(check_tensor(backend(array)), Team())
    misfit = residuals.misfit(tensor, Tucker(core, factors))
    assert misfit.error == pytest.approx(squares.sum() / np.sum(array**2))
    assert misfit.risk == pytest.approx((1 + followed) @ left_out / np.sum(array**2))
    assert misfit.freedom == pytest.approx(1 - followed @ squares / squares.sum())


def test_a_small_error_is_resolved_in_float32(backend):
    array = (1e4 + random_dense((8, 7, 5), 1.0)).astype(np.float32)
    array[0] = 0
    model = TuckerHOQRI(1, random_state=0).fit(array)
    core, exact = model.core_.astype(float), array.astype(float)
    expected = np.sum((exact - reference.rebuild(core, model.factors_)) ** 2) / np.sum(exact**2)
    tensor = open_tensor(check_tensor(backend(array)), Team())
    error = residuals.unexplained(tensor, Tucker(core / tensor.scale, model.factors_))
    assert error == pytest.approx(expected, rel=1e-3, abs=0)
