"""A column means the same however it is stored."""

import datetime as dt
import pickle
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz

from sktucker import TensorEncoder, TuckerEmbedder, TuckerRecommender
from tests.events_data import column
from tests.tables.containers import CONTAINERS, all_containers, in_pandas

PARIS = ZoneInfo("Europe/Paris")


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


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:pandas")  # In convert_dtypes.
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


@pytest.mark.parametrize(
    "time", [dt.datetime(9999, 1, 1, tzinfo=dt.UTC), pd.Timestamp(1, tz="UTC")], ids=str
)
def test_zoned_objects_keep_their_range_and_precision(time):
    table = pd.DataFrame({"user": 0, "time": pd.Series([time], dtype=object)})
    [found] = TensorEncoder(["user", "time"]).fit(table).categories_[1]
    assert pd.Timestamp(found, tz="UTC") == time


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
    if storage == "object":  # pandas 2.2 cannot make these itself from the zones of dateutil 4.
        table["time"] = pd.Series(
            [t.to_pydatetime().astimezone(zone()) for t in INSTANTS], dtype=object
        )
    elif storage == "category":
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
