"""The data that the user passed, read as each kind of estimator reads it."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sktucker._input.formats import check_as_entries, comes_from, without_labels
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import (
    Axis,
    Labels,
    as_frame,
    find_ids,
    target_by_row,
    to_entries,
)
from sktucker.events import TensorEncoder, TuckerEmbedder, TuckerRecommender, TuckerRegressor
from sktucker.inspection._comparisons import WithGaps, WithZeros, coords_of, ids_at
from sktucker.inspection._finding import Found
from sktucker.tensor import from_entries


def compare(found: Found, X: Any, y: Any, team: Team) -> WithZeros | WithGaps:
    estimator, own = found.estimator, None
    for step in found.earlier_steps:
        if isinstance(step, TensorEncoder):
            _warn_of_unknown_ids(step, X)
        X = step.transform(X)
        own = Labels.of_tensor(X) if isinstance(step, TensorEncoder) else own
    if found.absent_is_zero and estimator is not found.decomposition:
        _warn_of_unknown_ids(estimator, X)
    if isinstance(estimator, TuckerRecommender):
        return _of_recommender(found, X, team)
    if isinstance(found.decomposition, TuckerRegressor):
        return _of_regressor(found, X, y)
    if isinstance(estimator, TuckerEmbedder):
        return _of_embedder(found, X, y, team)
    if comes_from(without_labels(X), "dask"):
        raise TypeError("surprises works in memory. Pass X.compute(), or some of X's samples.")
    if hasattr(X, "columns") and estimator._labels and X.shape[1:] != found.shape[1:]:
        raise TypeError(
            "The model was fitted on a tensor, so pass that tensor as X. To pass a table, put "
            "TensorEncoder and the model in a pipeline."
        )
    own = Labels.of_tensor(X) or own
    if not found.absent_is_zero:
        return _of_imputer(found, X, own)
    features = np.asarray(estimator.transform(X))
    entries = check_as_entries(without_labels(X))
    labels = _labels_for(found, own, entries.shape)
    return WithZeros(entries, estimator._model().for_samples(features), labels, team)


def _warn_of_unknown_ids(estimator: Any, X: Any) -> None:
    """Leaving them out silently would look like "nothing unusual"."""
    mapping = estimator._mapping
    rows = mapping.read(X, handle_missing=estimator.handle_missing)
    is_unknown = mapping.encode_with_own_samples(rows, estimator.handle_unknown) < 0
    if is_unknown.any():
        modes = np.flatnonzero(is_unknown.any(axis=1))
        names = " or ".join(repr(mapping.modes[mode].name) for mode in modes)
        warnings.warn(
            f"{is_unknown.any(axis=0).sum()} events of X have ids of {names} that fit did not "
            "see, and are left out. Only the first mode may bring new ids.",
            stacklevel=4,
        )


def _labels_for(found: Found, own: Labels | None, shape: Shape) -> Labels:
    """X's `own` labels, or else the model's. Its samples need not be those of fit."""
    fitted = found.labels()
    axes = [Axis(), *fitted.axes[1:]]
    if own is not None and len(own.axes) == len(shape):
        for mode, axis in enumerate(own.axes):
            if axis.ids is None and axis.name is not None:
                axes[mode] = axes[mode]._replace(name=axis.name)
            elif axis.ids is not None and len(axis.ids) == shape[mode]:
                axes[mode] = axis
    return replace(fitted, axes=tuple(axes)).completed(shape)


def _values_of(estimator: Any, X: Any, y: Any) -> tuple[Any, Array]:
    """The complete rows of the events X, and their values."""
    needs_y = isinstance(estimator, TuckerRegressor) or estimator.use_target
    if needs_y and y is None:
        raise ValueError(f"This {type(estimator).__name__} models a target, so pass y too.")
    value = None if needs_y else estimator.value
    rows = estimator._mapping.read(X, value=value, handle_missing=estimator.handle_missing)
    if not len(rows.values):
        raise ValueError("X has no complete events.")
    return rows, target_by_row(y, X)[rows.kept] if needs_y else rows.values


def _of_embedder(found: Found, X: Any, y: Any, team: Team) -> WithZeros:
    embedder, (rows, values) = found.estimator, _values_of(found.estimator, X, y)
    coords = embedder._mapping.encode_with_own_samples(rows, embedder.handle_unknown)
    values, known = values - embedder.use_target * values.mean(), coords.min(axis=0) >= 0
    labels = found.labels().with_samples(rows.samples.ids)
    entries = to_entries(coords[:, known], values[known], labels.shape, embedder.aggregate)
    features = np.asarray(embedder.tucker_.transform(from_entries(entries)))
    return WithZeros(entries, embedder.tucker_._model().for_samples(features), labels, team)


def _of_recommender(found: Found, X: Any, team: Team) -> WithZeros:
    entries, model, labels = found.estimator._tensor_and_model(X)
    return WithZeros(entries, model, labels, team)


def _of_regressor(found: Found, X: Any, y: Any) -> WithGaps:
    regressor, (rows, values) = found.decomposition, _values_of(found.estimator, X, y)
    if regressor is not found.estimator:  # An embedder's, which leaves the policies to it.
        regressor = copy.copy(regressor).set_params(handle_missing="drop")
    pairs = zip(found.labels().axes, rows.columns, strict=True)
    labels = replace(found.labels(), axes=tuple(a._replace(ids=c.ids) for a, c in pairs))

    def predict() -> tuple[Array, Array]:
        means, deviations = regressor.predict(X, return_std=True)
        return means[rows.kept], deviations[rows.kept]

    def look_up(cells: Any) -> tuple[list[Array], Array, Array, Array]:
        if lacking := [n for n in regressor.feature_modes_ if n not in as_frame(cells).columns]:
            raise ValueError(f"This model has features, so cells needs the columns {lacking} too.")
        asked = regressor._mapping.read(cells, handle_missing="error").columns
        zipped = zip(rows.columns, asked, labels.axes, strict=True)
        coords = np.array([find_ids(own.ids, c.ids, axis.name)[c.codes] for own, c, axis in zipped])
        means, deviations = regressor.predict(cells, return_std=True)
        return [c.ids[c.codes] for c in asked], coords, means, deviations

    return WithGaps(labels, rows.codes(), values, predict, look_up)


def _of_imputer(found: Found, X: Any, own: Labels | None) -> WithGaps:
    imputer, data = found.estimator, found.estimator._check_samples(X)
    labels = _labels_for(found, own, data.shape)

    def predict(coords: Array = data.coords) -> tuple[Array, Array]:
        return imputer.predict_entries(coords, return_std=True, X=X)  # type: ignore[no-any-return]

    def look_up(cells: Any) -> tuple[list[Array], Array, Array, Array]:
        coords = coords_of(labels, cells)
        return ids_at(labels, coords), coords, *predict(coords)

    return WithGaps(labels, data.coords, data.values, predict, look_up)
