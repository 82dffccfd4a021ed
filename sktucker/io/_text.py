"""Read a file as blocks of text. Its compression and encoding are told from its content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO
from urllib.request import url2pathname

Block = tuple[int, str]  # The number of a first line, and whole lines from that one on.

MAX_LINE = 1 << 20
_BLOCK_BYTES = 1 << 20
_ENCODING_SAMPLE = 200
# A scheme has two characters or more, unlike a drive on Windows.
_URL = re.compile(r"([a-z][a-z0-9+.:-]+)://", re.IGNORECASE)
_FILE_URL = re.compile(r"file:(?://(?:localhost)?)?(/(?!/).*)", re.IGNORECASE | re.DOTALL)


def _open_gzip(file: BinaryIO, mode: str) -> gzip.GzipFile:
    """Open gzip so that it writes no name or time, and the same tensor gives the same bytes."""
    return gzip.GzipFile("", mode, fileobj=file, mtime=0)


# By suffix: the bytes that such a file starts with, and how to open it.
COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    ".gz": (b"\x1f\x8b", _open_gzip),
    ".bz2": (b"BZh", bz2.open),
    ".xz": (b"\xfd7zXZ\x00", lzma.open),
}
_OTHER_ARCHIVES = {b"PK\x03\x04": "a zip archive or spreadsheet", b"\x28\xb5\x2f\xfd": "Zstandard"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, OSError)


def fault(line: int, problem: str) -> ValueError:
    """Return the error to raise for a problem on this line of the file."""
    return ValueError(f"Line {line}: {problem}")


def local_path(path: str | os.PathLike[str]) -> str:
    """Return a path or a ``file://`` URL as a name that `open` takes, and refuse other URLs."""
    name = os.fsdecode(path)
    if local := _FILE_URL.fullmatch(name):
        return url2pathname(local[1])
    if not (url := _URL.match(name)):
        return name
    if url[1].lower() == "file":
        raise ValueError(
            f"{name!r} does not name a file on this machine. Give a plain path, or an "
            "absolute one after file://, as in file:///data/events.tns."
        )
    raise ValueError(
        f"{url[0]} URLs are not supported, only paths and file:// URLs. Use a local copy "
        "of the file, or mount the storage as a folder."
    )


def decompressed(raw: io.BufferedReader) -> Any:
    """Return a stream of the file's unpacked bytes, which is `raw` if it is not compressed."""
    start = raw.peek(8)
    for magic, kind in _OTHER_ARCHIVES.items():
        if start.startswith(magic):
            raise ValueError(f"The file is {kind}. Unpack it, or use gzip, bzip2 or xz.")
    for magic, opener in COMPRESSIONS.values():
        if start.startswith(magic):
            return opener(raw, "rb")
    return raw


def find_encoding(start: bytes) -> str:
    """Return the encoding of a text that starts with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:_ENCODING_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    # Numbers are the same in every code page; other bytes matter only where they are errors.
    return "utf-8-sig"


def text_blocks(
    stream: BinaryIO, first_line: int = 1, block_bytes: int = _BLOCK_BYTES
) -> Iterator[Block]:
    """Yield the stream's text in blocks of whole lines, each of which ends in a line feed."""
    line, rest, decoder = first_line, "", None
    block_bytes = min(max(block_bytes, _ENCODING_SAMPLE), _BLOCK_BYTES)
    while True:
        try:
            data = stream.read(block_bytes)
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # The system failed, not the file.
                raise
            raise ValueError(
                f"The compressed file is cut off or damaged, at or after line {line}: {error}"
            ) from None
        if decoder is None:
            plain = codecs.getincrementaldecoder(find_encoding(data))("replace")
            decoder = io.IncrementalNewlineDecoder(plain, translate=True)
        text = rest + decoder.decode(data, final=not data)
        if not data and text and not text.endswith("\n"):
            text += "\n"
        end = text.rfind("\n") + 1
        if text.find("\n") > MAX_LINE or len(text) - end > MAX_LINE:
            raise fault(
                line + (text.find("\n") <= MAX_LINE) * text.count("\n"),
                f"it is over {MAX_LINE} characters long. Is this a .tns file?",
            )
        rest = text[end:]
        if end:
            yield line, text[:end]
            line += text.count("\n")
        if not data:
            return
