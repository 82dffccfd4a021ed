"""pandas output that says which sample each row is."""

from functools import wraps
from typing import Any, TypeVar

from sktucker._input.formats import comes_from

Transformer = TypeVar("Transformer", bound=type[Any])


def index_by_sample(cls: Transformer) -> Transformer:
    """Index the pandas frames of `cls.transform` by the ids that a `SampleCOO` carries.

    A decorator runs after scikit-learn has wrapped the method for `set_output`, and so
    gets the finished frame. `fit_transform` calls `transform` and keeps its index.
    """
    unindexed = cls.transform

    @wraps(unindexed)
    def transform(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        features = unindexed(self, X, *args, **kwargs)
        if comes_from(features, "pandas") and getattr(X, "sample_ids", None) is not None:
            features = features.set_axis(X.sample_ids).rename_axis(index=[X.sample_name])
            if X.sample_zone:
                features = features.tz_localize(X.sample_zone)
        return features

    cls.transform = transform
    return cls
