"""Fill the gaps of a tensor whose absent entries are missing, not zero."""

from sktucker.completion.imputer import TuckerImputer

__all__ = ["TuckerImputer"]
