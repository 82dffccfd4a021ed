"""Parse lines of entries into arrays with NumPy, and name the line of every fault.

Blocks are parsed one by one, in any process. Each leaves a `Summary`, from whose sum
`find_bases_and_shape` decides what needs the whole file.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktucker._input.entries import check_shape
from sktucker._runtime.typing import Array, Shape
from sktucker.io._layout import Layout, split_fields, within_quotes, without_comments
from sktucker.io._text import fault

_PLAIN_DECIMAL_COMMA = re.compile(r",(?!\d{3}(?![\deE]))|\d{4},|(?<!\d)0?,")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
# Earlier versions read 2.5 as the integer 2. They warn, but catching that is not safe in threads.
_LOADTXT_CHECKS_INTEGERS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"


@dataclass
class Summary:
    """A summary keeps the facts that only the whole file can settle, each with its line."""

    count: int = 0
    largest: dict[int, tuple[int, int]] = field(default_factory=dict)  # By mode.
    zeros: dict[int, int] = field(default_factory=dict)  # By mode, the first 0.
    marks: dict[str, int] = field(default_factory=dict)  # "point", "comma", "decimal comma"

    def absorb(self, later: "Summary", line_offset: int = 0) -> None:
        """Add the summary of later lines, whose numbers are too low by `line_offset`."""
        self.count += later.count
        for mode, (index, line) in later.largest.items():
            if index > self.largest.get(mode, (-1, 0))[0]:
                self.largest[mode] = index, line + line_offset
        self.zeros = {k: line + line_offset for k, line in later.zeros.items()} | self.zeros
        self.marks = {k: line + line_offset for k, line in later.marks.items()} | self.marks


def record_type(order: int, index_type: Any = np.int64) -> np.dtype[Any]:
    return np.dtype([("index", index_type, (order,)), ("value", np.float64)])


def parse_block(
    first_line: int, text: str, layout: Layout, decimal: str | None
) -> tuple[Array, Summary]:
    """Return a block's entries as written, in records of `record_type`, and their summary."""
    clean, marks = _normalise(text, layout, decimal)
    summary = Summary(marks={name: first_line + line for name, line in marks.items()})
    every_line = clean.split("\n")[:-1]
    lines = list(filter(str.strip, every_line))
    if not lines:
        return np.empty(0, record_type(layout.order)), summary
    offsets: Any = range(len(lines))
    if len(lines) < len(every_line):
        offsets = [offset for offset, line in enumerate(every_line) if line.strip()]

    def refuse(row: int, problem: str) -> Exception:
        written = text.split("\n")[offsets[row]].strip()[:80]
        return fault(first_line + offsets[row], f"{problem}: {written!r}")

    rows = _read_rows(lines, layout, refuse)
    if layout.skipped_columns:
        numbered, rows = rows, np.empty(len(rows), record_type(layout.order))
        rows["index"], rows["value"] = numbered["index"][:, 1:], numbered["value"]
    if not (finite := np.isfinite(rows["value"])).all():
        problem = "the value is NaN or infinite (leave an entry out to mean zero)"
        raise refuse(int(np.argmin(finite)), problem)
    summary.count = len(rows)
    for mode, indices in enumerate(rows["index"].T):
        lowest, highest = int(indices.argmin()), int(indices.argmax())
        if indices[lowest] < 0:
            raise refuse(lowest, "an index is negative")
        if indices[lowest] == 0:
            summary.zeros[mode] = first_line + offsets[lowest]
        summary.largest[mode] = int(indices[highest]), first_line + offsets[highest]
    return rows, summary


def _normalise(text: str, layout: Layout, decimal: str | None) -> tuple[str, dict[str, int]]:
    """Return text that NumPy can read, line for line, and where each decimal mark first is."""
    text, separator = without_comments(text), layout.separator
    if separator == "," and '"' in text:  # Set the decimal commas apart from the separators.
        text = within_quotes(text.replace("\0", "?"), ",", "\0")
    if separator == ",":
        text, separator = text.replace(",", ";").replace("\0", ","), ";"
    if '"' in text:
        text = text.replace('"', "")
    if separator == "\t":
        text = re.sub(r"(?<=\S)\t\t(?=\t*\S)", "\t?\t", text) if "\t\t" in text else text
    elif separator is not None:  # Empty rows, and empty columns at either end.
        ends = f" \t{separator}"
        text = "\n".join([line.strip(ends) for line in text.split("\n")])
    if "d" in text or "D" in text:
        text = _FORTRAN_EXPONENT.sub("e", text)
    offsets = {"point": text.find("."), "comma": text.find(",")}
    if offsets["comma"] >= 0 and (plain := _PLAIN_DECIMAL_COMMA.search(text)):
        offsets["decimal comma"] = plain.start()
    marks = {name: text.count("\n", 0, at) for name, at in offsets.items() if at >= 0}
    if decimal is None:
        return text.replace(",", ".") if "comma" in marks else text, marks
    grouping = re.escape("," if decimal == "." else ".")
    if ("comma" if decimal == "." else "point") in marks:
        text = re.sub(rf"(?<=\d){grouping}(?=\d{{3}}(?!\d))", "", text)
        text = re.sub(grouping, "?", text)
    return text.replace(",", "."), {}


def _read_rows(lines: list[str], layout: Layout, refuse: Callable[[int, str], Exception]) -> Array:
    """Return the records of lines that are not blank, or raise the error that `refuse` makes."""
    if _LOADTXT_CHECKS_INTEGERS:
        with suppress(ValueError):  # Perhaps the indices are written as floats.
            return _load(lines, layout, np.int64)
    try:
        rows = _load(lines, layout, np.float64)
    except ValueError:
        row = _first_unreadable(lines, layout)
        width = layout.order + layout.skipped_columns + 1
        found = len(split_fields(lines[row], _delimiter(layout)))
        problem = f"there are {found} fields, but line {layout.first_line} sets {width}"
        if found == width:
            problem = "a field is not a number"
            if re.search(r"\.\d{3}\.", lines[row]):
                problem += ' (if thousands are grouped, pass decimal="." or decimal=",")'
        raise refuse(row, problem) from None
    indices = rows["index"]
    exact = ((indices == np.floor(indices)) & (np.abs(indices) < 2**53)).all(axis=1)
    if exact.all():
        return rows.astype(record_type(indices.shape[1]))
    with suppress(ValueError):  # Python's int is slow, but reads what a float would round.
        converters = dict.fromkeys(range(indices.shape[1]), int)
        return _load(lines, layout, np.int64, converters=converters)
    raise refuse(int(np.argmin(exact)), "an index is not a whole number, or is too large")


def _load(lines: list[str], layout: Layout, index_type: Any, **options: Any) -> Array:
    dtype = record_type(layout.order + layout.skipped_columns, index_type)
    return np.loadtxt(lines, dtype, comments=None, delimiter=_delimiter(layout), ndmin=1, **options)


def _delimiter(layout: Layout) -> str | None:
    """Return the separator that the text has after `_normalise`."""
    return {",": ";", "\t": None, None: None}.get(layout.separator, layout.separator)


def _first_unreadable(lines: list[str], layout: Layout) -> int:
    """Find, by bisection, the first line that NumPy cannot read."""
    start, stop = 0, len(lines)
    while stop - start > 1:
        middle = (start + stop) // 2
        try:
            _load(lines[start:middle], layout, np.float64)
            start = middle
        except ValueError:
            stop = middle
    return start


# Decisions that need the whole file


def find_bases_and_shape(
    summary: Summary, layout: Layout, bases: list[int] | None
) -> tuple[list[int], Shape]:
    """Check the summary of a whole file, and return each mode's index base and the shape."""
    _check_marks(summary.marks)
    if layout.n_entries not in (None, summary.count):
        raise ValueError(
            f"The header announces {layout.n_entries} entries, but there are "
            f"{summary.count} lines of them. The file may be cut off."
        )
    bases = bases or _find_bases(summary, layout.order)
    for mode, line in summary.zeros.items():
        if bases[mode]:
            raise fault(line, f"mode {mode} has an index of 0, but its index_base is 1.")
    lengths = {mode: index + 1 - bases[mode] for mode, (index, _) in summary.largest.items()}
    shape = check_shape(layout.shape or [lengths[mode] for mode in range(layout.order)])
    for mode, (index, line) in summary.largest.items():
        if lengths[mode] > shape[mode]:
            problem = f"index {index} (from {bases[mode]}) of mode {mode} is beyond shape {shape}."
            raise fault(line, problem)
    return bases, shape


def _check_marks(marks: dict[str, int]) -> None:
    """Refuse a file in which it is unclear whether commas mark decimals or thousands."""
    remedy = 'Pass decimal="," or decimal="."; the other mark then groups thousands.'
    if "comma" in marks and "point" in marks:
        problem = f"this has a comma in a number, and line {marks['point']} a point."
        raise fault(marks["comma"], f"{problem} {remedy}")
    if "comma" in marks and "decimal comma" not in marks:
        raise fault(marks["comma"], f"the comma may mark decimals or thousands. {remedy}")


def _find_bases(summary: Summary, order: int) -> list[int]:
    """Return 0 for every mode if any index is 0, and otherwise 1."""
    if 0 < len(summary.zeros) < order:
        guess = tuple(int(mode not in summary.zeros) for mode in range(order))
        warnings.warn(
            f"Only modes {sorted(summary.zeros)} (counting from 0) hold an index of 0, first on "
            f"line {min(summary.zeros.values())}. The whole file is read as 0-based. Pass "
            f"index_base=0 to confirm that, or index_base={guess} for a base per mode.",
            stacklevel=4,
        )
    return [0 if summary.zeros else 1] * order
