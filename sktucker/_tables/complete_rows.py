"""The rows of a table that have every id and a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import columns
from sktucker._tables.columns import Column, Frame
from sktucker._tables.modes import Mode


@dataclass(frozen=True, eq=False)
class CompleteRows:
    """Each column is numbered by the ids in these rows, which need not be the fitted ones."""

    columns: list[Column]  # One for each mode.
    values: Array  # Ones, if there is no column of values.
    kept: Array  # A mask of these rows in the table.

    @property
    def samples(self) -> Column:
        """The column of the first mode."""
        return self.columns[0]

    def codes(self) -> Array:
        """Of shape (n_modes, n_kept)."""
        return np.array([column.codes for column in self.columns])


def read_complete_rows(
    modes: Sequence[Mode], frame: Frame, value: Any, handle_missing: Any
) -> CompleteRows:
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
