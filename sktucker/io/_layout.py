"""Work out how a file's entries are written, from its first lines and the caller's options.

The first lines may hold titles, column names or Tensor Toolbox's header. The first entry shows
the separator and the number of modes.
"""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from sktucker._input import parameters
from sktucker._input.entries import MAX_ORDER
from sktucker._runtime.typing import Shape
from sktucker.io._text import Block, fault

NO_ENTRIES = 0  # In place of the first line of entries.

_COMMENT = re.compile(r"#.*|^[ \t]*%.*", re.MULTILINE)
_FIELD = re.compile(r'[^\s,;|"]+')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_VALUE_NAMES = frozenset(("value", "values", "val", "vals", "count", "rating", "weight"))
_OTHER_TOOLBOX_TYPES = ("tensor", "ktensor", "ttensor", "matrix")
# Marks that editors and joined files leave, and the typographic minus.
_STRAYS = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-"}


class Layout(NamedTuple):
    """A layout says how the entries of a file are written."""

    order: int
    separator: str | None  # None and "\t" are any white space; the latter refuses empty cells.
    first_line: int  # Of the entries.
    skipped_columns: int = 0  # 1 if the rows are numbered, as pandas does by default.
    shape: Shape | None = None  # These two come from Tensor Toolbox's header.
    n_entries: int | None = None


def read_layout(blocks: Iterator[Block]) -> tuple[Layout | None, Iterator[Block]]:
    """Read the top of a file, and return its layout and the blocks of its entries.

    The layout is None if there are neither entries nor a header.
    """
    lines, title = _lines(blocks), ""
    header: Layout | None = None
    for number, line, block in lines:
        word = " ".join(_FIELD.findall(line)).lower()
        if header is None and word == "sptensor":
            shape, count = _toolbox_header(lines, number)
            header = Layout(len(shape), None, NO_ENTRIES, shape=shape, n_entries=count)
        elif _is_title(line):
            title = line
        else:
            separator = _find_separator(line)
            numbered = _rows_are_numbered(title, line, separator)
            order = len(split_fields(line, separator)) - 1 - numbered
            _check_names(title, line, separator, number)
            if header is None and not 2 <= order <= MAX_ORDER:
                raise fault(number, _explain_width(line, title))
            layout = (header or Layout(order, None, 0))._replace(
                separator=separator, first_line=number, skipped_columns=numbered
            )
            first = from_line(number, block)
            if not numbered:
                _check_pandas_defaults(title, first, separator)
            return layout, itertools.chain([first], blocks)
    return header, iter(())


def check_options(
    layout: Layout | None, shape: Any, index_base: Any, decimal: Any
) -> tuple[Layout, list[int] | None]:
    """Return the layout with any `shape` in it, and each mode's base, or None for "auto"."""
    if decimal is not None:
        parameters.check_option("decimal", decimal, (".", ","))
    if shape is not None:
        shape = parameters.check_lengths(shape)
        layout = (layout or Layout(len(shape), None, NO_ENTRIES))._replace(shape=shape)
        if len(shape) != layout.order:
            problem = f"the file has {layout.order} modes, but shape={shape} has {len(shape)}."
            raise fault(layout.first_line, problem)
    if layout is None:
        raise ValueError("The file holds no entries. To read it as an empty tensor, pass shape.")
    if index_base is None or (isinstance(index_base, str) and index_base == "auto"):
        return layout, None
    bases = list(index_base) if parameters.is_sequence(index_base) else [index_base] * layout.order
    if len(bases) != layout.order or not all(
        parameters.is_integer(b) and b in (0, 1) for b in bases
    ):
        raise ValueError(
            f'index_base must be "auto", 0, 1, or a 0 or 1 for each of the {layout.order} '
            f"modes; got {index_base!r}."
        )
    return layout, [int(base) for base in bases]


# The first lines


def _lines(blocks: Iterator[Block]) -> Iterator[tuple[int, str, Block]]:
    """Yield each line that has a field, with its number and its block."""
    for block in blocks:
        if block[0] == 1 and block[1].startswith("%%MatrixMarket"):
            raise fault(1, "this is a Matrix Market file. Read it with scipy.io.mmread.")
        for number, line in enumerate(without_comments(block[1]).split("\n"), block[0]):
            if _FIELD.search(line):
                yield number, line, block


def _toolbox_header(lines: Iterator[tuple[int, str, Block]], number: int) -> tuple[Shape, int]:
    """Read the rest of Tensor Toolbox's header, and return the shape and number of entries."""
    found: list[list[int]] = []
    for name in ("the number of modes", "each mode's length", "the number of entries"):
        number, line, _ = next(lines, (number + 1, "", None))
        fields = _FIELD.findall(line)
        expected = found[0][0] if len(found) == 1 else 1
        if len(fields) != expected or not all(re.fullmatch(r"[0-9]{1,19}", f) for f in fields):
            raise fault(number, f"Tensor Toolbox's header should give {name} here.")
        found.append(list(map(int, fields)))
    return tuple(found[1]), found[2][0]


def _is_title(line: str) -> bool:
    """Tell whether a line is mostly words. One of mostly numbers is an entry, if a faulty one."""
    fields = _FIELD.findall(line)
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    return numbers < len(fields) and (numbers < 2 or 2 * numbers < len(fields))


def _find_separator(line: str) -> str | None:
    for separator in ";|":
        if separator in line:
            return separator
    if re.fullmatch(r"[^\t ]+(\t[^\t ]+){2,}\t*", line):
        return "\t"
    words = line.split()
    spaced = len(words) >= 3 and not any("," in (word[0], word[-1]) for word in words)
    return "," if "," in line and not spaced else None


def _rows_are_numbered(title: str, line: str, separator: str | None) -> bool:
    """Tell whether the column names start with an empty one, over a column that is not empty."""
    mark = separator or "\t"
    unnamed = title.replace('""', "").startswith(mark) and not line.startswith(mark)
    return unnamed and len(title.split(mark)) == len(line.split(mark))


def _check_names(title: str, line: str, separator: str | None, number: int) -> None:
    """Refuse a file whose column names show that the last numbers are not the values."""
    names = [name.strip().lower() for name in split_fields(title, separator)]
    n_fields = len(split_fields(line, separator))
    if len(names) == n_fields and names[-1] not in _VALUE_NAMES:
        for name in _VALUE_NAMES.intersection(names):
            raise fault(number, f"the column {name!r} holds the values, so it must come last.")
    mark = separator or "\t"
    if len(title.split(mark)) == len(line.split(mark)) >= len(names) > n_fields:
        raise fault(number, f"{len(names)} columns have names, but only {n_fields} have numbers.")


def _check_pandas_defaults(title: str, block: Block, separator: str | None) -> None:
    """Refuse row numbers, which would pass for indices, and warn of numbered column names."""
    lines = filter(_FIELD.search, without_comments(block[1]).split("\n", 100)[:-1])
    rows = [split_fields(line, separator) for line in lines] or [[]]
    if not title and separator and rows[0] == list(map(str, range(len(rows[0])))):
        warnings.warn(
            f"Line {block[0]} is read as an entry, but looks like pandas' default column names. "
            "If it is those, write the file with header=False.",
            stacklevel=4,
        )
    if len(rows) > 1 and len(split_fields(title, separator)) == len(rows[0]) - 1 > 2:
        firsts = [row[0].strip('" ') for row in rows]
        if any(firsts == list(map(str, range(n, n + len(rows)))) for n in (0, 1)):
            raise fault(
                block[0],
                "the first column has no name and counts up, like row numbers. Write the file "
                "without them, or else turn the line above into a comment with #.",
            )


def _explain_width(line: str, title: str) -> str:
    """Say why a first entry has too few or too many fields."""
    if title.strip().lower() in _OTHER_TOOLBOX_TYPES:
        return f"this is a Tensor Toolbox {title.strip()}; only an sptensor can be read."
    return f"an entry needs 2 to {MAX_ORDER} indices and a value; found {line.strip()[:80]!r}."


# Any line


def from_line(number: int, block: Block) -> Block:
    """Return the rest of a block, from the line `number` on."""
    return number, block[1].split("\n", number - block[0])[-1]


def without_comments(text: str) -> str:
    """Remove comments and stray marks, but keep every line feed."""
    for stray, meaning in _STRAYS.items():
        if stray in text:  # Far quicker than a replace that finds nothing.
            text = text.replace(stray, meaning)
    return _COMMENT.sub("", text) if "#" in text or "%" in text else text


def split_fields(line: str, separator: str | None) -> list[str]:
    if separator in (None, "\t"):
        return line.split()
    return (
        within_quotes(line, separator, ".")
        .replace('"', "")
        .strip(f" \t{separator}")
        .split(separator)
    )


def within_quotes(text: str, old: str, new: str) -> str:
    """Replace `old` by `new` wherever it stands between double quotes."""
    return re.sub(r'"[^"\n]*"', lambda quoted: quoted[0].replace(old, new), text)
