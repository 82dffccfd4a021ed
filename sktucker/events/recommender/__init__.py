"""Make top-N lists, by context, for known and new users."""

from sktucker.events.recommender.estimator import TuckerRecommender

__all__ = ["TuckerRecommender"]

# Pickles name this path, which every release that reads their format can import.
TuckerRecommender.__module__ = __name__
