"""Build Dask tensors from data that never fits in one process. Needs ``sktucker[dask]``.

Each function reads its source once at the call, to check it and to find the shape, and
returns a lazy Dask array of ``sparse.COO`` chunks. The chunks split mode 0 so that they
hold about equally many entries; repeated coordinates are summed wherever they stand.
"""

from sktucker.distributed._tables import from_dataframe, read_parquet
from sktucker.distributed._tns import read_tns

__all__ = ["from_dataframe", "read_parquet", "read_tns"]
