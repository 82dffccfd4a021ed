"""Show what a fitted model says about its data, as data frames.

Each function takes a fitted tensor estimator, an event estimator, a pipeline with one of them, or
a search over any of these. Results carry your own column names and ids wherever the model knows
them: from a table, from a tensor that ``TensorEncoder`` made, or from an ``xarray.DataArray``.
Otherwise the modes are called "mode_0", "mode_1" and so on, and the ids are positions.

A result is a polars frame if the model was fitted on one, and otherwise a pandas frame.
"""

from sktucker.inspection._reports import interactions, loadings, surprises

__all__ = ["interactions", "loadings", "surprises"]
