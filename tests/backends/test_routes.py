"""Descents, shared fibres and heavy rows give what the plain formulas give."""

import tracemalloc

import numpy as np
import pytest

from sktucker import NonNegativeTucker, ops
from sktucker._backends.sparse import descent, layouts, tree
from sktucker._runtime.threads import Team
from sktucker.datasets import make_random_tensor
from sktucker.decomposition._tensors import check_tensor, open_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, assert_same_subspaces, random_dense, random_factors

PRECISIONS = [(np.float64, 1e-9), (np.float32, 2e-3)]


def prepared(array, ranks):
    tensor = open_tensor(check_tensor(to_coo(array)), Team(), ranks=ranks)
    tensor.prepare(ranks)
    return tensor


def assert_fits_as_dense(array, ranks, dtype, tolerance, **options):
    model = fixed_sweeps(ranks, 6, **options).fit(to_coo(array.astype(dtype)))
    expected = fixed_sweeps(ranks, 6, **options).fit(array)
    assert_same_subspaces(model.factors_, expected.factors_, tolerance)
    assert_close(model.core_, reference.ttmc(array, model.factors_), tolerance)
    for name in ("objective", "grad_norm"):
        assert_close(model.history_[name], expected.history_[name], 10 * tolerance)


@pytest.fixture
def free_descents(monkeypatch):
    monkeypatch.setattr(layouts, "_DESCENT_COSTS", (1.0, 0.0, 0.0))
    monkeypatch.setattr(descent, "_TASK_WORK", 50)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize(
    ("shape", "ranks", "shares"),
    [
        ((6, 300, 5), (4, 7, 3), True),
        ((400, 4, 3, 5), (9, 3, 2, 4), True),
        ((9, 900, 8), (8, 53, 7), True),
        ((12, 11, 100), (9, 8, 5), False),
    ],
)
def test_a_long_mode_descends(free_descents, shape, ranks, shares, dtype, tolerance):
    array = random_dense(shape, 0.2 if shares else 0.03)
    tensor = prepared(array, ranks)
    assert (np.argmax(shape),) not in [order.row_modes for order in tensor.ascents]
    assert (tensor.shared is not None) == shares
    assert_fits_as_dense(array, ranks, dtype, tolerance)


def test_a_non_negative_start_does_not_depend_on_the_route(free_descents):
    array = np.abs(random_dense((300, 9, 5), 0.2))
    model = NonNegativeTucker((7, 4, 3), max_iter=2, tol=0, random_state=0)
    sparse, dense = (model.fit(X).factors_[0] for X in (to_coo(array), array))
    assert_close(sparse, dense, 1e-7)


def test_a_refused_step_with_momentum_becomes_a_plain_one(free_descents, monkeypatch):
    monkeypatch.setattr("sktucker._solvers.hoqri.SHARE_OF_GAIN", 1e30)
    array = random_dense((6, 300, 5), 0.2)
    for ranks in (4, 7, 3), (4, None, 3):
        plain = fixed_sweeps(ranks, 6, momentum=False).fit(to_coo(array))
        assert_close(fixed_sweeps(ranks, 6).fit(to_coo(array)).core_, plain.core_, 1e-9)


@pytest.mark.parametrize("room", [0, 1 << 23], ids=["rounds", "own sums"])
@pytest.mark.parametrize("ranks", [(None, 50, 1), (None, 50, 5), (7, 50, None), (None, 50, None)])
def test_descents_from_uncompressed_modes(ranks, room, monkeypatch):
    for name, value in [("_TASK_WORK", 50), ("_SUMS_BYTES", (room, room)), ("_STORED_BYTES", 99)]:
        monkeypatch.setattr(descent, name, value)
    monkeypatch.setattr(descent, "_ENOUGH_SUMS", 2)
    monkeypatch.setattr(descent, "_ROUND_WORK", 0)
    array = random_dense((40, 60, 6), 0.1)
    factors = random_factors(array.shape, ranks)
    for mode in np.flatnonzero([rank is not None for rank in ranks]):
        expected = reference.ttmctc(array, factors, mode)
        assert_close(ops.ttmctc(to_coo(array), factors, mode), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("ranks", [(4, 5, 3), (None, 5, 3), (4, 5, None)])
def test_heavy_slices_are_split(solver, ranks, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(tree, "_HEAVY_COUNT", 10)
    array = random_dense((60, 40, 5), 0.03)
    array[[0, 17]] = random_dense((2, 40, 5), 1.0, 1)
    for found in [ascent.tree for ascent in prepared(array, ranks).ascents.values()]:
        if found.row_modes != (1,):
            assert found.pieces.rows.shape[1] >= 4 * len(found.heavy) > 0
    assert_fits_as_dense(array, ranks, dtype, tolerance, solver=solver)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("ranks", [(None, 16, 1), (None, 8, 4), (None, 5, 3), (8, None, 2)])
def test_a_core_with_an_uncompressed_mode(ranks, dtype, tolerance):
    array = random_dense((90, 40, 5), 0.03)
    factors = random_factors(array.shape, ranks)
    core = ops.core(to_coo(array.astype(dtype)), factors)
    assert_close(core, reference.ttmc(array, factors), tolerance)


def test_heavy_slices_in_chunks(backend, monkeypatch):
    monkeypatch.setattr(tree, "_HEAVY_COUNT", 10)
    array = random_dense((9, 40, 4))
    expected = fixed_sweeps(3).fit(array)
    model = fixed_sweeps(3).fit(backend(array))
    assert_close(model.core_, expected.core_, 1e-8)
    assert_close(model.transform(backend(array)), expected.transform(array), 1e-8)


@pytest.mark.parametrize("rank", [(None, 50, 1), (None, 30, 3)])
@pytest.mark.slow
def test_an_uncompressed_mode_needs_one_copy_of_the_core(rank):
    X = make_random_tensor((100_000, 500, 6), 300_000, random_state=0)
    model = fixed_sweeps(rank, 4).fit(X)
    tracemalloc.start()
    try:
        size, peak = model.fit(X).core_.nbytes, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.7 * size


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize("shape", [(37, 61, 67), (3, 2003, 29), (4001, 2, 19)])
def test_a_large_dense_array_along_each_mode(shape, dtype, tolerance):
    array = random_dense(shape, 1.0)
    for mode, length in enumerate(shape):
        factors = random_factors(shape, [min(length, 11) if m == mode else None for m in range(3)])
        expected = reference.ttmc(array, factors)
        assert_close(ops.core(array.astype(dtype), factors), expected, tolerance)


@pytest.mark.parametrize("length", [60, 600])
def test_a_product_that_becomes_the_factor_is_not_cached(backend, solver, length, monkeypatch):
    monkeypatch.setattr("sktucker._solvers.hooi.STORED_ELEMENTS", 0)
    array = random_dense((length, 50, 9))
    model = fixed_sweeps((6, 4, None), 2, solver=solver).fit(backend(array))
    assert_close(model.core_, reference.ttmc(array, model.factors_))


def test_results_belong_to_the_caller_and_follow_the_factors(backend):
    array = random_dense((30, 12, 9))
    tensor = open_tensor(check_tensor(backend(array)), Team())
    for ranks in (4, 3, 5), (None, None, 5):
        factors = random_factors(array.shape, ranks)
        for _ in range(2):
            core = tensor.core(factors)
            assert_close(core, reference.ttmc(array, factors))
            assert_close(tensor.ttmctc(factors, 2, core), reference.ttmctc(array, factors, 2))
            core[...] = 0
            assert_close(tensor.core(factors), reference.ttmc(array, factors))
            factors = [None if factor is None else factor + 1 for factor in factors]
