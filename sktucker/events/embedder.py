"""Event table to one row of features for each event."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import orthogonal_procrustes
from sklearn.base import TransformerMixin
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array
from sktucker._tables import (
    UNKNOWN,
    IdMapping,
    TableEstimator,
    check_handle_unknown,
    target_by_row,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events._embedding_models import MissingModel, Model, ZeroModel, restored
from sktucker.events._folds import make_folds, split_parameters
from sktucker.events.regressor import TuckerRegressor


class TuckerEmbedder(TransformerMixin, TableEstimator):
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

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of each mode.
    embeddings_ : list of (ndarray of shape (n_ids, rank) or None)
        The embeddings of each mode, in the order of ``categories_``.
    tucker_ : TuckerHOQRI or TuckerRegressor
        The decomposition fitted on all training events.

    Notes
    -----
    With ``absent="zero"``, a mode's embeddings are its factor matrix, with each column
    multiplied by its singular value. In ``fit_transform``, each fold's embeddings are rotated
    to match those of the full model. With ``absent="zero"``, its features are also scaled up
    for the events that it left out.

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

    @property
    def embeddings_(self) -> list[Array | None]:
        check_is_fitted(self)
        return restored(self.tucker_).embeddings

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the events X, a pandas or polars frame."""
        mapping, coords, values, _ = self._learn(X, y)
        self.tucker_ = self._fit_model(mapping, coords, values).estimator
        self._set_mapping(mapping)
        return self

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
        split_params = split_parameters(self, params)
        mapping, coords, values, kept = self._learn(X, y)
        model = self._fit_model(mapping, coords, values)
        all_coords = coords if kept.all() else self._coords(mapping, X, "ignore")
        axes, features = model.embeddings, _no_features(model, len(kept))
        for train, test in make_folds(self.cv, X, y, model.estimator.random_state, split_params):
            chosen = np.isin(np.flatnonzero(kept), train)
            # The same seed tends to the same optimum; a warm start would leak.
            if part := model.refitted(coords.compress(chosen, axis=1), values[chosen]):
                embeddings = list(map(_rotated_towards, part.embeddings, axes))
                features[test] = part.shortfall * _features(part, embeddings, all_coords[:, test])
        self.tucker_ = model.estimator
        self._set_mapping(mapping)
        return features

    def transform(self, X: Any) -> Array:
        """Features for the rows of X, from the model of all training events."""
        check_is_fitted(self)
        coords = self._coords(self._mapping, X, self.handle_unknown)
        return _features(model := restored(self.tucker_), model.embeddings, coords)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Names such as "user_0", and last "tucker_value"."""
        check_is_fitted(self)
        ranks = zip(self._mapping.modes, self.tucker_.rank_, strict=True)
        names = [f"{mode.name}_{k}" for mode, rank in ranks for k in range(rank or 0)]
        return np.array([*names, "tucker_value"], object)

    def get_metadata_routing(self) -> MetadataRouter:
        """Route what ``fit_transform`` is given, such as ``groups``, to the splitter."""
        calls = MethodMapping().add(caller="fit_transform", callee="split")
        return MetadataRouter(owner=self).add(splitter=self.cv, method_mapping=calls)

    def _learn(self, X: Any, y: Any) -> tuple[IdMapping, Array, Array, Array]:
        check_handle_unknown(self.handle_unknown)
        absent = parameters.check_option("absent", self.absent, ("zero", "missing"))
        if absent == "missing" and self.value is None and not self.use_target:
            raise ValueError('absent="missing" needs values: set value, or use_target=True.')
        mapping, events = IdMapping.learn(
            X, self.modes, value=self.value, handle_missing=self.handle_missing, period=self.period
        )
        values = events.values
        if parameters.check_flag("use_target", self.use_target):
            if self.value is not None or y is None:
                raise ValueError("use_target=True needs a y, and value=None.")
            values = target_by_row(y, X)[events.kept]
        return mapping, events.codes(), values, events.kept

    def _fit_model(self, mapping: IdMapping, coords: Array, values: Array) -> Model:
        seed = int(parameters.make_generator(self.random_state).integers(2**31))
        options: dict[str, Any] = {"rank": self.rank, "max_iter": self.max_iter}
        options |= {"n_threads": self.n_threads, "random_state": seed}
        if self.absent == "zero":
            tucker = TuckerHOQRI(tol=self.tol, **options)
            return ZeroModel.fit(
                tucker, coords, values, mapping.shape, self.aggregate, self.use_target
            )
        regressor = TuckerRegressor(self.modes, period=self.period, **options)
        return MissingModel.fit(regressor, mapping, coords, values)

    def _coords(self, mapping: IdMapping, X: Any, handle_unknown: str) -> Array:
        return mapping.encode(X, handle_unknown=handle_unknown, handle_missing=self.handle_missing)


def _rotated_towards(embedding: Array | None, target: Array | None) -> Array | None:
    """Put a fold's embedding on the axes of the full model's, so that columns agree."""
    if embedding is None or target is None:
        return None
    # The rotation does not depend on the scale, but its products could leave the range.
    pair = (rescaled(m, safe_scale(largest_magnitude(m))) for m in (embedding, target))
    return embedding @ orthogonal_procrustes(*pair)[0]


def _no_features(model: Model, n_rows: int) -> Array:
    width = 1 + sum(rank or 0 for rank in model.estimator.rank_)
    require_memory(
        n_rows * width * model.dtype.itemsize,
        f"A table of {n_rows} x {width} features",
        "Lower the ranks, or pass fewer events at a time.",
    )
    return np.zeros((n_rows, width), model.dtype)


def _features(model: Model, embeddings: Sequence[Array | None], coords: Array) -> Array:
    features, start = _no_features(model, coords.shape[1]), 0
    known = coords != UNKNOWN
    for embedding, indices, rows in zip(embeddings, coords, known, strict=True):
        if embedding is not None:
            features[rows, start : start + embedding.shape[1]] = embedding[indices[rows]]
            start += embedding.shape[1]
    features[:, -1] = model.estimates(coords)
    return features
