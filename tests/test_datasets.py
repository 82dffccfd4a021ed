import numpy as np
import pytest

from sktucker.datasets import make_planted_tensor, make_random_tensor
from tests import reference


@pytest.mark.parametrize(
    ("shape", "nnz", "skew"),
    [
        ((4, 3, 2), 24, 0),
        ((30, 20), 50, 0),
        ((50, 40, 30), 5000, 1),
        ((10**9,) * 4, 9, 0.5),
        ((3, 3), 0, 0),
    ],
)
def test_random_tensor_has_exactly_nnz_cells(shape, nnz, skew):
    X = make_random_tensor(shape, nnz, skew=skew, random_state=0)
    assert X.shape == shape
    assert len(set(map(tuple, X.coords.T))) == nnz
    again = make_random_tensor(shape, nnz, skew=skew, random_state=0)
    np.testing.assert_array_equal(X.coords, again.coords)


def test_skew_follows_a_power_law():
    X = make_random_tensor((1000, 10**6, 10**6), 200_000, skew=0.5, random_state=0)
    counts = np.bincount(X.coords[0])
    assert counts[20:30].sum() / counts[400:410].sum() == pytest.approx(4, rel=0.1)


def test_planted_tensor_is_its_model_plus_noise():
    options = {"nnz": 2000, "return_model": True, "random_state": 0}
    X, core, factors = make_planted_tensor((40, 30, 20), (4, 3, 5), **options)
    signal = reference.rebuild(core, factors)
    reference.assert_close(X.todense(), signal)
    assert X.nnz == pytest.approx(2000, rel=0.1)
    assert [np.linalg.matrix_rank(reference.unfold(signal, m)) for m in range(3)] == [4, 3, 5]
    noisy = make_planted_tensor((40, 30, 20), (4, 3, 5), noise=0.3, **options)[0].todense()
    assert np.linalg.norm(noisy - signal) == pytest.approx(0.3 * np.linalg.norm(signal))


def test_planted_tensor_of_any_size():
    X = make_planted_tensor((10**12,) * 4, 2, nnz=1296, noise=0.1, dtype="float32", random_state=0)
    assert (X.nnz, X.dtype) == (2 * 1296, np.float32)


def test_impossible_requests():
    with pytest.raises(ValueError, match="only 4 cells"):
        make_random_tensor((2, 2), 5)
    with pytest.raises(ValueError, match="product of the others"):
        make_planted_tensor((9, 9, 9), (5, 2, 2))
