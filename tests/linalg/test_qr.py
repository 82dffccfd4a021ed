import numpy as np
import pytest

from sktucker._linalg import qr
from sktucker._runtime.threads import Team
from tests.reference import assert_close


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("rank", [1, 12, 13, 53, 530])
def test_triangular_weights(rank, dtype, tolerance):
    rng = np.random.default_rng(0)
    matrix, weights = rng.standard_normal((600, rank)), np.triu(rng.standard_normal((rank, rank)))
    assert_close(qr.combine(Team(), (matrix.astype(dtype), weights)), matrix @ weights, tolerance)
