"""Read a whole ``.tns`` file into memory, or write one."""

import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sktucker._input import parameters
from sktucker._input.entries import make_entries
from sktucker._runtime.memory import require_memory
from sktucker.io._layout import check_options, read_layout
from sktucker.io._parse import Summary, find_bases_and_shape, parse_block, record_type
from sktucker.io._text import COMPRESSIONS, decompressed, local_path, text_blocks
from sktucker.tensor import SampleCOO, as_tensor, from_entries

_ENTRIES_PER_WRITE = 1 << 16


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
    bases, lengths = find_bases_and_shape(summary, layout, bases)
    rows = np.frombuffer(records, record_type(layout.order))
    coords, values = np.array(rows["index"].T, order="C"), rows["value"].copy()
    del rows, records
    coords -= np.array(bases)[:, None]
    tensor = from_entries(make_entries(coords, values, lengths))
    if report:
        report(size, size)
    return tensor


def _print_progress(done: int, total: int) -> None:
    end = "\n" if done >= total else ""
    print(f"\rread_tns: {done / max(total, 1):4.0%}", end=end, file=sys.stderr, flush=True)


def write_tns(path: str | os.PathLike[str], X: Any, *, toolbox_header: bool = False) -> None:
    """Write a tensor to a text file, with one line for each non-zero.

    Indices count from 1, and values have enough digits to be read back exactly.

    Parameters
    ----------
    path : str or path-like
        A path or a ``file://`` URL. The file is compressed if its name ends in .gz, .bz2
        or .xz. If writing fails, an existing file is left unchanged.
    X : tensor
        Anything that :func:`sktucker.as_tensor` takes.
    toolbox_header : bool, default=False
        Whether to write Tensor Toolbox's header, which states the shape. SPLATT cannot
        read it. Without the header, if a mode begins or ends with an empty slice, an
        entry of 0 is written in the first or last cell to preserve the shape.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sktucker.io import read_tns, write_tns
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.tns.gz")
    ...     write_tns(path, [[0.1, 0.0], [0.0, 0.0]])
    ...     read_tns(path).todense()
    array([[0.1, 0. ],
           [0. , 0. ]])
    """
    target, tensor = Path(local_path(path)), as_tensor(X)
    parameters.check_flag("toolbox_header", toolbox_header)
    parameters.check_lengths(tensor.shape)
    compression = COMPRESSIONS.get(target.suffix.lower())
    with (
        _replacing(target.resolve()) as file,
        compression[1](file, "wb") if compression else nullcontext(file) as stream,
    ):
        for text in _format_entries(tensor, toolbox_header):
            stream.write(text.encode("ascii"))


def _format_entries(X: SampleCOO, toolbox_header: bool) -> Iterator[str]:
    """Yield the text of the file, many lines at a time."""
    shape = " ".join(map(str, X.shape))
    if toolbox_header:
        yield f"sptensor\n{X.ndim}\n{shape}\n{X.nnz}\n"
    elif not X.nnz or X.coords.min(axis=1).any():
        yield "1 " * X.ndim + "0.0\n"  # SPLATT refuses a mode whose indices start above 1.
    line = "%d " * X.ndim + "%r\n"
    for start in range(0, X.nnz, _ENTRIES_PER_WRITE):
        block = slice(start, start + _ENTRIES_PER_WRITE)
        rows = zip(*(X.coords[:, block] + 1).tolist(), X.data[block].tolist(), strict=True)
        yield "".join(map(line.__mod__, rows))
    if not toolbox_header and tuple(X.coords.max(axis=1, initial=0) + 1) != X.shape:
        yield f"{shape} 0.0\n"


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` only once it is complete."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only.")
    # The draft does not repeat the name, which may already be as long as the system allows.
    draft = path.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.filename == str(draft):  # The caller knows nothing of the draft.
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()
