"""Score a ``TuckerRecommender`` by passing one of these functions as scikit-learn's ``scoring``.

Each scorer takes a fitted estimator and a table of held-out events, and returns a mean over
top-n lists, from 0 to 1; higher is better. A list's targets are the held-out items that its
user liked. :meth:`sktucker.TuckerRecommender.evaluate` says how they are chosen. ``y`` is ignored.

The estimator may also be a pipeline that ends in a recommender, or a fitted search over either.
Lists have 10 items. For another length, use ``functools.partial(recall_scorer, n=20)``.
"""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

__all__ = ["map_scorer", "ndcg_scorer", "recall_scorer"]


def ndcg_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Return the normalised discounted cumulative gain (NDCG@n), which rewards early targets.

    Notes
    -----
    A target at place ``k``, counted from 1, gains ``1 / log2(k + 1)``. A list's total is
    divided by that of the best possible list.
    """
    return _evaluate(estimator, X, n)["ndcg"]


def recall_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Return recall@n: the share of a list's targets that are among its n items."""
    return _evaluate(estimator, X, n)["recall"]


def map_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Return the mean average precision (MAP@n), which rewards few misses above each target.

    Notes
    -----
    The precision at place ``k`` is the share of the first ``k`` items that are targets. It
    is summed over the places that hold a target, and divided by ``min(n, n_targets)``, the
    most targets that the list could hold.
    """
    return _evaluate(estimator, X, n)["map"]


def _evaluate(estimator: Any, X: Any, n: int) -> dict[str, float]:
    """Evaluate the recommender that is inside `estimator`, after any steps before it."""
    if isinstance(estimator, FrozenEstimator):
        return _evaluate(estimator.estimator, X, n)
    if isinstance(estimator, Pipeline):
        *transformers, last = (step for _, step in estimator.steps)
        for transformer in transformers:
            if transformer not in (None, "passthrough"):
                X = transformer.transform(X)
        return _evaluate(last, X, n)
    if hasattr(estimator, "evaluate"):
        return estimator.evaluate(X, n)
    if hasattr(estimator, "best_estimator_"):
        return _evaluate(estimator.best_estimator_, X, n)
    if hasattr(estimator, "refit"):
        check_is_fitted(estimator)
        raise ValueError("This search kept no model to score. Fit it without refit=False.")
    raise TypeError(
        "These scorers need a TuckerRecommender, a pipeline that ends in one, or a fitted "
        f"search over either; got {type(estimator).__name__}."
    )
