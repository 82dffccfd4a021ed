"""A Dask array, as chunks that are each checked on the worker that holds them."""

import itertools
import math
from typing import Any

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._dask.tensor import Chunks
from sktucker._dask.worker_tasks import Held
from sktucker._input import entries
from sktucker._input.formats import check_in_memory
from sktucker._runtime.optional import import_extra


def _check_chunk(chunk: Any, bounds: list[tuple[int, int]], dtype: np.dtype[Any]) -> Held:
    data = check_in_memory(chunk)
    if isinstance(data, Entries):
        data = data._replace(values=entries.converted(data.values, dtype, "the values"))
    else:
        data = entries.converted(data, dtype)
    held = Held(data, tuple(slice(*pair) for pair in bounds))
    if data.shape != held.shape:
        raise ValueError(
            f"A chunk has shape {data.shape}, but the Dask array declares {held.shape} for it."
        )
    return held


def check_chunks(X: Any) -> Chunks:
    if not hasattr(X, "chunks"):
        raise TypeError(
            f"X is a Dask {type(X).__name__}, not a Dask array. For a table of coordinates, "
            "use sktucker.distributed.from_dataframe."
        )
    if any(map(math.isnan, X.shape)):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    shape, dtype = entries.check_shape(X.shape), entries.float_dtype(X.dtype)
    check = import_extra("dask", "dask").delayed(_check_chunk, pure=False)
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in X.chunks]
    parts = [
        (tuple(slice(*pair) for pair in bounds), check(chunk, list(bounds), dtype))
        for bounds, chunk in zip(itertools.product(*edges), X.to_delayed().flat, strict=True)
        if all(start < stop for start, stop in bounds)
    ]
    return Chunks(parts, shape, dtype)
