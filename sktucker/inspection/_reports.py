"""Make the three tables that inspection offers, as data frames."""

import datetime
import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._input import parameters
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.optional import import_extra
from sktucker._runtime.typing import Array
from sktucker._tables import Axis, Labels, as_series, is_collection, make_frame
from sktucker._tables.inspectable import Components
from sktucker.inspection._finding import find_components, find_model
from sktucker.inspection._surprise import SIGNS, largest, measure_surprise


def loadings(model: Any, n: int | None = 10) -> Any:
    """List the ids that make up each component.

    An id's *loading* is its entry in the component's column of the factor.

    - For ``NonNegativeTucker``, it is the id's share of the component. The shares sum to 1.
    - For ``TuckerHOQRI`` and the estimators built on it, the squares sum to 1. Ids with opposite
      signs are those that the component contrasts.
    - Where absent cells are missing, it is the id's entry in ``embeddings_``, in standard
      deviations.

    Parameters
    ----------
    model : estimator
        A fitted model, or a pipeline or search with one.
    n : int or None, default=10
        How many ids to list for each component. None lists all.

    Returns
    -------
    DataFrame
        The columns are ``mode``, ``component`` (from 0), ``id`` and ``loading``. Within a
        component, the loadings of the largest magnitude come first. Loadings of zero, empty
        components and uncompressed modes are left out. If the modes' ids differ in type, a polars
        frame holds them as text.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import NonNegativeTucker, TensorEncoder
    >>> from sktucker.inspection import loadings
    >>> sales = pd.DataFrame({"shop": list("aaaab"), "good": ["tea", "tea", "tea", "jam", "ink"]})
    >>> X = TensorEncoder(["shop", "good"]).fit_transform(sales)
    >>> loadings(NonNegativeTucker(1, random_state=0).fit(X), n=2).round(2).query("loading > 0")
       mode  component   id  loading
    0  shop          0    a     1.00
    2  good          0  tea     0.75
    3  good          0  jam     0.25
    """
    n, found = _check_count(n), find_components(model)
    library, parts, names, numbers, values = _library_for(found.labels), [], [], [], []
    for mode, factor in compressed(found.factors).items():
        axis = found.labels.axes[mode]
        for component in found.used[mode].tolist():
            rows = largest(np.abs(factor[:, component]), n)
            parts.append((axis.take(rows), axis))
            names += [axis.name if library == "pandas" else str(axis.name)] * len(rows)
            numbers += [component] * len(rows)
            values.append(factor[rows, component])
    if not parts:
        raise ValueError("This model has no components: no mode is compressed, or X was constant.")
    table = {
        "mode": np.array(names, object),
        "component": np.array(numbers),
        "id": _joined_ids(parts, library),
        "loading": np.concatenate(values),
    }
    return make_frame(table, library, ())


def interactions(model: Any, n: int | None = 10) -> Any:
    """List the combinations of components that matter most: the strongest entries of the core.

    Parameters
    ----------
    model : estimator
        A fitted model, or a pipeline or search with one.
    n : int or None, default=10
        How many to list. None lists all that are not zero.

    Returns
    -------
    DataFrame
        A column for each mode holds the number of a component, as in :func:`loadings`, or an id
        if the mode is uncompressed. ``weight`` is the entry of the core, which for
        ``NonNegativeTucker`` is an amount of X, such as a count of events. ``share`` is its
        part of the squared norm of X, and the largest comes first. All shares together add up
        to the sum of ``explained_variance_ratio_``.

    Notes
    -----
    Where absent cells are missing, the model also has terms in which some modes play no part.
    Those modes have the component -1, and the shares are of the variance of these terms. That is
    taken over all cells, so it says little if whole blocks of them are never observed.
    """
    n, found = _check_count(n), find_components(model)
    components, weights, shares = strongest_interactions(found, n)
    are_ids = [factor is None for factor in found.factors]
    zipped = zip(found.labels.axes, components, are_ids, strict=True)
    by_mode = [axis.take(numbers) if is_id else numbers for axis, numbers, is_id in zipped]
    return _frame_by_mode(found.labels, by_mode, {"weight": weights, "share": shares}, are_ids)


def surprises(
    model: Any, X: Any, n: int = 20, *, y: Any = None, direction: str = "both", cells: Any = None
) -> Any:
    """List the cells of X that lie furthest from what the model expects.

    Busy cells miss by more than quiet ones, so each miss is measured against what was usual at
    its level in ``fit``. Where an absent cell is a zero, empty cells are searched too, without
    building the dense tensor. Missing cells are never listed.

    Each sample of X is placed in the model by its own cells, as in ``transform``. So X may hold
    new samples, and each gets the same verdict alone as among others. X should hold all the
    events of the samples that it has.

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
        largest magnitude comes first. If one of ``cells`` is missing, its ``observed`` and
        ``surprise`` are NaN. If it has several observations, ``observed`` is their mean.

    Notes
    -----
    A model with high ranks learns its outliers, and then no longer finds them surprising.

    Where absent cells are zeros, cells beyond 5 standard deviations may pull their sample's
    features so far that its other cells look wrong. The sample is then placed without them, and
    ``expected`` differs from what ``transform`` gives.

    A decomposition that was stored before release 0.3.0 knows nothing of its noise, so that is
    learnt from X. Pass many samples at once, or fit the model again.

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
        X, encoded = found.prepare(X)
        data = found.estimator.__sktucker_comparison__(X, y)
        labels = data.labels or found.labels_for(Labels.of_tensor(X) or encoded, data.shape)
        measure = measure_surprise(data, labels, team)
        if cells is None:
            ids, *values = measure.top(n, direction)
        else:
            ids, *values = measure.at(_as_table(cells, _library_for(labels)))
    numbers = dict(zip(("observed", "expected", "surprise"), values, strict=True))
    return _frame_by_mode(labels, ids, numbers, [True] * len(ids))


class Interactions(NamedTuple):
    """Each interaction is an entry of a core, which joins one component of each mode."""

    components: Array  # Of shape (n_modes, n).
    weights: Array
    shares: Array


def strongest_interactions(components: Components, n: int | None) -> Interactions:
    """Return the n entries of the core that have the largest shares, largest first."""
    weights, shares, first = components.core()
    cells = np.unravel_index(largest(shares.reshape(-1), n), weights.shape)
    return Interactions(np.array(cells) + first, weights[cells], shares[cells])


def _check_count(n: Any) -> int | None:
    return None if n is None else parameters.check_integer("n", n, 1)


def _as_table(cells: Any, library: Any) -> Any:
    """Return the parameter `cells` as a frame. In a dict, one id may stand for all cells."""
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


def _library_for(labels: Labels) -> str:
    """Return the library of the table that the labels came from, or else one that is installed."""
    if labels.library is not None:
        return labels.library
    if importlib.util.find_spec("pandas") is None and importlib.util.find_spec("polars"):
        return "polars"
    return import_extra("pandas", "pandas").__name__


def _frame_by_mode(
    labels: Labels, by_mode: Sequence[Array], others: dict[str, Array], are_ids: Sequence[bool]
) -> Any:
    """Build a frame of the modes, then the `others`, which get a "_" if a mode has their name."""
    library = _library_for(labels)
    names = [axis.name if library == "pandas" else str(axis.name) for axis in labels.axes]
    table = dict(zip(names, by_mode, strict=True))
    for name, values in others.items():
        while name in table:
            name += "_"
        table[name] = values
    zipped = zip(names, labels.axes, are_ids, strict=True)
    return make_frame(table, library, [n for n, axis, is_id in zipped if is_id and axis.is_in_utc])


def _joined_ids(parts: Sequence[tuple[Array, Axis]], library: str) -> Array:
    """Join several modes' ids. Only pandas can mix types; elsewhere they become text."""
    if len({ids.dtype for ids, _ in parts}) == 1 and not any(axis.is_in_utc for _, axis in parts):
        return np.concatenate([ids for ids, _ in parts])
    values = [value for ids, axis in parts for value in _as_objects(ids, axis)]
    if library != "pandas" and not all(axis.is_in_utc for _, axis in parts):
        values = [*map(str, values)]
    return np.array(values, object)


def _as_objects(ids: Array, axis: Axis) -> list[Any]:
    values: list[Any] = (ids.astype("datetime64[us]") if ids.dtype.kind == "M" else ids).tolist()
    return [value.replace(tzinfo=datetime.UTC) for value in values] if axis.is_in_utc else values
