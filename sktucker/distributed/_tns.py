"""A large ``.tns`` file, parsed in ranges of bytes on the workers."""

import io
import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.distributed._tables import empty_table, entry_table, sample_of, shuffled_array
from sktucker.io._judge import check_options, judge
from sktucker.io._layout import NO_ENTRIES, Layout, from_line, read_layout
from sktucker.io._parse import Summary, parse_block, record_type
from sktucker.io._text import MAX_LINE, decompressed, find_encoding, text_blocks


def _line_start(file: io.BufferedReader, offset: int) -> int:
    """The first start of a line at or after `offset`."""
    if not offset:
        return 0
    file.seek(offset - 1)
    if len(file.readline(4 * MAX_LINE)) == 4 * MAX_LINE:
        raise ValueError(f"No line feed follows byte {offset}, so the file cannot be split there.")
    return file.tell()


def _parse_range(
    path: str, start: int, stop: int, layout: Layout, decimal: str | None, first_line: int = 1
) -> tuple[Array, Array, Summary, int]:
    """The entries of the lines that start in a range, their summary, and how many lines."""
    with open(path, "rb") as file:
        begin, end = _line_start(file, start), _line_start(file, stop)
        file.seek(begin)
        blocks = text_blocks(io.BytesIO(file.read(max(end - begin, 0))), first_line)
    records, summary, n_lines = [np.empty(0, record_type(layout.order))], Summary(), 0
    for line, text in blocks:
        n_lines += text.count("\n")
        if not start and line < layout.first_line:
            line, text = from_line(layout.first_line, (line, text))
        rows, part = parse_block(line, text, layout, decimal)
        records.append(rows)
        summary.absorb(part)
    rows = np.concatenate(records)
    return np.array(rows["index"].T, order="C"), rows["value"].copy(), summary, n_lines


def _read_range(span: tuple[int, int], path: str, layout: list[Any], decimal: str | None) -> Any:
    return entry_table(*_parse_range(path, *span, Layout(*layout), decimal)[:2])


def _survey(*arguments: Any) -> tuple[Summary, int, tuple[Array, Array]] | None:
    """None for a faulty range: only the caller can know its line numbers."""
    try:
        coords, _, summary, n_lines = _parse_range(*arguments)
    except ValueError:
        return None
    return summary, n_lines, sample_of(coords[0])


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
        A file that every worker can open by this path. To be split, it must be neither
        compressed nor in UTF-16 or UTF-32.
    shape, index_base, decimal
        As in :func:`sktucker.io.read_tns`.
    n_chunks : int, optional
        As in :func:`from_dataframe`.
    block_bytes : int, default=64 MiB
        How much of the file one task parses.

    Returns
    -------
    dask.array.Array
    """
    dask, path = import_extra("dask", "dask"), os.path.abspath(path)
    parameters.check_integer("block_bytes", block_bytes, 1)
    with open(path, "rb") as file:
        if decompressed(file) is not file or find_encoding(file.peek(200)) != "utf-8-sig":
            raise ValueError(
                "A compressed, UTF-16 or UTF-32 file cannot be split among workers. Unpack it "
                "or convert it to UTF-8 first, or use sktucker.io.read_tns."
            )
        layout, bases = check_options(read_layout(text_blocks(file))[0], shape, index_base, decimal)
        file.seek(0)
        for _ in range(layout.first_line):  # All that precedes the entries goes to one task.
            file.readline(4 * MAX_LINE)
        size = os.path.getsize(path)
        edges = [0, *range(max(file.tell(), block_bytes), size, block_bytes), size]
    if layout.first_line == NO_ENTRIES:
        edges = [0, 0]
    ranges = [(path, *pair, layout, decimal) for pair in itertools.pairwise(edges)]

    surveys = dask.compute(*[dask.delayed(_survey)(*arguments) for arguments in ranges])
    summary, samples, lines_before = Summary(), [], 0
    for arguments, survey in zip(ranges, surveys, strict=True):
        if survey is None:
            _parse_range(*arguments, lines_before + 1)  # Raises, with the line in the file.
            raise ValueError(f"The workers found a fault in {path} that this machine's copy lacks.")
        summary.absorb(survey[0], lines_before)
        lines_before += survey[1]
        samples.append(survey[2])
    bases, lengths = judge(summary, layout, bases)
    table = import_extra("dask.dataframe", "dask").from_map(
        _read_range,
        list(itertools.pairwise(edges)),
        args=[path, list(layout), decimal],
        meta=empty_table(layout.order, np.float64),
    )
    return shuffled_array(table, samples, bases, lengths, n_chunks)
