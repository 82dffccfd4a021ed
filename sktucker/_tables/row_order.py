"""Values that are matched to rows by position are refused if they seem to be in another order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sktucker._input.formats import comes_from
from sktucker._runtime.typing import Array
from sktucker._tables import columns
from sktucker._tables.columns import Column
from sktucker._tables.labels import sample_index
from sktucker._tables.modes import Mode
from sktucker.tensor import SampleCOO


def index_of(values: Any) -> Any:
    """The index of a pandas frame or Series, or else None."""
    return getattr(values, "index", None) if comes_from(values, "pandas") else None


def shape_of_values(values: Any) -> tuple[int, ...]:
    return tuple(values.shape) if hasattr(values, "shape") else (len(values),)


def is_row_numbers(index: Any) -> bool:
    """0 to n - 1 in any order, as after `reset_index` and perhaps a sort."""
    return index.dtype.kind in "iu" and np.array_equal(np.sort(index), np.arange(len(index)))


def reorders_events(samples: Column, kept: Array) -> bool:
    """Whether the samples are as many as the table's rows, but in another order."""
    return len(samples.ids) == len(kept) and bool((np.diff(samples.codes) < 0).any())


def read_labels(labels: Any, mode: Mode, library: Any = "pandas") -> Column:
    """A pandas index or a dict's keys as ids of `mode`, such as `sample_ids` gives."""
    if hasattr(labels, "to_series"):
        labels = labels.to_series(name=mode.name)
    return columns.read_ids(columns.as_series(labels, mode.name, library), zone=mode.zone)


def find_labels(index: Any, mode: Mode, ids: Array) -> Array:
    """The position of each label in the sorted `ids`, or -1."""
    try:
        labels = read_labels(index, mode)
        return np.append(columns.find_ids(ids, labels.ids, mode.name), -1)[labels.codes]
    except TypeError:  # They are not ids of this kind.
        return np.full(len(index), -1)


def samples_at(index: Any, table: Any, samples: Column, kept: Array) -> Array:
    """The sample of the event that each label names as a row of `table`, or -1."""
    import pandas as pd

    rows = table.index if comes_from(table, "pandas") else pd.RangeIndex(len(kept))
    codes = np.full(len(kept), -1)
    codes[kept] = samples.codes
    first = ~rows.duplicated()
    if rows.nlevels != index.nlevels:
        return np.full(len(index), -1)
    return np.append(codes[first], -1)[rows[first].get_indexer(index)]


def is_permutation(positions: Array) -> bool:
    return np.array_equal(np.sort(positions), np.arange(len(positions)))


def _is_shuffled(positions: Array) -> bool:
    return is_permutation(positions) and bool((np.diff(positions) < 0).any())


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
    """`values` go with `ids` by position. Refuse them if their index says otherwise.

    An index shared with `source`, where the ids came from, labels its rows and not ids.
    """
    index = index_of(values)
    if index is None:
        return
    if index.name != mode.name and (is_row_numbers(index) or index.equals(index_of(source))):
        return
    distinct, wanted = np.unique(ids, return_inverse=True)
    found = find_labels(index, mode, distinct)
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
    """`values` go with the table's samples in sorted order. Refuse them if that is in doubt."""
    if not columns.is_collection(values) or shape_of_values(values)[:1] != samples.ids.shape:
        return  # Whatever uses them reports their length.
    check_id_order(name, values, mode, samples.ids, table)
    index = index_of(values)
    if index is not None and index.name == mode.name:
        return
    if reorders_events(samples, kept):
        by_id = (
            index is not None and not is_row_numbers(index) and not index.equals(index_of(table))
        )
        if by_id and is_permutation(find_labels(index, mode, samples.ids)):
            return
        doubt = "as many values as there are events"
    elif len(samples.ids) == len(kept):
        return check_paired({"the events": table, name: values})
    elif (
        index is not None
        and not np.array_equal(index, np.arange(len(index)))
        and _is_shuffled(samples_at(index, table, samples, kept))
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
        by_id = not (X._is_selection or is_row_numbers(index)) and index.isin(ids).all()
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
