"""Axes and ticks, with matplotlib imported only when it is needed."""

from typing import Any

from sktucker._runtime.optional import import_extra


def new_axes(count: int = 1) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    size = (9, 3.6) if count > 1 else (6, 4.2)
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(import_extra("matplotlib.ticker", "plot").MaxNLocator(integer=True))
