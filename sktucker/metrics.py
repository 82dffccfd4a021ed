"""Scorers for a ``TuckerRecommender``, to pass as ``scoring`` in scikit-learn.

Each takes the estimator and held-out events, and follows the protocol of
:meth:`sktucker.TuckerRecommender.evaluate`. The estimator may also be a pipeline that ends
in a recommender, or a fitted search over either. For lists of another length than 10, use
``functools.partial(recall_scorer, n=20)``.
"""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

__all__ = ["map_scorer", "ndcg_scorer", "recall_scorer"]


def ndcg_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Normalised discounted cumulative gain: hits count more near the top."""
    return _evaluate(estimator, X, n)["ndcg"]


def recall_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """The share of a user's liked items that are in the list."""
    return _evaluate(estimator, X, n)["recall"]


def map_scorer(estimator: Any, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Mean average precision, over the hits that a list of ``n`` could have held."""
    return _evaluate(estimator, X, n)["map"]


def _evaluate(estimator: Any, X: Any, n: int) -> dict[str, float]:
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
