"""Turn a table of events into a sparse tensor, and back, with `TensorEncoder`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._input.entries import group_cells
from sktucker._runtime.typing import Array
from sktucker._tables import (
    AGGREGATES,
    CompleteRows,
    IdMapping,
    Labels,
    TableEstimator,
    as_series,
    check_handle_unknown,
    check_sample_order,
    read_ids,
    target_by_sample,
    to_entries,
    undo_levels,
)
from sktucker._tables.inspectable import Encoding, warn_of_unknown_ids
from sktucker.decomposition._call_stack import check_encoded_rows
from sktucker.tensor import SampleCOO, as_tensor, from_entries


class TensorEncoder(TransformerMixin, TableEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn a table of events with arbitrary ids into a sparse tensor.

    Each column in ``modes`` becomes a mode (an axis) of the tensor, with one index for
    each distinct id. Each event adds its value to the cell at its ids.

    The first mode holds the samples, such as users. ``transform`` gives one row for each
    sample id in the table that it is passed, in sorted order, whether or not ``fit`` saw
    that id. All other modes keep the ids of ``fit``. The tensor carries the id of each
    row as ``sample_ids``, and these become the index of ``TuckerHOQRI``'s pandas output.
    It also carries the names and ids of all modes, for the tables and plots of a model of it.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of ids: strings, numbers, categories or datetimes.
    value : str, optional
        The numeric column that holds each event's value. By default each event counts 1.
    aggregate : {"sum", "mean", "max", "last"}, default="sum"
        How to combine the values of repeated events, which have the same ids. "last"
        keeps the one that comes last in the table.
    handle_unknown : {"ignore", "error"}, default="ignore"
        Whether an event with an id that ``fit`` did not see is left out or raises a
        ValueError. New ids in the first mode are always allowed.
    handle_missing : {"error", "drop"}, default="error"
        Whether an event with a missing id or value raises a ValueError or is left out.
    period : str or dict, optional
        Groups datetimes into periods, each of which becomes one id. A string applies to
        all datetime modes; a dict maps column names to periods. The calendar periods are
        "year", "month", "week" (from Monday), "day", "hour" and "minute". The recurring
        ones are "month_of_year", "day_of_week" and "hour_of_day". Times with a time zone
        are grouped by local time in the zone that the column had in ``fit``.
    ordinal : str or sequence of str, optional
        Numeric modes whose ids are ordered levels, such as ratings. They are encoded
        cumulatively: 3 stars fill the levels 1, 2 and 3. Events that differ only in
        these modes count as repeated.

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of each mode: index ``i`` of mode ``m`` is ``categories_[m][i]``.
    shape_ : tuple of int
        The shape of the training tensor.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import TensorEncoder
    >>> events = pd.DataFrame({"user": ["b", "a", "b"], "item": [7, 9, 7]})
    >>> encoder = TensorEncoder(["user", "item"])
    >>> encoder.fit_transform(events).todense()
    array([[0., 1.],
           [2., 0.]])
    >>> encoder.align(events, {"b": 30, "a": 50})
    array([50, 30])
    """

    def __init__(
        self,
        modes: Sequence[Any],
        value: Any = None,
        *,
        aggregate: str = "sum",
        handle_unknown: str = "ignore",
        handle_missing: str = "error",
        period: str | Mapping[Any, str] | None = None,
        ordinal: Any = None,
    ) -> None:
        self.modes = modes
        self.value = value
        self.aggregate = aggregate
        self.handle_unknown = handle_unknown
        self.handle_missing = handle_missing
        self.period = period
        self.ordinal = ordinal

    @property
    def shape_(self) -> tuple[int, ...]:
        check_is_fitted(self)
        return self._mapping.shape

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the ids of each mode from the events X, a pandas or polars frame."""
        mapping, events = self._learn(X)
        self._set_mapping(mapping)
        self._several_events_a_sample = _has_repeated_samples(events)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> SampleCOO:
        """Learn the ids and return the tensor of the events X, reading the table once.

        The tensor's rows are the samples in sorted order, and a pipeline matches y to
        them by position. A y that seems to be in another order therefore raises a
        ValueError. :meth:`align` puts targets in the right order.
        """
        mapping, events = self._learn(X)
        check_sample_order("y", y, X, mapping.sample_mode, events.samples, events.kept)
        several = _has_repeated_samples(events)
        check_encoded_rows(X, mapping.sample_mode, events, several)
        entries = to_entries(
            events.codes(), events.values, mapping.shape, self.aggregate, mapping.ordinal_axes
        )
        tensor = _labelled(entries, mapping, events)
        self._set_mapping(mapping)
        self._several_events_a_sample = several
        return tensor

    def transform(self, X: Any) -> SampleCOO:
        """Return the tensor of the events X, with one row for each of :meth:`sample_ids`."""
        events, mode = self._read(X), self._mapping.sample_mode
        check_encoded_rows(X, mode, events, self._several_events_a_sample)
        coords = self._mapping.encode_with_own_samples(events, self.handle_unknown)
        values = events.values
        if not (known := coords.min(axis=0) >= 0).all():
            coords, values = coords.compress(known, axis=1), values[known]
        shape, ordinal = (len(events.samples.ids), *self.shape_[1:]), self._mapping.ordinal_axes
        entries = to_entries(coords, values, shape, self.aggregate, ordinal)
        return _labelled(entries, self._mapping, events)

    def sample_ids(self, X: Any) -> Array:
        """Return the id of each row of ``transform(X)``."""
        return self._read(X).samples.ids

    def align(self, X: Any, y: Any) -> Array:
        """Return one target for each row of ``transform(X)``.

        Parameters
        ----------
        X : DataFrame
            The events.
        y : str, dict or pandas Series
            A column of X that is constant for each sample, or targets by sample id.
            A Series whose index might number rows is refused: name its index after the
            first mode, as ``groupby`` and ``set_index`` do.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        events = self._read(X)
        return target_by_sample(y, X, self._mapping.sample_mode, events)

    def inverse_transform(self, X: Any, sample_ids: Any = None) -> Any:
        """Turn a tensor back into a table of events, with one row for each non-zero cell.

        The cumulative encoding of ``ordinal`` modes is undone first.

        Parameters
        ----------
        X : tensor
            A tensor with the modes of ``transform``'s output.
        sample_ids : array-like, optional
            The id of each row of X; by default those of ``fit``. If X carries its
            own ``sample_ids``, ids that contradict them raise a ValueError.

        Returns
        -------
        DataFrame
            A pandas or polars frame, as was passed to ``fit``. If ``value`` is None, the
            values are in the column "count".
        """
        check_is_fitted(self)
        tensor, modes = as_tensor(X), self._mapping.modes
        ids = [mode.ids for mode in modes]
        if sample_ids is not None:
            ids[0] = self._given_ids(sample_ids)
        if tensor.shape != (expected := tuple(map(len, ids))):
            raise ValueError(
                f"X has shape {tensor.shape}, but the ids give {expected}. For samples other "
                "than those of fit, pass sample_ids."
            )
        _check_carried_ids(tensor, ids[0], given=sample_ids is not None)
        entries = Entries(tensor.coords, tensor.data, tensor.shape)
        entries = undo_levels(entries, self._mapping.ordinal_axes)
        table = {m.name: i[c] for m, i, c in zip(modes, ids, entries.coords, strict=True)}
        name = "count" if self.value is None else self.value
        while name in table:
            name = f"{name}_value"
        return self._mapping.make_frame({**table, name: entries.values})

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return a name for each index of mode 1, which scikit-learn takes for the features."""
        check_is_fitted(self)
        mode = self._mapping.modes[1]
        return np.array([f"{mode.name}_{value}" for value in mode.ids], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the output is always a tensor. This lets pipelines set theirs."""
        return self

    def __sktucker_encoding__(self) -> Encoding:
        check_is_fitted(self)
        labels, warn = (
            Labels.of_mapping(self._mapping),
            partial(warn_of_unknown_ids, self, self._mapping),
        )
        return Encoding(labels, warn, self._several_events_a_sample)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mapping" in state:  # If a pickle does not say, joins stay in doubt.
            self.__dict__.setdefault("_several_events_a_sample", False)

    def _learn(self, X: Any) -> tuple[IdMapping, CompleteRows]:
        parameters.check_option("aggregate", self.aggregate, AGGREGATES)
        check_handle_unknown(self.handle_unknown)
        return IdMapping.learn(
            X,
            self.modes,
            value=self.value,
            handle_missing=self.handle_missing,
            period=self.period,
            ordinal=self.ordinal,
        )

    def _given_ids(self, sample_ids: Any) -> Array:
        mode = self._mapping.sample_mode
        series = as_series(sample_ids, mode.name, self._mapping.library)
        ids, codes = read_ids(series, zone=mode.zone)
        if (codes < 0).any():
            raise ValueError("One of sample_ids is missing. Give an id for each row of X.")
        return ids[codes]

    def _read(self, X: Any) -> CompleteRows:
        check_is_fitted(self)
        return self._mapping.read(X, value=self.value, handle_missing=self.handle_missing)


def _has_repeated_samples(events: CompleteRows) -> bool:
    return len(events.samples.codes) > len(events.samples.ids)


def _labelled(entries: Entries, mapping: IdMapping, events: CompleteRows) -> SampleCOO:
    """Return the entries as a tensor that carries the names and ids of its modes."""
    tensor, samples, mode = from_entries(entries), events.samples, mapping.sample_mode
    tensor._labels = Labels.of_mapping(mapping).with_samples(None).to_plain()
    if events.values.min(initial=1) <= 0 <= events.values.max(initial=0):  # A cell may be zero.
        cells = group_cells(events.codes(), tuple(len(column.ids) for column in events.columns))[1]
        tensor._has_lost_entries = tensor.nnz < len(cells)
    # A copy, because the mapping holds the same array.
    tensor.sample_ids, tensor.sample_name = samples.ids.copy(), mode.name
    tensor.sample_zone = None if mode.period else mode.zone
    return tensor


def _check_carried_ids(tensor: SampleCOO, ids: Array, given: bool) -> None:
    """Raise if `ids` contradict the sample ids that the tensor carries."""
    carried = tensor.sample_ids
    if carried is None or carried.tolist() == ids.tolist():
        return
    if not given:
        raise ValueError(
            "The rows of X are not the samples of fit in their order, so pass sample_ids: "
            "X.sample_ids has them."
        )
    if set(carried.tolist()) >= set(ids.tolist()):  # Other ids altogether are a renaming.
        raise ValueError(
            "sample_ids would give rows of X each other's ids. Pass sample_ids=X.sample_ids."
        )
