"""Make the axes, ticks and text that the plots share, and import matplotlib only when needed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.inspection._finding import Found

# Names and ids are the user's text. matplotlib would read "$5 & $10" as a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# Both are judgements. A float that prints in so few characters is left as it is.
_SHORT_FLOAT, _FEWEST_DIGITS = 7, 4


def new_figure(size: tuple[float, float]) -> Any:
    return import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")


def new_axes(count: int = 1) -> Any:
    return new_figure((9, 3.6) if count > 1 else (6, 4.2)).subplots(1, count)


def whole_ticks(axis: Any, **options: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    axis.set_major_locator(ticker.MaxNLocator(integer=True, **options))


def add_legend(ax: Any, lines: Sequence[Any]) -> None:
    """Add a legend that shows labels as typed, even those of `lines` that begin with "_"."""
    others = [line for line in ax.get_legend_handles_labels()[0] if line not in lines]
    handles = [*others, *lines]
    legend = ax.legend(handles, ["label"] * len(handles))
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TYPED)


def names_of_modes(found: Found) -> list[str | None]:
    """Return each mode's name, or None where the model knows none."""
    return [None if axis.name is None else str(axis.name) for axis in found.components.labels.axes]


def as_text(ids: Array, positions: Array, width: int) -> list[str]:
    """Return some of a mode's ids, each on one line. One longer than `width` loses its middle."""
    shown = ids[positions]
    if ids.dtype.kind == "M":
        texts = [text.replace("T", " ") for text in np.datetime_as_string(shown, unit="auto")]
    elif ids.dtype.kind == "f":
        texts = [_rounded(value, ids) for value in shown]
    else:
        texts = [str(value).replace("\n", " ") for value in shown.tolist()]
    head, tail = width // 2, (width - 1) // 2
    return [text if len(text) <= width else f"{text[:head]}…{text[-tail:]}" for text in texts]


def _rounded(value: Any, ids: Array) -> str:
    """Print a float with a few digits, and as many more as tell it from the mode's other ids."""
    if len(str(value)) <= _SHORT_FLOAT or not np.isfinite(value):
        return str(value)
    if value == round(value) and abs(float(value)) <= 2**53:  # It may be a serial number.
        return str(int(value))
    neighbours = ids[ids < value].max(initial=-np.inf), ids[ids > value].min(initial=np.inf)
    whole_digits = len(str(int(abs(value)))) if abs(value) < 10**_SHORT_FLOAT else 0
    for digits in range(max(_FEWEST_DIGITS, whole_digits), 17):
        if (text := f"{value:.{digits}g}") not in [f"{other:.{digits}g}" for other in neighbours]:
            return text
    return str(value)


def inches_wide(text: str, size: float, weight: str = "normal") -> float:
    font = import_extra("matplotlib.font_manager", "plot").FontProperties(size=size, weight=weight)
    ruler = import_extra("matplotlib.textpath", "plot").text_to_path
    return float(ruler.get_text_width_height_descent(text, font, ismath=False)[0]) / 72
