"""Scorers for a ``TuckerRecommender``, to pass as ``scoring`` in scikit-learn.

Each takes the estimator and held-out events, and follows the protocol of
:meth:`sktucker.TuckerRecommender.evaluate`. For lists of another length than 10, use
``functools.partial(recall_scorer, n=20)``.
"""

from typing import Any

from sktucker.events import TuckerRecommender

__all__ = ["map_scorer", "ndcg_scorer", "recall_scorer"]


def ndcg_scorer(estimator: TuckerRecommender, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Normalised discounted cumulative gain: hits count more near the top."""
    return estimator.evaluate(X, n)["ndcg"]


def recall_scorer(estimator: TuckerRecommender, X: Any, y: Any = None, *, n: int = 10) -> float:
    """The share of a user's liked items that are in the list."""
    return estimator.evaluate(X, n)["recall"]


def map_scorer(estimator: TuckerRecommender, X: Any, y: Any = None, *, n: int = 10) -> float:
    """Mean average precision, over the hits that a list of ``n`` could have held."""
    return estimator.evaluate(X, n)["map"]
