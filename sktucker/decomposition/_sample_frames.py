"""Index pandas output as `output_index` asks, so that each row says which sample it is."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from sktucker._input import parameters
from sktucker._input.formats import comes_from
from sktucker._tables import sample_index
from sktucker.decomposition import _call_stack

OUTPUT_INDEXES = ("auto", "ids", "position")
Transformer = TypeVar("Transformer", bound=type[Any])


def index_by_sample(cls: Transformer) -> Transformer:
    """Make `cls` index its frames by `output_index`, and refuse a y in another order than X.

    A decorator runs after scikit-learn has wrapped the method for `set_output`, and so
    gets the finished frame. `fit_transform` calls `transform` and keeps its index.
    `fit` stays unwrapped: it pairs y with nothing, and its warnings must name its caller.
    """
    unchecked, unindexed = cls.fit_transform, cls.transform

    @wraps(unchecked)
    def fit_transform(self: Any, X: Any, y: Any = None, **params: Any) -> Any:
        _call_stack.check_targets(X, y)
        return unchecked(self, X, y, **params)

    @wraps(unindexed)
    def transform(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        parameters.check_option("output_index", self.output_index, OUTPUT_INDEXES)
        _call_stack.check_scored_targets(X)
        features = unindexed(self, X, *args, **kwargs)
        if self.output_index != "auto" or not _lacks_index(features, X):
            return features
        index = _call_stack.guess_index(sample_index(X), len(features))
        return features if index is None else features.set_axis(index)

    def init_subclass(subclass: Any, **options: Any) -> None:
        super(cls, subclass).__init_subclass__(**options)  # type: ignore[arg-type]
        # An override may return a bare array, of which scikit-learn makes a new frame.
        for name in vars(subclass).keys() & {"transform", "fit_transform"}:
            setattr(subclass, name, _with_stated_index(getattr(subclass, name)))

    cls.fit_transform, cls.transform = fit_transform, _with_stated_index(transform)
    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[assignment]
    cls.output_index = "auto"  # For a subclass whose constructor does not know the parameter.
    return cls


def _with_stated_index(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `method` so that its frames have the index that "ids" or "position" asks for."""

    @wraps(method)
    def indexed(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        features = method(self, X, *args, **kwargs)
        if self.output_index == "position" and comes_from(features, "pandas"):
            return features.reset_index(drop=True)
        if self.output_index != "ids" or not _lacks_index(features, X):
            return features
        if (ids := sample_index(X)) is None:
            raise ValueError(
                'output_index is "ids", but X carries no sample ids. A tensor from TensorEncoder '
                "has them until it is used in arithmetic, as do a pandas frame and an xarray with "
                'coordinates. Pass one of those, or set output_index="position".'
            )
        return features.set_axis(ids)

    return indexed


def _lacks_index(features: Any, X: Any) -> bool:
    """Tell whether `features` is a pandas frame that scikit-learn has merely numbered."""
    if not comes_from(features, "pandas") or comes_from(X, "pandas"):
        return False
    import pandas as pd

    return isinstance(features.index, pd.RangeIndex) and features.index.name is None
