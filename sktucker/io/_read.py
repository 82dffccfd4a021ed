"""Reading a whole file into memory."""

import os
import sys
from collections.abc import Callable, Sequence

import numpy as np

from sktucker._input.entries import make_entries
from sktucker._runtime.memory import require_memory
from sktucker.io._bases_and_shape import check_options, judge
from sktucker.io._layout import read_layout
from sktucker.io._parse import Summary, parse_block, record_type
from sktucker.io._paths import local_path
from sktucker.io._text import decompressed, text_blocks
from sktucker.tensor import SampleCOO, from_entries


def _print_progress(done: int, total: int) -> None:
    end = "\n" if done >= total else ""
    print(f"\rread_tns: {done / max(total, 1):4.0%}", end=end, file=sys.stderr, flush=True)


def read_tns(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    index_base: int | str | Sequence[int] = "auto",
    decimal: str | None = None,
    progress: bool | Callable[[int, int], object] = False,
) -> SampleCOO:
    """Read a sparse tensor from a text file. Each line holds indices, then a value.

    Compression (gzip, bzip2, xz), the encoding, the separator, comments, titles and
    Tensor Toolbox's header are recognised from the content. Repeated entries are summed.

    Parameters
    ----------
    path : str or path-like
        A path, or a ``file://`` URL.
    shape : sequence of int, optional
        The length of each mode. By default it comes from the file's header, or else is
        the smallest that holds every index.
    index_base : "auto", 0, 1 or a sequence of 0 and 1, default="auto"
        Whether the file counts indices from 0 or from 1, in all modes or in each. "auto"
        counts from 1 unless some index is 0, and warns if only some modes contain a 0.
    decimal : {".", ","}, optional
        The decimal mark. The other mark is then read as a thousands separator. You need
        this only for an ambiguous file, which raises an error without it.
    progress : bool or callable, default=False
        Show progress on standard error, or call ``progress(bytes_read, bytes_in_all)``.

    Returns
    -------
    sparse.COO
        With float64 values.

    Raises
    ------
    ValueError
        If the content is malformed. The message names the line.
    """
    report = _print_progress if progress is True else progress
    records, summary, checked_size = bytearray(), Summary(), 0
    with open(local_path(path), "rb") as raw:
        size = os.fstat(raw.fileno()).st_size
        found, blocks = read_layout(text_blocks(decompressed(raw)))
        layout, bases = check_options(found, shape, index_base, decimal)
        for first_line, text in blocks:
            rows, part = parse_block(first_line, text, layout, decimal)
            summary.absorb(part)
            records += rows.view(np.uint8).data
            if len(records) > 1.1 * checked_size:
                checked_size = len(records)
                purpose = f"Sorting the {summary.count} entries read so far"
                require_memory(checked_size * 3 // 2, purpose, "Use sktucker.distributed.read_tns.")
            if report and raw.seekable() and raw.tell() < size:
                report(raw.tell(), size)
    bases, lengths = judge(summary, layout, bases)
    rows = np.frombuffer(records, record_type(layout.order))
    coords, values = np.array(rows["index"].T, order="C"), rows["value"].copy()
    del rows, records
    coords -= np.array(bases)[:, None]
    tensor = from_entries(make_entries(coords, values, lengths))
    if report:
        report(size, size)
    return tensor
