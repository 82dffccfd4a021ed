"""Each of Arrow's types, in each role, gives what its NumPy equivalent gives."""

import datetime as dt
import itertools
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sktucker import TensorEncoder, TuckerEmbedder, TuckerRecommender, TuckerRegressor, as_tensor
from sktucker._input.observed import check_observed
from sktucker._tables import target_by_row
from sktucker.distributed import from_dataframe
from sktucker.model_selection import LastEventsSplit
from tests.tables.containers import in_pandas

ROWS = [1, 0, 2, 2, 1, 0]  # Which of three values each row has.
OTHERS = {"user": [0, 0, 1, 1, 2, 2], "item": [0, 1, 0, 2, 1, 2], "row": [*range(6)]}
DAYS = [dt.datetime(1969, 12, 31), dt.datetime(2024, 2, 29), dt.datetime(2024, 3, 1)]
DECIMALS = [Decimal("0.10"), Decimal("2.00"), Decimal("7.35")]
QUICK = {"rank": 1, "max_iter": 2, "random_state": 0}

# Three values, their type in NumPy, and the Arrow types that can hold them.
KINDS = {
    "small integers": ([0, 1, 5], "int64", [pa.int8(), pa.uint8(), pa.int64(), pa.uint64()]),
    "large integers": ([-(2**63), 2**53 + 1, 2**53 + 2], "int64", [pa.int64()]),
    "unsigned": ([1, 2**63 + 1, 2**64 - 1], "uint64", [pa.uint64()]),
    "float16": (np.float16([0.3, 1, 7]), "float16", [pa.float16()]),
    "float32": (np.float32([0.3, 1, 7]), "float32", [pa.float32()]),
    "float64": ([0.3, 1, 7], "float64", [pa.float64()]),
    "booleans": ([False, True, True], "bool", [pa.bool_()]),
    "decimals": (
        DECIMALS,
        "float64",
        [getattr(pa, n)(9, 2) for n in dir(pa) if n.removeprefix("decimal").isdigit()],
    ),
    "strings": (["", "a", "é" * 20], object, [pa.string(), pa.large_string(), pa.string_view()]),
    "bytes": (
        [b"a", b"b", b"c"],
        object,
        [pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(1)],
    ),
    "dates": ([day.date() for day in DAYS], "datetime64[us]", [pa.date32(), pa.date64()]),
    "datetimes": (DAYS, "datetime64[us]", [pa.timestamp(unit) for unit in ("s", "ms", "us")]),
    "nanoseconds": ([1, 2, 10**18], "datetime64[ns]", [pa.timestamp("ns")]),
    "durations": (
        [dt.timedelta(seconds=s) for s in (-1, 2, 3)],
        "timedelta64[us]",
        [pa.duration(unit) for unit in ("s", "us", "ns")],
    ),
    "times of day": ([dt.time(h) for h in (1, 2, 3)], object, [pa.time32("s"), pa.time64("ns")]),
    "nulls": ([None] * 3, object, [pa.null()]),
    "lists": ([[1], [2], [1, 2]], object, [pa.list_(pa.int8()), pa.list_view(pa.int8())]),
}


def plain(values, kind, rows):
    return pa.array([None if row is None else values[row] for row in rows], kind)


def in_chunks(values, kind, rows):
    return pa.chunked_array([plain(values, kind, part) for part in (rows[:2], [], rows[2:])])


def as_dictionary(values, kind, rows):
    """Return chunks whose dictionaries differ."""
    halves = [(rows[:3], [0, 1, 2, None]), (rows[3:], [None, 2, 1, 0])]
    return pa.chunked_array(
        pa.DictionaryArray.from_arrays(
            pa.array([order.index(row) for row in half], pa.uint8()), plain(values, kind, order)
        )
        for half, order in halves
    )


def as_runs(values, kind, rows):
    """Return a slice of a run-end encoded array, which starts within a run."""
    ends = pa.array(range(2, len(rows) + 2), pa.int32())
    return pa.RunEndEncodedArray.from_arrays(ends, plain(values, kind, rows))[1:]


LAYOUTS = plain, in_chunks, as_dictionary, as_runs


def in_polars(array):
    """Return a polars frame, or None if polars lacks the type."""
    stored = getattr(array.type, "value_type", array.type)
    is_encoded = pa.types.is_dictionary(array.type) or pa.types.is_run_end_encoded(array.type)
    if is_encoded or pa.types.is_decimal256(stored) or pa.types.is_list_view(array.type):
        return None
    if pa.types.is_float16(stored) and not hasattr(pl, "Float16"):
        return None
    return pl.DataFrame({**OTHERS, "x": pl.Series(array)})


LIBRARIES = {
    "pyarrow": lambda array: pa.table({**OTHERS, "x": array}),
    "pandas": lambda array: pd.DataFrame({**OTHERS, "x": in_pandas(array)}),
    "polars": in_polars,
}


def encoded(table, modes, value=None, **options):
    encoder = TensorEncoder(modes, value, handle_missing="drop", **options)
    X = encoder.fit_transform(table)
    back = encoder.transform(encoder.inverse_transform(X)).coords if value is None else X.coords
    return X.coords, X.data, np.array(X.dtype.name), *encoder.categories_, back


def as_given_ids(table, ids):
    encoder = TensorEncoder(["row", "item"]).fit(table)
    events = encoder.inverse_transform(encoder.transform(table).todense(), sample_ids=ids)
    return TensorEncoder(["row", "item"]).fit(events).categories_


def as_bare_array(table):
    """Return the column as an Arrow array without chunks, if the table is Arrow's."""
    column = table["x"]
    return column.chunk(0) if getattr(column, "num_chunks", 0) == 1 else column


def through_dask(table, *arguments):
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        lazy = dd.from_delayed([dask.delayed(table[:3]), dask.delayed(table[3:])], table[:0])
        X = from_dataframe(lazy, *arguments, n_chunks=1).compute()
    return X.coords, X.data


def as_matrix(table):
    names = ["item", "x"]
    return table.select(names) if isinstance(table, pa.Table) else table[names]


def regressed(table):
    model = TuckerRegressor(["user", "item"], features="x", **QUICK).fit(table, OTHERS["row"])
    return [model.predict(table)]


def scored(table):
    model = TuckerRegressor(["user", "item"], **QUICK).fit(table, OTHERS["row"])
    return [np.array(model.score(table, as_bare_array(table)))]


def embedded(table):
    options = {"absent": "missing", "handle_missing": "drop", **QUICK}
    return [TuckerEmbedder(["user", "x"], "row", **options).fit(table).transform(table)]


def recommended(table, **roles):
    model = TuckerRecommender(**roles, handle_missing="drop", tol=0, **QUICK).fit(table)
    return [np.asarray(model.partial_fit(table).recommend(events=table)["score"])]


READINGS = {
    "id": lambda table: encoded(table, ["user", "x"]),
    "period": lambda table: encoded(table, ["user", "x"], period={"x": "month"}),
    "value": lambda table: encoded(table, ["user", "item"], "x"),
    "target": lambda table: [target_by_row(as_bare_array(table), table)],
    "target of samples": lambda t: [TensorEncoder(["row", "item"]).fit(t).align(t, "x")],
    "given ids": lambda table: as_given_ids(table, as_bare_array(table)),
    "time": lambda table: next(LastEventsSplit(time="x").split(table)),
}
MODELS = {
    "matrix": lambda table: [as_tensor(as_matrix(table)).todense()],
    "matrix with gaps": lambda table: check_observed(as_matrix(table))[:2],
    "feature": regressed,
    "scored target": scored,
    "embedded id": embedded,
    "item": lambda table: recommended(table, item="x"),
    "clock": lambda table: recommended(table, time="x"),
    "Dask coordinate": lambda table: through_dask(table, ["user", "x"]),
    "Dask value": lambda table: through_dask(table, ["user", "item"], "x"),
}
ROLES = READINGS | MODELS


def outcome(role, table):
    """Return the role's results, or None if it refuses the table."""
    try:
        return [np.asarray(part) for part in ROLES[role](table)]
    except (TypeError, ValueError) as error:
        assert not isinstance(error, pa.ArrowException), error  # noqa: PT017
        return None


def assert_like_numpy(role, name, layouts, kinds):
    values, dtype, _ = KINDS[name]
    for rows in ROWS, [*ROWS[:-1], None]:
        holds_no_gap = None in rows and np.dtype(dtype).kind in "biu"
        column = [None if row is None else values[row] for row in rows]
        column = pd.Series(column, dtype=object if holds_no_gap else dtype)
        expected = outcome(role, pd.DataFrame({**OTHERS, "x": column}))
        for kind, layout, library in itertools.product(kinds, layouts, LIBRARIES):
            table = LIBRARIES[library](layout(values, kind, rows))
            if table is None or ("Dask" in role and library != "pandas"):
                continue
            found, case = outcome(role, table), f"{layout.__name__} {kind} of {rows} in {library}"
            assert (found is None) == (expected is None), case
            for part, wanted in zip(found or (), expected or (), strict=True):
                np.testing.assert_array_equal(part, wanted, case)
                assert (part.dtype.kind == "f") == (wanted.dtype.kind == "f") or not part.size, case


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("role", ["id", "value"])
def test_ids_and_values(role, name):
    assert_like_numpy(role, name, [plain], KINDS[name][2][-1:])


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("role", READINGS)
def test_every_type_and_layout(role, name):
    assert_like_numpy(role, name, LAYOUTS, KINDS[name][2])


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("role", MODELS)
def test_every_use_in_a_model(role, name):
    if role == "scored target" and np.dtype(KINDS[name][1]).kind in "mM":
        pytest.skip("scikit-learn scores NumPy's times as counts of their unit.")
    if "Dask" in role:  # Dask cannot hold runs or views, which are the last of their kinds.
        assert_like_numpy(role, name, [in_chunks, as_dictionary], KINDS[name][2][:1])
    else:
        assert_like_numpy(role, name, [plain, as_runs], KINDS[name][2][-1:])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", ["bytes", "times of day", "lists"])
def test_what_cannot_be_an_id_or_a_value_is_named(name, library):
    values, _, kinds = KINDS[name]
    table = LIBRARIES[library](plain(values, kinds[0], ROWS))
    with pytest.raises(TypeError, match=r"Column 'x'.*to strings"):
        READINGS["id"](table)
    with pytest.raises(TypeError, match="Column 'x' must hold"):
        READINGS["value"](table)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_matrix_takes_no_times(library):
    with pytest.raises(TypeError, match="Column 'x' of X must hold numbers"):
        as_tensor(as_matrix(LIBRARIES[library](pa.array(DAYS * 2))))


@pytest.mark.parametrize("kind", [pa.float32(), pa.timestamp("ns")], ids=str)
def test_arguments_may_be_arrow_arrays_or_scalars(kind):
    users = plain(KINDS["float32" if kind == pa.float32() else "nanoseconds"][0], kind, ROWS)
    model = TuckerRecommender(user="x", tol=0, **QUICK).fit(LIBRARIES["pandas"](users))
    expected = model.recommend(users[:1].to_numpy())
    assert len(expected)
    for asked in users[0], users[:1], in_pandas(users[:1]).array, pd.Index(in_pandas(users[:1])):
        pd.testing.assert_frame_equal(model.recommend(asked), expected)


@pytest.mark.parametrize("library", ["pyarrow", "pandas"])
def test_rows_can_be_dropped_beside_an_unused_column_of_any_layout(library):
    users, unused = [0, 0, 1, 1, 2, None], as_runs(["a", "b", "c"], pa.string_view(), ROWS)
    columns = {**OTHERS, "x": pa.array(users), "unused": unused}
    if library == "pyarrow":
        table = pa.table(columns)
    else:
        table = pd.DataFrame({**columns, "x": users, "unused": in_pandas(unused)})
    expected = embedded(pd.DataFrame({**OTHERS, "x": users}))
    np.testing.assert_array_equal(embedded(table), expected)
