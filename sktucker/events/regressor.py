"""Predict a number for each event from its ids, and from any further columns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from sktucker._input import arrow
from sktucker._progress import with_callbacks
from sktucker._runtime.typing import Array
from sktucker._tables import (
    IdMapping,
    Labels,
    TableEstimator,
    as_frame,
    as_names,
    check_handle_unknown,
    check_paired,
    find_ids,
    get_column,
    select_rows,
    target_by_row,
)
from sktucker._tables.inspectable import Components, Predicted, WithGaps, read_events_to_compare
from sktucker.completion._fitting import ObservedEntriesMixin, check_ordered
from sktucker.completion._observations import Observations
from sktucker.completion._posterior import components_of
from sktucker.completion._prediction import Cells, predict, predict_interval
from sktucker.events._side_columns import SideColumn, learn_side_columns, read_side_columns


class TuckerRegressor(RegressorMixin, ObservedEntriesMixin, TableEstimator):
    """Predict a rating or a measurement from the ids of its event, such as user, film and day.

    The events are the observed cells of a tensor with one mode for each column in ``modes``.
    Cells without an event are missing, not zero. Repeated events are separate observations.

    The model is a Bayesian Tucker decomposition with a bias for each id and an interaction
    for each set of modes. It learns from the data how much to regularise each of these and
    how noisy each id is. The ids of one mode may be variables in different units, and a wild
    value is left out.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of ids.
    rank : "auto", int or sequence of int, default="auto"
        The number of components, for all modes or for each. "auto" chooses among 10, 20 and 40,
        by short runs on held-out values; it takes 10 if there are under 2000 values, or
        ``max_iter`` is under 70. A rank that is too high costs time but little accuracy. An
        integer is capped at each mode's length. With five or more modes, it is lowered until
        the core has at most ``(rank + 1)**4`` entries.
    ordered : "auto", str or sequence of str, default="auto"
        The modes whose neighbouring ids are alike, such as dates. Events then borrow from their
        neighbours, and trends carry on past the last id. "auto" takes the modes of datetimes or
        numbers where the data shows that, and ``()`` none. Strings go by their sorted order, and
        an unknown one has no place in it.
    features : str or sequence of str, default=()
        Further columns, of numbers or strings. One that is constant for each id of a mode,
        such as a film's genre, describes those ids: it helps with rare and unknown ones,
        and ``predict`` reads it only for unknown ones. Any other has a linear effect on the
        prediction. Strings are categories, of which the 200 most common are used. Numbers are
        amounts, even in a categorical column. A missing or new value widens the interval.
    period : str or dict, optional
        Groups datetime modes into periods, such as "day". ``TensorEncoder`` lists the choices.
    handle_unknown : {"ignore", "error"}, default="ignore"
        What to do with an id that ``fit`` did not see. "ignore" predicts from the event's other
        ids and its features, usually with a larger standard deviation.
        "error" raises a ValueError.
    handle_missing : {"error", "drop"}, default="error"
        What to do with an event that lacks an id. "error" raises a ValueError. "drop" leaves it
        out of the fit, and ``predict`` treats the missing id as an unknown one.
    max_iter : int, default=150
        The number of sweeps, each of which draws the whole model anew. The first fifth are
        discarded, and predictions are the mean over up to 100 of the others.
    n_threads : int, optional
        The number of threads, as in ``TuckerHOQRI``. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the draws. Pass an integer for repeatable results.
    verbose : int, default=0
        If positive, print a line for each sweep.

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of each mode.
    rank_ : tuple of int
        The ranks used.
    ordered_ : tuple of str
        The modes that were taken as ordered.
    embeddings_ : list of ndarray of shape (n_ids, rank)
        A vector for each id, in the order of ``categories_``. Ids that get similar predictions
        lie close together, and 0 is the average id.
    feature_modes_ : dict
        For each of ``features``, the mode that it describes, or None for a linear effect.
    history_ : dict of ndarray of shape (n_sweeps,)
        ``loss``, ``train_rmse`` and ``time`` for each sweep, as in ``TuckerImputer``. The loss is
        one draw's squared error on the training events: it falls at first, and then wanders.
    n_iter_ : int
        The number of sweeps that were run.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import TuckerRegressor
    >>> events = pd.DataFrame([(u, i) for u in range(8) for i in range(6)], columns=["u", "i"])
    >>> y = events["u"] + 2.0 * events["i"]
    >>> model = TuckerRegressor(["u", "i"], rank=2, random_state=0).fit(events[:-1], y[:-1])
    >>> model.predict(events[-1:]).round(1)
    array([17.])
    """

    _side_columns: list[tuple[Any, ...]]

    def __init__(
        self,
        modes: Sequence[Any],
        rank: int | str | Sequence[int] = "auto",
        *,
        ordered: Any = "auto",
        features: Any = (),
        period: str | Mapping[Any, str] | None = None,
        handle_unknown: str = "ignore",
        handle_missing: str = "error",
        max_iter: int = 150,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.modes = modes
        self.rank = rank
        self.ordered = ordered
        self.features = features
        self.period = period
        self.handle_unknown = handle_unknown
        self.handle_missing = handle_missing
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from events and their values. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : DataFrame
            The events, as a pandas or polars frame.
        y : array-like of shape (n_events,)
            Numbers, or two classes, of which the later in sorted order counts as 1.
        sample_weight : array-like of shape (n_events,), optional
            How precise each value is: a weight of 4 halves its noise, and 0 leaves the event
            out. Only ratios matter. Intervals are for an event of the mean weight.

        Returns
        -------
        self
        """
        check_handle_unknown(self.handle_unknown)
        if y is None:
            raise ValueError("TuckerRegressor requires y to be passed, but the target y is None.")
        y, weights = _as_one_column(y), None
        targets, table = target_by_row(y, X, says_coding=True), X
        if sample_weight is not None:
            weights = _check_weights(sample_weight, X)
            table, targets, weights = (
                select_rows(X, weights > 0),
                targets[weights > 0],
                weights[weights > 0],
            )
        mapping, rows = IdMapping.learn(
            table, self.modes, handle_missing=self.handle_missing, period=self.period
        )
        names, codes, kept = as_names("features", self.features), rows.codes(), rows.kept
        del rows  # A second copy of the codes.
        if both := [mode.name for mode in mapping.modes if mode.name in names]:
            raise ValueError(f"{both[0]!r} is in both modes and features. Choose one.")
        columns, of_ids, of_events = learn_side_columns(table, names, kept, codes, mapping.shape)
        weights = None if weights is None else weights[kept] / weights[kept].mean()
        values = targets if kept.all() else targets[kept]
        data = Observations(codes, values, mapping.shape, of_ids, of_events, weights)
        modes = [mode.name for mode in mapping.modes]
        data = with_order(data, mapping, check_ordered(self.ordered, modes))
        described = {
            c.name: None if c.mode is None else mapping.modes[c.mode].name for c in columns
        }
        inputs = {"_side_columns": [*map(tuple, columns)], "feature_modes_": described}
        self._sample(data, {**self._attributes_of(mapping), **inputs}, modes, X=X, y=y)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the expected value of each event.

        Parameters
        ----------
        X : DataFrame
            The events, with the columns in ``modes`` and ``features``.
        return_std : bool, default=False
            Whether to return standard deviations too.

        Returns
        -------
        y : ndarray of shape (n_events,)
            If many training values tie for the lowest or the highest, as ratings do,
            predictions stay within that limit. If all are positive, so are the predictions.
        std : ndarray of shape (n_events,)
            Only with ``return_std``: how far the true value typically lies from the prediction.
            It covers both the noise and the model's own uncertainty.
        """
        with self._team() as team:
            result = predict(self._posterior(), self._cells(X), team, bool(return_std))
        return tuple(result) if return_std else result[0]

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Array, Array]:
        """Predict for each event an interval that should hold its value.

        Parameters
        ----------
        X : DataFrame
            The events, with the columns in ``modes`` and ``features``.
        coverage : float, default=0.9
            The share of the values that should lie inside their intervals.

        Returns
        -------
        low, high : ndarray of shape (n_events,)
            They keep to the target's limits, and need not lie evenly about the prediction.
        """
        with self._team() as team:
            return predict_interval(self._posterior(), self._cells(X), team, coverage)

    def _cells(self, X: Any) -> Cells:
        policies = {"handle_unknown": self.handle_unknown, "handle_missing": self.handle_missing}
        codes, positions = self._mapping.encode(X, **policies), {}
        for axis, mode in enumerate(self._mapping.modes):
            if mode.name in self.ordered_ and mode.ids.dtype != object and (codes[axis] < 0).any():
                column = mode.read(get_column(as_frame(X), mode.name))
                positions[axis] = np.append(_positions(column.ids, mode.ids), np.nan)[column.codes]
        side = read_side_columns(X, [SideColumn(*column) for column in self._side_columns])
        return Cells(codes, *side, positions)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions for the events X, each weighted by ``sample_weight``."""
        weights = arrow.in_numpy(sample_weight, "sample_weight")
        return float(super().score(X, arrow.in_numpy(y, "y"), weights))

    def __sktucker_components__(self) -> Components:
        return components_of(self._posterior(), self.embeddings_, Labels.of_mapping(self._mapping))

    def __sktucker_comparison__(self, X: Any, y: Any) -> WithGaps:
        check_is_fitted(self)
        rows, values = read_events_to_compare(self, self._mapping, X, y, needs_y=True)
        fitted = Labels.of_mapping(self._mapping)
        pairs = zip(fitted.axes, rows.columns, strict=True)  # Any mode of X may bring new ids.
        labels = replace(fitted, axes=tuple(axis._replace(ids=c.ids) for axis, c in pairs))

        def predict() -> tuple[Array, Array]:
            means, deviations = self.predict(X, return_std=True)
            return means[rows.kept], deviations[rows.kept]

        return WithGaps(labels, labels.shape, rows.codes(), values, predict, self._look_up)

    def _look_up(self, cells: Any, labels: Labels) -> Predicted:
        """Predict the cells of a table, and find them among the ids of `labels`."""
        if lacking := [name for name in self.feature_modes_ if name not in as_frame(cells).columns]:
            raise ValueError(f"This model has features, so cells needs the columns {lacking} too.")
        asked = self._mapping.read(cells, handle_missing="error").columns
        pairs = zip(labels.axes, asked, strict=True)
        coords = np.array([find_ids(axis.ids, c.ids, axis.name)[c.codes] for axis, c in pairs])  # type: ignore[arg-type]
        ids = [column.ids[column.codes] for column in asked]
        return Predicted(ids, coords, *self.predict(cells, return_std=True))


def with_order(
    data: Observations, mapping: IdMapping, ordered: Sequence[int] | None
) -> Observations:
    """Add the positions of the `ordered` modes' ids, or if that is None, of all that have any."""
    modes = mapping.modes
    axes = [axis for axis, mode in enumerate(modes) if mode.ids.dtype.kind in "Miuf"]
    axes = axes if ordered is None else list(ordered)
    positions = {axis: _positions(modes[axis].ids, modes[axis].ids) for axis in axes}
    # Huge or infinite ids cannot be told apart as floats.
    with np.errstate(invalid="ignore"):
        usable = {
            m: p for m, p in positions.items() if np.isfinite(p).all() and (np.diff(p) > 0).all()
        }
    if ordered and (bad := positions.keys() - usable.keys()):
        raise ValueError(f"The ids of {modes[bad.pop()].name!r} are too large to be ordered.")
    return data._replace(positions=usable, ordered=ordered or ())


def _positions(ids: Array, fitted: Array) -> Array:
    """Return where ids lie along their mode. Strings are a step apart, in their sorted order."""
    if fitted.dtype == object or not len(ids):
        return np.arange(len(ids), dtype=float)
    if fitted.dtype.kind == "M":
        return (ids - fitted[0]) / np.timedelta64(1, "s")  # type: ignore[no-any-return]
    return ids.astype(float)


def _as_one_column(y: Any) -> Any:
    if getattr(y, "shape", ())[1:] != (1,):
        return y
    message = "A column-vector y was passed when a 1d array was expected. Its one column is used."
    warnings.warn(message, DataConversionWarning, stacklevel=4)
    if hasattr(y, "columns"):
        return get_column(frame := as_frame(y), frame.columns[0]).to_native()
    return y[:, 0]


def _check_weights(sample_weight: Any, X: Any) -> Array:
    """Return a weight for each event, with a largest of 1."""
    check_paired({"X": X, "sample_weight": sample_weight})
    weights = np.asarray(arrow.in_numpy(sample_weight, "sample_weight"), np.float64)
    n_events = len(as_frame(X))
    weights = np.full(n_events, weights) if not weights.ndim else weights
    if weights.shape != (n_events,):
        raise ValueError(
            f"sample_weight must have one value for each of {n_events} events; got {weights.shape}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite and not negative, and not all zero.")
    return weights / weights.max()  # type: ignore[no-any-return]
