"""Fast Tucker decomposition of large sparse tensors, native to scikit-learn."""

from sktucker import datasets, ops
from sktucker.decomposition import TuckerHOQRI
from sktucker.tensor import as_tensor

__version__ = "0.1.0"
__all__ = ["TuckerHOQRI", "as_tensor", "datasets", "ops"]
