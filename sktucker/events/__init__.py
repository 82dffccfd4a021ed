"""Learn from tables of events, such as (user, item, context, rating)."""

from sktucker.events.embedder import TuckerEmbedder
from sktucker.events.encoder import TensorEncoder
from sktucker.events.recommender import TuckerRecommender
from sktucker.events.regressor import TuckerRegressor

__all__ = ["TensorEncoder", "TuckerEmbedder", "TuckerRecommender", "TuckerRegressor"]
