"""Bytes to text: compression and encoding, told from the content and not the name."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

MAX_LINE = 1 << 20
_BLOCK = 1 << 20
_ENCODING_SAMPLE = 200


def _open_gzip(file: BinaryIO, mode: str) -> gzip.GzipFile:
    """Writes no name, which would be that of a draft, and no time, so that the bytes repeat."""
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
    return ValueError(f"Line {line}: {problem}")


def decompressed(raw: io.BufferedReader) -> Any:
    start = raw.peek(8)
    for magic, kind in _OTHER_ARCHIVES.items():
        if start.startswith(magic):
            raise ValueError(f"The file is {kind}. Unpack it, or use gzip, bzip2 or xz.")
    for magic, opener in COMPRESSIONS.values():
        if start.startswith(magic):
            return opener(raw, "rb")
    return raw


def find_encoding(start: bytes) -> str:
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
    stream: BinaryIO, first_line: int = 1, block_bytes: int = _BLOCK
) -> Iterator[tuple[int, str]]:
    """Whole lines, many at a time and each ending in "\\n", with the first one's number."""
    line, rest, decoder = first_line, "", None
    block_bytes = min(max(block_bytes, _ENCODING_SAMPLE), _BLOCK)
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
