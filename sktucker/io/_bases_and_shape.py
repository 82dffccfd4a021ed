"""Decisions that need the whole file: decimal marks, index bases and the shape."""

import warnings
from typing import Any

from sktucker._input import parameters
from sktucker._input.entries import check_shape
from sktucker._runtime.typing import Shape
from sktucker.io._layout import NO_ENTRIES, Layout
from sktucker.io._parse import Summary
from sktucker.io._text import fault


def check_options(
    layout: Layout | None, shape: Any, index_base: Any, decimal: Any
) -> tuple[Layout, list[int] | None]:
    """The layout with any `shape` in it, and the bases unless they are to be found."""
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


def _check_marks(marks: dict[str, int]) -> None:
    remedy = 'Pass decimal="," or decimal="."; the other mark then groups thousands.'
    if "comma" in marks and "point" in marks:
        problem = f"this has a comma in a number, and line {marks['point']} a point."
        raise fault(marks["comma"], f"{problem} {remedy}")
    if "comma" in marks and "decimal comma" not in marks:
        raise fault(marks["comma"], f"the comma may mark decimals or thousands. {remedy}")


def _find_bases(summary: Summary, order: int) -> list[int]:
    if 0 < len(summary.zeros) < order:
        guess = tuple(int(mode not in summary.zeros) for mode in range(order))
        warnings.warn(
            f"Only modes {sorted(summary.zeros)} (counting from 0) hold an index of 0, first on "
            f"line {min(summary.zeros.values())}. The whole file is read as 0-based. Pass "
            f"index_base=0 to confirm that, or index_base={guess} for a base per mode.",
            stacklevel=4,
        )
    return [0 if summary.zeros else 1] * order


def judge(summary: Summary, layout: Layout, bases: list[int] | None) -> tuple[list[int], Shape]:
    """Each mode's base, and the shape."""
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
