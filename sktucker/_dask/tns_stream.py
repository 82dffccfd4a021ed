"""A ``.tns`` file that can only be read from its start, as a compressed one.

The text is cut into numbered parts, which are dealt out to a few lanes. A lane unpacks the
whole file once, holds one part at a time, and parses only its own. It is a chain of tasks,
each of which hands the open file to the next.
"""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from sktucker._dask.scheduling import active_scheduler, compute
from sktucker._dask.shuffle import empty_table, entry_table, sample_of
from sktucker._dask.tns_source import Block, Sample, Source
from sktucker._runtime.optional import import_extra
from sktucker.io._parse import Summary
from sktucker.io._text import decompressed, text_blocks

_MOST_LANES = 8  # With more, unpacking takes longer than a lane's share of the parsing.

Parts = Iterator[tuple[int, list[Block]]]


def _parts(source: Source) -> Parts:
    """Numbered runs of about `block_bytes` characters. There is always at least one."""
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


class _Bookmark:
    """An open file for one later task. Sent to another process, it arrives empty."""

    def __init__(self, parts: Parts | None = None) -> None:
        self._unclaimed = [] if parts is None else [parts]

    def claim(self) -> Parts | None:
        try:
            return self._unclaimed.pop()
        except IndexError:
            return None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Bookmark, ()


def _read(
    source: Source, number: int, is_last: bool, previous: tuple[Any, _Bookmark] | None
) -> tuple[Any, _Bookmark]:
    """Taking all of `previous`, table included, makes Dask keep a lane on one worker."""
    parts = (previous[1].claim() if previous else None) or _parts(source)
    for found, blocks in parts:
        if found == number:
            table = entry_table(*source.parse(blocks)[:2])
            blocks.clear()  # Or the paused generator would keep the text.
            return table, _Bookmark(None if is_last else parts)
    raise ValueError(f"{source.path} has changed since read_tns checked it. Read it again.")


def _survey(source: Source, lane: int, n_lanes: int) -> dict[int, Any]:
    """By part, its summary and sample. A fault ends the lane, and stands in their place."""
    surveys: dict[int, Any] = {}
    try:
        for number, blocks in _parts(source):
            if number % n_lanes == lane:
                coords, _, summary = source.parse(blocks)
                surveys[number] = summary, sample_of(coords[0])
    except ValueError as fault:
        surveys[lane + len(surveys) * n_lanes] = fault
    return surveys


def read_as_stream(source: Source) -> tuple[Any, Summary, list[Sample]]:
    """A lazy table of the entries, their summary, and a sample of each partition."""
    delayed = import_extra("dask", "dask").delayed
    n_lanes = min(active_scheduler().n_processes(), _MOST_LANES)
    lanes = compute([delayed(_survey)(source, lane, n_lanes) for lane in range(n_lanes)])
    surveys = {number: survey for lane in lanes for number, survey in lane.items()}
    summary, samples = Summary(), []
    steps: list[Any] = []
    for number in range(len(surveys)):
        if number not in surveys:
            raise ValueError(f"The workers' copies of {source.path} differ. Copy it again.")
        if isinstance(survey := surveys[number], ValueError):
            raise survey
        summary.absorb(survey[0])
        samples.append(survey[1])
        previous = steps[-n_lanes] if number >= n_lanes else None
        steps.append(delayed(_read)(source, number, number + n_lanes >= len(surveys), previous))
    table = import_extra("dask.dataframe", "dask").from_delayed(
        [delayed(operator.getitem)(step, 0) for step in steps],
        meta=empty_table(source.layout.order, np.float64),
    )
    return table, summary, samples
