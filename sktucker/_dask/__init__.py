"""The Dask back end, which fits a tensor whose chunks stay on the workers."""
