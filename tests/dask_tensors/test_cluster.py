"""On a cluster of separate processes. Other tests cover Dask's local scheduler."""

import gzip
import os
import signal

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, worker_client
from sklearn.model_selection import cross_val_score

from sktucker import TuckerHOQRI, as_tensor, distributed, io
from sktucker.datasets import make_random_tensor
from tests.helpers import StopAtSweep, fixed_sweeps, in_chunks, needs_callbacks, to_coo
from tests.reference import assert_close, assert_identical, assert_same_subspaces, random_dense

# Dask leaves sockets of killed workers to the garbage collector.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]

ARRAY = random_dense((40, 30, 20))
ARRAY[10:20] = ARRAY[:, 25:] = 0
CHUNKINGS = {
    "one": -1,
    "samples": (10, -1, -1),
    "grid": (20, 15, 10),
    "uneven": ((1, 0, 39), (24, 1, 5), (20,)),
    "many in a sum": (-1, 3, -1),
}


@pytest.fixture(scope="module")
def client():
    for solver in ("hoqri", "hooi"):  # Fill the cache, or each worker would compile.
        fixed_sweeps(2, 1, solver=solver).fit(in_chunks(ARRAY))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    ("solver", "chunking"),
    [
        *[("hoqri", chunking) for chunking in CHUNKINGS],
        ("hooi", "one"),
        *[pytest.param("hooi", name, marks=pytest.mark.slow) for name in list(CHUNKINGS)[1:]],
    ],
)
def test_the_same_model_as_in_memory(client, solver, chunking):
    X, expected = in_chunks(ARRAY, CHUNKINGS[chunking]), fixed_sweeps((4, 3, 2), 3, solver=solver)
    model = fixed_sweeps((4, 3, 2), 3, solver=solver).fit(X)
    assert_same_subspaces(model.factors_, expected.fit(to_coo(ARRAY)).factors_, 1e-8)
    assert_close(model.transform(X), expected.transform(ARRAY), 1e-8)
    assert model.score(X) == pytest.approx(expected.score(ARRAY), abs=1e-8)
    assert model.reconstruction_err_ == pytest.approx(expected.reconstruction_err_)


@pytest.mark.parametrize("rank", [(3, 3, 3), (None, 3, 3)])
def test_dense_chunks(client, rank):
    model = fixed_sweeps(rank, 3).fit(da.from_array(ARRAY, CHUNKINGS["grid"]))
    assert_close(model.core_, fixed_sweeps(rank, 3).fit(ARRAY).core_, 1e-8)


def test_a_persisted_array(client):
    model = fixed_sweeps(3, 2).fit((2 * da.from_array(ARRAY, CHUNKINGS["samples"])).persist())
    assert_close(model.core_, fixed_sweeps(3, 2).fit(2 * ARRAY).core_, 1e-8)


def test_a_fault_in_one_chunk_reaches_the_caller(client):
    array = ARRAY.copy()
    array[-1, -1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        TuckerHOQRI(2).fit(in_chunks(array))


@needs_callbacks
def test_a_worker_killed_in_mid_fit(client):
    class KillWorker(StopAtSweep):
        def on_fit_task_end(self, estimator, context):
            if context.task_name == "sweep" and context.task_id == 1:
                holdings = client.has_what()
                self.victim = max(holdings, key=lambda worker: len(holdings[worker]))
                os.kill(client.run(os.getpid)[self.victim], signal.SIGKILL)

    X, killer = in_chunks(ARRAY, CHUNKINGS["grid"]), KillWorker(None)
    expected = fixed_sweeps(3).fit(X)
    assert_identical(fixed_sweeps(3).set_callbacks(killer).fit(X), expected)
    client.wait_for_workers(2)
    assert killer.victim not in client.has_what()


def same_tensor(lazy, X):
    assert lazy.shape == X.shape
    assert_close(lazy.compute().todense(), X.todense(), 1e-15)


@pytest.mark.parametrize("toolbox_header", [False, True])
def test_reading_a_file_in_ranges(client, tmp_path, toolbox_header):
    X, path = make_random_tensor((50, 9, 400), 300, skew=1, random_state=0), tmp_path / "x.tns"
    io.write_tns(path, X, toolbox_header=toolbox_header)
    lazy = distributed.read_tns(path, n_chunks=3, block_bytes=1000)
    same_tensor(lazy, X)
    assert all(60 < chunk.compute().nnz < 140 for chunk in lazy.to_delayed().flat)
    assert_close(fixed_sweeps(2).fit(lazy).core_, fixed_sweeps(2).fit(X).core_, 1e-8)


def test_a_compressed_file_is_shared_among_the_workers(client, tmp_path):
    X, path = make_random_tensor((50, 9, 400), 300, skew=1, random_state=0), tmp_path / "x.tns.gz"
    io.write_tns(path, X)
    same_tensor(distributed.read_tns(path.as_uri(), block_bytes=700), X)
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    for first_fault in (100, 125, 150):  # Each worker meets a fault; the earliest is named.
        faulty = [*lines[:first_fault], *[b"1 x 1 1\n"] * 200]
        path.write_bytes(gzip.compress(b"".join(faulty)))
        with pytest.raises(ValueError, match=f"Line {first_fault + 1}: a field is not a number"):
            distributed.read_tns(path, block_bytes=700)


def test_fits_and_readers_inside_tasks_that_fill_every_thread(client, tmp_path):
    def job(source):
        if source == "table":
            X = distributed.read_parquet(tmp_path / "x.parquet", [*"ijk"], "v", shape=ARRAY.shape)
        else:
            X = distributed.read_tns(tmp_path / source, block_bytes=100_000)
        model = fixed_sweeps(3, 2).fit(X)
        with worker_client():  # The caller may have given up the thread already.
            score = model.score(X)
        return model.transform(X), score

    sources = ["x.tns", "x.tns.gz", "table"]
    for name in sources[:2]:
        io.write_tns(tmp_path / name, ARRAY)
    table = pd.DataFrame(np.argwhere(ARRAY), columns=[*"ijk"]).assign(v=ARRAY[ARRAY != 0])
    table.to_parquet(tmp_path / "x.parquet")
    expected = fixed_sweeps(3, 2).fit(ARRAY)
    for future in client.map(job, sources):
        features, score = future.result(timeout=300)
        assert_close(features, expected.transform(ARRAY), 1e-8)
        assert score == pytest.approx(expected.score(ARRAY), abs=1e-8)


@pytest.mark.parametrize("persisted", [False, True])
def test_cross_validation_on_the_cluster_that_holds_the_tensor(client, persisted):
    X, model = da.from_array(ARRAY, CHUNKINGS["samples"]), fixed_sweeps(3, 2)
    with joblib.parallel_config(backend="dask"):
        scores = cross_val_score(model, X.persist() if persisted else X, cv=3, n_jobs=-1)
    assert_close(scores, cross_val_score(model, ARRAY, cv=3), 1e-8)


def test_what_a_file_holds_is_judged_as_a_whole(client, tmp_path):
    path = tmp_path / "x.tns"
    text = "A title\r\ni;j;value\r\n" + "2;1;1,250\r\n1;2;2\r\n" * 20 + "0;0;0,5\r\n"
    path.write_bytes(text.encode("utf-8-sig"))
    same_tensor(
        distributed.read_tns(path, block_bytes=37), as_tensor([[0.5, 0, 0], [0, 0, 40], [0, 25, 0]])
    )
    with pytest.raises(ValueError, match=r"Line 43: mode 0 has an index of 0"):
        distributed.read_tns(path, block_bytes=37, index_base=1)
    path.write_bytes(text.encode() + b"1;x;1")
    with pytest.raises(ValueError, match="Line 44: a field is not a number"):
        distributed.read_tns(path, block_bytes=37)
    path.write_bytes(gzip.compress(text.encode()))
    with pytest.raises(ValueError, match=r"Line 43: mode 0 has an index of 0"):
        distributed.read_tns(path, block_bytes=37, index_base=1)
    path.write_text("# nothing\n")
    same_tensor(distributed.read_tns(path, shape=(2, 2)), as_tensor(np.zeros((2, 2))))


def test_repeats_in_different_partitions_are_summed(client, tmp_path):
    cells = np.argwhere(ARRAY)
    table = pd.DataFrame(cells.astype(np.uint8), columns=[*"ijk"]).assign(v=ARRAY[ARRAY != 0] / 2)
    frame = dd.from_pandas(pd.concat([table, table[::-1]], ignore_index=True), npartitions=5)
    frame.to_parquet(tmp_path)
    expected = fixed_sweeps(3, 2).fit(ARRAY)
    for lazy in (
        distributed.from_dataframe(frame, [*"ijk"], "v", shape=ARRAY.shape),
        distributed.read_parquet(tmp_path, [*"ijk"], "v", shape=ARRAY.shape, n_chunks=4),
    ):
        same_tensor(lazy, as_tensor(ARRAY))
        model = fixed_sweeps(3, 2).fit(lazy)
        assert model.reconstruction_err_ == pytest.approx(expected.reconstruction_err_)
    same_tensor(distributed.from_dataframe(frame, [*"ijk"]), as_tensor(2 * (ARRAY[:, :25] != 0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": ["i", "v"]}, "integer coordinates"),
        ({"modes": ["i", "x"]}, "no column 'x'"),
        ({"modes": ["i"]}, "two or more"),
        ({"value": "v"}, "missing values"),
        ({"shape": (2, 2)}, "Index 5 is out of range for mode 1"),
        ({"index_base": 1}, "Index -1 is out of range for mode 0"),
        ({"shape": (9, 9, 9)}, "3 lengths"),
        ({"n_chunks": 0}, "n_chunks"),
    ],
    ids=str,
)
def test_bad_tables(client, options, message):
    frame = dd.from_pandas(
        pd.DataFrame({"i": [0, 1], "j": [1, 5], "v": [1, np.nan]}), npartitions=2
    )
    with pytest.raises((TypeError, ValueError), match=message):
        distributed.from_dataframe(frame, **{"modes": ["i", "j"], **options})


def test_dask_objects_that_are_not_tensors(client):
    lazy = da.ones((4, 3), chunks=2)
    with pytest.raises(ValueError, match="unknown size"):
        TuckerHOQRI(1).fit(lazy[lazy[:, 0] > 0])
    with pytest.raises(ValueError, match="declares"):
        TuckerHOQRI(1).fit(lazy.map_blocks(lambda block: block[:1]))
    with pytest.raises(TypeError, match="from_dataframe"):
        TuckerHOQRI(1).fit(dd.from_dask_array(lazy))
    with pytest.raises(TypeError, match="into one process"):
        as_tensor(lazy)
