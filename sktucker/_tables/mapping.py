"""The ids of a table's modes, learnt in fit and then used to encode later tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import columns, times
from sktucker._tables.columns import Frame
from sktucker._tables.complete_rows import CompleteRows, read_complete_rows
from sktucker._tables.modes import UNKNOWN, Mode


@dataclass(frozen=True, eq=False)
class IdMapping:
    """What an estimator remembers of the table that it was fitted on."""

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
        """The mapping of the columns `names`, and the table's rows in the mapping's codes."""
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
        """Codes of shape (n_modes, n_rows), row for row; `UNKNOWN` for a new or missing id."""
        frame = columns.as_frame(table)
        codes = np.full((len(self.modes), len(frame)), UNKNOWN)
        # One by one, so that a missing id blanks only its own mode.
        for mode, mode_codes in zip(self.modes, codes, strict=True):
            rows = read_complete_rows([mode], frame, None, handle_missing)
            mode_codes[rows.kept] = mode.encode(rows.columns[0], handle_unknown)
        return codes

    def read(self, table: Any, *, value: Any = None, handle_missing: Any) -> CompleteRows:
        """The complete rows of a later table, numbered by its own ids."""
        return read_complete_rows(self.modes, columns.as_frame(table), value, handle_missing)

    def encode_with_own_samples(self, rows: CompleteRows, handle_unknown: Any) -> Array:
        """Codes of shape (n_modes, n_kept). The samples, new or not, keep their numbers."""
        pairs = zip(self.modes[1:], rows.columns[1:], strict=True)
        others = [mode.encode(column, handle_unknown) for mode, column in pairs]
        return np.array([rows.samples.codes, *others])

    def make_frame(self, table: dict[Any, Array], library: str | None = None) -> Any:
        """A frame, by default of fit's library. Unbinned times that had a zone get one again."""
        in_utc = [mode.name for mode in self.modes if mode.zone and not mode.period]
        return columns.make_frame(table, library or self.library, table.keys() & in_utc)

    def to_plain(self) -> dict[str, Any]:
        """Built-in types and arrays. The fields' names are part of the pickle format."""
        # `asdict` would copy the ids, which a pickle shares with `categories_`.
        return {**vars(self), "modes": [dict(vars(mode)) for mode in self.modes]}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        modes = tuple(Mode(**mode) for mode in plain["modes"])
        return cls(modes, plain["library"], plain["columns"])


def as_names(parameter: str, names: Any) -> list[Any]:
    """A parameter that names no column, one or several, as a list."""
    if names is None:
        return []
    listed = list(names) if columns.is_collection(names) else [names]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{parameter} must name different columns; got {listed}.")
    return listed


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


def mode_without_ids(frame: Frame, name: Any, period: str | None, ordinal: bool) -> Mode:
    zone = times.time_zone(columns.get_column(frame, name))
    if zone and period is None:
        zone = "UTC"  # A local clock shows some times twice.
    return Mode(name=name, ids=np.empty(0), period=period, zone=zone, ordinal=ordinal)
