"""The ranks and scores of a search's candidates."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker.plot._estimators import mode_names


class Candidate(NamedTuple):
    rank: Any  # A tuple, or whatever single value was tried.
    mean: float
    spread: float


def best_candidates(search: Any, param: str | None, metric: str) -> list[Candidate]:
    """One for each value of the ranks. Where other parameters were searched too, the best."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    names = {name for candidate in results["params"] for name in candidate}
    found = sorted(names & {param} if param else (n for n in names if n.split("__")[-1] == "rank"))
    if len(found) != 1:
        raise ValueError(f"Pass param, the one of {sorted(names)} that holds the ranks.")
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    parameters.check_option("metric", metric, metrics)
    best: dict[Any, Candidate] = {}
    columns = results["params"], results[f"mean_test_{metric}"], results[f"std_test_{metric}"]
    for settings, mean, spread in zip(*columns, strict=True):
        if found[0] in settings:
            rank = settings[found[0]]
            if parameters.is_sequence(rank):
                rank = tuple(None if k is None else int(k) for k in rank)
            if rank not in best or mean > best[rank].mean or np.isnan(best[rank].mean):
                best[rank] = Candidate(rank, mean, spread)
    if np.isnan([candidate.mean for candidate in best.values()]).all():
        raise ValueError("No candidate of this search has a score.")
    return list(best.values())


def searched_mode_names(search: Any) -> list[str | None]:
    """Empty if the search kept no model, or not exactly one of ours."""
    try:
        return mode_names(search)
    except TypeError:
        return []
