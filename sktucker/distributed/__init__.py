"""Build Dask tensors from data that never fits in one process. This needs ``sktucker[dask]``.

Each function reads its source once when it is called, to check it and to find the shape.
It returns a lazy Dask array of ``sparse.COO`` chunks; call ``persist()`` on that to keep
it on the workers. Each chunk is a range of samples, and all hold about equally many
entries. Entries with the same coordinates are summed, wherever they are in the source.
"""

from sktucker.distributed._tables import from_dataframe, read_parquet
from sktucker.distributed._tns import read_tns

__all__ = ["from_dataframe", "read_parquet", "read_tns"]
