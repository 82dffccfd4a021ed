"""Finding the fitted model within what the user passed."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sktucker.decomposition import TuckerHOQRI


def find_decomposition(estimator: Any) -> TuckerHOQRI:
    """The fitted model itself, or the one inside an event estimator, pipeline or search."""
    check_is_fitted(estimator)
    if isinstance(estimator, TuckerHOQRI):
        return estimator
    if isinstance(estimator, Pipeline):
        inner = [
            step for step in estimator if isinstance(step, TuckerHOQRI) or hasattr(step, "tucker_")
        ]
    else:
        inner = [
            getattr(estimator, a) for a in ("tucker_", "best_estimator_") if hasattr(estimator, a)
        ]
    if len(inner) != 1:
        raise TypeError(f"Expected one fitted TuckerHOQRI in this {type(estimator).__name__}.")
    return find_decomposition(inner[0])
