"""Which components go together."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker.inspection._components import CONSTANT, Components, find_components, largest
from sktucker.plot._axes import AS_TYPED, as_text, inches_wide, new_figure

_MOST_IDS, _ID_WIDTH = 3, 28
_LEAST_LOADING = 0.3  # As a share of the component's largest.
_GAP_INCHES, _BAR_INCHES, _FONT = 0.25, 3.0, 9


def _describe(found: Components, mode: int, component: int) -> str:
    axis, factor = found.labels.axes[mode], found.factors[mode]
    if factor is None:
        return as_text(axis.take(np.array([component])), _ID_WIDTH)[0]
    if component == CONSTANT:
        return "any"
    sizes = np.abs(factor[:, component])
    rows = largest(sizes * (sizes >= _LEAST_LOADING * sizes.max()), _MOST_IDS + 1)
    texts = as_text(axis.take(rows), _ID_WIDTH)
    texts = [
        f"not {t}" if v < 0 else t for t, v in zip(texts, factor[rows, component], strict=True)
    ]
    return f"#{component}  {' · '.join(texts[:_MOST_IDS])}" + " …" * (len(rows) > _MOST_IDS)


class InteractionDisplay:
    """Plot the combinations of components that matter most: the strongest entries of the core.

    Each row names one component of each mode, by its number and its leading ids. An id with a
    negative loading has "not" before it. The bar is the row's ``share`` in
    :func:`sktucker.inspection.interactions`, and is red where the weight is negative. Create it
    with :meth:`from_estimator`.

    Parameters
    ----------
    mode_names : sequence of str
    descriptions : sequence of sequence of str
        For each row, the text under each mode's name.
    weights, shares : ndarray of shape (n_rows,)

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    """

    def __init__(
        self,
        mode_names: Sequence[str],
        descriptions: Sequence[Sequence[str]],
        weights: Array,
        shares: Array,
    ) -> None:
        self.mode_names, self.descriptions = mode_names, descriptions
        self.weights, self.shares = weights, shares

    @classmethod
    def from_estimator(cls, estimator: Any, *, n: int = 10, **options: Any) -> Self:
        """Plot the ``n`` strongest of a fitted model, or of a pipeline or search with one.

        ``options`` go to :meth:`plot`.
        """
        found = find_components(estimator)
        components, weights, shares = found.strongest(parameters.check_integer("n", n, 1))
        rows = [
            [_describe(found, *pair) for pair in enumerate(row)] for row in components.T.tolist()
        ]
        names = [str(axis.name) for axis in found.labels.axes]
        return cls(names, rows, weights, shares).plot(**options)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or new axes. The text takes room to the left of the axes."""
        table = [self.mode_names, *self.descriptions]
        widths = [
            _GAP_INCHES
            + max(inches_wide(name, _FONT, "bold"), *(inches_wide(t, _FONT) for t in texts), 0)
            for name, *texts in zip(*table, strict=True)
        ]
        if ax is None:
            ax = new_figure((sum(widths) + _BAR_INCHES, 0.7 + 0.28 * len(table))).subplots()
        places = np.arange(len(self.shares))
        ax.barh(places, self.shares, color=np.where(self.weights < 0, "C3", "C0"))
        offsets = -72 * np.cumsum(widths[::-1])[::-1]  # In points.
        for place, texts in enumerate(table, -1):
            for offset, text in zip(offsets, texts, strict=True):
                ax.annotate(
                    text,
                    (0, place),
                    (offset, 0),
                    xycoords=("axes fraction", "data"),
                    textcoords="offset points",
                    va="center",
                    fontsize=_FONT,
                    fontweight="bold" if place < 0 else "normal",
                    **AS_TYPED,
                )
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        ax.locator_params(axis="x", nbins=5)
        ax.set(xlabel="Share", yticks=[], ylim=(len(places) - 0.4, -1.5))
        ax.spines[["top", "right", "left"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
