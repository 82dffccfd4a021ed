"""Give each event a row of features, cross-fitted so that they do not leak its target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import orthogonal_procrustes
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._linalg.floats import largest_magnitude, rescaled, safe_scale
from sktucker._progress import CallbackSupportMixin, Progress, with_callbacks
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Ranks
from sktucker._tables import (
    UNKNOWN,
    IdMapping,
    Labels,
    TableEstimator,
    check_handle_unknown,
    check_paired,
    select_rows,
    target_by_row,
    to_entries,
)
from sktucker._tables.inspectable import (
    Comparison,
    Components,
    read_events_to_compare,
    warn_of_unknown_ids,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events._embedding_models import (
    Estimator,
    Events,
    MissingModel,
    Model,
    ZeroModel,
    dtype_of,
    embeddings_of,
    estimates_of,
)
from sktucker.events.regressor import TuckerRegressor
from sktucker.tensor import from_entries

_Folds = list[tuple[Array, Array]]


class TuckerEmbedder(CallbackSupportMixin, TransformerMixin, TableEstimator):
    """Turn the id columns of a table into numeric features, one row for each event.

    The events form a tensor with one mode (axis) for each column in ``modes``, which is
    given a Tucker decomposition. An event's features are an embedding of each of its ids,
    followed by the model's estimate of the tensor's cell at those ids.

    ``fit_transform`` is cross-fitted, as in scikit-learn's ``TargetEncoder``: every
    feature of a training row comes from a model that did not see that row. Use it for
    training data, because ``fit`` followed by ``transform`` leaks each row's own value
    into its features.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of ids.
    value : str, optional
        The numeric column that holds each event's value. Only fitting needs it. By
        default each event counts 1.
    rank : int or sequence of (int or None), default=10
        The length of the embeddings, for all modes or for each, as in ``TuckerHOQRI``.
        With ``absent="zero"``, a mode with None is left uncompressed and gets no embedding,
        and "auto" or a share lets ``TuckerHOQRI`` choose, with its defaults.
    use_target : bool, default=False
        Whether to take the events' values from ``y``, with its mean subtracted. ``y``
        must be numeric or binary, and ``value`` must be None.
    absent : {"zero", "missing"}, default="zero"
        What it means that a cell has no event. "zero" suits counts and clicks, and uses
        ``TuckerHOQRI``. "missing" suits ratings and measurements, and uses ``TuckerRegressor``.
        The cell's estimate is then a prediction of the value itself, even at an unknown id,
        repeated events are separate observations, and every mode needs an integer rank.
    aggregate : {"sum", "mean", "max", "last"}, default="sum"
        How to combine the values of repeated events, which have the same ids. Only for
        ``absent="zero"``.
    handle_unknown : {"ignore", "error"}, default="ignore"
        What to do with an id that ``fit`` did not see. "ignore" gives zeros for that id's
        embedding and, with ``absent="zero"``, for the cell's estimate. "error" raises a ValueError.
    handle_missing : {"error", "drop"}, default="error"
        What to do with an event that lacks an id or a value. "error" raises a ValueError.
        "drop" leaves it out of the fit but still gives it a row of features, with zeros
        for a missing id's embedding and an estimate as for an unknown id.
    period : str or dict, optional
        Groups datetime modes into periods, such as "month". ``TensorEncoder`` lists the
        choices.
    cv : int, splitter or list of splits, default=5
        The folds for cross-fitting in ``fit_transform``. An integer is a number of
        shuffled folds. Each row must be held out exactly once, unless the folds move
        forward in time, as ``TimeSeriesSplit``'s do; then rows that are never held out
        get zeros. For a group splitter, pass ``groups`` to ``fit_transform``, directly
        or by metadata routing.
    max_iter : int, default=200
        The most sweeps of the solver, each of which updates every factor once.
    tol : float, default=1e-4
        The solver's stopping tolerance, as in ``TuckerHOQRI``. Only for ``absent="zero"``:
        otherwise all ``max_iter`` sweeps are run.
    n_threads : int, optional
        The number of threads, as in ``TuckerHOQRI``.
    random_state : int, RandomState or Generator, optional
        Seeds the solver's start and the shuffling of folds. Pass an integer for repeatable results.
    verbose : int, default=0
        If positive, print a line for each sweep, and in ``fit_transform`` for each fold.

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of each mode.
    embeddings_ : list of (ndarray of shape (n_ids, rank) or None)
        The embeddings of each mode, in the order of ``categories_``.
    tucker_ : TuckerHOQRI or TuckerRegressor
        The decomposition fitted on all training events.
    rank_, n_iter_, history_ : tuple, int and dict of ndarray
        The ranks used, the number of sweeps and the record of each: those of ``tucker_``.

    Notes
    -----
    With ``absent="zero"``, a mode's embeddings are its factor matrix, with each column
    multiplied by its singular value. In ``fit_transform``, each fold's embeddings are rotated
    to match those of the full model. With ``absent="zero"``, its features are also scaled up
    for the events that it left out.

    Callbacks see each sweep, without a ``fitted_estimator``, and may stop a model's sweeps. In
    ``fit_transform``, the sweeps lie within a task for all events and one for each fold.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import TuckerEmbedder
    >>> events = pd.DataFrame({"user": list("aabbcc"), "item": [1, 2, 2, 3, 3, 1]})
    >>> embedder = TuckerEmbedder(["user", "item"], rank=1, random_state=0).fit(events)
    >>> embedder.get_feature_names_out().tolist()
    ['user_0', 'item_0', 'tucker_value']
    >>> embedder.transform(events).shape
    (6, 3)
    """

    def __init__(
        self,
        modes: Sequence[Any],
        value: Any = None,
        rank: int | Sequence[int | None] = 10,
        *,
        use_target: bool = False,
        absent: str = "zero",
        aggregate: str = "sum",
        handle_unknown: str = "ignore",
        handle_missing: str = "error",
        period: str | Mapping[Any, str] | None = None,
        cv: Any = 5,
        max_iter: int = 200,
        tol: float = 1e-4,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.modes = modes
        self.value = value
        self.rank = rank
        self.use_target = use_target
        self.absent = absent
        self.aggregate = aggregate
        self.handle_unknown = handle_unknown
        self.handle_missing = handle_missing
        self.period = period
        self.cv = cv
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    @property
    def embeddings_(self) -> list[Array | None]:
        check_is_fitted(self)
        return embeddings_of(self.tucker_)

    @property
    def rank_(self) -> Ranks:
        check_is_fitted(self)
        return self.tucker_.rank_

    @property
    def n_iter_(self) -> int:
        check_is_fitted(self)
        return self.tucker_.n_iter_

    @property
    def history_(self) -> dict[str, Array]:
        check_is_fitted(self)
        return self.tucker_.history_

    @with_callbacks
    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the events X, a pandas or polars frame. If this fails, nothing changes."""
        mapping, events = self._read_events(X, y)
        model = self._new_model(events)
        progress = Progress(self, model.estimator.max_iter, X=X, y=y)
        model.fit(progress)
        self._keep(model, mapping, events, progress)
        return self

    @with_callbacks
    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Array:
        """Fit, and return cross-fitted features for the rows of X.

        Parameters
        ----------
        X : DataFrame
            The events.
        y : array-like of shape (n_events,), optional
        **params
            For the ``split`` method of ``cv``, such as ``groups``.

        Returns
        -------
        ndarray of shape (n_events, n_features_out)
        """
        split_params = _split_parameters(self, params)
        mapping, events = self._read_events(X, y)
        model = self._new_model(events)
        estimator = model.estimator
        coords = events.coords if events.kept.all() else self._coords(mapping, X, "ignore")
        folds = _make_folds(self.cv, X, y, estimator.random_state, split_params)

        progress = Progress(self, 1 + len(folds), X=X, y=y)
        progress.say("all events")
        progress.begin("all events", estimator.max_iter)
        model.fit(progress)
        progress.end()
        axes, features = embeddings_of(estimator), _no_features(estimator, len(events.kept))
        for number, (train, test) in enumerate(folds, 1):
            progress.say(f"fold {number} of {len(folds)}")
            progress.begin("fold", estimator.max_iter)
            chosen, cells = np.isin(np.flatnonzero(events.kept), train), coords[:, test]
            if fold := model.fit_fold(chosen, cells, progress):
                rotated = [*map(_rotated_towards, fold.embeddings, axes)]
                held_out = _embedded(estimator, rotated, cells)
                held_out[:, -1] = fold.estimates
                features[test] = fold.shortfall * held_out
            progress.end()  # A request to stop is ignored, since every row needs its features.
        self._keep(model, mapping, events, progress)
        return features

    def transform(self, X: Any) -> Array:
        """Return features for the rows of X, from the model of all training events."""
        check_is_fitted(self)
        coords = self._coords(self._mapping, X, self.handle_unknown)
        features = _embedded(self.tucker_, self.embeddings_, coords)
        features[:, -1] = estimates_of(self.tucker_, X, coords)
        return features

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the features, such as "user_0", and last "tucker_value"."""
        check_is_fitted(self)
        ranks = zip(self._mapping.modes, self.rank_, strict=True)
        names = [f"{mode.name}_{k}" for mode, rank in ranks for k in range(rank or 0)]
        return np.array([*names, "tucker_value"], object)

    def get_metadata_routing(self) -> MetadataRouter:
        """Route what ``fit_transform`` is given, such as ``groups``, to the splitter."""
        calls = MethodMapping().add(caller="fit_transform", callee="split")
        return MetadataRouter(owner=self).add(splitter=self.cv, method_mapping=calls)

    def __sktucker_components__(self) -> Components:
        check_is_fitted(self)
        labels = Labels.of_mapping(self._mapping)
        return replace(self.tucker_.__sktucker_components__(), labels=labels)

    def __sktucker_comparison__(self, X: Any, y: Any) -> Comparison:
        check_is_fitted(self)
        mapping, model = self._mapping, self.tucker_
        value = None if self.use_target else self.value
        rows, values = read_events_to_compare(
            self, mapping, X, y, needs_y=self.use_target, value=value
        )
        if isinstance(model, TuckerRegressor):
            return model.__sktucker_comparison__(select_rows(X, rows.kept), values)
        warn_of_unknown_ids(self, mapping, X)
        coords = mapping.encode_with_own_samples(rows, self.handle_unknown)
        if self.use_target:
            values = values - (values.mean() if self._mean_value is None else self._mean_value)
        known = coords.min(axis=0) >= 0
        labels = Labels.of_mapping(mapping).with_samples(rows.samples.ids)
        entries = to_entries(coords[:, known], values[known], labels.shape, self.aggregate)
        return model.__sktucker_comparison__(from_entries(entries), None)._replace(labels=labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "tucker_" in state:
            self.__dict__.setdefault("_mean_value", None)  # Before format 3.

    def _read_events(self, X: Any, y: Any) -> tuple[IdMapping, Events]:
        check_handle_unknown(self.handle_unknown)
        absent = parameters.check_option("absent", self.absent, ("zero", "missing"))
        if absent == "missing" and self.value is None and not self.use_target:
            raise ValueError('absent="missing" needs values: set value, or use_target=True.')
        mapping, rows = IdMapping.learn(
            X, self.modes, value=self.value, handle_missing=self.handle_missing, period=self.period
        )
        values = rows.values
        if parameters.check_flag("use_target", self.use_target):
            if self.value is not None or y is None:
                raise ValueError("use_target=True needs a y, and value=None.")
            values = target_by_row(y, X)[rows.kept]
        return mapping, Events(X, rows.kept, rows.codes(), values, mapping)

    def _new_model(self, events: Events) -> Model:
        """Return the unfitted model of the events. Its seed also serves the folds."""
        parameters.check_verbose(self.verbose)
        options: dict[str, Any] = {
            "rank": self.rank,
            "max_iter": parameters.check_integer("max_iter", self.max_iter, 1),
            "n_threads": self.n_threads,
            "random_state": int(parameters.make_generator(self.random_state).integers(2**31)),
            "verbose": self.verbose,
        }
        if self.absent == "zero":
            tucker = TuckerHOQRI(tol=self.tol, **options)
            return ZeroModel(tucker, events, self.aggregate, centre=self.use_target)
        return MissingModel(TuckerRegressor(self.modes, period=self.period, **options), events)

    def _keep(self, model: Model, mapping: IdMapping, events: Events, progress: Progress) -> None:
        """Store the fit. This comes last, so that a failed one leaves an earlier one intact."""
        self.tucker_ = model.estimator
        self._mean_value: float | None = float(events.values.mean()) if self.use_target else None
        self._set_mapping(mapping)
        progress.end_fit()

    def _coords(self, mapping: IdMapping, X: Any, handle_unknown: str) -> Array:
        return mapping.encode(X, handle_unknown=handle_unknown, handle_missing=self.handle_missing)


def _embedded(estimator: Estimator, embeddings: Sequence[Array | None], coords: Array) -> Array:
    """Return each cell's embeddings side by side, and a last column of zeros for its estimate."""
    features, start = _no_features(estimator, coords.shape[1]), 0
    known = coords != UNKNOWN
    for embedding, indices, rows in zip(embeddings, coords, known, strict=True):
        if embedding is not None:
            features[rows, start : start + embedding.shape[1]] = embedding[indices[rows]]
            start += embedding.shape[1]
    return features


def _no_features(estimator: Estimator, n_rows: int) -> Array:
    """Return a table of zeros, unless it would not fit in memory."""
    width, dtype = 1 + sum(rank or 0 for rank in estimator.rank_), dtype_of(estimator)
    require_memory(
        n_rows * width * dtype.itemsize,
        f"A table of {n_rows} x {width} features",
        "Lower the ranks, or pass fewer events at a time.",
    )
    return np.zeros((n_rows, width), dtype)


def _rotated_towards(embedding: Array | None, target: Array | None) -> Array | None:
    """Put a fold's embedding on the axes of the full model's, so that columns agree."""
    if embedding is None or target is None:
        return None
    # The rotation does not depend on the scale, but its products could leave the range.
    pair = (rescaled(m, safe_scale(largest_magnitude(m))) for m in (embedding, target))
    return embedding @ orthogonal_procrustes(*pair)[0]


def _split_parameters(estimator: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Return what the `split` method of `estimator.cv` gets of `fit_transform`'s parameters."""
    if get_config()["enable_metadata_routing"]:
        params = dict(process_routing(estimator, "fit_transform", **params)["splitter"]["split"])
    params = {name: value for name, value in params.items() if value is not None}
    if params and not hasattr(estimator.cv, "split"):
        raise TypeError(
            f"fit_transform got {sorted(params)}, which only a splitter can use. Set cv to one, "
            "such as GroupKFold()."
        )
    wants_groups = get_routing_for_object(estimator.cv).consumes("split", ["groups"])
    if wants_groups and "groups" not in params:
        raise ValueError(
            f"cv={estimator.cv!r} needs groups: call fit_transform(X, y, groups=...). In a "
            "pipeline or a search, call sklearn.set_config(enable_metadata_routing=True) and "
            "pass groups to its fit."
        )
    return params


def _make_folds(cv: Any, X: Any, y: Any, seed: int, params: dict[str, Any]) -> _Folds:
    """Return the training and held-out rows of each fold, if they suit cross-fitting."""
    check_paired({"X": X, **params})
    shuffled = parameters.is_integer(cv)
    splitter = KFold(cv, shuffle=True, random_state=seed) if shuffled else check_cv(cv)
    folds = list(splitter.split(X, y, **params))
    held_out = np.sort(np.concatenate([np.empty(0, np.int64), *(test for _, test in folds)]))
    rows = np.arange(len(X))
    at_most_once = np.array_equal(held_out, rows[np.isin(rows, held_out)])
    if not at_most_once or (len(held_out) < len(rows) and not _move_forward(folds)):
        raise ValueError(
            "cv must hold out each row exactly once, as KFold does, or move forward in time, "
            "as TimeSeriesSplit does."
        )
    return folds


def _move_forward(folds: _Folds) -> bool:
    """Tell whether no fold trains on rows that it or a later one holds out."""
    trained = np.empty(0, np.int64)
    for train, test in folds:
        trained = np.union1d(trained, train)
        if np.isin(test, trained).any():
            return False
    return len(folds) > 1
