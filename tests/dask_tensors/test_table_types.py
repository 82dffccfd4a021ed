"""Column types of tables and Parquet files, on Dask's local scheduler."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sktucker import distributed
from tests.tables.containers import CONTAINERS


@pytest.fixture
def one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


def read_files(folder, *files, value="v"):
    for number, columns in enumerate(files):
        pq.write_table(pa.table(columns), folder / f"{number}.parquet")
    return distributed.read_parquet(folder, ["i", "j"], value).compute()


def test_every_container_gives_the_same_dask_tensor(one_thread, tmp_path):
    rng = np.random.default_rng(0)
    i, j, v = rng.integers(5, size=20), rng.integers(4, size=20), rng.integers(1, 4, size=20) / 2
    expected = np.zeros((i.max() + 1, j.max() + 1))
    np.add.at(expected, (i, j), v)
    columns = {"i": pa.array(i), "j": pa.array(j), "v": pa.array(v)}
    for name, cast in CONTAINERS[pd.DataFrame].items():
        table = pd.DataFrame({key: cast(array) for key, array in columns.items()})
        lazy = distributed.from_dataframe(dd.from_pandas(table, npartitions=2), ["i", "j"], "v")
        np.testing.assert_array_equal(lazy.compute().todense(), expected, err_msg=name)
    for folders in (["i"], ["j", "v"]):
        pq.write_to_dataset(pa.table(columns), tmp_path / folders[0], partition_cols=folders)
        lazy = distributed.read_parquet(tmp_path / folders[0], ["i", "j"], "v")
        np.testing.assert_array_equal(lazy.compute().todense(), expected)


def test_a_partition_folder_may_exceed_32_bits(one_thread, tmp_path):
    pq.write_to_dataset(pa.table({"i": [0, 1], "j": [1, 2**53 + 1]}), tmp_path, ["j"])
    assert distributed.read_parquet(tmp_path, ["i", "j"]).shape == (2, 2**53 + 2)


@pytest.mark.parametrize(
    ("first", "second", "dtype"),
    [
        (pa.array([1]), pa.array([2.5]), np.float64),
        (pa.array([1], pa.float32()), pa.array([0.1]), np.float64),
        (pa.array([1], pa.float32()), pa.array([0.5], pa.float32()), np.float32),
        (pa.array([True]), pa.array([Decimal("0.25")]), np.float64),
    ],
)
def test_types_may_differ_between_files(one_thread, tmp_path, first, second, dtype):
    empty = dict.fromkeys("ijv", pa.nulls(0))
    small = {"i": pa.array([0], pa.int8()), "j": [0], "v": first}
    X = read_files(tmp_path, empty, small, {"i": [300], "j": [1.0], "v": second})
    assert (X.coords.tolist(), X.dtype) == ([[0, 300], [0, 1]], dtype)
    assert X.data.tolist() == [1, float(second[0].as_py())]


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ({"j": [1.5]}, "'j' must hold integer coordinates.*1.5"),
        ({"j": [2.0**60]}, "'j' must hold integer coordinates"),
        ({"j": pa.array([2**63], pa.uint64())}, "'j' must hold integer coordinates"),
        ({"j": ["1"]}, "'j' must hold integer coordinates"),
        ({"j": pa.nulls(1, pa.int64())}, "'j'.*missing values"),
        ({"v": ["1"]}, "'v' must hold numbers"),
        ({"v": [np.inf]}, "'v' contains infinity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_later_file_is_checked_too(one_thread, tmp_path, later, message):
    first = {"i": [0], "j": [0], "v": [1]}
    with pytest.raises((TypeError, ValueError), match=message):
        read_files(tmp_path, first, first | later)
