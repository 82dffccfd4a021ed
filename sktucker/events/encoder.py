"""Event table to sparse tensor, and back."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import (
    AGGREGATES,
    CompleteRows,
    IdMapping,
    Mode,
    TableEstimator,
    as_series,
    check_handle_unknown,
    check_sample_order,
    index_of,
    read_ids,
    target_by_sample,
    to_entries,
    undo_levels,
)
from sktucker.events._pipeline_joins import joined_to_events
from sktucker.tensor import SampleCOO, as_tensor, from_entries


class TensorEncoder(TransformerMixin, TableEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn a table of events with arbitrary ids into a sparse tensor.

    The first mode holds the samples: a table gives one row for each of its own
    sample ids, in sorted order, whether or not ``fit`` saw them. All other modes
    keep the ids of ``fit``. The tensor carries its ``sample_ids``, which become the
    index of ``TuckerHOQRI``'s pandas output.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of strings, numbers, categories or datetimes.
    value : str, optional
        The column of values. By default each event counts 1.
    aggregate : {"sum", "mean", "max", "last"}, default="sum"
        How repeated events combine. "last" goes by the order of the rows.
    handle_unknown : {"ignore", "error"}, default="ignore"
        For ids that ``fit`` did not see, outside the first mode: drop those events,
        or raise.
    handle_missing : {"error", "drop"}, default="error"
        For events without an id or a value.
    period : str or dict, optional
        Bins all datetime modes, or each column named: "year", "month", "week" (from
        Monday), "day", "hour", "minute", or the cycles "month_of_year", "day_of_week"
        and "hour_of_day". Times with a zone go by the clock of the zone in ``fit``.
    ordinal : str or sequence of str, optional
        Numeric modes to encode cumulatively: an event fills its own level and all
        lower ones. Events that differ only here count as repeated.

    Attributes
    ----------
    categories_ : list of ndarray
        For each mode, the id at each index.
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
        self._set_mapping(self._learn(X)[0])
        return self

    def fit_transform(self, X: Any, y: Any = None) -> SampleCOO:
        """``fit`` and ``transform``, reading the table once.

        A pipeline hands y to its next steps by position, so a y that seems to be in
        another order than the samples is refused; see :meth:`align`.
        """
        mapping, events = self._learn(X)
        check_sample_order("y", y, X, mapping.sample_mode, events.samples, events.kept)
        entries = to_entries(
            events.codes(), events.values, mapping.shape, self.aggregate, mapping.ordinal_axes
        )
        tensor = _labelled(entries, X, mapping.sample_mode, events)
        self._set_mapping(mapping)
        return tensor

    def transform(self, X: Any) -> SampleCOO:
        """The tensor of the events X, with one row for each of :meth:`sample_ids`."""
        events = self._read(X)
        coords = self._mapping.encode_with_own_samples(events, self.handle_unknown)
        values = events.values
        if not (known := coords.min(axis=0) >= 0).all():
            coords, values = coords.compress(known, axis=1), values[known]
        shape, ordinal = (len(events.samples.ids), *self.shape_[1:]), self._mapping.ordinal_axes
        entries = to_entries(coords, values, shape, self.aggregate, ordinal)
        return _labelled(entries, X, self._mapping.sample_mode, events)

    def sample_ids(self, X: Any) -> Array:
        """The id of each row of ``transform(X)``."""
        return self._read(X).samples.ids

    def align(self, X: Any, y: Any) -> Array:
        """One target for each row of ``transform(X)``.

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
        """The events of a tensor: one row for each non-zero, with cumulation undone.

        Parameters
        ----------
        X : tensor
        sample_ids : array-like, optional
            The id of each row of X; by default those of ``fit``. If X carries its
            own ``sample_ids``, ids that contradict them are refused.

        Returns
        -------
        DataFrame
            Of the library used in ``fit``. Without ``value``, counts are in "count".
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
        _check_own_ids(tensor, ids[0], given=sample_ids is not None)
        entries = Entries(tensor.coords, tensor.data, tensor.shape)
        entries = undo_levels(entries, self._mapping.ordinal_axes)
        table = {m.name: i[c] for m, i, c in zip(modes, ids, entries.coords, strict=True)}
        name = "count" if self.value is None else self.value
        while name in table:
            name = f"{name}_value"
        return self._mapping.make_frame({**table, name: entries.values})

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """A name for each index of mode 1, which scikit-learn takes for the features."""
        check_is_fitted(self)
        mode = self._mapping.modes[1]
        return np.array([f"{mode.name}_{value}" for value in mode.ids], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the output is always a tensor. This lets pipelines set theirs."""
        return self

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


def _labelled(entries: Entries, table: Any, mode: Mode, events: CompleteRows) -> SampleCOO:
    tensor, samples = from_entries(entries), events.samples
    if joined_to_events(table, mode, samples, events.kept):
        # Each row is one event, and pandas will join it to the other branches by their index.
        if (index := index_of(table)) is not None:
            tensor.sample_ids, tensor.sample_name = index.to_numpy(), index.name
        return tensor
    # A copy, because the mapping holds the same array.
    tensor.sample_ids, tensor.sample_name = samples.ids.copy(), mode.name
    tensor.sample_zone = None if mode.period else mode.zone
    return tensor


def _check_own_ids(tensor: SampleCOO, ids: Array, given: bool) -> None:
    own = tensor.sample_ids
    if own is None or own.tolist() == ids.tolist():
        return
    if not given:
        raise ValueError(
            "The rows of X are not the samples of fit in their order, so pass sample_ids: "
            "X.sample_ids has them."
        )
    if set(own.tolist()) >= set(ids.tolist()):  # Other ids altogether are a renaming.
        raise ValueError(
            "sample_ids would give rows of X each other's ids. Pass sample_ids=X.sample_ids."
        )
