import numpy as np
import pytest

from sktucker._linalg import qr
from sktucker._linalg.stored_rows import StoredRows
from sktucker._runtime.threads import Team, thread_team
from tests.reference import assert_close


@pytest.mark.parametrize(("length", "width", "rank"), [(1, 1, 1), (37, 9, 5), (3000, 601, 13)])
def test_stored_rows(length, width, rank):
    rng = np.random.default_rng(0)
    rows, basis = rng.standard_normal((length, width)), rng.standard_normal((width, rank))
    with thread_team(2) as team:
        product, contraction = StoredRows(team, rows).project(basis)
        assert np.array_equal(StoredRows(team, rows).multiply(basis), product)
    assert_close(product, rows @ basis)
    assert_close(contraction, product.T @ rows)
    assert np.array_equal(StoredRows(Team(), rows).project(basis)[1], contraction)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("rank", [1, 12, 13, 53, 530])
def test_a_triangular_mix(rank, dtype, tolerance):
    rng = np.random.default_rng(0)
    tall, mix = rng.standard_normal((600, rank)), np.triu(rng.standard_normal((rank, rank)))
    assert_close(qr.combine(Team(), tall.astype(dtype), mix), tall @ mix, tolerance)
