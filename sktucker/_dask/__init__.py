"""The Dask back end fits a tensor whose chunks stay on the workers."""
