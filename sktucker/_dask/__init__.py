"""All that knows Dask: its back end, and the tasks that read files and tables for it."""
