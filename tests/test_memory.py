"""What counts as available memory, and the copies of the input that are checked against it."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import pyttb
import scipy.sparse

from sktucker import TuckerHOQRI, as_tensor
from sktucker._input.formats import check_as_entries
from sktucker._runtime import memory
from tests.helpers import fixed_sweeps, raw_coo

OVERRIDE = "SKTUCKER_AVAILABLE_MEMORY"
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu:/",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "6000",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/pod/box",
    "sys/fs/cgroup/pod/box/memory.max": "max",
    "sys/fs/cgroup/pod/memory.max": "5000",
    "sys/fs/cgroup/pod/memory.current": "4900",
}
STAT_1, STAT_2 = "sys/fs/cgroup/memory/memory.stat", "sys/fs/cgroup/pod/memory.stat"
CONTAINERS = {
    "none": ({}, 8_192_000),
    "version 1": (VERSION_1, 1000),
    "version 1, cache and tmpfs": (
        VERSION_1
        | {
            STAT_1: "active_file 1\ntotal_cache 5500\ntotal_shmem 2000\n"
            "total_inactive_file 500\ntotal_active_file 3000"
        },
        4500,
    ),
    "version 2, cache and tmpfs": (
        VERSION_2
        | {
            STAT_2: "file 4500\nshmem 1000\ninactive_file 500\nactive_file 3000\n"
            "slab_reclaimable 20\nslab_unreclaimable 7"
        },
        3620,
    ),
    "counters that lag": (VERSION_2 | {STAT_2: "active_file 6000"}, 5000),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_container_limits(tmp_path, container):
    files, expected = CONTAINERS[container]
    files = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:  8000 kB", **files}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available_bytes(tmp_path) == expected


@pytest.mark.parametrize(
    ("stated", "n_bytes"),
    [
        ("", 10**8),
        ("2000000000", 2 * 10**9),
        ("2e9", 2 * 10**9),
        ("1.5 GB", 15 * 10**8),
        ("64m", 64 * 10**6),
        ("3GiB", 3 * 2**30),
        ("unlimited", 2**63 - 1),
    ],
)
def test_the_override_replaces_what_the_system_says(monkeypatch, stated, n_bytes):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    monkeypatch.setenv(OVERRIDE, stated)
    memory.require_memory(n_bytes, "This", "Ask for less.")
    with pytest.raises(MemoryError, match=f"Ask for less. .*{OVERRIDE}"):
        memory.require_memory(n_bytes + 1, "This", "Ask for less.")


@pytest.mark.parametrize("stated", ["plenty", "-1", "4 bananas"])
def test_an_override_that_is_no_size(monkeypatch, stated):
    monkeypatch.setenv(OVERRIDE, stated)
    with pytest.raises(ValueError, match=f"{OVERRIDE} is '{stated}'; use a size"):
        memory.require_memory(10**9, "This", "Ask for less.")


ROOM, SHAPE, COUNT = 4 * 10**6, (100, 100, 100), 10**6


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setenv(OVERRIDE, str(ROOM))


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
    "a Kruskal tensor": lambda: pyttb.ktensor([np.ones((100, 1))] * 3),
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
