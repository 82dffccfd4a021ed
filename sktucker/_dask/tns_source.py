"""What a task needs to know to parse its part of a ``.tns`` file."""

import uuid
from collections.abc import Iterable, Iterator

import numpy as np

from sktucker._runtime.typing import Array
from sktucker.io._layout import NO_ENTRIES, Layout, from_line
from sktucker.io._parse import Summary, parse_block, record_type

Block = tuple[int, str]  # Whole lines, and the first one's number.
Sample = tuple[Array, Array]  # Indices in mode 0, and how many entries each stands for.


class Source:
    """A plain class, since Dask takes tuples and dataclasses apart."""

    def __init__(self, path: str, layout: Layout, decimal: str | None, block_bytes: int) -> None:
        self.path, self.layout, self.decimal, self.block_bytes = path, layout, decimal, block_bytes
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Each reading gets tasks of its own, as the file may have changed since the last."""
        return self._token

    def without_header(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The lines of entries, out of blocks that start at the top of the file."""
        first = self.layout.first_line
        for block in blocks if first != NO_ENTRIES else ():
            yield from_line(first, block) if block[0] < first else block

    def parse(self, blocks: Iterable[Block]) -> tuple[Array, Array, Summary]:
        """The coordinates as written, the values, and their summary."""
        records, summary = [np.empty(0, record_type(self.layout.order))], Summary()
        for line, text in blocks:
            rows, part = parse_block(line, text, self.layout, self.decimal)
            records.append(rows)
            summary.absorb(part)
        rows = np.concatenate(records)
        return np.array(rows["index"].T, order="C"), rows["value"].copy(), summary
