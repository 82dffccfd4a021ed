"""A column means the same however it is stored."""

import datetime as dt
import pickle
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dateutil import tz

from sktucker import TensorEncoder, TuckerEmbedder, TuckerRecommender, distributed
from tests.events_data import column

PARIS = ZoneInfo("Europe/Paris")


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def with_spare(array):
    """The array after one value that none of its rows has."""
    kind = array.type
    spare = "spare" if pa.types.is_string(kind) else 9
    if pa.types.is_timestamp(kind):
        spare = dt.datetime(1999, 1, 1, tzinfo=dt.UTC)
    return pa.concat_arrays([pa.array([spare], kind), array])


def with_unused_entries(array):
    return with_spare(array).dictionary_encode()[1:]


def as_decimals(array):
    if pa.types.is_string(array.type) or pa.types.is_timestamp(array.type):
        return array
    return pa.array([v if v is None else Decimal(str(v)) for v in array.to_pylist()])


def nan_for_null(array):
    return array.fill_null(np.nan) if pa.types.is_floating(array.type) else array


def as_objects(array):
    return pd.Series(array.to_pylist(), dtype=object)


# Each turns an Arrow array into a column of its library.
CONTAINERS = {
    pd.DataFrame: {
        "numpy": lambda a: a.to_pandas(),
        "object": as_objects,
        "nullable": lambda a: a.to_pandas().convert_dtypes(),
        "category": lambda a: (
            with_spare(a).to_pandas().astype("category")[1:].reset_index(drop=True)
        ),
        "category of objects": lambda a: as_objects(as_decimals(a)).astype("category"),
        "category of arrow": lambda a: in_pandas(a).astype("category"),
        "decimal objects": lambda a: as_objects(as_decimals(a)),
        "arrow": in_pandas,
        "arrow with NaN": lambda a: in_pandas(nan_for_null(a)),
        "arrow in chunks": lambda a: in_pandas(pa.chunked_array([a[:7], a[7:]])),
        "arrow dictionary": lambda a: in_pandas(with_unused_entries(a)),
        "arrow decimal": lambda a: in_pandas(as_decimals(a)),
    },
    pl.DataFrame: {
        "plain": pl.Series,
        "NaN": lambda a: pl.Series(nan_for_null(a)),
        "decimal": lambda a: pl.Series(as_decimals(a)),
        "category": lambda a: pl.Series(with_unused_entries(a) if a.type == "string" else a),
        "object": lambda a: (
            pl.Series(a)
            if pa.types.is_timestamp(a.type)
            else pl.Series(a.to_pylist(), dtype=pl.Object)
        ),
    },
    pa.table: {"plain": lambda a: a, "dictionary": with_unused_entries, "decimal": as_decimals},
}


def random_columns(rng, n=60):
    def with_gaps(values, kind=None):
        return pa.array(values, kind, mask=rng.random(n) < 0.05)

    start = dt.datetime(2024, 3, 29, tzinfo=dt.UTC)  # Paris changes its clocks two days later.
    times = [start + dt.timedelta(hours=int(h)) for h in rng.integers(96, size=n)]
    return {
        "user": with_gaps([f"u{k}" for k in rng.integers(8, size=n)]),
        "item": with_gaps(rng.integers(10, 20, size=n)),
        "time": with_gaps(times, pa.timestamp("us", "Europe/Paris")),
        "stars": with_gaps(rng.integers(1, 6, size=n) / 2),
        "amount": with_gaps(rng.integers(1, 999, size=n) / 100),
        "y": pa.array(rng.integers(1, 50, size=n) / 10),
    }


def results(table):
    options = {"handle_missing": "drop"}
    found = []
    for period in (None, "hour_of_day"):
        modes = ["user", "item", "time", "stars"]
        encoder = TensorEncoder(modes, "amount", period=period, ordinal="stars", **options)
        X = encoder.fit_transform(table)
        found += [X.coords, X.data, *encoder.categories_, encoder.transform(table).data]
    found.append(TensorEncoder(["y", "item"], **options).fit(table).align(table, "y"))
    options |= {"random_state": 0, "max_iter": 2, "tol": 0}
    model = TuckerRecommender(2, rating="stars", context="time", period="D", **options).fit(table)
    lists = model.recommend(n=2)
    found += [np.asarray(lists[name]) for name in ("user", "item", "score")]
    embedder = TuckerEmbedder(["user", "item"], rank=2, use_target=True, **options)
    found.append(embedder.fit(table, table["y"]).transform(table))
    return [part.tolist() for part in found]


@pytest.mark.parametrize("seed", range(2))
def test_every_container_gives_the_same_results(seed):
    rng = np.random.default_rng(seed)
    columns = random_columns(rng)
    expected = results(pd.DataFrame({name: a.to_pandas() for name, a in columns.items()}))
    for make_table, casts in CONTAINERS.items():
        alike = [[cast] * len(columns) for cast in casts]
        for chosen in [*alike, rng.choice(list(casts), len(columns))]:
            pairs = zip(columns.items(), chosen, strict=True)
            table = make_table({name: casts[cast](array) for (name, array), cast in pairs})
            assert results(table) == expected, (make_table, chosen)


def all_containers(values):
    for make_table, casts in CONTAINERS.items():
        for name, cast in casts.items():
            if "decimal" not in name and name != "category of objects":
                yield make_table({"user": [1, 2], "item": [1, 2], "x": cast(pa.array(values))})


def test_infinity_is_refused_in_every_container():
    for table in all_containers([1.0, np.inf]):
        with pytest.raises(ValueError, match="'x' contains infinity"):
            TensorEncoder(["user", "item"], "x").fit(table)
        with pytest.raises(ValueError, match="'x' contains infinity"):
            TuckerRecommender(1, rating="x").fit(table)
        with pytest.raises(ValueError, match="infinite, first at row 1"):
            TuckerEmbedder(["user", "item"], use_target=True).fit(table, table["x"])


@pytest.mark.parametrize("values", [[1.0, None], ["yes", None]], ids=str)
def test_a_missing_target_is_refused_in_every_container(values):
    for table in all_containers(values):
        with pytest.raises(ValueError, match="y is missing"):
            TuckerEmbedder(["user", "item"], use_target=True).fit(table, table["x"])


UUIDS = [uuid.UUID(int=1), uuid.UUID(int=2)]


@pytest.mark.parametrize(
    "users",
    [
        pd.Series(UUIDS),
        pd.Series(UUIDS, dtype="category"),
        in_pandas(pa.array([u.bytes for u in UUIDS], pa.uuid())),
        pl.Series(UUIDS),
        pl.Series([u.bytes for u in UUIDS]),
        pd.Series([[1], [2]]),
        pl.Series([[1], [2]]),
        pd.Series([Decimal("0.1"), Decimal("0.10000000000000000001")]),
    ],
    ids=lambda users: str(users.dtype),
)
def test_ids_that_cannot_be_stored_name_their_column(users):
    frame = pd.DataFrame if isinstance(users, pd.Series) else pl.DataFrame
    with pytest.raises(TypeError, match=r"'user'.*to strings"):
        TensorEncoder(["user", "item"]).fit(frame({"user": users, "item": [1, 2]}))


@pytest.mark.parametrize(
    ("items", "expected"),
    [
        (pd.Series([0.3, 100000008], dtype="float32"), [0.3, 100000008]),
        (pl.Series([0.3, 100000008.0], dtype=pl.Float32), [0.3, 100000008]),
        (pd.Series([0.3, 7], dtype="float16"), [0.3, 7]),
        (pd.Series([1, 2**63 + 1], dtype=object), [1, 2**63 + 1]),
        (pl.Series([Decimal(1), Decimal(2**60 + 1)]), [1, 2**60 + 1]),
        (pl.Series([1, 2**60 + 1], dtype=pl.Int128), [1, 2**60 + 1]),
        (pd.Series([False, True], dtype="boolean"), [False, True]),
        (pd.Series(np.array([1, 2], "timedelta64[s]")), [10**9, 2 * 10**9]),
        (pl.Series([dt.timedelta(seconds=s) for s in (1, 2)]), [10**9, 2 * 10**9]),
    ],
    ids=lambda value: str(getattr(value, "dtype", "")),
)
def test_numeric_ids_are_exact(items, expected):
    frame = pd.DataFrame if isinstance(items, pd.Series) else pl.DataFrame
    encoder = TensorEncoder(["user", "item"]).fit(frame({"user": [1, 2], "item": items}))
    assert encoder.categories_[1].tolist() == expected


def test_float32_ids_match_those_fitted_in_their_printed_form(frame):
    encoder = TensorEncoder(["user", "item"]).fit(frame({"user": [1], "item": [100000010.0]}))
    assert encoder.transform(frame({"user": [1], "item": np.float32([100000008])})).nnz == 1


def test_far_dates_match_across_units():
    days = np.array(["2020-01-01", "2021-01-01", "9999-12-31"], "datetime64[us]")
    encoder = TensorEncoder(["user", "day"]).fit(pd.DataFrame({"user": 0, "day": days}))
    new = pd.DataFrame({"user": 0, "day": days[:2].astype("datetime64[ns]")})
    assert encoder.transform(new).todense().tolist() == [[1, 1, 0]]


def from_pytz(name, argument):
    return lambda: getattr(pytest.importorskip("pytz"), name)(argument)


INSTANTS = pd.Series(pd.to_datetime(["2024-01-01 12:00", "2024-07-01 12:00"], utc=True))
ZONES = {
    "zoneinfo": (lambda: PARIS, [13, 14]),
    "dateutil": (lambda: tz.gettz("Europe/Paris"), [13, 14]),
    "pytz": (from_pytz("timezone", "Europe/Paris"), [13, 14]),
    "dateutil UTC": (tz.tzutc, [12, 12]),
    "offset": (lambda: dt.timezone(-dt.timedelta(hours=3, minutes=30)), [8, 8]),
    "named offset": (lambda: dt.timezone(dt.timedelta(hours=2), "CET"), [14, 14]),
    "dateutil offset": (lambda: tz.tzoffset("IST", 19800), [17, 17]),
    "pytz offset": (from_pytz("FixedOffset", 90), [13, 13]),
}


@pytest.mark.parametrize("storage", ["datetime", "object", "category"])
@pytest.mark.parametrize("name", ZONES)
def test_every_kind_of_zone_keeps_its_clock(name, storage):
    zone, hours = ZONES[name]
    times = INSTANTS.dt.tz_convert(zone())
    table = pd.DataFrame({"user": [0, 1], "time": times})
    if storage != "datetime":
        table = table.astype({"time": storage})
    in_utc = pd.DataFrame({"user": [0, 1], "time": INSTANTS})
    binned = pickle.loads(
        pickle.dumps(TensorEncoder(["user", "time"], period="hour_of_day").fit(table))
    )
    exact = TensorEncoder(["user", "time"]).fit(table)
    for later in (table, in_utc, pl.from_pandas(in_utc), pa.table(in_utc)):
        assert column(binned.inverse_transform(binned.transform(later)), "time") == hours
        assert exact.transform(later).todense().tolist() == [[1, 0], [0, 1]]


def test_a_zone_without_a_name_serves_only_itself():
    table = pd.DataFrame({"user": [0, 1], "time": INSTANTS.dt.tz_convert(tz.tzstr("EST5EDT"))})
    encoder = TensorEncoder(["user", "time"], period="hour_of_day").fit(table)
    assert encoder.categories_[1].tolist() == [7, 8]
    with pytest.raises(TypeError, match="no standard name"):
        encoder.transform(table.assign(time=INSTANTS))


def test_times_that_cannot_be_compared_are_refused():
    naive = dt.datetime(2024, 1, 1)
    mixed = [naive.replace(tzinfo=PARIS), naive.replace(tzinfo=dt.UTC)]
    encoder = TensorEncoder(["user", "time"]).fit(pd.DataFrame({"user": 0, "time": INSTANTS}))
    for times, message in [(mixed, "mixes time zones"), ([naive], "had a time zone in fit")]:
        with pytest.raises(TypeError, match=message):
            encoder.transform(pd.DataFrame({"user": 0, "time": pd.Series(times, dtype=object)}))


def test_a_stray_bin_is_answered_with_the_valid_ones():
    encoder = TensorEncoder(["user", "month"], period={"month": "month_of_year"})
    with pytest.raises(TypeError, match=r"1 \(January\) to 12 \(December\); got 0"):
        encoder.fit(pd.DataFrame({"user": 0, "month": [0, 1]}))


def test_advice_fits_what_came_in_place_of_a_frame():
    with pytest.raises(TypeError, match="set_output"):
        TensorEncoder([0, 1]).fit(np.ones((2, 2)))
    with pytest.raises(TypeError, match="Collect a lazy frame"):
        TensorEncoder(["a", "b"]).fit(pl.LazyFrame({"a": [1], "b": [1]}))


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
