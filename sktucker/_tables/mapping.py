"""The id mapping that all event estimators share. It is plain data, fixed at fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from sktucker._input import parameters
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns, times
from sktucker._tables.columns import Column, Frame, Series

UNKNOWN = -1


class Mode(TypedDict):
    name: Any
    ids: Array
    period: str | None
    zone: str | None
    ordinal: bool


class IdMapping(TypedDict):
    modes: list[Mode]
    library: str  # Of the frame given to fit.
    columns: list[Any]  # Of that frame.


class Events(NamedTuple):
    """The rows of a table that lack nothing, mode by mode."""

    columns: list[Column]
    values: Array
    kept: Array  # Which rows of the table these are.


def as_names(parameter: str, names: Any) -> list[Any]:
    if names is None:
        return []
    listed = list(names) if columns.is_collection(names) else [names]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{parameter} must name different columns; got {listed}.")
    return listed


def shape_of(mapping: IdMapping) -> Shape:
    return tuple(len(mode["ids"]) for mode in mapping["modes"])


def _periods(frame: Frame, names: Sequence[Any], period: Any) -> dict[Any, str]:
    if period is None:
        return {}
    if not isinstance(period, Mapping):
        timed = [name for name in names if columns.holds_times(columns.get_column(frame, name))]
        if not timed:
            raise ValueError(f"period is {period!r}, but none of {names} is a datetime column.")
        period = dict.fromkeys(timed, period)
    for name, value in period.items():
        parameters.check_option("period", value, times.PERIODS)
        if name not in names:
            raise ValueError(f"period names {name!r}, which is not among the modes {names}.")
    return dict(period)


def read_mode(mode: Mode, series: Series) -> Column:
    zone = times.time_zone(series)
    on_fitted_clock = mode["period"] and not zone  # As the bins themselves are.
    if bool(zone) != bool(mode["zone"]) and not on_fitted_clock and columns.holds_times(series):
        raise TypeError(
            f"Column {mode['name']!r} had {'a' if mode['zone'] else 'no'} time zone in fit. "
            "Times with and without a zone cannot be compared."
        )
    column = columns.read_ids(series, mode["period"], mode["zone"])
    columns.check_same_kind(mode["ids"], column.ids, mode["name"])
    if mode["ordinal"] and len(column.ids) and column.ids.dtype == object:
        raise TypeError(f"Column {mode['name']!r} is ordinal; map its levels to numbers.")
    if mode["ordinal"] and column.ids.dtype.kind == "f":
        columns.refuse_infinity(column.ids, mode["name"])
    return _with_fitted_rounding(mode, column) if series.dtype == nw.Float32 else column


def _with_fitted_rounding(mode: Mode, column: Column) -> Column:
    """A stored model may know a large float32 id by its printed, rounded value."""
    if mode["ids"].dtype != np.float64 or not len(mode["ids"]):
        return column
    printed = columns.as_printed(column.ids.astype(np.float32))
    rounded = np.isin(printed, mode["ids"]) & ~np.isin(column.ids, mode["ids"])
    return Column(np.where(rounded, printed, column.ids), column.codes)


def read_events(modes: Sequence[Mode], frame: Frame, value: Any, handle_missing: Any) -> Events:
    parameters.check_option("handle_missing", handle_missing, ("error", "drop"))
    found = [read_mode(mode, columns.get_column(frame, mode["name"])) for mode in modes]
    missing = [(mode["name"], c.codes < 0) for mode, c in zip(modes, found, strict=True)]
    if value is None:
        values = np.ones(len(frame))
    else:
        values = columns.read_numbers(columns.get_column(frame, value))
        missing.append((value, np.isnan(values)))
    kept = np.ones(len(frame), np.bool_)
    for name, mask in missing:
        if handle_missing == "error" and mask.any():
            raise ValueError(
                f"Column {name!r} is missing in {np.count_nonzero(mask)} events, first at row "
                f'{np.argmax(mask)}. Fill these in, or set handle_missing="drop".'
            )
        kept &= ~mask
    if kept.all():
        return Events(found, values, kept)
    return Events([column.rows(kept) for column in found], values[kept], kept)


def fit_mapping(
    table: Any,
    names: Any,
    *,
    value: Any = None,
    handle_missing: Any,
    period: Any,
    ordinal: Any = None,
) -> tuple[IdMapping, Events]:
    """The mapping, and the table's events, whose codes are then the mapping's."""
    frame, names, ordinal = (
        columns.as_frame(table),
        as_names("modes", names),
        as_names("ordinal", ordinal),
    )
    if len(names) < 2:
        raise ValueError(f"modes must name at least two columns; got {names}.")
    if not set(ordinal) <= set(names[1:]):
        raise ValueError(f"ordinal must name modes other than the first; got {ordinal}.")
    periods, modes = _periods(frame, names, period), []
    for name in names:
        zone = times.time_zone(columns.get_column(frame, name))
        if zone and name not in periods:
            zone = "UTC"  # A local clock shows some times twice.
        modes.append(
            Mode(
                name=name,
                ids=np.empty(0),
                period=periods.get(name),
                zone=zone,
                ordinal=name in ordinal,
            )
        )
    events = read_events(modes, frame, value, handle_missing)
    if not len(events.values):
        raise ValueError("There are no complete events to fit.")
    for mode, column in zip(modes, events.columns, strict=True):
        mode["ids"] = column.ids
    return IdMapping(modes=modes, library=str(frame.implementation), columns=frame.columns), events


def check_handle_unknown(handle_unknown: Any) -> None:
    parameters.check_option("handle_unknown", handle_unknown, ("ignore", "error"))


def positions(mode: Mode, column: Column, handle_unknown: Any = "ignore") -> Array:
    """Each row's index in the fitted mode; `UNKNOWN` for a new or missing id."""
    check_handle_unknown(handle_unknown)
    if mode["ordinal"]:  # A new level counts as the fitted one below it, or the lowest.
        found = (np.searchsorted(mode["ids"], column.ids, side="right") - 1).clip(0)
    else:
        found = columns.find_ids(mode["ids"], column.ids, mode["name"])
    if handle_unknown == "error" and (found < 0).any():
        new = column.ids[found < 0]
        raise ValueError(
            f"Column {mode['name']!r} has {len(new)} ids that fit did not see, such as "
            f"{new[:3].tolist()}."
        )
    return np.append(found, UNKNOWN)[column.codes]


def output_frame(mapping: IdMapping, table: dict[Any, Array], library: str | None = None) -> Any:
    """Unbinned times that had a zone get one again."""
    in_utc = [m["name"] for m in mapping["modes"] if m["zone"] and not m["period"]]
    return columns.make_frame(table, library or mapping["library"], table.keys() & in_utc)


class EventEstimator(VersionedPickleMixin, BaseEstimator):
    """The fitted attributes and tags that come with a mapping."""

    _mapping: IdMapping

    def _keep(self, mapping: IdMapping) -> None:
        self._mapping = mapping
        self.categories_ = [mode["ids"] for mode in mapping["modes"]]
        self.n_features_in_ = len(mapping["columns"])
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in mapping["columns"]):
            self.feature_names_in_ = np.array(mapping["columns"], object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags
