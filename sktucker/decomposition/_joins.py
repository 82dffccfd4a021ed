"""The index that keeps a frame of features beside the right rows of a join's other branches.

With pandas output, a `ColumnTransformer` or `FeatureUnion` joins its branches by index, and
pads or reorders them if the indexes differ. It does not tell a step that it is in a join, so
the call stack is the only place to learn of one.
"""

import inspect
from collections.abc import Iterator
from enum import Enum
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from sktucker._tables import TableEstimator, index_of


class Join(NamedTuple):
    """The outermost join that is running, and its input."""

    step: Any  # In a worker the join is out of sight, and this is the branch.
    in_worker: bool
    X: Any
    y: Any
    fitting: bool


class _Index(Enum):
    IDS = "sample id"
    EVENTS = "the labels of the events"
    POSITION = "position"
    ANY = "whichever is chosen"
    ANY_BUT_MAY_LOSE_IDS = "whichever is chosen, with position the safest"


def callers() -> Iterator[FrameType]:
    """scikit-learn's frames up to the user's own code, which may do anything with the rows."""
    frame = inspect.currentframe()
    while frame is not None and _module(frame).split(".")[0] in ("sktucker", "sklearn", "joblib"):
        if frame.f_code is _observed_index.__code__:
            return
        if _module(frame).startswith(("sklearn.pipeline", "sklearn.compose")):
            yield frame
        frame = frame.f_back


def _module(frame: FrameType | None) -> str:
    return "" if frame is None else str(frame.f_globals.get("__name__"))


def running_join() -> Join | None:
    join, step, fitting = None, None, False
    for frame in callers():
        names = frame.f_locals
        if (owner := names.get("self")) is not None:
            step, fitting = owner, frame.f_code.co_name != "transform"
        is_join = isinstance(owner, ColumnTransformer | FeatureUnion)
        if is_join or (owner is None and _module(frame.f_back) == "sklearn.utils.parallel"):
            join = Join(step, not is_join, names.get("X"), names.get("y"), fitting)
    return join


def is_encoder(step: Any) -> bool:
    return isinstance(step, TableEstimator) and hasattr(step, "sample_ids")


def is_custom(step: Any) -> bool:
    """Whether the step runs code of which nothing is known."""
    if isinstance(step, FunctionTransformer):
        return step.func is not None
    return not type(step).__module__.startswith(("sklearn.", "sktucker."))


def _parts(step: Any) -> list[Any]:
    if isinstance(step, Pipeline):
        parts = [part for _, part in step.steps]
    elif isinstance(step, FeatureUnion):
        parts = [part for _, part in step.transformer_list]
    else:
        parts = [*(part for _, part, _ in step.transformers), step.remainder]
    return [part for part in parts if not (isinstance(part, str) and part == "drop")]


def leaves(step: Any) -> list[Any]:
    """The estimators in any nest of pipelines and joins."""
    if isinstance(step, Pipeline | FeatureUnion | ColumnTransformer):
        return [leaf for part in _parts(step) for leaf in leaves(part)]
    return [] if step is None or isinstance(step, str) else [step]


def shared_index(join: Join, tucker: type, ids: Any, n_samples: int) -> Any:
    """The index for the frames of `tucker` in `join`. `ids` is their own, or None.

    Every branch works this out from the same join, and so comes to the same answer.
    """
    import pandas as pd

    is_table = hasattr(join.X, "columns")
    if ids is None and not any(map(is_encoder, leaves(join.step))):
        return None
    start = _Index.EVENTS if is_table else _Index.POSITION
    found = _indexes(join.step, {start}, not is_table, join, tucker)
    indexes = {_Index.IDS: ids, _Index.POSITION: pd.RangeIndex(n_samples)}
    if is_table and len(join.X) == n_samples:
        labels = index_of(join.X)
        indexes[_Index.EVENTS] = indexes[_Index.POSITION] if labels is None else labels
    fixed = [kind for kind in _Index if kind in found and kind in indexes]
    if not fixed:
        if join.in_worker:
            return indexes.get(_assumed_index(join.step), indexes[_Index.POSITION])
        return ids if found == {_Index.ANY} else indexes[_Index.POSITION]
    index = indexes[fixed[0]]
    if index is None or not all(index.equals(indexes[kind]) for kind in fixed):
        other = _Index.POSITION if index is None else fixed[-1]
        raise ValueError(
            f"One branch of a ColumnTransformer or FeatureUnion is indexed by {fixed[0].value} "
            f"and another by {other.value}, so pandas would join features to the wrong rows. "
            "Call reset_index(drop=True) on the events and on the frames that your own "
            "branches return, or use NumPy output."
        )
    return index


def _assumed_index(branch: Any) -> _Index:
    """Of branches out of sight: they can only be of events if each sample is one event."""
    encoders = [step for step in leaves(branch) if is_encoder(step)]
    several = any(getattr(step, "_several_events_a_sample", False) for step in encoders)
    return _Index.EVENTS if encoders and not several else _Index.POSITION


def _indexes(
    step: Any, given: set[_Index], is_tensor: bool, join: Join | None, tucker: type
) -> set[_Index]:
    """What indexes the output of `step`. `join` is None unless the step gets the join's X."""
    steps = leaves(step)
    if not any(is_encoder(leaf) or isinstance(leaf, tucker) for leaf in steps):
        if not any(map(is_custom, steps)):
            return given
        if join is not None:
            return _observed_index(step, join)
        return given | {_Index.ANY_BUT_MAY_LOSE_IDS}
    if is_encoder(step):
        return {_Index.POSITION}  # What scikit-learn's own steps make of a tensor.
    if isinstance(step, tucker):
        return given - {_Index.POSITION} | {_Index.ANY} if is_tensor else given
    if isinstance(step, Pipeline):
        for part in filter(leaves, _parts(step)):
            inner = leaves(part)
            # Only the end of a branch is worth running: custom code before may give a tensor.
            is_join = isinstance(part, Pipeline | FeatureUnion) and not all(map(is_custom, inner))
            given = _indexes(part, given, is_tensor, join if is_join else None, tucker)
            is_tensor = is_encoder(inner[-1]) or (is_tensor and all(map(is_custom, inner)))
            join = None
        return given
    if effective_n_jobs(step.n_jobs) > 1 and (join is None or step is not join.step):
        return {_assumed_index(step)}
    join = join if isinstance(step, FeatureUnion) else None
    return set().union(*(_indexes(part, given, is_tensor, join, tucker) for part in _parts(step)))


def _observed_index(branch: Any, join: Join) -> set[_Index]:
    """Run custom code, as nothing else tells `groupby` from `groupby` and `reset_index`."""
    try:
        if join.fitting:
            index = index_of(clone(branch).fit(join.X, join.y).transform(join.X))
        else:
            index = index_of(branch.transform(join.X))
    except Exception:  # It may need routed metadata. A real fault shows when the join runs it.
        index = None
    if index is None:
        return {_Index.ANY_BUT_MAY_LOSE_IDS}
    if (own := index_of(join.X)) is not None and index.identical(own):
        return {_Index.EVENTS}
    by_position = index.name is None and np.array_equal(index, np.arange(len(index)))
    return {_Index.POSITION if by_position else _Index.IDS}
