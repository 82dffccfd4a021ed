import numpy as np
import pytest

from sktucker import ops
from tests import reference
from tests.helpers import to_coo
from tests.reference import assert_close, random_dense, random_factors

KERNELS = ["auto", "blocked", "elementwise", "matrix"]
CASES = [
    ((50, 41), (33, 7)),
    ((9, 700), (1, 1)),
    ((40, 37, 11), (35, 33, 3)),
    ((7, 300, 200), (5, 1, 9)),
    ((6, 45, 5, 9), (3, 34, 1, 7)),
    ((3, 90, 60, 4), (2, 3, 5, 3)),
    ((4, 6, 35, 3, 5), (3, 1, 33, 2, 5)),
    ((3, 4, 2, 5, 3, 36), (3, 1, 2, 3, 2, 33)),
    ((12, 9, 8), (None, 3, 5)),
    ((12, 9, 8), (5, None, None)),
    ((6, 7, 8, 5), (3, None, 5, 2)),
    ((5, 4, 6, 3, 4), (None, 3, None, 2, 3)),
]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("density", [0.003, 0.4])
@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_kernels_match_einsum(shape, ranks, density, kernel):
    array, factors = random_dense(shape, density), random_factors(shape, ranks)
    X = to_coo(array)
    assert_close(ops.core(X, factors, kernel=kernel), reference.ttmc(array, factors))
    for mode, rank in enumerate(ranks):
        if rank is not None:
            expected = reference.ttmctc(array, factors, mode)
            assert_close(ops.ttmctc(X, factors, mode, kernel=kernel), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_back_ends_match_einsum(backend, shape, ranks, dtype, tolerance):
    array, factors = random_dense(shape), random_factors(shape, ranks)
    X = backend(array.astype(dtype))
    assert_close(ops.core(X, factors), reference.ttmc(array, factors), tolerance)
    for mode, rank in enumerate(ranks):
        result = ops.ttmc(X, factors, mode)
        assert result.dtype == dtype
        assert_close(result, reference.ttmc(array, factors, mode), tolerance)
        if rank is not None:
            expected = reference.ttmctc(array, factors, mode)
            assert_close(ops.ttmctc(X, factors, mode), expected, tolerance)


def test_gradient_is_the_slope_along_the_manifold(backend):
    array, factors = random_dense((9, 8, 7)), random_factors((9, 8, 7), (3, 2, None))
    gradients = ops.riemannian_gradient(backend(array), factors)
    assert gradients[2] is None
    for mode in (0, 1):
        assert_close(gradients[mode], reference.gradient(array, factors, mode))
        assert_close(ops.riemannian_gradient(backend(array), factors, mode), gradients[mode])

    def objective(step):
        moved = np.linalg.qr(factors[0] + step * gradients[0])[0]
        return np.sum(reference.ttmc(array, [moved, *factors[1:]]) ** 2)

    slope = (objective(1e-6) - objective(-1e-6)) / 2e-6
    assert slope == pytest.approx(np.sum(gradients[0] ** 2), rel=1e-6)


@pytest.mark.parametrize("angle", [0.0, 1e-9, 0.3, np.pi / 2])
def test_subspace_distance_is_the_squared_chord(angle):
    first = np.eye(4)[:, :2]
    second = np.array([[1, 0, 0, 0], [0, np.cos(angle), np.sin(angle), 0]]).T
    rotated = second @ random_factors([2], [2])[0]
    expected = 4 * np.sin(angle / 2) ** 2
    assert ops.subspace_distance(first, rotated) == pytest.approx(expected, rel=1e-5, abs=1e-28)


def test_a_tensor_of_zeros_gives_zeros(backend):
    X, factors = backend(np.zeros((4, 3, 2))), random_factors((4, 3, 2), (2, 2, 1))
    assert_close(ops.ttmctc(X, factors, 1), np.zeros((3, 2)))
    assert_close(ops.ttmc(X, factors, 0), np.zeros((4, 2, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, f: ops.ttmctc(X, f, 3), "mode must be"),
        (lambda X, f: ops.ttmctc(X, f[:2], 0), "each of the 3 modes"),
        (lambda X, f: ops.ttmctc(X, [None, *f[1:]], 0), "is None"),
        (lambda X, f: ops.ttmctc(X, f, 0, kernel="fast"), "kernel must be"),
        (lambda X, f: ops.core(X, [f[0][:2], *f[1:]]), "has 2 rows"),
        (lambda X, f: ops.core(X, [f[0] * np.nan, *f[1:]]), "NaN"),
        (lambda X, f: ops.riemannian_gradient(X, [2 * f[0], *f[1:]]), "orthonormal"),
        (lambda X, f: ops.subspace_distance(f[0], f[1]), "same shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(to_coo(random_dense((5, 4, 3))), random_factors((5, 4, 3), (2, 2, 2)))
