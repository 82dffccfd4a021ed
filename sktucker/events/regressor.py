"""Predicting a number for each event from its ids."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.callback import with_callbacks

from sktucker._runtime.typing import Array
from sktucker._tables import (
    IdMapping,
    TableEstimator,
    as_names,
    check_handle_unknown,
    target_by_row,
)
from sktucker.completion._fitting import ObservedEntriesMixin
from sktucker.completion._observations import Observations
from sktucker.events._side_columns import SideColumn, learn_side_columns, read_side_columns


class TuckerRegressor(RegressorMixin, ObservedEntriesMixin, TableEstimator):
    """Predict a rating or a measurement from the ids of its event, such as user, film and day.

    The events are the observed cells of a tensor with one mode for each column in ``modes``.
    Cells without an event are missing, not zero. Repeated events are separate observations.

    The model is a Bayesian Tucker decomposition with a bias for each id and an interaction
    for each set of modes. It learns from the data how much to regularise each of these and
    how noisy each id is, so the rank is the only thing to choose.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of ids.
    rank : int or sequence of int, default=10
        The number of components, for all modes or for each. A rank that is too high costs
        time but little accuracy. An integer is capped at each mode's length. With five or more
        modes, it is lowered until the core has at most ``(rank + 1)**4`` entries.
    features : str or sequence of str, default=()
        Further columns, of numbers or strings. One that is constant for each id of a mode,
        such as a film's genre, describes those ids: it helps with rare and unknown ones,
        and ``predict`` reads it only for unknown ones. Any other has a linear effect on the
        prediction. Strings are categories, of which the 200 most common are used. Numbers are
        amounts, even in a categorical column. Missing values are allowed.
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
    embeddings_ : list of ndarray of shape (n_ids, rank)
        A vector for each id, in the order of ``categories_``. Ids that get similar predictions
        lie close together, and 0 is the average id.
    feature_modes_ : dict
        For each of ``features``, the mode that it describes, or None for a linear effect.
    history_ : dict of ndarray of shape (n_sweeps,)
        ``train_rmse`` and ``time`` for each sweep, as in ``TuckerImputer``.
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
        rank: int | Sequence[int] = 10,
        *,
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
        self.features = features
        self.period = period
        self.handle_unknown = handle_unknown
        self.handle_missing = handle_missing
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from events and their values. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : DataFrame
            The events, as a pandas or polars frame.
        y : array-like of shape (n_events,)

        Returns
        -------
        self
        """
        check_handle_unknown(self.handle_unknown)
        if y is None:
            raise ValueError("TuckerRegressor requires y to be passed, but the target y is None.")
        mapping, rows = IdMapping.learn(
            X, self.modes, handle_missing=self.handle_missing, period=self.period
        )
        names, codes, kept = as_names("features", self.features), rows.codes(), rows.kept
        del rows  # A second copy of the codes.
        if both := [mode.name for mode in mapping.modes if mode.name in names]:
            raise ValueError(f"{both[0]!r} is in both modes and features. Choose one.")
        values = target_by_row(y, X)[kept]
        columns, of_ids, of_events = learn_side_columns(X, names, kept, codes, mapping.shape)
        data = Observations(codes, values, mapping.shape, of_ids, of_events)
        return self._fit_codes(mapping, data, columns, X=X, y=y)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The expected value of each event.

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
            predictions stay within that limit.
        std : ndarray of shape (n_events,)
            Only with ``return_std``: how far the true value typically lies from the prediction.
            It covers both the noise and the model's own uncertainty.
        """
        posterior = self._posterior()
        policies = {"handle_unknown": self.handle_unknown, "handle_missing": self.handle_missing}
        codes = self._mapping.encode(X, **policies)
        side = read_side_columns(X, [SideColumn(*column) for column in self._side_columns])
        with self._team() as team:
            result = posterior.predict(codes, team, bool(return_std), *side)
        return tuple(result) if return_std else result[0]

    @with_callbacks
    def _fit_codes(
        self,
        mapping: IdMapping,
        data: Observations,
        columns: Sequence[SideColumn] = (),
        **arguments: Any,
    ) -> Self:
        described = {
            c.name: None if c.mode is None else mapping.modes[c.mode].name for c in columns
        }
        inputs = {"_side_columns": [*map(tuple, columns)], "feature_modes_": described}
        self._sample(data, {**self._attributes_of(mapping), **inputs}, **arguments)
        return self

    def _predict_codes(self, codes: Array) -> Array:
        with self._team() as team:
            predictions: Array = self._posterior().predict(codes, team, False)[0]
        return predictions
