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
    """Read a text file with one entry a line: its indices, then its value.

    Compression (gzip, bzip2, xz), the encoding, the separator, comments, titles and
    Tensor Toolbox's header are recognised from the content. Repeated entries are summed.

    Parameters
    ----------
    path : str or path-like
        A path, or a ``file://`` URL.
    shape : sequence of int, optional
        By default the header's, or else the smallest that holds every index.
    index_base : "auto", 0, 1 or a sequence of 0 and 1, default="auto"
        Where indices start. "auto" is 1, unless there is a 0 anywhere; it warns if
        only some modes hold a 0.
    decimal : {".", ","}, optional
        The decimal mark; the other then groups thousands. Needed only where the file
        leaves it open, which is an error otherwise.
    progress : bool or callable, default=False
        Show progress on standard error, or call ``progress(bytes_read, bytes_in_all)``.

    Returns
    -------
    sparse.COO
        With float64 values.

    Raises
    ------
    ValueError
        For any fault in the content, with its line.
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
