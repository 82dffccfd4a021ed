"""The Tucker estimator."""

from sktucker.decomposition.tucker import TuckerHOQRI

__all__ = ["TuckerHOQRI"]
