import datetime as dt
import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from sktucker import TensorEncoder, TuckerHOQRI
from tests.events_data import column, taste_events

MODES = ["user", "item"]
DAYS = [dt.datetime(2024, 1, day) for day in (1, 2, 3)]


def keeping_zones(frame):
    """Older polars turns Python datetimes into UTC."""
    return frame if frame is pd.DataFrame else lambda table: pl.from_pandas(pd.DataFrame(table))


def dense(encoder, table):
    return encoder.transform(table).todense().tolist()


@pytest.mark.parametrize(
    "ids",
    [["a", "b", "é"], [-5, 3, 2**62 + 1], [0.5, 1.0, 7.0], DAYS, [day.date() for day in DAYS]],
    ids=lambda ids: type(ids[0]).__name__,
)
def test_id_types_and_the_way_back(frame, ids):
    a, b, c = ids
    table = frame({"user": [c, a, c], "item": [b, b, a], "v": [1.0, 2.0, 3.0]})
    encoder = TensorEncoder(MODES, "v")
    X = encoder.fit_transform(table)
    assert X.todense().tolist() == dense(encoder, table) == [[0, 2], [3, 1]]
    back = encoder.inverse_transform(X)
    assert isinstance(back, frame)
    assert column(back, "v") == [2, 3, 1]
    assert dense(encoder, back) == [[0, 2], [3, 1]]


@pytest.mark.parametrize(
    "items",
    [
        pd.Series(["y", "x", None], dtype=pd.CategoricalDtype(["z", "y", "x"])),
        pd.Series(["y", "x", None], dtype=object),
        pd.Series([2**60 + 1, 2**60, None], dtype="Int64"),
        pd.Series([2, 1, None], dtype="category"),
        pl.Series(["y", "x", None], dtype=pl.Categorical),
        pl.Series(["y", "x", None], dtype=pl.Enum(["z", "y", "x"])),
        pl.Series([2**60 + 1, 2**60, None]),
        pl.Series([2.0, 1.0, np.nan]),
        pl.Series([DAYS[1], DAYS[0], None]),
    ],
    ids=lambda items: str(items.dtype),
)
def test_missing_ids_in_each_column_type(items):
    frame = pd.DataFrame if isinstance(items, pd.Series) else pl.DataFrame
    table = frame({"user": [1, 2, 3], "item": items})
    with pytest.raises(ValueError, match="'item' is missing in 1 events, first at row 2"):
        TensorEncoder(MODES).fit(table)
    encoder = TensorEncoder(MODES, handle_missing="drop").fit(table)
    assert dense(encoder, table) == [[0, 1], [1, 0]]
    assert encoder.sample_ids(table).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("aggregate", "expected"), [("sum", 9), ("mean", 3), ("max", 6), ("last", 1)]
)
def test_repeated_events(frame, aggregate, expected):
    table = frame({"user": [0, 1, 0, 0], "item": [0, 0, 0, 0], "v": [2, -4, 6, 1]})
    encoder = TensorEncoder(MODES, "v", aggregate=aggregate).fit(table)
    np.testing.assert_allclose(dense(encoder, table), [[expected], [-4]])


@pytest.mark.parametrize(
    ("aggregate", "expected"),
    [("sum", [2, 2, 1]), ("mean", [1, 1, 0.5]), ("max", [1, 1, 1]), ("last", [1, 1, 0])],
)
def test_cumulative_levels(frame, aggregate, expected):
    table = frame({"user": [0, 0, 1], "item": [0, 0, 0], "stars": [5, 3, 1]})
    encoder = TensorEncoder([*MODES, "stars"], ordinal="stars", aggregate=aggregate).fit(table)
    assert dense(encoder, table) == [[expected], [[1, 0, 0]]]


def test_new_levels_and_the_way_back_from_levels(frame):
    table = frame({"user": [0, 1, 2], "item": [0, 0, 0], "stars": [5, 1, 3]})
    encoder = TensorEncoder([*MODES, "stars"], ordinal=["stars"])
    back = encoder.inverse_transform(encoder.fit_transform(table))
    assert (column(back, "stars"), column(back, "count")) == ([5, 1, 3], [1, 1, 1])
    new = frame({"user": [0, 1, 2], "item": [0, 0, 0], "stars": [0.5, 4.0, 9.0]})
    assert dense(encoder, new) == [[[1, 0, 0]], [[1, 1, 0]], [[1, 1, 1]]]


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ("year", ["2023", "2024"]),
        ("month", ["2023-12", "2024-01"]),
        ("week", ["2023-12-25", "2024-01-01"]),
        ("D", ["2023-12-31", "2024-01-01", "2024-01-07"]),
        ("day_of_week", [0, 6]),
        ("hour_of_day", [0, 23]),
        ({"time": "month_of_year"}, [1, 12]),
    ],
    ids=str,
)
def test_periods(frame, period, expected):
    times = [dt.datetime(2023, 12, 31, 23, 59), DAYS[0], dt.datetime(2024, 1, 7, 23), None]
    table = frame({"user": [0, 0, 0, 0], "time": times})
    encoder = TensorEncoder(["user", "time"], period=period, handle_missing="drop").fit(table)
    ids = encoder.categories_[1]
    np.testing.assert_array_equal(ids, np.array(expected, ids.dtype))
    assert encoder.transform(table).data.sum() == 3


def test_time_zones_follow_the_clock_of_fit(frame):
    frame = keeping_zones(frame)
    tokyo = dt.datetime(2024, 1, 2, 3, tzinfo=ZoneInfo("Asia/Tokyo"))
    encoder = TensorEncoder(["user", "time"], period="day").fit(
        frame({"user": [0], "time": [tokyo]})
    )
    assert encoder.categories_[1] == [np.datetime64("2024-01-02")]
    assert dense(encoder, frame({"user": [0], "time": [tokyo.astimezone(dt.UTC)]})) == [[1]]
    exact = TensorEncoder(["user", "time"]).fit(frame({"user": [0], "time": [tokyo]}))
    with pytest.raises(TypeError, match="time zone"):
        exact.transform(frame({"user": [0], "time": [DAYS[1]]}))


@pytest.mark.parametrize("period", [None, "day", "day_of_week"])
def test_times_come_back_in_a_form_that_is_read_again(frame, period):
    times = [day.replace(tzinfo=ZoneInfo("Asia/Tokyo")) for day in DAYS]
    encoder = TensorEncoder(["user", "time"], period=period)
    X = encoder.fit_transform(keeping_zones(frame)({"user": [0, 1, 2], "time": times}))
    assert dense(encoder, encoder.inverse_transform(X)) == np.eye(3).tolist()


@pytest.mark.parametrize(
    "times", [[day.date() for day in DAYS], pd.Categorical(DAYS)], ids=["date", "category"]
)
def test_a_period_finds_dates_and_categories(times):
    table = pd.DataFrame({"user": 0, "time": times})
    assert dense(TensorEncoder(["user", "time"], period="week").fit(table), table) == [[3]]


def test_float32_levels_are_the_decimals_that_they_print_as(frame):
    levels = np.array([0.1, 0.3, 0.7], np.float32)
    encoder = TensorEncoder(["user", "r"], ordinal="r").fit(frame({"user": [0] * 3, "r": levels}))
    assert dense(encoder, frame({"user": [0], "r": [0.3]})) == [[1, 1, 0]]


def test_two_ordinal_modes_come_back_without_rounding_dust():
    table = pd.DataFrame({"u": 0, "a": [1, 2, 3], "b": [3, 1, 2], "v": [0.1, 0.2, 0.7]})
    encoder = TensorEncoder([*"uab"], "v", ordinal=[*"ab"])
    pd.testing.assert_frame_equal(encoder.inverse_transform(encoder.fit_transform(table)), table)


def test_align_does_not_take_row_numbers_for_ids():
    table = pd.DataFrame({"user": [2, 2, 0, 1], "item": 0, "y": pd.array(["c", "c", None, "b"])})
    encoder = TensorEncoder(MODES).fit(table)
    with pytest.raises(ValueError, match="index of the events"):
        encoder.align(table, table["y"])
    assert encoder.align(table, "y")[1:].tolist() == ["b", "c"]
    assert encoder.align(table, {0: 1, 1: "a", 2: "b"}).tolist() == [1, "a", "b"]


def test_new_users_and_unknown_items(frame):
    encoder = TensorEncoder(MODES).fit(frame({"user": ["a", "b"], "item": [1, 2]}))
    new = frame({"user": ["z", "c", "z", "b"], "item": [2.0, 9.0, 1.5, 1.0]})
    assert dense(encoder, new) == [[1, 0], [0, 0], [0, 1]]
    assert encoder.sample_ids(new).tolist() == ["b", "c", "z"]
    back = encoder.inverse_transform(encoder.transform(new), encoder.sample_ids(new))
    assert column(back, "user") == ["b", "z"]
    with pytest.raises(ValueError, match="pass sample_ids"):
        encoder.inverse_transform(encoder.transform(new))
    with pytest.raises(ValueError, match=r"'item' has 2 ids that fit did not see.*1\.5"):
        encoder.set_params(handle_unknown="error").transform(new)
    assert encoder.transform(new[:0]).shape == (0, 2)


def test_large_integers_are_not_confused_across_types(frame):
    encoder = TensorEncoder(MODES).fit(frame({"user": [0, 0], "item": [2**60, 2**60 + 1]}))
    new = frame({"user": [0, 0], "item": np.array([2**60 + 1, 2**60 + 2], np.uint64)})
    assert dense(encoder, new) == [[0, 1]]


@pytest.mark.parametrize("name", MODES)
def test_ids_that_change_type_are_an_error(frame, name):
    encoder = TensorEncoder(MODES).fit(frame({"user": [1], "item": [1]}))
    with pytest.raises(TypeError, match=f"'{name}' held numbers in fit but holds strings"):
        encoder.transform(frame({"user": [1], "item": [1], name: ["1"]}))


def test_align(frame):
    table = frame({"user": ["b", "a", "b"], "item": [1, 1, 2], "age": [30, 50, 30]})
    encoder = TensorEncoder(MODES).fit(table)
    for y in ("age", {"c": 1, "b": 30, "a": 50}, pd.Series([30, 50], index=["b", "a"])):
        assert encoder.align(table, y).tolist() == [50, 30]
    with pytest.raises(ValueError, match=r"no target for the samples \['a'\]"):
        encoder.align(table, {"b": 1})
    with pytest.raises(ValueError, match="some have several"):
        encoder.align(table, "item")
    with pytest.raises(TypeError, match="indexed by sample id"):
        encoder.align(table, [30, 50])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": ["user"]}, "at least two"),
        ({"modes": ["user", "user"]}, "different columns"),
        ({"modes": ["user", "film"]}, "no column 'film'"),
        ({"modes": ["user", "mixed"]}, "int and str"),
        ({"value": "item"}, "must hold numbers"),
        ({"value": "big"}, "infinity"),
        ({"value": "gap"}, "'gap' is missing"),
        ({"aggregate": "min"}, "aggregate must be"),
        ({"period": "day"}, "datetime column"),
        ({"period": {"item": "day"}}, "must hold datetimes"),
        ({"period": {"item": "eon"}}, "period must be"),
        ({"ordinal": "item"}, "map its levels to numbers"),
        ({"ordinal": "user"}, "other than the first"),
    ],
    ids=str,
)
def test_bad_input(options, message):
    table = {
        "user": [1, 2],
        "item": ["x", "y"],
        "mixed": [1, "1"],
        "big": [1, np.inf],
        "gap": [1, None],
    }
    with pytest.raises((TypeError, ValueError), match=message):
        TensorEncoder(**{"modes": MODES, **options}).fit(pd.DataFrame(table))


def test_only_frames_are_taken():
    with pytest.raises(TypeError, match="pandas or polars"):
        TensorEncoder([0, 1]).fit(np.ones((2, 2)))


def test_in_a_pipeline_and_a_search(frame):
    events = taste_events()
    table, groups = frame(events), np.arange(120) % 4
    steps = TensorEncoder(MODES), TuckerHOQRI(4, random_state=0)
    pipeline = make_pipeline(*steps, LogisticRegression()).set_output(transform="pandas")
    pipeline = pickle.loads(pickle.dumps(clone(pipeline).fit(table, groups)))
    assert pipeline[:2].get_feature_names_out()[-1] == "tuckerhoqri3"
    assert pipeline.predict(frame(taste_events(8, seed=1))).tolist() == [0, 1, 2, 3] * 2
    table = frame({**events, "item": events["item"] % 4 * 100 + events["item"] // 4})
    search = GridSearchCV(
        make_pipeline(*steps), {"tuckerhoqri__rank": [1, 4, 20]}, cv=GroupKFold(3)
    )
    assert search.fit(table, groups=events["user"]).best_params_ == {"tuckerhoqri__rank": 4}
