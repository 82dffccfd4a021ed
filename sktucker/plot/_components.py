"""Plot what each component consists of, and which components go together."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from sktucker._input import parameters
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker._tables import Axis, as_names
from sktucker._tables.inspectable import CONSTANT, Components
from sktucker.inspection._finding import find_components
from sktucker.inspection._reports import strongest_interactions
from sktucker.inspection._surprise import largest
from sktucker.plot._axes import AS_TYPED, as_text, inches_wide, new_figure, whole_ticks

_UNITS = "second|minute|hour|day|weekday|week|month|quarter|year|time|date|age|lag"
_SCALE_NAME = re.compile(rf"(.*[_ ])?({_UNITS})s?([_ ].*)?", re.IGNORECASE)
_ID_NAME = re.compile(r".*(id|Id|ID)")

# These thresholds and sizes are judgements.
_SMOOTH_LENGTH, _SMOOTH_CORRELATION = 20, 0.8
_TICK_ID_WIDTH, _ROW_ID_WIDTH = 32, 28  # In characters.
_MARKED_POINTS = 40
_VISIBLE_SHARE = 0.01  # Of the longest bar in a panel.
_NARROWEST_FIGURE = 9.0
_LEADING_IDS, _LEADING_SHARE = 3, 0.3  # The most ids that name a component, and how strong.
_GAP_INCHES, _BAR_INCHES, _FONT = 0.25, 3.0, 9


class ComponentDisplay:
    """Plot what each component consists of, with a row of panels for each mode.

    A panel shows the ids with the largest loadings as bars. For an ordered mode, such as the hour,
    it shows all loadings as a line. Components of different modes are not paired by their
    numbers: :class:`InteractionDisplay` shows which go together. Create it with
    :meth:`from_estimator`.

    Parameters
    ----------
    ids : dict
        Each mode's ids, by its name.
    loadings : dict
        For each mode's name, a dict of the loadings of all its ids, by component.
    ordered : collection
        The names of the modes to draw as lines.

    Attributes
    ----------
    ax_ : ndarray of Axes, of shape (n_modes, n_components)
        None where a mode has fewer components than others.
    figure_ : Figure
    """

    def __init__(
        self,
        ids: Mapping[Any, Array],
        loadings: Mapping[Any, Mapping[int, Array]],
        ordered: Collection[Any] = (),
    ) -> None:
        self.ids, self.loadings, self.ordered = ids, loadings, ordered

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        modes: Any = None,
        components: int | Sequence[int] = 6,
        ordered: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the components of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline or search with one.
        modes : name or sequence of names, optional
            The modes to show, by name or number. By default, all that are compressed.
        components : int or sequence of int, default=6
            How many of each mode's strongest components to show, or which ones.
        ordered : name or sequence of names, optional
            The modes to draw as lines. By default, those of times or levels, and those of numbers
            that are named like "hour" or "month", or whose loadings change smoothly.
        **options
            Passed to :meth:`plot`.
        """
        found = find_components(estimator)
        axes, factors = found.labels.axes, compressed(found.factors)
        names = [axis.name for axis in axes]
        shown = [*factors] if modes is None else _check_names("modes", modes, names)
        if not shown or set(shown) - set(factors):
            raise ValueError("Only a compressed mode has components to show.")
        if ordered is None:
            lines = [m for m in shown if _is_ordered(axes[m], factors[m][:, found.used[m][:6]])]
        else:
            lines = _check_names("ordered", ordered, names)
        if not parameters.is_sequence(components):
            components = range(parameters.check_integer("components", components, 1))
        wanted = [parameters.check_integer("Each component", k, 0) for k in components]  # type: ignore[union-attr]
        loadings = {
            names[m]: {k: factors[m][:, k] for k in wanted if k in found.used[m]} for m in shown
        }
        if not any(loadings.values()):
            raise ValueError(f"The model has none of the components {wanted}.")
        ids = {names[m]: axes[m].take(np.arange(len(factors[m]))) for m in shown}
        return cls(ids, loadings, [names[m] for m in lines]).plot(**options)

    def plot(self, ax: Any = None, *, n: int = 6) -> Self:
        """Draw up to ``n`` bars in a panel. ``ax`` holds the panels; by default, a new figure's."""
        n = parameters.check_integer("n", n, 1)
        shape = len(self.loadings), max(map(len, self.loadings.values()))
        ax = self._new_panels(shape, n) if ax is None else ax
        if np.size(ax) != shape[0] * shape[1]:
            raise ValueError(f"ax must hold {shape[0]} x {shape[1]} axes; got {np.size(ax)}.")
        self.ax_ = np.reshape(ax, shape)
        for row, (name, columns) in zip(self.ax_, self.loadings.items(), strict=True):
            for panel, (component, values) in zip(row, columns.items(), strict=False):
                if name in self.ordered:
                    _draw_line(panel, self.ids[name], values)
                else:
                    _draw_bars(panel, self.ids[name], values, n)
                panel.set_title(f"{name} #{component}", fontsize="medium", **AS_TYPED)
                panel.tick_params(labelsize="small")
                panel.spines[["top", "right"]].set_visible(False)
                self.figure_ = panel.figure
            for panel in filter(None, row[len(columns) :]):
                panel.set_axis_off()
        return self

    def _new_panels(self, shape: tuple[int, int], n: int) -> Array:
        """Make a figure as wide as the ids beside the bars need, and fill each mode's row."""
        texts = [
            text
            for name, columns in self.loadings.items()
            if name not in self.ordered
            for values in columns.values()
            for text in as_text(
                self.ids[name], _strongest(values, n, _VISIBLE_SHARE), _TICK_ID_WIDTH
            )
        ]
        width = max(shape[1] * (1.5 + 0.075 * max([4, *map(len, texts)])), _NARROWEST_FIGURE)
        figure = new_figure((width, shape[0] * (0.7 + 0.18 * max(n, 5))))
        panels, rows = np.full(shape, None), figure.add_gridspec(shape[0])
        for row, count in enumerate(map(len, self.loadings.values())):
            if count:
                panels[row, :count] = rows[row].subgridspec(1, count).subplots(squeeze=False)[0]
        return panels


def _check_names(parameter: str, given: Any, names: list[Any]) -> list[int]:
    """Return the modes that `given` lists, by name or by number."""
    modes = []
    for name in as_names(parameter, given):
        if name not in names and not (parameters.is_integer(name) and 0 <= name < len(names)):
            raise ValueError(f"{parameter} must list some of the modes {names}; got {name!r}.")
        modes.append(names.index(name) if name in names else int(name))
    return modes


def _is_ordered(axis: Axis, factor: Array) -> bool:
    """Tell whether a mode's ids lie along a scale.

    Whole numbers may be hours or may be user ids. Their name or a smooth factor tells which.
    """
    kind = axis.take(np.arange(1)).dtype.kind
    if kind in "Ob" or len(factor) < 3:
        return False
    if kind == "M" or axis.period or axis.ordinal or _SCALE_NAME.fullmatch(str(axis.name)):
        return True
    if len(factor) < _SMOOTH_LENGTH or _ID_NAME.fullmatch(str(axis.name)):
        return False
    centred = factor[np.argsort(axis.take(np.arange(len(factor))))] - factor.mean(axis=0)
    return bool(np.sum(centred[1:] * centred[:-1]) > _SMOOTH_CORRELATION * np.sum(centred**2))


def _strongest(values: Array, n: int, least_share: float) -> Array:
    """Return the positions of up to n loadings that reach a share of the largest, largest first."""
    sizes = np.abs(values)
    return largest(sizes * (sizes >= least_share * sizes.max()), n)


def _draw_bars(ax: Any, ids: Array, values: Array, n: int) -> None:
    rows = _strongest(values, n, _VISIBLE_SHARE)
    places = np.arange(len(rows))
    ax.barh(places, values[rows], color=np.where(values[rows] < 0, "C3", "C0"))
    ax.set_yticks(places, as_text(ids, rows, _TICK_ID_WIDTH), **AS_TYPED)
    ax.set_ylim(min(n, len(values)) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=3)


def _draw_line(ax: Any, ids: Array, values: Array) -> None:
    is_text = ids.dtype.kind in "Ob"
    order = np.arange(len(ids)) if is_text else np.argsort(ids, kind="stable")
    style = {"marker": "."} if len(ids) <= _MARKED_POINTS else {"linewidth": 0.8}
    ax.plot(order if is_text else ids[order], values[order], **style)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.locator_params(axis="y", nbins=3)
    if is_text:
        ticks = order[:: -(-len(ids) // 7)]
        ax.set_xticks(ticks, as_text(ids, ticks, _TICK_ID_WIDTH), rotation=90, **AS_TYPED)
    elif ids.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=5))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif ids.dtype.kind in "iu":
        whole_ticks(ax.xaxis, nbins=5)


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
        n = parameters.check_integer("n", n, 1)
        components, weights, shares = strongest_interactions(found, n)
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


def _describe(found: Components, mode: int, component: int) -> str:
    """Name a component by its number and its leading ids."""
    axis, factor = found.labels.axes[mode], found.factors[mode]
    assert axis.ids is not None
    if factor is None:
        return as_text(axis.ids, np.array([component]), _ROW_ID_WIDTH)[0]
    if component == CONSTANT:
        return "any"
    rows = _strongest(factor[:, component], _LEADING_IDS + 1, _LEADING_SHARE)
    texts = as_text(axis.ids, rows, _ROW_ID_WIDTH)
    texts = [
        f"not {t}" if v < 0 else t for t, v in zip(texts, factor[rows, component], strict=True)
    ]
    return f"#{component}  {' · '.join(texts[:_LEADING_IDS])}" + " …" * (len(rows) > _LEADING_IDS)
