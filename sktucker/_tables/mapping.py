"""Learn the ids of a table's modes in fit, and encode later tables by them.

A `TableEstimator` keeps an `IdMapping`, which has a `Mode` for each column of ids. Reading a
table through the modes gives its `CompleteRows`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from sktucker._input import parameters
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns, containers
from sktucker._tables.columns import Column, Frame
from sktucker._tables.containers import Series

UNKNOWN = -1  # The code of an id that is missing, or that fit did not see.


@dataclass(frozen=True, eq=False)
class Mode:
    """A column of ids becomes a mode of a tensor. An id's code is its position in `ids`."""

    name: Any  # Of the column.
    ids: Array  # Sorted and distinct.
    period: str | None  # Bins times.
    zone: str | None  # Whose clock times are read on, if they had a zone in fit.
    ordinal: bool  # Whether the ids are ordered levels, such as ratings.

    def read(self, series: Series) -> Column:
        """Read a column, numbered by its own ids, with the bins and the clock of fit."""
        zone = containers.time_zone(series)
        on_fitted_clock = self.period and not zone  # As the bins themselves are.
        if bool(zone) != bool(self.zone) and not on_fitted_clock and containers.holds_times(series):
            raise TypeError(
                f"Column {self.name!r} had {'a' if self.zone else 'no'} time zone in fit. "
                "Times with and without a zone cannot be compared."
            )
        column = columns.read_ids(series, self.period, self.zone)
        columns.check_same_kind(self.ids, column.ids, self.name)
        if self.ordinal and len(column.ids) and column.ids.dtype == object:
            raise TypeError(f"Column {self.name!r} is ordinal; map its levels to numbers.")
        if self.ordinal and column.ids.dtype.kind == "f":
            columns.refuse_infinity(column.ids, self.name)
        return self._with_fitted_rounding(column) if series.dtype == nw.Float32 else column

    def encode(self, column: Column, handle_unknown: Any = "ignore") -> Array:
        """Return each row's code, which is `UNKNOWN` for a new or missing id."""
        check_handle_unknown(handle_unknown)
        if self.ordinal:  # A new level counts as the fitted one below it, or the lowest.
            found = (np.searchsorted(self.ids, column.ids, side="right") - 1).clip(0)
        else:
            found = self.find(column.ids)
        if handle_unknown == "error" and (found < 0).any():
            new = column.ids[found < 0]
            raise ValueError(
                f"Column {self.name!r} has {len(new)} ids that fit did not see, such as "
                f"{new[:3].tolist()}."
            )
        return np.append(found, UNKNOWN)[column.codes]

    def find(self, ids: Array) -> Array:
        """Return the code of each of `ids`, which is `UNKNOWN` unless fit saw exactly that id."""
        return columns.find_ids(self.ids, ids, self.name)

    def _with_fitted_rounding(self, column: Column) -> Column:
        """Round the large float32 ids that a stored model knows by their printed values."""
        if self.ids.dtype != np.float64 or not len(self.ids):
            return column
        printed = columns.as_printed(column.ids.astype(np.float32))
        rounded = np.isin(printed, self.ids) & ~np.isin(column.ids, self.ids)
        return Column(np.where(rounded, printed, column.ids), column.codes)


def mode_without_ids(frame: Frame, name: Any, period: str | None, ordinal: bool) -> Mode:
    """Return a mode that can read the column `name`, but knows no ids yet."""
    zone = containers.time_zone(columns.get_column(frame, name))
    if zone and period is None:
        zone = "UTC"  # A local clock shows some times twice.
    return Mode(name=name, ids=np.empty(0), period=period, zone=zone, ordinal=ordinal)


def check_handle_unknown(handle_unknown: Any) -> None:
    parameters.check_option("handle_unknown", handle_unknown, ("ignore", "error"))


@dataclass(frozen=True, eq=False)
class CompleteRows:
    """These are the rows of a table that have every id and a value.

    Each column is numbered by the ids in these rows, which need not be the fitted ones.
    """

    columns: list[Column]  # One for each mode.
    values: Array  # Ones, if there is no column of values.
    kept: Array  # A mask of these rows in the table.

    @property
    def samples(self) -> Column:
        """Return the column of the first mode."""
        return self.columns[0]

    def codes(self) -> Array:
        """Return the codes of all columns, in an array of shape (n_modes, n_kept)."""
        return np.array([column.codes for column in self.columns])


def read_complete_rows(
    modes: Sequence[Mode], frame: Frame, value: Any, handle_missing: Any
) -> CompleteRows:
    """Read the columns of `modes` and `value`, and drop or refuse the rows that have a gap."""
    parameters.check_option("handle_missing", handle_missing, ("error", "drop"))
    found = [mode.read(columns.get_column(frame, mode.name)) for mode in modes]
    missing = [(mode.name, c.codes < 0) for mode, c in zip(modes, found, strict=True)]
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
        return CompleteRows(found, values, kept)
    return CompleteRows([column.rows(kept) for column in found], values[kept], kept)


@dataclass(frozen=True, eq=False)
class IdMapping:
    """A mapping is what an estimator remembers of the table that it was fitted on."""

    modes: tuple[Mode, ...]
    library: str  # Such as "pandas".
    columns: list[Any]  # The names of all the table's columns, modes or not.

    @classmethod
    def learn(
        cls,
        table: Any,
        names: Any,
        *,
        value: Any = None,
        handle_missing: Any,
        period: Any = None,
        ordinal: Any = None,
    ) -> tuple[Self, CompleteRows]:
        """Return the mapping of the columns `names`, and the table's rows in its codes."""
        frame = columns.as_frame(table)
        names, ordinal = as_names("modes", names), as_names("ordinal", ordinal)
        if len(names) < 2:
            raise ValueError(f"modes must name at least two columns; got {names}.")
        if not set(ordinal) <= set(names[1:]):
            raise ValueError(f"ordinal must name modes other than the first; got {ordinal}.")
        periods = _periods(frame, names, period)
        blank = [mode_without_ids(frame, n, periods.get(n), n in ordinal) for n in names]
        rows = read_complete_rows(blank, frame, value, handle_missing)
        if not len(rows.values):
            raise ValueError("There are no complete events to fit.")
        pairs = zip(blank, rows.columns, strict=True)
        modes = tuple(replace(mode, ids=column.ids) for mode, column in pairs)
        return cls(modes, str(frame.implementation), frame.columns), rows

    @property
    def shape(self) -> Shape:
        return tuple(len(mode.ids) for mode in self.modes)

    @property
    def sample_mode(self) -> Mode:
        return self.modes[0]

    @property
    def ordinal_axes(self) -> list[int]:
        return [axis for axis, mode in enumerate(self.modes) if mode.ordinal]

    def encode(self, table: Any, *, handle_unknown: Any, handle_missing: Any) -> Array:
        """Return codes of shape (n_modes, n_rows), with `UNKNOWN` for a new or missing id."""
        frame = columns.as_frame(table)
        codes = np.full((len(self.modes), len(frame)), UNKNOWN)
        # One by one, so that a missing id blanks only its own mode.
        for mode, mode_codes in zip(self.modes, codes, strict=True):
            rows = read_complete_rows([mode], frame, None, handle_missing)
            mode_codes[rows.kept] = mode.encode(rows.columns[0], handle_unknown)
        return codes

    def read(self, table: Any, *, value: Any = None, handle_missing: Any) -> CompleteRows:
        """Return the complete rows of a later table, numbered by its own ids."""
        return read_complete_rows(self.modes, columns.as_frame(table), value, handle_missing)

    def encode_with_own_samples(self, rows: CompleteRows, handle_unknown: Any) -> Array:
        """Return codes of shape (n_modes, n_kept), in which the samples keep their numbers."""
        pairs = zip(self.modes[1:], rows.columns[1:], strict=True)
        others = [mode.encode(column, handle_unknown) for mode, column in pairs]
        return np.array([rows.samples.codes, *others])

    def make_frame(self, table: dict[Any, Array], library: str | None = None) -> Any:
        """Build a frame, by default of fit's library. Unbinned times with a zone are in UTC."""
        in_utc = [mode.name for mode in self.modes if mode.zone and not mode.period]
        return columns.make_frame(table, library or self.library, table.keys() & in_utc)

    def to_plain(self) -> dict[str, Any]:
        """Convert to built-in types and arrays. The fields' names are part of pickles."""
        # `asdict` would copy the ids, which a pickle shares with `categories_`.
        return {**vars(self), "modes": [dict(vars(mode)) for mode in self.modes]}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        modes = tuple(Mode(**mode) for mode in plain["modes"])
        return cls(modes, plain["library"], plain["columns"])


def as_names(parameter: str, names: Any) -> list[Any]:
    """Return a parameter that names no column, one or several, as a list."""
    if names is None:
        return []
    listed = list(names) if columns.is_collection(names) else [names]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{parameter} must name different columns; got {listed}.")
    return listed


def _periods(frame: Frame, names: Sequence[Any], period: Any) -> dict[Any, str]:
    """Return the period of each column that has one."""
    if period is None:
        return {}
    if not isinstance(period, Mapping):
        timed = [name for name in names if containers.holds_times(columns.get_column(frame, name))]
        if not timed:
            raise ValueError(f"period is {period!r}, but none of {names} is a datetime column.")
        period = dict.fromkeys(timed, period)
    for name, value in period.items():
        parameters.check_option("period", value, columns.PERIODS)
        if name not in names:
            raise ValueError(f"period names {name!r}, which is not among the modes {names}.")
    return dict(period)


class TableEstimator(VersionedPickleMixin, BaseEstimator):
    """Estimators of tables derive from this class, which keeps their id mapping and pickles it."""

    _mapping: IdMapping
    categories_: list[Array]

    @staticmethod
    def _attributes_of(mapping: IdMapping) -> dict[str, Any]:
        attributes = {
            "_mapping": mapping,
            "categories_": [mode.ids for mode in mapping.modes],
            "n_features_in_": len(mapping.columns),
        }
        if all(isinstance(name, str) for name in mapping.columns):
            attributes["feature_names_in_"] = np.array(mapping.columns, object)
        return attributes

    def _set_mapping(self, mapping: IdMapping) -> None:
        """Store the mapping. Call this last in fit, so that a failed fit changes nothing."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(self._attributes_of(mapping))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_mapping" in state:  # A pickle must not name private classes, which may move.
            state["_mapping"] = self._mapping.to_plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mapping" in state:
            self._mapping = IdMapping.from_plain(state["_mapping"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags
