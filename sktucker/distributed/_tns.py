"""A large ``.tns`` file, parsed in parts on the workers."""

import os
from collections.abc import Sequence
from typing import Any

from sktucker._dask.shuffle import shuffled_array
from sktucker._dask.tns_ranges import can_split, read_in_ranges
from sktucker._dask.tns_source import Source
from sktucker._dask.tns_stream import read_as_stream
from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker.io._bases_and_shape import check_options, judge
from sktucker.io._layout import read_layout
from sktucker.io._paths import local_path
from sktucker.io._text import decompressed, text_blocks


def read_tns(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    index_base: int | str | Sequence[int] = "auto",
    decimal: str | None = None,
    n_chunks: int | None = None,
    block_bytes: int = 64 << 20,
) -> Any:
    """Read a large ``.tns`` file as a Dask tensor.

    Parameters
    ----------
    path : str or path-like
        A path or ``file://`` URL by which every worker can open the file. It may be
        compressed with gzip, bzip2 or xz. A plain UTF-8 file is faster on a large cluster,
        since each worker can go straight to its own part.
    shape, index_base, decimal
        As in :func:`sktucker.io.read_tns`.
    n_chunks : int, optional
        The number of chunks, as in :func:`from_dataframe`.
    block_bytes : int, default=64 MiB
        How much text one task parses, counted after unpacking.

    Returns
    -------
    dask.array.Array
        A lazy tensor of ``sparse.COO`` chunks.
    """
    import_extra("dask", "dask")
    path = os.path.abspath(local_path(path))
    block_bytes = parameters.check_integer("block_bytes", block_bytes, 1)
    with open(path, "rb") as file:
        found = read_layout(text_blocks(decompressed(file)))[0]
    layout, bases = check_options(found, shape, index_base, decimal)
    read = read_in_ranges if can_split(path) else read_as_stream
    table, summary, samples = read(Source(path, layout, decimal, block_bytes))
    bases, lengths = judge(summary, layout, bases)
    return shuffled_array(table, samples, bases, lengths, n_chunks)
