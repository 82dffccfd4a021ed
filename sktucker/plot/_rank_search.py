"""The scores of a search over ranks."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker.plot._axes import new_axes


class RankSearchDisplay:
    """A heat map of a search's scores over the ranks of two modes.

    Create it with :meth:`from_search`.

    Parameters
    ----------
    scores : ndarray of shape (n_rows, n_columns)
        NaN where no candidate has a score.
    row_ranks, column_ranks : list
        The ranks along each side.
    modes : pair of int
        The modes of the rows and the columns.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    image_ : AxesImage
    """

    def __init__(
        self,
        scores: Array,
        row_ranks: Sequence[int | None],
        column_ranks: Sequence[int | None],
        modes: Sequence[int],
    ) -> None:
        self.scores, self.modes = scores, modes
        self.row_ranks, self.column_ranks = row_ranks, column_ranks

    @classmethod
    def from_search(
        cls,
        search: Any,
        *,
        modes: Sequence[int] | None = None,
        param: str | None = None,
        metric: str = "score",
        **options: Any,
    ) -> Self:
        """Plot a fitted search.

        Each cell shows the best mean test score among the candidates with those two ranks.

        Parameters
        ----------
        search : GridSearchCV or RandomizedSearchCV
        modes : pair of int, optional
            The two modes to show. By default, those for which the most ranks were tried.
        param : str, optional
            The name of the searched parameter that holds the ranks. It is needed only if
            several are called "rank", as in a pipeline with two models.
        metric : str, default="score"
            The name of the scorer to show, if the search had several.
        **options
            Passed to :meth:`plot`.
        """
        ranks, means = _searched_ranks(search, param, metric)
        order = len(ranks[0])
        levels = [sorted({r[m] for r in ranks}, key=lambda k: k or np.inf) for m in range(order)]
        if modes is None:
            modes = sorted(sorted(range(order), key=lambda mode: -len(levels[mode]))[:2])
        if len(modes) != 2 or len(set(modes) & set(range(order))) != 2:
            raise ValueError(f"modes must be two different modes below {order}; got {modes}.")
        rows, columns = levels[modes[0]], levels[modes[1]]
        scores = np.full((len(rows), len(columns)), np.nan)
        for rank, mean in zip(ranks, means, strict=True):
            cell = rows.index(rank[modes[0]]), columns.index(rank[modes[1]])
            scores[cell] = np.fmax(scores[cell], mean)
        return cls(scores, rows, columns, modes).plot(**options)

    from_estimator = from_search

    def plot(self, ax: Any = None, *, cmap: str = "viridis", values_format: str = ".3f") -> Self:
        """Draw on ``ax`` or new axes. The best cell is outlined."""
        ax = new_axes() if ax is None else ax
        image = self.image_ = ax.imshow(self.scores, cmap=cmap, origin="lower", aspect="auto")
        for (row, column), score in np.ndenumerate(self.scores):
            if np.isfinite(score):
                bright = np.dot(image.cmap(image.norm(score))[:3], (0.3, 0.6, 0.1)) > 0.5
                colour = "black" if bright else "white"
                ax.text(
                    column,
                    row,
                    format(score, values_format),
                    ha="center",
                    va="center",
                    color=colour,
                )
        row, column = np.unravel_index(np.nanargmax(self.scores), self.scores.shape)
        outline = import_extra("matplotlib.patches", "plot").Rectangle
        ax.add_patch(
            outline(
                (column - 0.5, row - 0.5), 1, 1, fill=False, color="red", linewidth=2, clip_on=False
            )
        )
        ax.set_xticks(range(len(self.column_ranks)), map(str, self.column_ranks))
        ax.set_yticks(range(len(self.row_ranks)), map(str, self.row_ranks))
        ax.set(xlabel=f"Rank of mode {self.modes[1]}", ylabel=f"Rank of mode {self.modes[0]}")
        ax.figure.colorbar(image, ax=ax, label="Mean test score")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _searched_ranks(search: Any, param: str | None, metric: str) -> tuple[list[Any], list[float]]:
    """Each candidate's ranks, with an integer repeated for each mode, and its mean score."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    names = {name for candidate in results["params"] for name in candidate}
    found = sorted(names & {param} if param else (n for n in names if n.split("__")[-1] == "rank"))
    if len(found) != 1:
        raise ValueError(f"Pass param, the one of {sorted(names)} that holds the ranks.")
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    means = results[f"mean_test_{parameters.check_option('metric', metric, metrics)}"]
    pairs = [
        (c[found[0]], m) for c, m in zip(results["params"], means, strict=True) if found[0] in c
    ]
    order = max((len(rank) for rank, _ in pairs if parameters.is_sequence(rank)), default=2)
    ranks = [list(rank) if parameters.is_sequence(rank) else [rank] * order for rank, _ in pairs]
    pairs = [
        (rank, mean) for rank, (_, mean) in zip(ranks, pairs, strict=True) if len(rank) == order
    ]
    return [rank for rank, _ in pairs], [mean for _, mean in pairs]
