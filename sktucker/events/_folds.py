"""The folds of cross-fitting."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import check_paired

Folds = list[tuple[Array, Array]]


def split_parameters(estimator: Any, params: dict[str, Any]) -> dict[str, Any]:
    """What the `split` method of `estimator.cv` gets of `fit_transform`'s parameters."""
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


def make_folds(cv: Any, X: Any, y: Any, seed: int, params: dict[str, Any]) -> Folds:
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


def _move_forward(folds: Folds) -> bool:
    """Whether no fold trains on rows that it or a later one holds out."""
    trained = np.empty(0, np.int64)
    for train, test in folds:
        trained = np.union1d(trained, train)
        if np.isin(test, trained).any():
            return False
    return len(folds) > 1
