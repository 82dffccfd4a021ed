"""From coded events to a tensor's cells: repeats, and cumulative levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._input.entries import group_cells, make_entries, ranges
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape

AGGREGATES = ("sum", "mean", "max", "last")


def _group(coords: Array, shape: Shape, ordinal: Sequence[int]) -> tuple[Array, Array, Array]:
    """Events repeat if they agree in all but their levels."""
    plain = [mode for mode in range(len(shape)) if mode not in ordinal]
    order, starts = group_cells(
        coords[plain] if ordinal else coords, tuple(shape[m] for m in plain)
    )
    return order, starts, np.diff(starts, append=len(order))


def last_events(coords: Array, shape: Shape, ordinal: Sequence[int]) -> Array:
    """The position of the last of each set of repeated events, in the order of the cells."""
    order, starts, counts = _group(coords, shape, ordinal)
    return order[starts + counts - 1]


def _fill_lower_levels(coords: Array, values: Array, mode: int) -> tuple[Array, Array]:
    counts = coords[mode] + 1
    require_memory(
        int(counts.sum()) * 24 * (len(coords) + 1),
        f"Filling {counts.sum()} cumulative levels",
        "Round the ordinal column to a few levels.",
    )
    coords = np.repeat(coords, counts, axis=1)
    coords[mode] = ranges(np.zeros_like(counts), counts)
    return coords, np.repeat(values, counts)


def to_entries(
    coords: Array, values: Array, shape: Shape, aggregate: Any, ordinal: Sequence[int] = ()
) -> Entries:
    parameters.check_option("aggregate", aggregate, AGGREGATES)
    if aggregate == "last":
        chosen = last_events(coords, shape, ordinal)
        coords, values = coords.take(chosen, axis=1), values[chosen]
    elif aggregate == "mean":
        order, _, counts = _group(coords, shape, ordinal)
        coords = coords.take(order, axis=1)
        values = values[order] / np.repeat(counts, counts).astype(values.dtype)
    for mode in ordinal:
        coords, values = _fill_lower_levels(coords, values, mode)
    if aggregate == "max" and len(values):
        order, starts = group_cells(coords, shape)
        coords = coords.take(order[starts], axis=1)
        values = np.maximum.reduceat(values[order], starts)
    return make_entries(coords, values, shape)


def undo_levels(entries: Entries, ordinal: Sequence[int]) -> Entries:
    """Subtract from each level the one above, which leaves the events that stop there."""
    for mode in ordinal:
        coords, values, shape = entries
        above = coords[mode] > 0
        lowered = coords[:, above]
        lowered[mode] -= 1
        entries = make_entries(
            np.hstack([coords, lowered]), np.append(values, -values[above]), shape
        )
    if len(ordinal) < 2:
        return entries
    # Differences of differences do not cancel exactly.
    sizes = np.abs(entries.values)
    real = sizes > 16 * np.finfo(sizes.dtype).eps * sizes.max(initial=0)
    return Entries(entries.coords[:, real], entries.values[real], entries.shape)
