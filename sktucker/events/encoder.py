"""Event table to sparse tensor, and back."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sktucker._backends.base import Entries
from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker.events import _cells as cells
from sktucker.events import _columns as columns
from sktucker.events._mapping import (
    EventEstimator,
    Events,
    IdMapping,
    fit_mapping,
    output_frame,
    positions,
    read_events,
    shape_of,
)
from sktucker.tensor import SampleCOO, as_tensor, from_entries


class TensorEncoder(TransformerMixin, EventEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn a table of events with arbitrary ids into a sparse tensor.

    The first mode holds the samples: a table gives one row for each of its own
    sample ids, in sorted order, whether or not ``fit`` saw them. All other modes
    keep the ids of ``fit``.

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
        return shape_of(self._mapping)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the ids of each mode from the events X, a pandas or polars frame."""
        self._keep(self._learn(X)[0])
        return self

    def fit_transform(self, X: Any, y: Any = None) -> SampleCOO:
        """``fit`` and ``transform``, reading the table once."""
        mapping, events = self._learn(X)
        coords = np.array([column.codes for column in events.columns])
        entries = cells.to_entries(
            coords, events.values, shape_of(mapping), self.aggregate, _ordinal_modes(mapping)
        )
        self._keep(mapping)
        return from_entries(entries)

    def transform(self, X: Any) -> SampleCOO:
        """The tensor of the events X, with one row for each of :meth:`sample_ids`."""
        events = self._read(X)
        samples, *others = events.columns
        found = [
            positions(mode, column, self.handle_unknown)
            for mode, column in zip(self._mapping["modes"][1:], others, strict=True)
        ]
        coords, values = np.array([samples.codes, *found]), events.values
        if not (known := coords.min(axis=0) >= 0).all():
            coords, values = coords.compress(known, axis=1), values[known]
        shape, ordinal = (len(samples.ids), *self.shape_[1:]), _ordinal_modes(self._mapping)
        return from_entries(cells.to_entries(coords, values, shape, self.aggregate, ordinal))

    def sample_ids(self, X: Any) -> Array:
        """The id of each row of ``transform(X)``."""
        return self._read(X).columns[0].ids

    def align(self, X: Any, y: Any) -> Array:
        """One target for each row of ``transform(X)``.

        Parameters
        ----------
        X : DataFrame
            The events.
        y : str, dict or pandas Series
            A column of X that is constant for each sample, or targets by sample id.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        events = self._read(X)
        ids, codes = events.columns[0]
        name, frame = self._mapping["modes"][0]["name"], columns.as_frame(X)
        if hasattr(y, "items"):
            index = getattr(y, "index", None)
            if index is not None and index.name != name and index.equals(getattr(X, "index", None)):
                raise ValueError(
                    f"y has the index of the events. Name its column, or index it by {name!r}."
                )
            keys = columns.read_ids(columns.as_series(y.keys(), name, self._mapping["library"]))
            rows = np.append(columns.find_ids(ids, keys.ids, name), -1)[keys.codes]
            targets, labels = (
                columns.as_array([target for _, target in y.items()]),
                np.arange(len(y)),
            )
            rows, targets, labels = rows[rows >= 0], targets[rows >= 0], labels[rows >= 0]
        elif columns.is_collection(y):
            raise TypeError("y must be a column name, or a dict or Series indexed by sample id.")
        else:
            series = columns.get_column(frame, y)
            rows, targets = codes, series.to_numpy()[events.kept]
            labels = columns.read_ids(series).codes[events.kept]
        source = np.full(len(ids), -1)
        source[rows] = np.arange(len(rows))
        if (source < 0).any():
            raise ValueError(f"y has no target for the samples {ids[source < 0][:3].tolist()}.")
        if (labels[source[rows]] != labels).any():
            raise ValueError(f"y must have one target for each {name!r}, but some have several.")
        return targets[source]

    def inverse_transform(self, X: Any, sample_ids: Any = None) -> Any:
        """The events of a tensor: one row for each non-zero, with cumulation undone.

        Parameters
        ----------
        X : tensor
        sample_ids : array-like, optional
            The id of each row of X; by default those of ``fit``.

        Returns
        -------
        DataFrame
            Of the library used in ``fit``. Without ``value``, counts are in "count".
        """
        check_is_fitted(self)
        tensor, modes = as_tensor(X), self._mapping["modes"]
        ids = [mode["ids"] for mode in modes]
        if sample_ids is not None:
            ids[0] = np.asarray(sample_ids)
        if tensor.shape != (expected := tuple(map(len, ids))):
            raise ValueError(
                f"X has shape {tensor.shape}, but the ids give {expected}. For samples other "
                "than those of fit, pass sample_ids."
            )
        entries = Entries(tensor.coords, tensor.data, tensor.shape)
        entries = cells.undo_levels(entries, _ordinal_modes(self._mapping))
        table = {m["name"]: i[c] for m, i, c in zip(modes, ids, entries.coords, strict=True)}
        name = "count" if self.value is None else self.value
        while name in table:
            name = f"{name}_value"
        return output_frame(self._mapping, {**table, name: entries.values})

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """A name for each index of mode 1, which scikit-learn takes for the features."""
        check_is_fitted(self)
        mode = self._mapping["modes"][1]
        return np.array([f"{mode['name']}_{value}" for value in mode["ids"]], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the output is always a tensor. This lets pipelines set theirs."""
        return self

    def _learn(self, X: Any) -> tuple[IdMapping, Events]:
        parameters.check_option("aggregate", self.aggregate, cells.AGGREGATES)
        parameters.check_option("handle_unknown", self.handle_unknown, ("ignore", "error"))
        return fit_mapping(
            X,
            self.modes,
            value=self.value,
            handle_missing=self.handle_missing,
            period=self.period,
            ordinal=self.ordinal,
        )

    def _read(self, X: Any) -> Events:
        check_is_fitted(self)
        frame = columns.as_frame(X)
        return read_events(self._mapping["modes"], frame, self.value, self.handle_missing)


def _ordinal_modes(mapping: IdMapping) -> list[int]:
    return [index for index, mode in enumerate(mapping["modes"]) if mode["ordinal"]]
