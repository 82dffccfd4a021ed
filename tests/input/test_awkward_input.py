"""Inputs that break other tensor libraries, for both solvers and each back end."""

import itertools
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

from sktucker import TuckerHOQRI
from sktucker._kernels import sorting
from sktucker.datasets import make_random_tensor
from tests import reference
from tests.helpers import fixed_sweeps, raw_coo
from tests.reference import (
    assert_close,
    assert_identical,
    assert_orthonormal,
    assert_same_subspaces,
    random_dense,
    random_factors,
)

ARRAY = random_dense((12, 9, 8))


def long_mode_cases():
    inits, ranks = ["auto", "random", "hosvd", "given"], [(3, 4, 4), (None, 4, 4), (3, None, 4)]
    backends = ["sparse", "dask", "dask graphs"]
    for case in itertools.product(backends, ["hoqri", "hooi"], inits, ranks):
        backend, solver, init, rank = case
        # Dask tensors keep their empty slices, which makes an eigensolver take seconds.
        costly = backend == "dask" and (init == "hosvd" or (solver, rank[1]) == ("hooi", None))
        yield pytest.param(*case, marks=[pytest.mark.slow] * (costly or backend == "dask graphs"))


@pytest.mark.parametrize(
    ("sparse_backend", "solver", "init", "rank"),
    list(long_mode_cases()),
    indirect=["sparse_backend"],
)
@pytest.mark.slow
def test_memory_follows_the_non_zeros_and_factors(sparse_backend, solver, init, rank):
    shape = (3, 10**5, 10**5)
    X = sparse_backend(make_random_tensor(shape, 100, random_state=0))
    init = random_factors(shape, rank) if init == "given" else init
    model = fixed_sweeps(rank, 2, solver=solver, init=init).fit(X)
    tracemalloc.start()
    try:
        model.fit(X).transform(X)
        model.score(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400e6
    assert_orthonormal(model.factors_)


@pytest.mark.parametrize("init", ["auto", "hosvd"])
def test_more_than_2_to_the_63_cells(sparse_backend, solver, init):
    X = make_random_tensor((10**4,) * 5, 10, random_state=0)
    model = fixed_sweeps(10, 3, solver=solver, init=init).fit(sparse_backend(X))
    assert_close(model.reconstruct_entries(X.coords), X.data, 1e-8)
    Z = model.transform(sparse_backend(X))
    assert_close(np.linalg.norm(Z[X.coords[0]], axis=1), X.data, 1e-8)
    assert model.score(sparse_backend(X)) == pytest.approx(0, abs=1e-8)
    assert_close(cross_val_score(fixed_sweeps(2, solver=solver), X, cv=2) + 1, np.ones(2))


@pytest.mark.parametrize("shape", [(4, 3, 5), (4, 1, 4), (1, 3, 3), (1, 1), (1, 1, 1)])
def test_full_ranks_are_exact(backend, solver, shape):
    array = random_dense(shape, 1.0)
    model = TuckerHOQRI(shape, solver=solver, random_state=0).fit(backend(array))
    assert_close(model.inverse_transform(model.transform(backend(array))), array)


def low_rank_array(shape=(12, 9, 8)):
    return reference.rebuild(random_dense((2, 2, 2), 1.0), random_factors(shape, (2, 2, 2)))


def sparse_array(*cells):
    array = np.zeros((12, 9, 8))
    for value, cell in enumerate(cells, 2):
        array[cell] = value
    return array


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("init", ["auto", "hosvd"])
@pytest.mark.parametrize(
    ("array", "rank", "true_rank"),
    [
        (ARRAY, (5, 2, 2), (4, 2, 2)),
        (low_rank_array(), (5, 4, 4), (2, 2, 2)),
        (low_rank_array((900, 9, 8)), (5, 4, 4), (2, 2, 2)),
        (sparse_array((1, 2, 3), (5, 6, 7)), (4, 4, 4), (2, 2, 2)),
        (sparse_array((4, 4, 4)), (3, 3, 3), (1, 1, 1)),
    ],
)
def test_spare_rank_gives_zero_slices(backend, solver, init, dtype, array, rank, true_rank):
    X = backend(array.astype(dtype))
    model = TuckerHOQRI(rank, solver=solver, init=init, random_state=0).fit(X)
    tolerance = 1e-10 if dtype == np.float64 else 1e-5
    assert [factor.shape for factor in model.factors_] == list(zip(array.shape, rank, strict=True))
    assert_orthonormal(model.factors_, tolerance)
    assert_close(model.core_, reference.ttmc(array, model.factors_), tolerance)
    assert tuple(map(np.count_nonzero, model.singular_values_)) == true_rank
    assert np.count_nonzero(model.transform(X).any(axis=0)) == true_rank[0]
    assert np.isfinite(model.score(X))


@pytest.mark.parametrize("rank", [np.int64(3), [3, 3, 3], np.array([3, 3, 3], np.uint8)], ids=repr)
def test_rank_types(backend, solver, rank):
    expected = fixed_sweeps(3, solver=solver).fit(backend(ARRAY))
    assert_identical(fixed_sweeps(rank, solver=solver).fit(backend(ARRAY)), expected)


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((2, 2), "2 entries, but the tensor has 3 modes"),
        ((2, 10, 2), "mode 1 has length 9"),
        *[
            (bad, "positive integer")
            for bad in (0, -1, 2.5, True, None, "3", (2, 0, 2), (2, True, 2))
        ],
    ],
)
def test_bad_ranks(backend, solver, rank, message):
    with pytest.raises(ValueError, match=message):
        TuckerHOQRI(rank, solver=solver).fit(backend(ARRAY))


def test_exactly_low_rank_data_stops_early(backend, solver):
    model = TuckerHOQRI(2, solver=solver, random_state=0).fit(backend(low_rank_array()))
    assert model.converged_
    assert model.n_iter_ <= 3
    assert model.reconstruction_err_ < 1e-6
    assert np.isfinite(list(model.history_.values())).all()


@pytest.mark.parametrize(
    ("dtype", "scale", "tolerance"),
    [
        *[(np.float32, scale, 2e-4) for scale in (1e25, 1e-25, 3e4, 3e-5)],
        *[(np.float64, scale, 1e-9) for scale in (1e150, 1e-150, 1e300, 1e-300)],
    ],
)
def test_extreme_magnitudes(backend, solver, dtype, scale, tolerance):
    expected = fixed_sweeps(3, solver=solver).fit(ARRAY)
    X = backend((ARRAY * scale).astype(dtype))
    model = fixed_sweeps(3, solver=solver).fit(X)
    Z = model.transform(X)
    assert {model.core_.dtype, model.factors_[0].dtype, Z.dtype} == {np.dtype(dtype)}
    assert_same_subspaces(model.factors_, expected.factors_, tolerance)
    assert_close(Z / scale, expected.transform(ARRAY), tolerance)
    assert model.score(X) == pytest.approx(expected.score(ARRAY), abs=tolerance)
    assert model.reconstruction_err_ / scale == pytest.approx(
        expected.reconstruction_err_, tolerance
    )


def test_a_core_that_overflows_is_refused(backend):
    with pytest.raises(ValueError, match="too large for float32"):
        fixed_sweeps(1).fit(backend(np.full((4, 4, 4), 3e38, np.float32)))


def test_no_non_zeros(backend, solver):
    empty = backend(np.zeros((3, 9, 8)))
    with pytest.raises(ValueError, match="no non-zero"):
        TuckerHOQRI(2, solver=solver).fit(empty)
    model = fixed_sweeps(2, solver=solver).fit(backend(ARRAY))
    assert_close(model.transform(empty), np.zeros((3, 2)))
    assert model.score(empty) == 0


@pytest.mark.parametrize("index_type", [np.uint8, np.int16, np.uint64])
def test_coordinate_types(sparse_backend, solver, index_type):
    X = make_random_tensor((256, 250, 200), 500, random_state=0)
    narrow = raw_coo(X.coords.astype(index_type), X.data, X.shape)
    expected = fixed_sweeps(2, solver=solver).fit(sparse_backend(X))
    assert_identical(fixed_sweeps(2, solver=solver).fit(sparse_backend(narrow)), expected)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16])
def test_value_types(backend, solver, dtype):
    array = np.abs(ARRAY * 50).astype(dtype)
    model = fixed_sweeps(2, solver=solver).fit(backend(array))
    assert model.core_.dtype == np.float64
    assert_identical(model, fixed_sweeps(2, solver=solver).fit(backend(array.astype(float))))


def test_repeats_disorder_and_stored_zeros(sparse_backend, solver):
    cells = [[2, 0, 1, 2, 1], [1, 0, 1, 1, 0], [0, 1, 1, 0, 0]]
    messy = raw_coo(cells, np.array([200, 7, 0, 200, 9], np.uint8), (3, 2, 2))
    clean = raw_coo([[0, 1, 2], [0, 0, 1], [1, 0, 0]], [7.0, 9.0, 400.0], (3, 2, 2))
    model = fixed_sweeps((3, 2, 2), solver=solver).fit(sparse_backend(messy))
    assert_identical(model, fixed_sweeps((3, 2, 2), solver=solver).fit(sparse_backend(clean)))
    assert model.reconstruct_entries([[2], [1], [0]]) == pytest.approx([400])


@pytest.mark.parametrize("index", [-1, 3, 2**40, np.uint64(2**64 - 1)])
def test_coordinates_out_of_range(sparse_backend, solver, index, monkeypatch):
    monkeypatch.delattr(sorting, "mark_used")  # The first compiled code that a fit runs.
    coords = np.array([[0, 1], [0, index], [0, 1]], np.asarray(index).dtype)
    with pytest.raises(ValueError, match=f"Index {index} is out of range for mode 1"):
        TuckerHOQRI(1, solver=solver).fit(sparse_backend(raw_coo(coords, [1, 2], (3, 3, 3))))


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN.*absent entry means zero"), (-np.inf, "infinity"), (1j, "Complex")],
)
def test_bad_values_leave_an_earlier_fit_intact(backend, solver, value, message):
    model = fixed_sweeps(2, solver=solver).fit(ARRAY)
    before = dict(vars(model))
    array = ARRAY.astype(type(value))
    array[3, 3, 3] = value
    for method, X in [(model.fit, array[:, :5]), (model.transform, array), (model.score, array)]:
        with pytest.raises(ValueError, match=message):
            method(backend(X))
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is before[name] for name in before)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ma.masked_less(ARRAY, 0), "masked"),
        (raw_coo([[0], [0]], [1.0], (2, 2), fill_value=2.0), "fill_value=2"),
        (raw_coo([[0], [0]], [1.0], (2, 2), fill_value=np.nan), "fill_value=nan"),
        (pd.DataFrame([[1.0, np.nan]]).astype("Sparse[float]"), "fill_value=nan"),
        (raw_coo([[0.5], [0]], [1.0], (2, 2)), "must be integers"),
        (raw_coo([[0, 0], [0, 0]], [1e308, 1e308], (2, 2)), "repeated entries"),
        (raw_coo([[0]], [1.0], (2,)), "2 to 32 modes"),
        (np.zeros((2, 2), "datetime64[s]"), "real numbers"),
        (np.array([["1", "2"]]), "real numbers"),
        ([raw_coo([[0], [0]], [1.0], (2, 2))] * 2, "sparse.stack"),
        (np.zeros((2, 3, 0)), "minimum of 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_bad_tensors(solver, X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TuckerHOQRI(1, solver=solver).fit(X)


def test_read_only_and_zero_stride_arrays(sparse_backend, solver):
    coords = np.array(np.nonzero(ARRAY))
    start = random_factors(ARRAY.shape, (4, 4, 4))
    for array in (coords, *start):
        array.flags.writeable = False
    saved = [factor.copy() for factor in start]
    X = raw_coo(coords, np.broadcast_to(2.0, coords.shape[1]), ARRAY.shape)
    model = fixed_sweeps(4, solver=solver, init=start)
    expected = model.fit(2.0 * (ARRAY != 0)).core_
    assert_close(model.fit(sparse_backend(X)).core_, expected, 1e-8)
    np.testing.assert_array_equal(np.vstack(start), np.vstack(saved))
    repeated = np.broadcast_to(ARRAY[0], ARRAY.shape)
    assert_close(model.fit(repeated).core_, model.fit(repeated.copy()).core_)


@pytest.mark.parametrize("rank", [4, 1, (None, 4, 4)])
def test_the_callers_arrays_are_never_changed(backend, solver, rank):
    array = random_dense((600, 9, 8))
    X = backend(array.copy())
    model = fixed_sweeps(rank, solver=solver, warm_start=True).fit(X)
    held = [model.core_, *model.factors_[1:]]
    saved = [part.copy() for part in held]
    model.fit(X).score(X)
    for part, copy in zip(held, saved, strict=True):
        np.testing.assert_array_equal(part, copy)
    assert_close(model.transform(X), model.transform(array))


def test_a_memory_mapped_model(backend, solver, tmp_path):
    X = backend(ARRAY)
    model = fixed_sweeps(4, solver=solver, warm_start=True).fit(X)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    Z = loaded.transform(X)
    assert_close(Z, model.transform(X))
    assert_close(loaded.inverse_transform(Z), model.inverse_transform(Z))
    assert loaded.score(X) == pytest.approx(model.score(X))
    assert_close(loaded.fit(X).core_, model.fit(X).core_)


def test_a_mode_of_another_length(backend, solver):
    model = fixed_sweeps(2, solver=solver).fit(ARRAY)
    for method in (model.transform, model.score):
        with pytest.raises(ValueError, match=r"has 7 features.*expecting 8.*mode 2"):
            method(backend(ARRAY[:, :, :7]))
        with pytest.raises(ValueError, match="has 2 modes"):
            method(backend(ARRAY[0]))


@pytest.mark.parametrize("rank", [3, (None, 3, 3)])
def test_fit_transform_and_single_samples(backend, solver, rank):
    model = fixed_sweeps(rank, 1, solver=solver)
    Z = model.fit_transform(backend(ARRAY))
    np.testing.assert_array_equal(Z, model.fit(backend(ARRAY)).transform(backend(ARRAY)))
    assert_close(model.transform(backend(ARRAY[5:6])), Z[5:6], 1e-14)


@pytest.mark.parametrize(
    ("shape", "rank", "size"),
    [
        ((100,) * 6, 100, "TB"),
        ((10**12, 5, 5), 2, "TB"),
        ((3, 10**6, 10**6), (2, None, None), "TB"),
    ],
)
def test_a_model_that_cannot_fit_is_refused(sparse_backend, solver, shape, rank, size):
    X = sparse_backend(make_random_tensor(shape, 10, random_state=0))
    with pytest.raises(ValueError, match=rf"needs about [\d.]+ {size}"):
        TuckerHOQRI(rank, solver=solver).fit(X)


def test_an_output_that_cannot_fit_is_refused(sparse_backend, solver):
    X = make_random_tensor((100, 10**5, 10**5), 50, random_state=0)
    model = fixed_sweeps(2, solver=solver).fit(X)
    with pytest.raises(ValueError, match=r"needs about 16 TB.*reconstruct_entries"):
        model.inverse_transform(model.transform(X))
    with pytest.raises(ValueError, match=r"needs about 32"):
        model.transform(sparse_backend(raw_coo(X.coords, X.data, (10**12, 10**5, 10**5))))
