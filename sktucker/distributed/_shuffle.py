"""Shuffle tables of integer coordinates into the chunks of a Dask tensor.

Each reader gives a Dask DataFrame whose partitions are `entry_table`s, and a `Sketch` of each
partition. The sketches show where to cut mode 0 so that the chunks are about equally large.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sparse
from numpy.typing import DTypeLike

from sktucker._input import entries, parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array, Shape

Sketch = tuple[Array, Array]  # Some indices in mode 0, and how many entries each stands for.

# Both are judgements, and were not tuned on data.
_ENTRIES_PER_CHUNK = 10_000_000
_SKETCH_SIZE = 512


def entry_table(coords: Array, values: Array) -> Any:
    """Return coordinates and values as one partition of the table that `shuffled_array` takes."""
    table = {f"mode{mode}": indices for mode, indices in enumerate(coords)}
    return import_extra("pandas", "dask").DataFrame({**table, "value": values})


def empty_table(order: int, dtype: DTypeLike) -> Any:
    return entry_table(np.empty((order, 0), np.int64), np.empty(0, dtype))


def sketch_of(indices: Array) -> Sketch:
    """Return the sketch of a partition that has these indices in mode 0."""
    if len(indices) <= _SKETCH_SIZE:
        return indices.copy(), np.ones(len(indices))
    chosen = np.random.default_rng(0).choice(indices, _SKETCH_SIZE)
    return chosen, np.full(_SKETCH_SIZE, len(indices) / _SKETCH_SIZE)


def shuffled_array(
    table: Any,
    sketches: Sequence[Sketch],
    bases: Sequence[int],
    shape: Shape,
    n_chunks: int | None,
) -> Any:
    """Return the tensor of a Dask DataFrame of `entry_table`s, whose indices start at `bases`."""
    dask, arrays = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    edges = _chunk_edges(sketches, bases[0], bases[0] + shape[0], n_chunks)
    dtype = table.dtypes["value"]
    labelled = table.map_partitions(
        _label, edges, meta=_label(empty_table(len(shape), dtype), edges)
    )
    pieces = labelled.set_index("chunk", divisions=list(range(len(edges)))).to_delayed()
    meta = sparse.zeros((0,) * len(shape), dtype)
    chunks = []
    for piece, (start, stop) in zip(pieces, itertools.pairwise(edges.tolist()), strict=True):
        size = (stop - start, *shape[1:])
        chunk = dask.delayed(_to_chunk)(piece, [start, *bases[1:]], size)
        chunks.append(arrays.from_delayed(chunk, size, meta=meta))
    return arrays.concatenate(chunks)


def _chunk_edges(sketches: Sequence[Sketch], start: int, stop: int, n_chunks: Any) -> Array:
    """Return the indices in mode 0 at which the chunks start, followed by `stop`."""
    indices, weights = map(np.concatenate, zip(*sketches, strict=True))
    if n_chunks is not None:
        parameters.check_integer("n_chunks", n_chunks, 1)
    if not len(indices):
        return np.array([start, stop])
    shares = np.linspace(0, 1, (n_chunks or _default_chunks(round(weights.sum()))) + 1)[1:-1]
    inner = np.quantile(indices, shares, weights=weights, method="inverted_cdf")
    return np.unique([start, *inner.astype(np.int64), stop])


def _default_chunks(n_entries: float) -> int:
    """Return the fewest chunks that are small enough, and equally many for each thread."""
    try:
        threads = sum(import_extra("distributed", "dask").get_client().nthreads().values()) or 1
    except ValueError:  # No client.
        threads = 1
    return int(threads * math.ceil(n_entries / (threads * _ENTRIES_PER_CHUNK)))


def _label(table: Any, edges: Array) -> Any:
    """Add a column with the number of each entry's chunk."""
    chunks = np.searchsorted(edges, table["mode0"].to_numpy(), side="right") - 1
    return table.assign(chunk=chunks.astype(np.int32))


def _to_chunk(table: Any, firsts: list[int], shape: Shape) -> sparse.COO:
    """Build one chunk, whose first index in each mode is in `firsts`."""
    coords = np.array([table[f"mode{mode}"].to_numpy() for mode in range(len(shape))])
    coords -= np.array(firsts)[:, None]
    checked = entries.make_entries(coords, table["value"].to_numpy(), shape)
    return sparse.COO(*checked, has_duplicates=False, sorted=True)
