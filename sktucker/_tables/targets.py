"""A `y` as one target for each sample, or one number for each event."""

from typing import Any

import numpy as np

from sktucker._runtime.typing import Array
from sktucker._tables import columns, containers
from sktucker._tables import row_order as rows
from sktucker._tables.complete_rows import CompleteRows
from sktucker._tables.modes import Mode


def target_by_sample(y: Any, table: Any, mode: Mode, events: CompleteRows) -> Array:
    """`y` names a column of the table, or maps sample ids to targets."""
    ids, name, frame = events.samples.ids, mode.name, columns.as_frame(table)
    if not columns.is_collection(y):
        owners = events.samples.codes
        targets, labels = (part[events.kept] for part in _read(columns.get_column(frame, y)))
    elif hasattr(y, "columns") or not hasattr(y, "items"):
        raise TypeError("y must be a column name, or a dict or Series indexed by sample id.")
    else:
        if (index := rows.index_of(y)) is not None:
            _refuse_row_labels(y, table, mode, events)
            keys = rows.read_labels(index, mode)
        else:
            keys = rows.read_labels(y.keys(), mode, frame.implementation)
        if index is None or _holds_sequences(y):
            targets, labels = columns.as_array([value for _, value in y.items()]), np.arange(len(y))
        else:
            targets, labels = _read(columns.as_series(y, "y", None))
        owners = np.append(columns.find_ids(ids, keys.ids, name), -1)[keys.codes]
        owners, targets, labels = (part[owners >= 0] for part in (owners, targets, labels))
    source = np.full(len(ids), -1)
    source[owners] = np.arange(len(owners))
    if (source < 0).any():
        raise ValueError(f"y has no target for the samples {ids[source < 0][:3].tolist()}.")
    if (labels[source[owners]] != labels).any():
        raise ValueError(f"y must have one target for each {name!r}, but some have several.")
    return targets[source]


def _holds_sequences(y: Any) -> bool:
    """Several targets for each sample, which become the columns of an array."""
    return len(y) > 0 and all(isinstance(value, tuple | list | np.ndarray) for value in y)


def _read(series: columns.Series) -> tuple[Array, Array]:
    """Each row's target, and a number that equal targets share. Missing is NaN or None."""
    distinct, codes = containers.factorise(series)
    numeric = containers.are_numbers(distinct)
    if numeric and distinct.dtype == object:
        distinct = np.array(distinct.tolist())
        if distinct.dtype == object:  # Decimals.
            distinct = distinct.astype(np.float64)
    if (codes < 0).any():
        blank = np.datetime64("NaT") if distinct.dtype.kind == "M" else np.nan if numeric else None
        distinct = np.append(distinct, [blank])
    return distinct[codes], codes


def _refuse_row_labels(y: Any, table: Any, mode: Mode, events: CompleteRows) -> None:
    if y.index.name != mode.name and _may_label_rows(y, table, mode, events):
        raise ValueError(
            f"y may have the index of the events, or of another table, rather than ids of "
            f"{mode.name!r}. Pass the name of its column instead. If the index does hold "
            f"those ids, say so with y.rename_axis({mode.name!r})."
        )


def _may_label_rows(y: Any, table: Any, mode: Mode, events: CompleteRows) -> bool:
    """The table may have been sorted, filtered or renumbered since y was taken from it."""
    index, samples, names = y.index, events.samples, columns.as_frame(table).columns
    own = rows.index_of(table)
    if index.nlevels > 1 or index.name in names:
        return True
    as_ids = rows.find_labels(index, mode, samples.ids)
    as_rows = rows.samples_at(index, table, samples, events.kept)
    if (as_rows >= 0).all() and np.array_equal(as_ids, as_rows):
        return False  # Both readings agree.
    if y.name in names and _matches_column(y, as_ids, table, events):
        return False
    if own is not None and index.name is not None and index.name == own.name:
        return True
    exactly_the_ids = len(index) == len(samples.ids) and rows.is_permutation(as_ids)
    ids_of_fit = len(index) == len(mode.ids) and rows.is_permutation(
        rows.find_labels(index, mode, mode.ids)
    )
    if index.dtype.kind not in "iu":
        return bool(((as_rows >= 0) & (as_rows != as_ids)).any())
    known_ids = exactly_the_ids or ids_of_fit
    if len(index) == len(events.kept) and not known_ids:
        return True
    if index.name is not None:  # Such as "user_id" for "user".
        return y.name in names and len(index) > len(events.kept) and not known_ids
    if rows.is_row_numbers(index):
        return True
    hits = as_rows[as_rows >= 0]
    one_event_of_each = len(hits) == len(samples.ids) and rows.is_permutation(hits)
    if exactly_the_ids:
        return one_event_of_each
    return len(hits) >= len(samples.codes) or (one_event_of_each if ids_of_fit else y.name in names)


def _matches_column(y: Any, owners: Array, table: Any, events: CompleteRows) -> bool:
    """Whether y, read by id, gives every event the value that it has in y's column."""
    source = np.full(len(events.samples.ids), -1)
    source[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
    if (source < 0).any():
        return False
    column = columns.get_column(columns.as_frame(table), y.name).to_numpy()[events.kept]
    try:
        return np.array_equal(y.to_numpy()[source[events.samples.codes]], column)
    except (TypeError, ValueError):  # pandas' NA and arrays are neither equal nor unequal.
        return False


def target_by_row(y: Any, table: Any) -> Array:
    """A numeric `y` as floats, and any other with two classes as 0 and 1."""
    frame = columns.as_frame(table)
    if not hasattr(y, "to_numpy"):
        y = columns.as_array(list(y)) if isinstance(y, list | tuple) else np.asarray(y)
    if (shape := rows.shape_of_values(y)) != (len(frame),):
        raise ValueError(f"y must have one value for each of {len(frame)} events; got {shape}.")
    rows.check_paired({"X": table, "y": y})
    series = columns.as_series(y, "y", frame.implementation).alias("y")
    numbers = containers.as_floats(series)
    if numbers is None:
        classes, codes = columns.read_ids(series)
        if len(classes) > 2:
            raise ValueError(f"y must be numeric or binary, but has {len(classes)} classes.")
        numbers = np.where(codes < 0, np.nan, codes)
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"y is missing (NaN) or infinite, first at row {np.argmin(np.isfinite(numbers))}. "
            "Drop those events."
        )
    return numbers.astype(np.float64)
