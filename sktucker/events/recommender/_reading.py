"""From a table to events, with their times and weights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables import (
    Column,
    CompleteRows,
    IdMapping,
    Mode,
    as_frame,
    read_clock,
)
from sktucker.events.recommender._events import Events


class Table(NamedTuple):
    """A table's events in two numberings, in both of which the users are the table's own."""

    source: Any  # Without the rows that lack a time.
    rows: CompleteRows
    as_read: Events  # By the table's own ids, which tell unknown items and contexts apart.
    encoded: Events


@dataclass(frozen=True)
class Reader:
    """What fit learnt of the columns that are no modes."""

    clock: Mode | None = None
    weight: Any = None  # The column's name.
    typical_weight: float = 1.0

    def to_plain(self) -> dict[str, Any]:
        return {**vars(self), "clock": self.clock and dict(vars(self.clock))}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(**{**plain, "clock": plain["clock"] and Mode(**plain["clock"])})

    @classmethod
    def learn(
        cls, table: Any, names: list[Any], time: Any, weight: Any, **options: Any
    ) -> tuple[Self, IdMapping, Events]:
        clock, times = None, None
        if time is not None:
            clock, times, kept = read_clock(table, time, options["handle_missing"])
            table = _only(table, kept)
        mapping, rows = IdMapping.learn(table, names, value=weight, **options)
        typical = 1.0
        if weight is not None:
            if not (rows.values > 0).any():
                raise ValueError(f"Column {weight!r} has no weight above 0.")
            typical = float(np.median(rows.values[rows.values > 0]))
        self = cls(clock, weight, typical)
        return self, mapping, self._events(rows.codes(), mapping, rows, times, weight)

    def read(
        self,
        table: Any,
        mapping: IdMapping,
        handle_missing: str,
        handle_unknown: str,
        lenient: bool = False,
    ) -> Table:
        """If `lenient`, the columns of users, times and weights may be absent."""
        present, times = set(as_frame(table).columns), None
        if self.clock is not None and (not lenient or self.clock.name in present):
            _, times, kept = read_clock(table, self.clock.name, handle_missing, self.clock)
            table = _only(table, kept)
        weight = None if lenient and self.weight not in present else self.weight
        if lenient and mapping.sample_mode.name not in present:
            others = replace(mapping, modes=mapping.modes[1:])
            rows = others.read(table, value=weight, handle_missing=handle_missing)
            visitor = Column(mapping.sample_mode.ids[:1], np.zeros(len(rows.values), np.int64))
            rows = replace(rows, columns=[visitor, *rows.columns])
        else:
            rows = mapping.read(table, value=weight, handle_missing=handle_missing)
        coords = rows.codes(), mapping.encode_with_own_samples(rows, handle_unknown)
        as_read, encoded = (self._events(c, mapping, rows, times, weight) for c in coords)
        return Table(table, rows, as_read, encoded)

    def _events(
        self, coords: Array, mapping: IdMapping, rows: CompleteRows, times: Array | None, name: Any
    ) -> Events:
        weights = None if self.weight is None else np.ones(len(rows.values))
        if name is not None:
            if (rows.values < 0).any():
                raise ValueError(
                    f"Column {name!r} has negative weights, such as {rows.values.min()}. "
                    "Leave out refunds, or give dislikes as ratings."
                )
            weights = rows.values / np.float64(self.typical_weight)
        times = None if times is None else times[rows.kept]
        return Events.from_coords(coords, mapping, times, weights)


def _only(table: Any, kept: Array) -> Any:
    return table if kept.all() else as_frame(table)[np.flatnonzero(kept)].to_native()
