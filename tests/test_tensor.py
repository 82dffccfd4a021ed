import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from hypothesis import given
from hypothesis import strategies as st

from sktucker import as_tensor
from tests.helpers import fixed_sweeps, raw_coo, to_coo
from tests.reference import assert_close, random_dense

ARRAY = random_dense((7, 5, 4))
MATRIX = random_dense((8, 6))


def assert_same_tensor_and_model(X, array):
    tensor = as_tensor(X)
    assert isinstance(tensor, sparse.COO)
    assert_close(tensor.todense(), array, 0)
    assert_close(fixed_sweeps(2).fit(X).core_, fixed_sweeps(2).fit(array).core_, 1e-9)


@pytest.mark.parametrize(
    ("X", "array"),
    [
        (to_coo(ARRAY), ARRAY),
        (sparse.DOK(to_coo(ARRAY)), ARRAY),
        *[(sparse.GCXS(to_coo(ARRAY), compressed_axes=axes), ARRAY) for axes in [(1,), (0, 2)]],
        (ARRAY.tolist(), ARRAY),
        (np.asfortranarray(ARRAY), ARRAY),
        (ARRAY.astype(">f8"), ARRAY),
        (pd.DataFrame(MATRIX), MATRIX),
        (pd.DataFrame(MATRIX).astype(pd.SparseDtype(float, 0)), MATRIX),
        *[
            (scipy.sparse.csr_matrix(MATRIX).asformat(kind), MATRIX)
            for kind in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
        ],
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_format_gives_the_same_tensor_and_model(X, array):
    assert_same_tensor_and_model(X, array)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.15.0", reason="needs SciPy 1.15")
def test_a_scipy_array_may_have_three_modes():
    assert_same_tensor_and_model(scipy.sparse.coo_array(ARRAY), ARRAY)


@pytest.mark.slow
def test_pyttbs_tensors_are_taken_as_they_are():
    dense = pytest.importorskip("pyttb").tensor(ARRAY)
    assert_same_tensor_and_model(dense, ARRAY)
    assert_same_tensor_and_model(dense.to_sptensor(), ARRAY)


def test_scipy_input_is_left_unchanged():
    X = scipy.sparse.coo_array(([1.0, 2.0, 3.0], ([1, 0, 1], [1, 0, 1])), shape=(2, 2))
    assert as_tensor(X).data.tolist() == [2.0, 4.0]
    assert X.data.tolist() == [1.0, 2.0, 3.0]


@pytest.mark.parametrize(
    "X", [scipy.sparse.csr_array(MATRIX), sparse.GCXS(to_coo(ARRAY))], ids=["csr", "gcxs"]
)
@pytest.mark.parametrize("name", ["indices", "indptr"])
def test_corrupt_compressed_indices(X, name):
    X = copy.deepcopy(X)
    getattr(X, name)[1] = 99
    with pytest.raises(ValueError, match="out of range or malformed"):
        as_tensor(X)


@given(
    st.lists(st.tuples(*[st.integers(0, 3)] * 3, st.integers(-2, 2)), min_size=1),
    st.sampled_from([1, 2**18, 2**40]),
)
def test_any_entries_come_out_sorted_and_summed(rows, spacing):
    table, totals = np.array(rows), {}
    for *cell, value in rows:
        totals[tuple(cell)] = totals.get(tuple(cell), 0) + value
    X = as_tensor(raw_coo(table[:, :3].T * spacing, table[:, 3], (4 * spacing,) * 3))
    found = list(zip(map(tuple, (X.coords.T // spacing).tolist()), X.data, strict=True))
    assert found == sorted(item for item in totals.items() if item[1])


@pytest.mark.parametrize(
    "key",
    [
        [3, 0, 3, -1],
        np.array([], int),
        np.array([6, 1], np.uint8),
        np.arange(7) % 2 == 0,
        slice(5, 1, -2),
        (np.array([2, 1]), Ellipsis),
        ([2, 1], slice(None), slice(None)),
        2,
        (slice(None), 1),
    ],
    ids=str,
)
@pytest.mark.slow
def test_selection_matches_numpy(key):
    assert_close(as_tensor(ARRAY)[key].todense(), ARRAY[key], 0)


@pytest.mark.parametrize("key", [[7], [-8], [0.5], [True, False]], ids=str)
def test_bad_selection(key):
    with pytest.raises(IndexError):
        as_tensor(ARRAY)[key]


def test_it_survives_pickling_and_arithmetic():
    X = pickle.loads(pickle.dumps(as_tensor(ARRAY)))
    assert type(X[[0]]) is type(X)
    assert_close((2 * X).todense(), 2 * ARRAY, 0)
