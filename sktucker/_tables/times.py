"""Time zones as plain strings, and the periods that bin times."""

import datetime
import re
from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._runtime.typing import Array


def _floor(unit: str) -> Callable[[Array], Array]:
    return lambda times: times.astype(f"datetime64[{unit}]")


def _count(times: Array, unit: str) -> Array:
    return _floor(unit)(times).astype(np.int64)


def _day_of_week(times: Array) -> Array:
    return (_count(times, "D") + 3) % 7  # Day 0 was a Thursday.


PERIODS: dict[str, Callable[[Array], Array]] = {
    "year": _floor("Y"),
    "month": _floor("M"),
    "week": lambda times: _floor("D")(times) - _day_of_week(times),
    "day": _floor("D"),
    "hour": _floor("h"),
    "minute": _floor("m"),
    "month_of_year": lambda times: _count(times, "M") % 12 + 1,
    "day_of_week": _day_of_week,
    "hour_of_day": lambda times: _count(times, "h") % 24,
}
PERIODS |= {
    short: PERIODS[name]
    for short, name in zip("YMWDh", ("year", "month", "week", "day", "hour"), strict=True)
}
# The bins of each cyclic period, and how a message describes them.
_CYCLES = {
    "month_of_year": (range(1, 13), "1 (January) to 12 (December)"),
    "day_of_week": (range(7), "0 (Monday) to 6 (Sunday)"),
    "hour_of_day": (range(24), "0 to 23"),
}


def check_binned(ids: Array, period: str, name: Any) -> None:
    """In place of times, a column with a cyclic period may hold the bins themselves."""
    bins, described = _CYCLES.get(period, ((), ""))
    if strays := [value for value in ids.tolist() if value not in bins]:
        numbers = f" or the numbers {described}" if bins else ""
        raise TypeError(
            f"Column {name!r} has the period {period!r}, so it must hold datetimes{numbers}; "
            f"got {strays[0]!r}."
        )


def _named_zone(name: str) -> datetime.tzinfo | None:
    if offset := re.fullmatch(r"(?:UTC)?([+-]\d\d:?\d\d(?::\d\d)?)", name):
        return datetime.datetime.strptime(offset[1], "%z").tzinfo
    if name == "UTC":  # It needs no time zone database.
        return datetime.UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def zone_name(zone: datetime.tzinfo) -> str:
    """Such as "Europe/Paris" or "UTC+02:00", from any library. Failing that, its repr."""
    # Older dateutil shows the name only in the path of the zone's file.
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone))
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), file and file[1]):
        if isinstance(name, str) and _named_zone(name):
            return name
    offset = zone.utcoffset(None)
    return repr(zone) if offset is None else str(datetime.timezone(offset))


def time_zone(series: nw.Series[Any]) -> str | None:
    if series.implementation.is_pandas():  # narwhals knows only some of pandas' zones.
        zone = getattr(series.to_native().dtype, "tz", None)
        return None if zone is None else zone_name(zone)
    return getattr(series.dtype, "time_zone", None)


def is_time(series: nw.Series[Any]) -> bool:
    return series.dtype in (nw.Datetime, nw.Date) or time_zone(series) is not None


def on_clock(series: nw.Series[Any], zone: str) -> nw.Series[Any]:
    """Times with a zone, as a clock in `zone` shows them."""
    target, same = _named_zone(zone), time_zone(series) == zone
    if target is None and not same:
        raise TypeError(
            f"Column {series.name!r} had the time zone {zone} in fit, which has no standard "
            'name to convert to. Give it that zone again, or fit with one such as "Europe/Paris".'
        )
    if series.implementation.is_pandas():
        native = series.to_native()
        if target is None:  # pandas cannot apply every zone's rules, but Python can.
            own, native = native.dtype.tz, native.dt.tz_convert("UTC")
            shown = native.map(
                lambda t: t.to_pydatetime(warn=False).astimezone(own).replace(tzinfo=None),
                na_action="ignore",
            )
            return nw.from_native(shown.astype("datetime64[us]"), series_only=True)
        return nw.from_native(native.dt.tz_convert(target).dt.tz_localize(None), series_only=True)
    if isinstance(target, datetime.timezone):  # polars has no fixed offsets.
        return series.dt.convert_time_zone("UTC").dt.replace_time_zone(None) + target.utcoffset(
            None
        )
    return series.dt.convert_time_zone(zone).dt.replace_time_zone(None)
