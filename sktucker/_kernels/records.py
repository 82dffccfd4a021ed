"""Records of int64 fields, in which kernels get their many sizes and addresses."""

from typing import Any

import numpy as np

Record = Any


def record(*fields: str) -> np.dtype[Any]:
    return np.dtype([(field, np.int64) for field in fields], align=True)
