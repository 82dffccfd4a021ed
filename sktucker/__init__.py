"""Fast Tucker decomposition of large sparse tensors, native to scikit-learn."""

from sktucker import datasets, distributed, io, metrics, ops, plot
from sktucker.decomposition import TuckerHOQRI
from sktucker.events import TensorEncoder, TuckerEmbedder, TuckerRecommender
from sktucker.tensor import as_tensor

__version__ = "0.1.0"
__all__ = [
    "TensorEncoder",
    "TuckerEmbedder",
    "TuckerHOQRI",
    "TuckerRecommender",
    "as_tensor",
    "datasets",
    "distributed",
    "io",
    "metrics",
    "ops",
    "plot",
]
