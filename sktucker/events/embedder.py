"""Event table to one row of features for each event."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import orthogonal_procrustes
from sklearn.base import TransformerMixin, clone
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._linalg.scaling import largest_magnitude, rescaled, safe_scale
from sktucker._runtime.memory import require_memory
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import (
    UNKNOWN,
    IdMapping,
    TableEstimator,
    check_handle_unknown,
    target_by_row,
    to_entries,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events._folds import make_folds, split_parameters
from sktucker.tensor import SampleCOO, from_entries


class TuckerEmbedder(TransformerMixin, TableEstimator):
    """Features for each event: an embedding of each id, and the model's value there.

    ``fit_transform`` is cross-fitted, as in scikit-learn's ``TargetEncoder``: every
    feature of a training row comes from a model that did not see that row. It therefore
    differs from ``fit`` followed by ``transform``, which leaks the training values.

    Parameters
    ----------
    modes : sequence of str
        Two or more columns of ids.
    value : str, optional
        The column of values, needed in ``fit`` only. By default each event counts 1.
    rank : int or sequence of (int or None), default=10
        As in ``TuckerHOQRI``. A mode with None gets no embedding.
    use_target : bool, default=False
        Take the values from a numeric or binary ``y`` instead, minus their mean.
    aggregate : {"sum", "mean", "max", "last"}, default="sum"
        How repeated events combine.
    handle_unknown : {"ignore", "error"}, default="ignore"
        For ids that ``fit`` did not see: zeros for their embedding and the cell, or raise.
    handle_missing : {"error", "drop"}, default="error"
        With "drop", incomplete events are not fitted; they still get their row, and a
        missing id is treated as an ignored unknown one.
    period : str or dict, optional
        Bins datetime modes, as in ``TensorEncoder``.
    cv : int, splitter or list of splits, default=5
        The folds of ``fit_transform``; an integer shuffles. Each row must be held out
        once, except that folds which move forward in time, such as ``TimeSeriesSplit``'s,
        may leave rows out: those get zeros. Group splitters take ``groups`` from
        ``fit_transform``, also by metadata routing.
    max_iter, tol, n_threads, random_state
        As in ``TuckerHOQRI``, with ``tol=1e-4``.

    Attributes
    ----------
    categories_ : list of ndarray
        For each mode, the id at each index.
    embeddings_ : list of (ndarray or None)
        For each mode, one row an id: the factor times the singular values.
    tucker_ : TuckerHOQRI
        The model of all the events.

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
        return _embeddings(self.tucker_)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the events X, a pandas or polars frame."""
        mapping, coords, values, _ = self._learn(X, y)
        self.tucker_ = self._decompose(self._tensor(coords, values, mapping.shape))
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
        shape = mapping.shape
        whole = self._tensor(coords, values, shape)
        model = self._decompose(whole)
        all_coords = coords if kept.all() else self._coords(mapping, X, "ignore")
        axes, features = _embeddings(model), _no_features(model, len(kept))
        for train, test in make_folds(self.cv, X, y, model.random_state, split_params):
            chosen = np.isin(np.flatnonzero(kept), train)
            tensor = self._tensor(coords.compress(chosen, axis=1), values[chosen], shape)
            if tensor.nnz:
                # The same seed tends to the same optimum; a warm start would leak.
                part = clone(model).set_params(rank=model.rank_).fit(tensor)
                embeddings = list(map(_rotated_towards, _embeddings(part), axes))
                # A sum shrinks with every event left out; other aggregates with whole cells.
                summed = self.aggregate == "sum"
                shortfall = 1 / chosen.mean() if summed else whole.nnz / tensor.nnz
                features[test] = shortfall * _features(part, embeddings, all_coords[:, test])
        self.tucker_ = model
        self._set_mapping(mapping)
        return features

    def transform(self, X: Any) -> Array:
        """Features for the rows of X, from the model of all training events."""
        check_is_fitted(self)
        coords = self._coords(self._mapping, X, self.handle_unknown)
        return _features(self.tucker_, self.embeddings_, coords)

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
        mapping, events = IdMapping.learn(
            X, self.modes, value=self.value, handle_missing=self.handle_missing, period=self.period
        )
        values = events.values
        if parameters.check_flag("use_target", self.use_target):
            if self.value is not None or y is None:
                raise ValueError("use_target=True needs a y, and value=None.")
            values = target_by_row(y, X)[events.kept]
        return mapping, events.codes(), values, events.kept

    def _tensor(self, coords: Array, values: Array, shape: Shape) -> SampleCOO:
        if self.use_target and len(values):
            values = values - values.mean()
        return from_entries(to_entries(coords, values, shape, self.aggregate))

    def _decompose(self, tensor: SampleCOO) -> TuckerHOQRI:
        seed = int(parameters.make_generator(self.random_state).integers(2**31))
        model = TuckerHOQRI(
            self.rank,
            max_iter=self.max_iter,
            tol=self.tol,
            n_threads=self.n_threads,
            random_state=seed,
        )
        return model.fit(tensor)

    def _coords(self, mapping: IdMapping, X: Any, handle_unknown: str) -> Array:
        return mapping.encode(X, handle_unknown=handle_unknown, handle_missing=self.handle_missing)


def _embeddings(model: TuckerHOQRI) -> list[Array | None]:
    pairs = zip(model.factors_, model.singular_values_, strict=True)
    return [None if factor is None else factor * values for factor, values in pairs]


def _rotated_towards(embedding: Array | None, target: Array | None) -> Array | None:
    """Put a fold's embedding on the axes of the full model's, so that columns agree."""
    if embedding is None or target is None:
        return None
    # The rotation does not depend on the scale, but its products could leave the range.
    pair = (rescaled(m, safe_scale(largest_magnitude(m))) for m in (embedding, target))
    return embedding @ orthogonal_procrustes(*pair)[0]


def _no_features(model: TuckerHOQRI, n_rows: int) -> Array:
    width = 1 + sum(rank or 0 for rank in model.rank_)
    require_memory(
        n_rows * width * model.core_.itemsize,
        f"A table of {n_rows} x {width} features",
        "Lower the ranks, or pass fewer events at a time.",
    )
    return np.zeros((n_rows, width), model.core_.dtype)


def _features(model: TuckerHOQRI, embeddings: Sequence[Array | None], coords: Array) -> Array:
    features, start = _no_features(model, coords.shape[1]), 0
    known = coords != UNKNOWN
    for embedding, indices, rows in zip(embeddings, coords, known, strict=True):
        if embedding is not None:
            features[rows, start : start + embedding.shape[1]] = embedding[indices[rows]]
            start += embedding.shape[1]
    rows = known.all(axis=0)
    features[rows, -1] = model.reconstruct_entries(coords[:, rows])
    return features
