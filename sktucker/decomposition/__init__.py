"""Decompose a tensor in which an absent entry is a zero."""

from sktucker.decomposition.non_negative import NonNegativeTucker
from sktucker.decomposition.tucker import TuckerHOQRI

__all__ = ["NonNegativeTucker", "TuckerHOQRI"]
