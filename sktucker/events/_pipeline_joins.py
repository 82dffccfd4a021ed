"""What scikit-learn will do with the encoder's rows, which are samples and not events.

A `ColumnTransformer` or `FeatureUnion` joins its branches' rows, and `Pipeline.score` pairs
them with a y. None of these tells a step so, and none notices rows in another order. The
call stack is the only place where the encoder can learn of them.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from sktucker._runtime.typing import Array
from sktucker._tables import Column, Mode, TableEstimator, as_names
from sktucker._tables import row_order as rows

# What the rows of a branch are, if they are not the samples of some column.
_EVENTS, _UNKNOWN = object(), object()


def joined_to_events(table: Any, mode: Mode, samples: Column, kept: Array) -> bool:
    """Whether the rows will be joined to the table's own. Raise if they would not match."""
    callers = list(_callers())
    for frame in callers:
        if frame.f_code.co_name == "score" and isinstance(frame.f_locals.get("self"), Pipeline):
            rows.check_sample_order("y", frame.f_locals.get("y"), table, mode, samples, kept)
    others = _joined_rows(callers) - {mode.name}
    one_event_each = len(samples.ids) == len(kept)
    if one_event_each and not rows.reorders_events(samples, kept):
        return bool(others)
    # Custom code may well give a row for each sample. Only equal counts hide that it does not.
    if others - {_UNKNOWN} or (others and one_event_each):
        sort = f"{rows.sort_remedy(mode)}, or use" if one_event_each else "Use"
        raise ValueError(
            f"TensorEncoder gives one row for each {mode.name!r}, in sorted order, so a "
            "ColumnTransformer or FeatureUnion would join its features to the wrong rows of "
            f"the other branches. {sort} TuckerEmbedder, which gives one row for each event, "
            'or encode separately with set_output(transform="pandas") and join on the ids.'
        )
    return False


def _callers() -> Iterator[FrameType]:
    """scikit-learn's frames up to the user's own code, which may do anything with the rows."""
    frame = inspect.currentframe()
    while frame is not None and _module(frame).split(".")[0] in ("sktucker", "sklearn", "joblib"):
        if _module(frame).startswith(("sklearn.pipeline", "sklearn.compose")):
            yield frame
        frame = frame.f_back


def _module(frame: FrameType | None) -> str:
    return "" if frame is None else str(frame.f_globals.get("__name__"))


def _joined_rows(callers: list[FrameType]) -> set[Any]:
    """What the rows are in each branch of the joins that are running."""
    owners = [frame.f_locals.get("self") for frame in callers]
    if joins := [o for o in owners if isinstance(o, ColumnTransformer | FeatureUnion)]:
        return set().union(*map(_rows_of, joins))
    # With n_jobs, a branch runs in a worker, where the join itself is out of sight.
    in_worker = any(
        (_module(frame), _module(frame.f_back)) == ("sklearn.pipeline", "sklearn.utils.parallel")
        and owner is None
        for frame, owner in zip(callers, owners, strict=True)
    )
    return {_UNKNOWN} if in_worker else set()


def _rows_of(step: Any) -> set[Any]:
    if isinstance(step, FeatureUnion):
        return set().union(*(_rows_of(branch) for _, branch in step.transformer_list))
    if isinstance(step, ColumnTransformer):
        # The remainder may have no columns, so it proves nothing.
        remainder = {_UNKNOWN} if _rows_of(step.remainder) else set()
        return remainder.union(*(_rows_of(branch) for _, branch, _ in step.transformers))
    if isinstance(step, Pipeline):
        found = set().union(*(_rows_of(inner) for _, inner in step.steps)) - {_EVENTS}
        return found - {_UNKNOWN} or found or {_EVENTS}
    if step is None or isinstance(step, str):
        return set() if step == "drop" else {_EVENTS}
    if isinstance(step, TableEstimator):
        is_encoder = hasattr(step, "sample_ids")
        return set(as_names("modes", step.get_params()["modes"])[:1]) if is_encoder else {_EVENTS}
    custom = isinstance(step, FunctionTransformer) and step.func is not None
    return {_EVENTS if type(step).__module__.startswith("sklearn.") and not custom else _UNKNOWN}
