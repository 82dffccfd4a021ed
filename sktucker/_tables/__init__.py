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
"""

from sktucker._tables.aggregation import AGGREGATES, last_events, to_entries, undo_levels
from sktucker._tables.base_estimator import TableEstimator, tensor_attributes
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
)
from sktucker._tables.complete_rows import CompleteRows
from sktucker._tables.event_order import count_later, read_clock, read_column
from sktucker._tables.labels import Axis, Labels, check_same_labels, sample_index
from sktucker._tables.mapping import IdMapping, as_names
from sktucker._tables.modes import UNKNOWN, Mode, check_handle_unknown
from sktucker._tables.row_order import (
    check_id_order,
    check_paired,
    check_sample_order,
    check_tensor_order,
    index_of,
    reorders_events,
)
from sktucker._tables.targets import target_by_row, target_by_sample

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
    "target_by_row",
    "target_by_sample",
    "tensor_attributes",
    "to_entries",
    "undo_levels",
]
