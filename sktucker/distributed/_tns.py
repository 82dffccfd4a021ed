"""Parse a large ``.tns`` file in parts, on the workers.

The file is read twice: a survey checks it and finds the shape, and the lazy tensor's tasks then
read its entries. There are two ways to share it among tasks.

- A plain UTF-8 file is cut into *spans* of bytes, and each task goes straight to its own.
- Any other file can only be read from its start. Its text is cut into numbered *parts*, which
  are dealt out to a few *lanes*. A lane unpacks the whole file once, holds one part at a time,
  and parses only its own. It is a chain of tasks, each of which hands the open file to the next.
"""

import io
import itertools
import operator
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sktucker._dask.scheduling import active_scheduler, compute
from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.distributed._shuffle import (
    Sketch,
    empty_table,
    entry_table,
    shuffled_array,
    sketch_of,
)
from sktucker.io._layout import NO_ENTRIES, Layout, check_options, from_line, read_layout
from sktucker.io._parse import Summary, find_bases_and_shape, parse_block, record_type
from sktucker.io._text import MAX_LINE, Block, decompressed, find_encoding, local_path, text_blocks

# A judgement: with more lanes, unpacking would take longer than a lane's share of the parsing.
_MOST_LANES = 8

Span = tuple[int, int]
Parts = Iterator[tuple[int, list[Block]]]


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
    read = _read_in_spans if _can_split(path) else _read_in_lanes
    table, summary, sketches = read(_Source(path, layout, decimal, block_bytes))
    bases, lengths = find_bases_and_shape(summary, layout, bases)
    return shuffled_array(table, sketches, bases, lengths, n_chunks)


class _Source:
    """A source tells a task what it needs to know to parse its part of the file.

    It is a plain class, since Dask takes tuples and dataclasses apart.
    """

    def __init__(self, path: str, layout: Layout, decimal: str | None, block_bytes: int) -> None:
        self.path, self.layout, self.decimal, self.block_bytes = path, layout, decimal, block_bytes
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Give each reading tasks of its own, as the file may have changed since the last."""
        return self._token

    def without_header(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the lines of entries, out of blocks that start at the top of the file."""
        first = self.layout.first_line
        for block in blocks if first != NO_ENTRIES else ():
            yield from_line(first, block) if block[0] < first else block

    def parse(self, blocks: Iterable[Block]) -> tuple[Array, Array, Summary]:
        """Return the blocks' coordinates as written, their values, and their summary."""
        records, summary = [np.empty(0, record_type(self.layout.order))], Summary()
        for line, text in blocks:
            rows, part = parse_block(line, text, self.layout, self.decimal)
            records.append(rows)
            summary.absorb(part)
        rows = np.concatenate(records)
        return np.array(rows["index"].T, order="C"), rows["value"].copy(), summary


# A plain file, in spans


def _can_split(path: str) -> bool:
    """Tell whether the file's lines end at the line feeds among its bytes, and only there."""
    with open(path, "rb") as file:
        if decompressed(file) is not file:
            return False
        start = file.read(MAX_LINE)
    lone_returns = start[:-1].count(b"\r") > start.count(b"\r\n")
    return find_encoding(start) == "utf-8-sig" and not lone_returns


def _read_in_spans(source: _Source) -> tuple[Any, Summary, list[Sketch]]:
    """Return a lazy table of the entries, their summary, and a sketch of each partition."""
    spans, survey_of = _spans(source), import_extra("dask", "dask").delayed(_survey_span)
    surveys = compute([survey_of(span, source) for span in spans])
    summary, sketches, lines_before = Summary(), [], 0
    for span, survey in zip(spans, surveys, strict=True):
        if survey is None:
            _parse_span(span, source, lines_before + 1)  # Raises, with the line in the file.
            raise ValueError(
                f"The workers found a fault in {source.path} that this machine's copy lacks."
            )
        summary.absorb(survey[0], lines_before)
        lines_before += survey[1]
        sketches.append(survey[2])
    table = import_extra("dask.dataframe", "dask").from_map(
        _read_span, spans, args=[source], meta=empty_table(source.layout.order, np.float64)
    )
    return table, summary, sketches


def _spans(source: _Source) -> list[Span]:
    if source.layout.first_line == NO_ENTRIES:
        return [(0, 0)]
    size, step = os.path.getsize(source.path), source.block_bytes
    with open(source.path, "rb") as file:
        for _ in range(source.layout.first_line):  # All that precedes the entries goes to one task.
            file.readline(4 * MAX_LINE)
        return list(itertools.pairwise([0, *range(max(file.tell(), step), size, step), size]))


def _survey_span(span: Span, source: _Source) -> tuple[Summary, int, Sketch] | None:
    """Return a span's summary, its number of lines and its sketch.

    A faulty span gives None, because only the caller can know its line numbers.
    """
    try:
        coords, _, summary, n_lines = _parse_span(span, source)
    except ValueError:
        return None
    return summary, n_lines, sketch_of(coords[0])


def _read_span(span: Span, source: _Source) -> Any:
    return entry_table(*_parse_span(span, source)[:2])


def _parse_span(
    span: Span, source: _Source, first_line: int = 1
) -> tuple[Array, Array, Summary, int]:
    """Return the entries of the lines that start in a span, their summary, and the line count."""
    with open(source.path, "rb") as file:
        begin, end = (_line_start(file, offset) for offset in span)
        file.seek(begin)
        blocks = list(text_blocks(io.BytesIO(file.read(max(end - begin, 0))), first_line))
    n_lines = sum(text.count("\n") for _, text in blocks)
    return *source.parse(blocks if span[0] else source.without_header(blocks)), n_lines


def _line_start(file: io.BufferedReader, offset: int) -> int:
    """Return the first start of a line at or after `offset`."""
    if not offset:
        return 0
    file.seek(offset - 1)
    if len(file.readline(4 * MAX_LINE)) == 4 * MAX_LINE:
        raise ValueError(f"No line feed follows byte {offset}, so the file cannot be split there.")
    return file.tell()


# Any other file, in lanes


def _read_in_lanes(source: _Source) -> tuple[Any, Summary, list[Sketch]]:
    """Return a lazy table of the entries, their summary, and a sketch of each partition."""
    delayed = import_extra("dask", "dask").delayed
    n_lanes = min(active_scheduler().n_processes(), _MOST_LANES)
    lanes = compute([delayed(_survey_lane)(source, lane, n_lanes) for lane in range(n_lanes)])
    surveys = {number: survey for lane in lanes for number, survey in lane.items()}
    summary, sketches = Summary(), []
    steps: list[Any] = []
    for number in range(len(surveys)):
        if number not in surveys:
            raise ValueError(f"The workers' copies of {source.path} differ. Copy it again.")
        if isinstance(survey := surveys[number], ValueError):
            raise survey
        summary.absorb(survey[0])
        sketches.append(survey[1])
        previous = steps[-n_lanes] if number >= n_lanes else None
        steps.append(
            delayed(_read_part)(source, number, number + n_lanes >= len(surveys), previous)
        )
    table = import_extra("dask.dataframe", "dask").from_delayed(
        [delayed(operator.getitem)(step, 0) for step in steps],
        meta=empty_table(source.layout.order, np.float64),
    )
    return table, summary, sketches


def _parts(source: _Source) -> Parts:
    """Yield numbered runs of about `block_bytes` characters. There is always at least one."""
    number, size = 0, 0
    part: list[Block] = []
    with open(source.path, "rb") as raw:
        blocks = text_blocks(decompressed(raw), block_bytes=source.block_bytes)
        for block in source.without_header(blocks):
            if size >= source.block_bytes:
                yield number, part
                number, size, part = number + 1, 0, []
            part.append(block)
            size += len(block[1])
    yield number, part


def _survey_lane(source: _Source, lane: int, n_lanes: int) -> dict[int, Any]:
    """Return the summary and sketch of each of a lane's parts, by the part's number.

    A fault ends the lane, and stands in the place of its part.
    """
    surveys: dict[int, Any] = {}
    try:
        for number, blocks in _parts(source):
            if number % n_lanes == lane:
                coords, _, summary = source.parse(blocks)
                surveys[number] = summary, sketch_of(coords[0])
    except ValueError as fault:
        surveys[lane + len(surveys) * n_lanes] = fault
    return surveys


class _Bookmark:
    """A bookmark keeps a file open for one later task. In another process, it arrives empty."""

    def __init__(self, parts: Parts | None = None) -> None:
        self._unclaimed = [] if parts is None else [parts]

    def claim(self) -> Parts | None:
        try:
            return self._unclaimed.pop()
        except IndexError:
            return None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Bookmark, ()


def _read_part(
    source: _Source, number: int, is_last: bool, previous: tuple[Any, _Bookmark] | None
) -> tuple[Any, _Bookmark]:
    """Return the table of one part, and a bookmark for the lane's next task.

    Taking all of `previous`, table included, makes Dask keep a lane on one worker.
    """
    parts = (previous[1].claim() if previous else None) or _parts(source)
    for found, blocks in parts:
        if found == number:
            table = entry_table(*source.parse(blocks)[:2])
            blocks.clear()  # Or the paused generator would keep the text.
            return table, _Bookmark(None if is_last else parts)
    raise ValueError(f"{source.path} has changed since read_tns checked it. Read it again.")
