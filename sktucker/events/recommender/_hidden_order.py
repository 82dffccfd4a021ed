"""Noticing a split by time in a table whose order the recommender was not told of."""

import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw

from sktucker._tables import as_frame

_TIME_NAME = re.compile(r"(.*_)?(time|timestamp|date|datetime|ts)(_.*)?", re.IGNORECASE)


def time_ranges(table: Any) -> dict[Any, tuple[float, float]]:
    """The least and greatest value of each column of datetimes, or of numbers named like them."""
    frame, ranges = as_frame(table), {}
    for name in frame.columns:
        with suppress(TypeError, ValueError, NotImplementedError):  # They are no concern of ours.
            column = frame.get_column(name)
            if column.dtype in (nw.Datetime, nw.Date):
                column = column.dt.timestamp("us")
            elif not (column.dtype.is_numeric() and _TIME_NAME.fullmatch(str(name))):
                continue
            ranges[name] = float(column.min()), float(column.max())
    return ranges


def later_column(fitted: dict[Any, tuple[float, float]], table: Any) -> Any:
    """The name of one by which the whole table comes after that of fit, or None."""
    for name, (first, last) in time_ranges(table).items():
        if name in fitted and fitted[name][1] <= first < last:
            return name
    return None
