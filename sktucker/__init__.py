"""Decompose large sparse tensors quickly, with Tucker models native to scikit-learn."""

from sktucker import datasets, distributed, inspection, io, metrics, model_selection, ops, plot
from sktucker._kernels.ahead import precompile
from sktucker.completion import TuckerImputer
from sktucker.decomposition import NonNegativeTucker, TuckerHOQRI
from sktucker.events import TensorEncoder, TuckerEmbedder, TuckerRecommender, TuckerRegressor
from sktucker.tensor import as_tensor
from sktucker.weighting import TensorTfidf

__version__ = "0.3.0"
__all__ = [
    "NonNegativeTucker",
    "TensorEncoder",
    "TensorTfidf",
    "TuckerEmbedder",
    "TuckerHOQRI",
    "TuckerImputer",
    "TuckerRecommender",
    "TuckerRegressor",
    "as_tensor",
    "datasets",
    "distributed",
    "inspection",
    "io",
    "metrics",
    "model_selection",
    "ops",
    "plot",
    "precompile",
]
