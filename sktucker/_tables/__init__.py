"""A data frame goes in, and integer codes come out.

An estimator of tables derives from `TableEstimator`, and finds all that it needs here::

    def fit(self, X, y):
        mapping, rows = IdMapping.learn(X, self.modes, handle_missing="drop")
        self.model_ = train(rows.codes(), target_by_row(y, X)[rows.kept], mapping.shape)
        self._set_mapping(mapping)
        return self

    def predict(self, X):
        codes = self._mapping.encode(X, handle_unknown="ignore", handle_missing="drop")
        return self.model_.predict(codes)  # `UNKNOWN` marks a new or missing id.

The module `inspectable` holds the protocol by which any model shows its labelled components.
"""

from sktucker._tables.columns import (
    Column,
    as_frame,
    as_series,
    find_ids,
    get_column,
    is_collection,
    make_frame,
    read_ids,
    read_numbers,
    select_rows,
)
from sktucker._tables.events import (
    AGGREGATES,
    count_later,
    count_later_baskets,
    last_events,
    read_clock,
    read_column,
    to_entries,
    undo_levels,
)
from sktucker._tables.labels import Axis, Labels, check_same_labels, sample_index, tensor_attributes
from sktucker._tables.mapping import (
    UNKNOWN,
    CompleteRows,
    IdMapping,
    Mode,
    TableEstimator,
    as_names,
    check_handle_unknown,
)
from sktucker._tables.targets import (
    check_id_order,
    check_paired,
    check_sample_order,
    check_tensor_order,
    index_of,
    reorders_events,
    target_by_row,
    target_by_sample,
)

__all__ = [
    "AGGREGATES",
    "UNKNOWN",
    "Axis",
    "Column",
    "CompleteRows",
    "IdMapping",
    "Labels",
    "Mode",
    "TableEstimator",
    "as_frame",
    "as_names",
    "as_series",
    "check_handle_unknown",
    "check_id_order",
    "check_paired",
    "check_same_labels",
    "check_sample_order",
    "check_tensor_order",
    "count_later",
    "count_later_baskets",
    "find_ids",
    "get_column",
    "index_of",
    "is_collection",
    "last_events",
    "make_frame",
    "read_clock",
    "read_column",
    "read_ids",
    "read_numbers",
    "reorders_events",
    "sample_index",
    "select_rows",
    "target_by_row",
    "target_by_sample",
    "tensor_attributes",
    "to_entries",
    "undo_levels",
]
