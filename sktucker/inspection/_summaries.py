"""The largest entries of the factors and of the core."""

from typing import Any

import numpy as np

from sktucker._input import parameters
from sktucker._linalg.multilinear import compressed
from sktucker._tables import make_frame
from sktucker.inspection._components import find_components, largest
from sktucker.inspection._frames import frame_by_mode, joined_ids, library_for


def _check_count(n: Any) -> int | None:
    return None if n is None else parameters.check_integer("n", n, 1)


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
    library, parts, names, numbers, values = library_for(found.labels), [], [], [], []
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
        "id": joined_ids(parts, library),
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
    components, weights, shares = found.strongest(n)
    are_ids = [factor is None for factor in found.factors]
    zipped = zip(found.labels.axes, components, are_ids, strict=True)
    by_mode = [axis.take(numbers) if is_id else numbers for axis, numbers, is_id in zipped]
    return frame_by_mode(found.labels, by_mode, {"weight": weights, "share": shares}, are_ids)
