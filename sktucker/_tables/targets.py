"""Match a y, or other values, to the samples or the events that they belong to.

A pandas index may hold ids, or merely label the rows of some table. Where it is unclear which,
or where values that are matched by position seem to be in another order, they are refused.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sktucker._input.formats import comes_from
from sktucker._runtime.typing import Array
from sktucker._tables import columns, containers
from sktucker._tables.columns import Column
from sktucker._tables.labels import sample_index
from sktucker._tables.mapping import CompleteRows, Mode
from sktucker.tensor import SampleCOO


def target_by_row(y: Any, table: Any, says_coding: bool = False) -> Array:
    """Return a float for each event. A y of two classes that are not numbers gives 0 and 1."""
    frame = columns.as_frame(table)
    if not hasattr(y, "to_numpy"):
        y = _as_array(list(y)) if isinstance(y, list | tuple) else np.asarray(y)
    if (shape := _shape_of_values(y)) != (len(frame),):
        raise ValueError(f"y must have one value for each of {len(frame)} events; got {shape}.")
    check_paired({"X": table, "y": y})
    series = columns.as_series(y, "y", frame.implementation).alias("y")
    numbers = containers.as_floats(series)
    if numbers is None:
        classes, codes = columns.read_ids(series)
        if len(classes) > 2:
            raise ValueError(f"y must be numeric or binary, but has {len(classes)} classes.")
        if says_coding and len(classes) == 2 and classes.dtype != np.bool_:
            warnings.warn(
                f"y is not numeric, so {classes[0]!r} counts as 0 and {classes[1]!r} as 1. "
                "Pass numbers to choose yourself.",
                stacklevel=4,
            )
        numbers = np.where(codes < 0, np.nan, codes)
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"y is missing (NaN) or infinite, first at row {np.argmin(np.isfinite(numbers))}. "
            "Drop those events."
        )
    return numbers.astype(np.float64)


def target_by_sample(y: Any, table: Any, mode: Mode, events: CompleteRows) -> Array:
    """Return a target for each sample. `y` names a column, or maps sample ids to targets."""
    ids, name, frame = events.samples.ids, mode.name, columns.as_frame(table)
    if not columns.is_collection(y):
        owners = events.samples.codes
        targets, labels = (
            part[events.kept] for part in _read_targets(columns.get_column(frame, y))
        )
    elif hasattr(y, "columns") or not hasattr(y, "items"):
        raise TypeError("y must be a column name, or a dict or Series indexed by sample id.")
    else:
        if (index := index_of(y)) is not None:
            _refuse_row_labels(y, table, mode, events)
            keys = _read_labels(index, mode)
        else:
            keys = _read_labels(y.keys(), mode, frame.implementation)
        if index is None or _holds_sequences(y):
            targets, labels = _as_array([value for _, value in y.items()]), np.arange(len(y))
        else:
            targets, labels = _read_targets(columns.as_series(y, "y", None))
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
    """Tell whether each sample has several targets, which become the columns of an array."""
    return len(y) > 0 and all(isinstance(value, tuple | list | np.ndarray) for value in y)


def _as_array(values: list[Any]) -> Array:
    """Make an array, without turning the numbers among strings into strings as NumPy would."""
    return np.array(values, object if any(isinstance(v, str) for v in values) else None)


def _read_targets(series: containers.Series) -> tuple[Array, Array]:
    """Return each row's target, which may be NaN, NaT or None, and a code that equals share."""
    distinct, codes = containers.factorise(series)
    numeric = containers.are_numbers(distinct)
    if numeric and distinct.dtype == object:
        distinct = np.array(distinct.tolist())
        if distinct.dtype == object:  # Decimals.
            distinct = distinct.astype(np.float64)
    if (codes < 0).any():
        is_time = distinct.dtype.kind in "mM"
        blank: Any = np.array("NaT", distinct.dtype) if is_time else np.nan if numeric else None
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
    """Tell whether the index of y could label events, and not samples.

    The table may have been sorted, filtered or renumbered since y was taken from it.
    """
    index, samples, names = y.index, events.samples, columns.as_frame(table).columns
    table_index = index_of(table)
    if index.nlevels > 1 or index.name in names:
        return True
    as_ids = _find_labels(index, mode, samples.ids)
    as_rows = _samples_at(index, table, samples, events.kept)
    if (as_rows >= 0).all() and np.array_equal(as_ids, as_rows):
        return False  # Both readings agree.
    if y.name in names and _matches_column(y, as_ids, table, events):
        return False
    if table_index is not None and index.name is not None and index.name == table_index.name:
        return True
    exactly_the_ids = len(index) == len(samples.ids) and _is_permutation(as_ids)
    ids_of_fit = len(index) == len(mode.ids) and _is_permutation(
        _find_labels(index, mode, mode.ids)
    )
    if index.dtype.kind not in "iu":
        return bool(((as_rows >= 0) & (as_rows != as_ids)).any())
    known_ids = exactly_the_ids or ids_of_fit
    if len(index) == len(events.kept) and not known_ids:
        return True
    if index.name is not None:  # Such as "user_id" for "user".
        return y.name in names and len(index) > len(events.kept) and not known_ids
    if _is_row_numbers(index):
        return True
    hits = as_rows[as_rows >= 0]
    one_event_of_each = len(hits) == len(samples.ids) and _is_permutation(hits)
    if exactly_the_ids:
        return one_event_of_each
    return len(hits) >= len(samples.codes) or (one_event_of_each if ids_of_fit else y.name in names)


def _matches_column(y: Any, owners: Array, table: Any, events: CompleteRows) -> bool:
    """Tell whether y, read by id, gives every event the value that it has in y's column."""
    source = np.full(len(events.samples.ids), -1)
    source[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
    if (source < 0).any():
        return False
    column = columns.get_column(columns.as_frame(table), y.name).to_numpy()[events.kept]
    try:
        return np.array_equal(y.to_numpy()[source[events.samples.codes]], column)
    except (TypeError, ValueError):  # pandas' NA and arrays are neither equal nor unequal.
        return False


# Values that are matched by position


def check_paired(arguments: Mapping[str, Any]) -> None:
    """Refuse pandas objects with the same index in different orders.

    Indexes with different labels cannot be meant to match, so there the position counts.
    """
    indexes = [(name, i) for name, v in arguments.items() if (i := index_of(v)) is not None]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) != len(first) or index.nlevels != first.nlevels or index.equals(first):
            continue
        if index.isin(first).all() and first.isin(index).all():
            raise ValueError(
                f"{name} has the index of {first_name} in another order, so it is unclear which "
                "rows belong together. To match by index, reorder it with .loc; to match by "
                "position, pass its .to_numpy()."
            )


def check_id_order(name: str, values: Any, mode: Mode, ids: Array, source: Any) -> None:
    """Refuse `values`, which go with `ids` by position, if their index says otherwise.

    An index shared with `source`, where the ids came from, labels its rows and not ids.
    """
    index = index_of(values)
    if index is None:
        return
    if index.name != mode.name and (_is_row_numbers(index) or index.equals(index_of(source))):
        return
    distinct, wanted = np.unique(ids, return_inverse=True)
    found = _find_labels(index, mode, distinct)
    indexed_by_id = index.name == mode.name or np.array_equal(np.sort(found), np.sort(wanted))
    if indexed_by_id and not np.array_equal(found, wanted):
        raise ValueError(
            f"{name} is indexed by {mode.name!r}, but is matched by position to the ids "
            f"{ids[:3].tolist()} and so on. Put it in their order with .loc, or pass its "
            ".to_numpy() if the order is right."
        )


def check_sample_order(
    name: str, values: Any, table: Any, mode: Mode, samples: Column, kept: Array
) -> None:
    """Refuse `values`, which go with the table's sorted samples, if their order is in doubt."""
    if not columns.is_collection(values) or _shape_of_values(values)[:1] != samples.ids.shape:
        return  # Whatever uses them reports their length.
    check_id_order(name, values, mode, samples.ids, table)
    index = index_of(values)
    if index is not None and index.name == mode.name:
        return
    if reorders_events(samples, kept):
        by_id = (
            index is not None and not _is_row_numbers(index) and not index.equals(index_of(table))
        )
        if by_id and _is_permutation(_find_labels(index, mode, samples.ids)):
            return
        doubt = "as many values as there are events"
    elif len(samples.ids) == len(kept):
        return check_paired({"the events": table, name: values})
    elif (
        index is not None
        and not np.array_equal(index, np.arange(len(index)))
        and _is_shuffled(_samples_at(index, table, samples, kept))
    ):
        doubt = "the index of some of the events"
    else:
        return
    raise ValueError(
        f"{name} has {doubt}, but is matched by position to the ids of {mode.name!r} in "
        f"sorted order, which is not the order of the events. Sort the events by {mode.name!r} "
        f"first and take {name} from the sorted table, or pass a Series with a sorted index "
        f"named {mode.name!r}."
    )


def check_tensor_order(X: Any, y: Any) -> None:
    """Refuse a y that is indexed by the sample ids of the tensor X, but in another order."""
    index = index_of(y)
    if index is None or not isinstance(X, SampleCOO) or (ids := sample_index(X)) is None:
        return
    if len(index) != len(ids) or index.nlevels > 1:
        return
    if index.name != ids.name and index.dtype.kind in "iu":
        # These may number rows, and a part of shuffled row numbers can be any integers.
        by_id = not (X._is_selection or _is_row_numbers(index)) and index.isin(ids).all()
    else:
        by_id = index.isin(ids).any()
    if by_id and not _in_same_order(index, ids):
        raise ValueError(
            f"y is indexed by {ids.name!r} in another order than the rows of X, to which it is "
            "matched by position. Pass y.loc[X.sample_ids], or y.to_numpy() if the order is right."
        )


def _in_same_order(index: Any, ids: Any) -> bool:
    """Compare ranks: a fold of y has other labels than that of X, but so has the next day's y."""
    import pandas as pd

    # Through objects, because categories sort in an order of their own.
    ranks = [pd.factorize(np.asarray(labels, object), sort=True)[0] for labels in (index, ids)]
    return np.array_equal(*ranks)


def reorders_events(samples: Column, kept: Array) -> bool:
    """Tell whether the samples are as many as the table's rows, but in another order."""
    return len(samples.ids) == len(kept) and bool((np.diff(samples.codes) < 0).any())


# Reading an index


def index_of(values: Any) -> Any:
    """Return the index of a pandas frame or Series, or else None."""
    return getattr(values, "index", None) if comes_from(values, "pandas") else None


def _read_labels(labels: Any, mode: Mode, library: Any = "pandas") -> Column:
    """Read a pandas index or a dict's keys as ids of `mode`, such as `sample_ids` gives."""
    if hasattr(labels, "to_series"):
        labels = labels.to_series(name=mode.name)
    return columns.read_ids(columns.as_series(labels, mode.name, library), zone=mode.zone)


def _find_labels(index: Any, mode: Mode, ids: Array) -> Array:
    """Return the position of each label in the sorted `ids`, or -1."""
    try:
        labels = _read_labels(index, mode)
        return np.append(columns.find_ids(ids, labels.ids, mode.name), -1)[labels.codes]
    except TypeError:  # They are not ids of this kind.
        return np.full(len(index), -1)


def _samples_at(index: Any, table: Any, samples: Column, kept: Array) -> Array:
    """Return the sample of the event that each label names as a row of `table`, or -1."""
    import pandas as pd

    rows = table.index if comes_from(table, "pandas") else pd.RangeIndex(len(kept))
    codes = np.full(len(kept), -1)
    codes[kept] = samples.codes
    first = ~rows.duplicated()
    if rows.nlevels != index.nlevels:
        return np.full(len(index), -1)
    return np.append(codes[first], -1)[rows[first].get_indexer(index)]


def _is_row_numbers(index: Any) -> bool:
    """Tell whether the index is 0 to n - 1 in any order, as after `reset_index` and a sort."""
    return index.dtype.kind in "iu" and _is_permutation(index)


def _is_permutation(positions: Array) -> bool:
    return np.array_equal(np.sort(positions), np.arange(len(positions)))


def _is_shuffled(positions: Array) -> bool:
    return _is_permutation(positions) and bool((np.diff(positions) < 0).any())


def _shape_of_values(values: Any) -> tuple[int, ...]:
    return tuple(values.shape) if hasattr(values, "shape") else (len(values),)
