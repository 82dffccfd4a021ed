"""Writing a tensor, so that a failure leaves the old file whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

from sktucker._input import parameters
from sktucker.io._paths import local_path
from sktucker.io._text import COMPRESSIONS
from sktucker.tensor import SampleCOO, as_tensor

_BLOCK = 1 << 16


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is complete."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only.")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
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


def _text(X: SampleCOO, toolbox_header: bool) -> Iterator[str]:
    shape = " ".join(map(str, X.shape))
    if toolbox_header:
        yield f"sptensor\n{X.ndim}\n{shape}\n{X.nnz}\n"
    elif not X.nnz or X.coords.min(axis=1).any():
        yield "1 " * X.ndim + "0.0\n"  # SPLATT refuses a mode whose indices start above 1.
    line = "%d " * X.ndim + "%r\n"
    for start in range(0, X.nnz, _BLOCK):
        block = slice(start, start + _BLOCK)
        rows = zip(*(X.coords[:, block] + 1).tolist(), X.data[block].tolist(), strict=True)
        yield "".join(map(line.__mod__, rows))
    if not toolbox_header and tuple(X.coords.max(axis=1, initial=0) + 1) != X.shape:
        yield f"{shape} 0.0\n"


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
        for text in _text(tensor, toolbox_header):
            stream.write(text.encode("ascii"))
