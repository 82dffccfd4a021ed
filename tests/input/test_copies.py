"""Copies of the input are checked against the available memory."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from sktucker import TuckerHOQRI, as_tensor
from sktucker._input.formats import check_as_entries
from sktucker._runtime import memory
from tests.helpers import fixed_sweeps, raw_coo

ROOM, SHAPE, COUNT = 4 * 10**6, (100, 100, 100), 10**6


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setenv("SKTUCKER_AVAILABLE_MEMORY", str(ROOM))


def cells(dtype=np.int64):
    return np.indices(SHAPE, dtype).reshape(3, -1)


NEED_A_COPY = {
    "integers": lambda: np.ones(SHAPE, np.uint8),
    "objects": lambda: np.ones(SHAPE, object),
    "Fortran order": lambda: np.ones(SHAPE, order="F"),
    "zero strides": lambda: np.broadcast_to(1.0, (10**4,) * 3),
    "huge values": lambda: np.full(SHAPE, 1e100),
    "nested lists": lambda: [[[1.0] * 100] * 100] * 100,
    "a list of arrays": lambda: [np.ones((100, 100))] * 100,
    "pandas": lambda: pd.DataFrame({"a": np.ones(COUNT, np.int8), "b": np.ones(COUNT)}),
    "polars": lambda: pl.DataFrame({"a": np.ones(COUNT, np.int8), "b": np.ones(COUNT)}),
    "a Dask chunk": lambda: da.ones(SHAPE, dtype=np.uint8, chunks=-1),
    "narrow coordinates": lambda: raw_coo(cells(np.uint8), np.ones(COUNT), SHAPE),
    "narrow values": lambda: raw_coo(cells(), np.ones(COUNT, np.uint8), SHAPE),
    "unsorted entries": lambda: raw_coo(cells()[::-1].copy(), np.ones(COUNT), SHAPE),
    "CSR": lambda: scipy.sparse.csr_array(np.ones((1000, 1000))),
}


def peak_until_refusal(function, X):
    tracemalloc.start()
    try:
        with pytest.raises(memory.TooLargeError):
            function(X)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", NEED_A_COPY)
def test_a_copy_that_does_not_fit_is_refused_before_it_is_made(little_memory, kind):
    fixed_sweeps(1, 1).fit(da.ones((2, 2)))  # Imports allocate too.
    assert peak_until_refusal(TuckerHOQRI(2).fit, NEED_A_COPY[kind]()) < ROOM


@pytest.mark.slow
def test_a_kruskal_tensor_that_does_not_fit_is_not_expanded(little_memory):
    X = pytest.importorskip("pyttb").ktensor([np.ones((100, 1))] * 3)
    assert peak_until_refusal(TuckerHOQRI(2).fit, X) < ROOM


@pytest.mark.parametrize(
    "options", [{"rank": 2, "init": "hosvd"}, {"rank": (2, 100, None)}], ids=str
)
def test_products_as_large_as_a_dense_tensor_are_refused(little_memory, options):
    assert peak_until_refusal(TuckerHOQRI(**options).fit, np.ones(SHAPE)) < ROOM


def test_a_dense_tensor_that_needs_no_copy_may_exceed_the_room(little_memory):
    assert fixed_sweeps(1, 1).fit(np.ones(SHAPE)).core_.item() == pytest.approx(1000)


def test_listing_a_dense_tensor_needs_room_for_its_non_zeros_only(little_memory):
    X = np.ones(SHAPE, np.uint8)
    assert peak_until_refusal(check_as_entries, X) < ROOM
    X[1:] = 0
    np.testing.assert_array_equal(check_as_entries(X).coords, np.nonzero(X))


def test_as_tensor_is_refused_a_cast(little_memory):
    assert peak_until_refusal(as_tensor, np.ones(SHAPE, np.uint8)) < ROOM
