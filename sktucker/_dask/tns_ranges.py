"""A plain ``.tns`` file, which each task enters at its own range of bytes."""

import io
import itertools
import os
from typing import Any

import numpy as np

from sktucker._dask.scheduling import compute
from sktucker._dask.shuffle import empty_table, entry_table, sample_of
from sktucker._dask.tns_source import Sample, Source
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.io._layout import NO_ENTRIES
from sktucker.io._parse import Summary
from sktucker.io._text import MAX_LINE, decompressed, find_encoding, text_blocks

Span = tuple[int, int]


def can_split(path: str) -> bool:
    """Whether each line feed among the file's bytes ends a line, and lines end in no other way."""
    with open(path, "rb") as file:
        if decompressed(file) is not file:
            return False
        start = file.read(MAX_LINE)
    lone_returns = start[:-1].count(b"\r") > start.count(b"\r\n")
    return find_encoding(start) == "utf-8-sig" and not lone_returns


def _spans(source: Source) -> list[Span]:
    if source.layout.first_line == NO_ENTRIES:
        return [(0, 0)]
    size, step = os.path.getsize(source.path), source.block_bytes
    with open(source.path, "rb") as file:
        for _ in range(source.layout.first_line):  # All that precedes the entries goes to one task.
            file.readline(4 * MAX_LINE)
        return list(itertools.pairwise([0, *range(max(file.tell(), step), size, step), size]))


def _line_start(file: io.BufferedReader, offset: int) -> int:
    """The first start of a line at or after `offset`."""
    if not offset:
        return 0
    file.seek(offset - 1)
    if len(file.readline(4 * MAX_LINE)) == 4 * MAX_LINE:
        raise ValueError(f"No line feed follows byte {offset}, so the file cannot be split there.")
    return file.tell()


def _parse(span: Span, source: Source, first_line: int = 1) -> tuple[Array, Array, Summary, int]:
    """The entries of the lines that start in a range, their summary, and how many lines."""
    with open(source.path, "rb") as file:
        begin, end = (_line_start(file, offset) for offset in span)
        file.seek(begin)
        blocks = list(text_blocks(io.BytesIO(file.read(max(end - begin, 0))), first_line))
    n_lines = sum(text.count("\n") for _, text in blocks)
    return *source.parse(blocks if span[0] else source.without_header(blocks)), n_lines


def _read(span: Span, source: Source) -> Any:
    return entry_table(*_parse(span, source)[:2])


def _survey(span: Span, source: Source) -> tuple[Summary, int, Sample] | None:
    """None for a faulty range: only the caller can know its line numbers."""
    try:
        coords, _, summary, n_lines = _parse(span, source)
    except ValueError:
        return None
    return summary, n_lines, sample_of(coords[0])


def read_in_ranges(source: Source) -> tuple[Any, Summary, list[Sample]]:
    """A lazy table of the entries, their summary, and a sample of each partition."""
    spans, survey_of = _spans(source), import_extra("dask", "dask").delayed(_survey)
    surveys = compute([survey_of(span, source) for span in spans])
    summary, samples, lines_before = Summary(), [], 0
    for span, survey in zip(spans, surveys, strict=True):
        if survey is None:
            _parse(span, source, lines_before + 1)  # Raises, with the line in the file.
            raise ValueError(
                f"The workers found a fault in {source.path} that this machine's copy lacks."
            )
        summary.absorb(survey[0], lines_before)
        lines_before += survey[1]
        samples.append(survey[2])
    table = import_extra("dask.dataframe", "dask").from_map(
        _read, spans, args=[source], meta=empty_table(source.layout.order, np.float64)
    )
    return table, summary, samples
