"""The cells that a model explains worst."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw

from sktucker._input import parameters
from sktucker._tables import as_series, is_collection
from sktucker.inspection._comparisons import SIGNS
from sktucker.inspection._finding import find_model
from sktucker.inspection._frames import frame_by_mode, library_for
from sktucker.inspection._inputs import compare


def _as_table(cells: Any, library: Any) -> Any:
    if not isinstance(cells, Mapping):
        return cells
    lengths = {len(ids) for ids in cells.values() if is_collection(ids)}
    if len(lengths) > 1:
        raise ValueError(f"The lists of ids in cells differ in length: {sorted(lengths)}.")
    length = max(lengths, default=1)
    columns = {
        name: as_series(ids if is_collection(ids) else [ids] * length, name, library).to_list()
        for name, ids in cells.items()
    }
    return nw.from_dict(columns, backend=library).to_native()


def surprises(
    model: Any, X: Any, n: int = 20, *, y: Any = None, direction: str = "both", cells: Any = None
) -> Any:
    """List the cells of X that lie furthest from what the model expects.

    Busy cells miss by more than quiet ones, so each miss is measured against what is usual at
    its level. Where an absent cell is a zero, empty cells are searched too, without building the
    dense tensor. Each sample of X is placed in the model by its own cells, as in ``transform``,
    so X may hold new samples. It should hold all the events of the samples that it has.

    Parameters
    ----------
    model : estimator
        A fitted model, or a pipeline or search with one.
    X : tensor or DataFrame
        Data of the kind that ``model`` was fitted on.
    n : int, default=20
        How many cells to list.
    y : array-like of shape (n_events,), optional
        The targets, if ``model`` is a ``TuckerRegressor`` or an embedder with ``use_target``.
    direction : {"both", "above", "below"}, default="both"
        Whether to list cells that hold more than expected, less, or either.
    cells : DataFrame or dict, optional
        Report on these cells instead, in this order. It has a column of ids for each mode. A dict
        maps each mode's name to a list of ids, or to one id for all the cells. A regressor
        needs its ``features`` here too.

    Returns
    -------
    DataFrame
        A column of ids for each mode, then ``observed``, ``expected`` and ``surprise``. That is
        roughly in standard deviations, and negative where a cell holds less than expected. The
        largest magnitude comes first. Where absent cells are missing, ``observed`` is NaN for one
        of ``cells`` without a value, and the mean for one with several.

    Notes
    -----
    A model with high ranks learns its outliers, and then no longer finds them surprising.

    If cells hold only 0 or 1, none can be far from what is expected. ``direction="below"`` then
    lists the likeliest of the empty cells, whereas the others mostly tie. With an ordinal mode,
    such as a recommender's ratings, a cell stands for "this level or higher", so one event may
    appear in several rows.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import TuckerHOQRI
    >>> from sktucker.inspection import surprises
    >>> X = np.random.default_rng(0).poisson(50, (30, 20, 10))
    >>> X[3, 4, 5] = 0
    >>> surprises(TuckerHOQRI(1, random_state=0).fit(X), X, n=1).round()
       mode_0  mode_1  mode_2  observed  expected  surprise
    0       3       4       5       0.0      50.0      -7.0
    """
    n, found = parameters.check_integer("n", n, 1), find_model(model)
    parameters.check_option("direction", direction, SIGNS)
    with parameters.checked_team(found.estimator.n_threads) as team:
        data = compare(found, X, y, team)
        if cells is None:
            ids, *values = data.top(n, direction)
        else:
            ids, *values = data.at(_as_table(cells, library_for(data.labels)))
    numbers = dict(zip(("observed", "expected", "surprise"), values, strict=True))
    return frame_by_mode(data.labels, ids, numbers, [True] * len(ids))
