"""Read the call stack, here alone, to learn what scikit-learn will do with a step's rows.

A *join* is a `ColumnTransformer` or `FeatureUnion`. It sets the rows of its *branches* side by
side: by index if they are pandas frames, and otherwise by position. `Pipeline.score` likewise
pairs the rows with a y. Neither tells a step so, and neither notices rows in another order.
A *holder*, such as `FrozenEstimator`, gives the rows of the estimator inside it.

This module is frozen. Released programs rely on its guesses, so do not refine them or build on
them: `output_index` states what they guess. There are four entry points. `guess_index` serves
`output_index="auto"`, and the three `check_` functions only raise or warn.
"""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from enum import Enum, IntEnum
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from sktucker._input.formats import comes_from
from sktucker._tables import (
    CompleteRows,
    Mode,
    TableEstimator,
    as_names,
    check_sample_order,
    check_tensor_order,
    index_of,
    reorders_events,
)

_JOINS = (ColumnTransformer, FeatureUnion)
_COMPOSITES = (Pipeline, *_JOINS)
_HOLDERS = (FrozenEstimator, GridSearchCV, RandomizedSearchCV)


class _Behind(IntEnum):
    """These levels say what code of other packages lies between a caller and this module."""

    NOTHING = 0  # Only here is an index guessed, or a doubtful join refused.
    SUBCLASS = 1  # Of a pipeline, a join or one of our estimators. A wrong join is refused.
    WRAPPER = 2  # Any other estimator. It may rearrange the rows, so it gets only warnings.


class _Join(NamedTuple):
    """This records a join that is running, and its input."""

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


_STATED = {"ids": _Index.IDS, "position": _Index.POSITION}
# What the rows of a branch are, if they are not the samples of some column.
_EVENTS, _UNKNOWN = object(), object()


def guess_index(ids: Any, n_samples: int) -> Any:
    """Return the index for a frame of features whose samples have the index `ids`, or None.

    Outside a join, that is `ids`. Inside one, it is a guess at the other branches' index.
    """
    join = _outermost_join(_Behind.WRAPPER)
    if join is None or (ids is None and not any(map(_is_encoder, _all_steps(join.step)))):
        return ids
    # A subclass or wrapper gets the ids, since its code may look rows up by them.
    join = _outermost_join(_Behind.NOTHING)
    index = ids if join is None else _shared_index(join, ids, n_samples)
    warnings.warn(
        'Inside a ColumnTransformer or FeatureUnion, output_index="auto" guesses the index of '
        "the other branches, and a wrong guess joins features to the wrong rows. Set "
        'output_index="ids" if they are indexed by sample id, or output_index="position" if '
        "their rows are numbered from 0.",
        stacklevel=3,
    )
    return index


def check_encoded_rows(table: Any, mode: Mode, events: CompleteRows, several_in_fit: bool) -> None:
    """Raise if an encoder's rows, which are samples, will be paired with rows of another kind.

    `several_in_fit` says whether some sample had several events in the encoder's fit.
    """
    samples, kept = events.samples, events.kept
    for y in _scored_targets():
        check_sample_order("y", y, table, mode, samples, kept)
    one_event_each = len(samples.ids) == len(kept)
    if one_event_each and not reorders_events(samples, kept):
        return
    # Custom code may well give a row for each sample. Only equal counts hide that it does not,
    # and a join that was fitted on several events a sample cannot be one of events.
    in_doubt = one_event_each and not several_in_fit
    open_holders = all(_may_open(step, one_event_each) for _, step in _callers(_Behind.NOTHING))
    others = _joined_rows(_Behind.NOTHING, open_holders)
    others |= _joined_rows(_Behind.SUBCLASS) - {_UNKNOWN}
    if others - {mode.name, _UNKNOWN} or (_UNKNOWN in others and in_doubt):
        sort = f"Sort the events by {mode.name!r} first, or use" if one_event_each else "Use"
        raise ValueError(
            f"TensorEncoder gives one row for each {mode.name!r}, in sorted order, so a "
            "ColumnTransformer or FeatureUnion would join its features to the wrong rows of "
            f"the other branches. {sort} TuckerEmbedder, which gives one row for each event, "
            'or encode separately with set_output(transform="pandas") and join on the ids.'
        )
    if in_doubt and _joined_rows(_Behind.WRAPPER) - {mode.name}:
        warnings.warn(
            f"TensorEncoder gives one row for each {mode.name!r}, in sorted order. If another "
            "branch of the ColumnTransformer or FeatureUnion keeps the order of the events, the "
            "features may be joined to the wrong rows. Sort the events by "
            f"{mode.name!r} first.",
            stacklevel=3,
        )


def check_targets(X: Any, y: Any) -> None:
    """Raise if y is indexed by the sample ids of the tensor X, but in another order."""
    steps = [leaf for _, step in _callers(_Behind.SUBCLASS) for leaf in _leaves(step)]
    # An encoder in the pipeline has checked y, and could tell ids from the labels of the events.
    if not any(map(_is_encoder, steps)):
        check_tensor_order(X, y)


def check_scored_targets(X: Any) -> None:
    """Apply `check_targets` to the y of `Pipeline.score`, which keeps it from its steps."""
    for y in _scored_targets():
        check_targets(X, y)


# Reading the stack


def _callers(limit: _Behind) -> Iterator[tuple[FrameType, Any]]:
    """Yield the running frames of pipelines and joins with their `self`, innermost first.

    Up to `limit`, this looks past an estimator's methods and the functions that they call. It ends
    at a function that scikit-learn was given to run, since that may do anything with the rows.
    """
    in_foreign_code = False
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is _observed_index.__code__:
            return
        module, estimator = _module(frame), _estimator_of(frame)
        is_foreign = module.split(".")[0] not in ("sktucker", "sklearn", "joblib")
        in_foreign_code |= is_foreign
        if in_foreign_code and estimator is not None:
            is_subclass = isinstance(estimator, _COMPOSITES) or comes_from(estimator, "sktucker")
            behind = _Behind.SUBCLASS if is_subclass else _Behind.WRAPPER
            if behind > limit or not _has_foreign_class(estimator):
                return
            in_foreign_code = False
        is_composing = module.startswith(("sklearn.pipeline", "sklearn.compose"))
        is_override = is_foreign and isinstance(estimator, Pipeline)
        if is_override or (is_composing and not in_foreign_code):
            yield frame, estimator


def _module(frame: FrameType | None) -> str:
    return "" if frame is None else str(frame.f_globals.get("__name__"))


def _estimator_of(frame: FrameType) -> Any:
    owner = frame.f_locals.get("self") if frame.f_code.co_varnames[:1] == ("self",) else None
    return owner if isinstance(owner, BaseEstimator) else None


def _scored_targets() -> list[Any]:
    return [
        frame.f_locals.get("y")
        for frame, estimator in _callers(_Behind.SUBCLASS)
        if frame.f_code.co_name == "score" and isinstance(estimator, Pipeline)
    ]


def _outermost_join(limit: _Behind) -> _Join | None:
    join, step, fitting = None, None, False
    for frame, estimator in _callers(limit):
        if estimator is not None:
            step, fitting = estimator, frame.f_code.co_name != "transform"
        in_worker = estimator is None and _module(frame.f_back) == "sklearn.utils.parallel"
        if in_worker or isinstance(estimator, _JOINS):
            join = _Join(step, in_worker, frame.f_locals.get("X"), frame.f_locals.get("y"), fitting)
    return join


# The steps of a join


def _leaves(step: Any) -> list[Any]:
    """Return the estimators in any nest of pipelines and joins. A holder counts as one."""
    if isinstance(step, _COMPOSITES):
        return [leaf for part in _parts(step) for leaf in _leaves(part)]
    return [] if step is None or isinstance(step, str) else [step]


def _all_steps(step: Any) -> list[Any]:
    """Return `step` and every estimator inside it, those in holders included."""
    if isinstance(step, _COMPOSITES):
        return [step, *(inner for part in _parts(step) for inner in _all_steps(part))]
    return [step, *_all_steps(step.estimator)] if isinstance(step, _HOLDERS) else _leaves(step)


def _parts(step: Any) -> list[Any]:
    if isinstance(step, Pipeline):
        parts = [part for _, part in step.steps]
    elif isinstance(step, FeatureUnion):
        parts = [part for _, part in step.transformer_list]
    else:
        parts = [*(part for _, part, _ in step.transformers), step.remainder]
    return [part for part in parts if not (isinstance(part, str) and part == "drop")]


def _is_encoder(step: Any) -> bool:
    return isinstance(step, TableEstimator) and hasattr(step, "sample_ids")


def _is_decomposition(step: Any) -> bool:
    return comes_from(step, "sktucker") and hasattr(step, "output_index")


def _output_indexes(step: Any) -> set[str]:
    return {inner.output_index for inner in _all_steps(step) if _is_decomposition(inner)}


def _has_foreign_class(step: Any) -> bool:
    return not type(step).__module__.startswith(("sklearn.", "sktucker."))


def _is_custom(step: Any) -> bool:
    """Tell whether the step runs code of which nothing is known."""
    if isinstance(step, FunctionTransformer):
        return step.func is not None
    return _has_foreign_class(step)


def _has_custom_code(step: Any) -> bool:
    return any(map(_is_custom, _all_steps(step)))


# What the rows of each branch are


def _may_open(step: Any, one_event_each: bool) -> bool:
    """Tell whether the holders in a join may count as their contents, and not as rows of events.

    Beside custom code, nothing else protects their rows: the guess does not look into a holder,
    and a frozen encoder's fit says nothing of the join's.
    """
    if not isinstance(step, _JOINS) or not _has_custom_code(step):
        return True
    return not one_event_each and _output_indexes(step) in ({"ids"}, {"position"})


def _joined_rows(limit: _Behind, open_holders: bool = True) -> set[Any]:
    """Return what the rows are in the branches of all running joins."""
    joins = [step for _, step in _callers(limit) if isinstance(step, _JOINS)]
    outermost = _outermost_join(limit)
    unseen = {_UNKNOWN} if outermost is not None and outermost.in_worker else set()
    return unseen.union(*(_rows_of(join, open_holders) for join in joins))


def _rows_of(step: Any, open_holders: bool) -> set[Any]:
    """Return what the rows of `step` are: the samples of a named column, events, or unknown."""
    if open_holders and isinstance(step, _HOLDERS):
        return _rows_of(step.estimator, open_holders)
    if isinstance(step, ColumnTransformer):
        # The remainder may have no columns, so it proves nothing.
        remainder = {_UNKNOWN} if _rows_of(step.remainder, open_holders) else set()
        return remainder.union(*(_rows_of(part, open_holders) for _, part, _ in step.transformers))
    if isinstance(step, Pipeline | FeatureUnion):
        found = set().union(*(_rows_of(part, open_holders) for part in _parts(step)))
        if isinstance(step, FeatureUnion):
            return found
        return found - {_EVENTS, _UNKNOWN} or found - {_EVENTS} or {_EVENTS}
    if step is None or isinstance(step, str):
        return set() if step == "drop" else {_EVENTS}
    if _is_encoder(step):
        return set(as_names("modes", step.modes)[:1])
    return {_UNKNOWN if _is_custom(step) else _EVENTS}


# What indexes each branch


def _shared_index(join: _Join, ids: Any, n_samples: int) -> Any:
    """Return the index that suits all branches of `join`, or None if no ids are in sight.

    Every branch works this out from the same join, and so comes to the same answer.
    """
    import pandas as pd

    if ids is None and not any(map(_is_encoder, _leaves(join.step))):
        return None
    is_table = hasattr(join.X, "columns")
    start = _Index.EVENTS if is_table else _Index.POSITION
    found = _indexes(join.step, {start}, not is_table, join)
    found |= {_STATED[name] for name in _output_indexes(join.step) & _STATED.keys()}
    indexes = {_Index.IDS: ids, _Index.POSITION: pd.RangeIndex(n_samples)}
    if is_table and len(join.X) == n_samples and not _is_known_to_reorder(join):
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
            'Set output_index="position", and call reset_index(drop=True) on the events and on '
            "the frames that your own branches return. Or use NumPy output."
        )
    return index


def _is_known_to_reorder(join: _Join) -> bool:
    """Tell whether an encoder sorts the events, whose labels then do not fit its rows."""
    import pandas as pd

    names = _rows_of(join.step, open_holders=True) & set(join.X.columns)
    return not _has_custom_code(join.step) and not all(
        pd.Index(np.asarray(join.X[name])).is_monotonic_increasing for name in names
    )


def _assumed_index(branch: Any) -> _Index:
    """Guess the index of unseen branches, which can be of events only if each sample is one."""
    encoders = [step for step in _leaves(branch) if _is_encoder(step)]
    fitted = [step.__sktucker_encoding__() for step in encoders if hasattr(step, "shape_")]
    several = any(encoding.has_several_events_a_sample for encoding in fitted)
    return _Index.EVENTS if encoders and not several else _Index.POSITION


def _indexes(step: Any, given: set[_Index], is_tensor: bool, join: _Join | None) -> set[_Index]:
    """Return what indexes the output of `step`, if `given` indexes its input.

    `join` is None unless the step gets the join's X.
    """
    steps = _leaves(step)
    if not any(_is_encoder(leaf) or _is_decomposition(leaf) for leaf in steps):
        if not any(map(_is_custom, steps)):
            return given
        if join is not None:
            return _observed_index(step, join)
        return given | {_Index.ANY_BUT_MAY_LOSE_IDS}
    if _is_encoder(step):
        return {_Index.POSITION}  # This is what scikit-learn's own steps make of a tensor.
    if _is_decomposition(step):
        return given - {_Index.POSITION} | {_Index.ANY} if is_tensor else given
    if isinstance(step, Pipeline):
        for part in filter(_leaves, _parts(step)):
            inner = _leaves(part)
            is_custom = all(map(_is_custom, inner))
            # Only the end of a branch is worth running: custom code before may give a tensor.
            is_join = isinstance(part, Pipeline | FeatureUnion) and not is_custom
            given = _indexes(part, given, is_tensor, join if is_join else None)
            is_tensor = _is_encoder(inner[-1]) or (is_tensor and is_custom)
            join = None
        return given
    if effective_n_jobs(step.n_jobs) > 1 and (join is None or step is not join.step):
        return {_assumed_index(step)}
    join = join if isinstance(step, FeatureUnion) else None
    return set().union(*(_indexes(part, given, is_tensor, join) for part in _parts(step)))


def _observed_index(branch: Any, join: _Join) -> set[_Index]:
    """Run custom code, as nothing else tells `groupby` from `groupby` and `reset_index`."""
    # If a holder hides the model, `branch` is the whole join, and running it leads back here.
    running = [frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe())]
    if branch is join.step and running.count(_observed_index.__code__) > 1:
        return {_Index.ANY_BUT_MAY_LOSE_IDS}
    try:
        if join.fitting:
            index = index_of(clone(branch).fit(join.X, join.y).transform(join.X))
        else:
            index = index_of(branch.transform(join.X))
    except Exception:  # It may need routed metadata. A real fault shows when the join runs it.
        index = None
    if index is None:
        return {_Index.ANY_BUT_MAY_LOSE_IDS}
    if (labels := index_of(join.X)) is not None and index.identical(labels):
        return {_Index.EVENTS}
    by_position = index.name is None and np.array_equal(index, np.arange(len(index)))
    return {_Index.POSITION if by_position else _Index.IDS}
