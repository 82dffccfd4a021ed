"""pandas output that says which sample each row is, and targets that agree with it."""

from functools import wraps
from typing import Any, TypeVar

import numpy as np

from sktucker._input.formats import comes_from
from sktucker._tables import row_order as rows
from sktucker.decomposition import _joins

OUTPUT_INDEXES = ("auto", "ids", "position")
Transformer = TypeVar("Transformer", bound=type[Any])


def index_by_sample(cls: Transformer) -> Transformer:
    """Hold the frames of `cls`, and the y that a pipeline passes it, to a `SampleCOO`'s ids.

    A decorator runs after scikit-learn has wrapped the method for `set_output`, and so
    gets the finished frame. `fit_transform` calls `transform` and keeps its index.
    `fit` stays unwrapped: it pairs y with nothing, and its warnings must name its caller.
    """
    unchecked, unindexed = cls.fit_transform, cls.transform

    @wraps(unchecked)
    def fit_transform(self: Any, X: Any, y: Any = None, **params: Any) -> Any:
        _check_targets(X, y)
        return unchecked(self, X, y, **params)

    @wraps(unindexed)
    def transform(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        for frame in _joins.callers():
            if frame.f_code.co_name == "score":  # A pipeline's, which keeps y from its steps.
                _check_targets(X, frame.f_locals.get("y"))
        features = unindexed(self, X, *args, **kwargs)
        if not comes_from(features, "pandas") or comes_from(X, "pandas"):
            return features
        index = _ids_as_index(X)
        if (join := _joins.running_join()) is not None:
            index = _joins.shared_index(join, cls, index, len(features))
        return features if index is None else features.set_axis(index)

    cls.fit_transform, cls.transform = fit_transform, transform
    return cls


def _ids_as_index(X: Any) -> Any:
    import pandas as pd

    if comes_from(X, "xarray"):
        return X.indexes.get(X.dims[0]) if hasattr(X, "indexes") else None
    if getattr(X, "sample_ids", None) is None:
        return None
    index = pd.Index(X.sample_ids, name=X.sample_name)
    return index.tz_localize(X.sample_zone) if X.sample_zone else index


def _check_targets(X: Any, y: Any) -> None:
    """y goes with the rows of X by position. Refuse it if its index says otherwise."""
    ids, index = (
        None if comes_from(X, "xarray") else getattr(X, "sample_ids", None),
        rows.index_of(y),
    )
    if ids is None or index is None or len(index) != len(ids) or index.nlevels > 1:
        return
    steps = [
        step for frame in _joins.callers() for step in _joins.leaves(frame.f_locals.get("self"))
    ]
    if any(map(_joins.is_encoder, steps)):
        return  # It has checked y, and could tell ids from the labels of the events.
    own = _ids_as_index(X)
    if index.name != own.name and index.dtype.kind in "iu":
        # These may number rows, and a part of shuffled row numbers can be any integers.
        by_id = not (X._is_selection or rows.is_row_numbers(index)) and index.isin(own).all()
    else:
        by_id = index.isin(own).any()
    if by_id and not _in_same_order(index, own):
        raise ValueError(
            f"y is indexed by {own.name!r} in another order than the rows of X, to which it is "
            "matched by position. Pass y.loc[X.sample_ids], or y.to_numpy() if the order is right."
        )


def _in_same_order(index: Any, ids: Any) -> bool:
    """Compare ranks: a fold of y has other labels than that of X, but so has the next day's y."""
    import pandas as pd

    # Through objects, because categories sort in an order of their own.
    ranks = [pd.factorize(np.asarray(labels, object), sort=True)[0] for labels in (index, ids)]
    return np.array_equal(*ranks)
