"""One column of ids as a mode of a tensor: its fitted ids, and how to read it again."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import columns, times
from sktucker._tables.columns import Column, Series

UNKNOWN = -1


def check_handle_unknown(handle_unknown: Any) -> None:
    parameters.check_option("handle_unknown", handle_unknown, ("ignore", "error"))


@dataclass(frozen=True, eq=False)
class Mode:
    """An id's code is its position in `ids`."""

    name: Any  # Of the column.
    ids: Array  # Sorted and distinct.
    period: str | None  # Bins times.
    zone: str | None  # Whose clock times are read on, if they had a zone in fit.
    ordinal: bool  # Whether the ids are ordered levels, such as ratings.

    def read(self, series: Series) -> Column:
        """A column with its own ids, binned and on the same clock as in fit."""
        zone = times.time_zone(series)
        on_fitted_clock = self.period and not zone  # As the bins themselves are.
        if bool(zone) != bool(self.zone) and not on_fitted_clock and columns.holds_times(series):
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
        """Each row's code; `UNKNOWN` for a new or missing id."""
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
        """The code of each of `ids`; `UNKNOWN` unless fit saw exactly that id."""
        return columns.find_ids(self.ids, ids, self.name)

    def _with_fitted_rounding(self, column: Column) -> Column:
        """A stored model may know a large float32 id by its printed, rounded value."""
        if self.ids.dtype != np.float64 or not len(self.ids):
            return column
        printed = columns.as_printed(column.ids.astype(np.float32))
        rounded = np.isin(printed, self.ids) & ~np.isin(column.ids, self.ids)
        return Column(np.where(rounded, printed, column.ids), column.codes)
