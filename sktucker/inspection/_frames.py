"""Results as data frames."""

import datetime
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker._tables import Axis, Labels, make_frame


def library_for(labels: Labels) -> str:
    if labels.library is not None:
        return labels.library
    if importlib.util.find_spec("pandas") is None and importlib.util.find_spec("polars"):
        return "polars"
    return import_extra("pandas", "pandas").__name__


def frame_by_mode(
    labels: Labels, by_mode: Sequence[Array], others: dict[str, Array], are_ids: Sequence[bool]
) -> Any:
    """A column for each mode, then the `others`, which get a "_" if a mode has their name."""
    library = library_for(labels)
    names = [axis.name if library == "pandas" else str(axis.name) for axis in labels.axes]
    table = dict(zip(names, by_mode, strict=True))
    for name, values in others.items():
        while name in table:
            name += "_"
        table[name] = values
    zipped = zip(names, labels.axes, are_ids, strict=True)
    return make_frame(table, library, [n for n, axis, is_id in zipped if is_id and axis.is_in_utc])


def _as_objects(ids: Array, axis: Axis) -> list[Any]:
    values: list[Any] = (ids.astype("datetime64[us]") if ids.dtype.kind == "M" else ids).tolist()
    return [value.replace(tzinfo=datetime.UTC) for value in values] if axis.is_in_utc else values


def joined_ids(parts: Sequence[tuple[Array, Axis]], library: str) -> Array:
    """Several modes' ids in one column. Only pandas can mix types; elsewhere they become text."""
    if len({ids.dtype for ids, _ in parts}) == 1 and not any(axis.is_in_utc for _, axis in parts):
        return np.concatenate([ids for ids, _ in parts])
    values = [value for ids, axis in parts for value in _as_objects(ids, axis)]
    if library != "pandas" and not all(axis.is_in_utc for _, axis in parts):
        values = [*map(str, values)]
    return np.array(values, object)
