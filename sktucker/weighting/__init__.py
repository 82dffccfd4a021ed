"""Weight a tensor of counts before it is decomposed."""

from sktucker.weighting.tfidf import TensorTfidf

__all__ = ["TensorTfidf"]
