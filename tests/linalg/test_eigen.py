import numpy as np
import pytest
import scipy.linalg

from sktucker._linalg import eigen
from tests.reference import assert_close


def with_spectrum(values, seed=0):
    axes = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return axes * values @ axes.T


def assert_leading_pairs(matrix, count):
    vectors = eigen.leading_eigenvectors(matrix, count)
    values = np.einsum("ik,ij,jk->k", vectors, matrix, vectors, optimize=True)
    expected = np.linalg.eigvalsh(matrix)[::-1][:count]
    assert_close(values, expected, 1e-13)
    assert np.abs(vectors.T @ vectors - np.eye(len(values))).max() < 1e-12
    assert np.abs(matrix @ vectors - vectors * values).max() <= 1e-13 * values[0]


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize(("size", "count"), [(48, 1), (49, 10), (51, 51), (62, 70), (203, 17)])
def test_any_size_and_scale(size, count, scale):
    assert_leading_pairs(scale * with_spectrum(np.linspace(1, 2, size)), count)


SPECTRA = {
    "repeated": np.repeat([5.0, 3, 2, 1], 15),
    "nearly repeated": np.repeat([5.0, 3, 2, 1], 15) + 1e-9 * np.arange(60),
    "repeated at the cut": np.r_[np.arange(11.0, 2, -1), np.ones(51)],
    "of low rank": np.r_[3.0, 2, 1, np.zeros(57)],
    "graded": 0.1 ** np.arange(60),
    "zero": np.zeros(60),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_awkward_spectra(name):
    values = SPECTRA[name]
    halves = with_spectrum(values[::2]), with_spectrum(values[1::2], 1)
    for matrix in with_spectrum(values), np.diag(values), scipy.linalg.block_diag(*halves):
        for count in 1, 3, 10:
            assert_leading_pairs(matrix, count)


@pytest.mark.parametrize("seed", range(20))
def test_rows_that_have_all_but_vanished(seed):
    """HOOI leaves such Gram matrices on a very sparse tensor."""
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-190, -60, 80)
    sizes[rng.choice(80, 10, replace=False)] = rng.uniform(0.1, 1, 10)
    beside = 10 ** rng.uniform(-200, -130, 79)
    assert_leading_pairs(np.diag(sizes) + np.diag(beside, 1) + np.diag(beside, -1), 10)
