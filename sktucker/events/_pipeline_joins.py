"""What scikit-learn will do with the encoder's rows, which are samples and not events.

A `ColumnTransformer` or `FeatureUnion` joins its branches' rows, and `Pipeline.score` pairs
them with a y. None of these tells a step so, and none notices rows in another order. The
call stack is the only place where the encoder can learn of them.
"""

from typing import Any

from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from sktucker._runtime.typing import Array
from sktucker._tables import Column, Mode, as_names
from sktucker._tables import row_order as rows
from sktucker.decomposition._joins import callers, is_custom, is_encoder, running_join

# What the rows of a branch are, if they are not the samples of some column.
_EVENTS, _UNKNOWN = object(), object()


def check_joins(table: Any, mode: Mode, samples: Column, kept: Array, several_in_fit: bool) -> None:
    """Raise if the rows will be paired with others that they do not match."""
    for frame in callers():
        if frame.f_code.co_name == "score" and isinstance(frame.f_locals.get("self"), Pipeline):
            rows.check_sample_order("y", frame.f_locals.get("y"), table, mode, samples, kept)
    one_event_each = len(samples.ids) == len(kept)
    if one_event_each and not rows.reorders_events(samples, kept):
        return
    others = _joined_rows() - {mode.name}
    # Custom code may well give a row for each sample. Only equal counts hide that it does not,
    # and a join that was fitted on several events a sample cannot be one of events.
    if others - {_UNKNOWN} or (others and one_event_each and not several_in_fit):
        sort = f"{rows.sort_remedy(mode)}, or use" if one_event_each else "Use"
        raise ValueError(
            f"TensorEncoder gives one row for each {mode.name!r}, in sorted order, so a "
            "ColumnTransformer or FeatureUnion would join its features to the wrong rows of "
            f"the other branches. {sort} TuckerEmbedder, which gives one row for each event, "
            'or encode separately with set_output(transform="pandas") and join on the ids.'
        )


def _joined_rows() -> set[Any]:
    """What the rows are in each branch of the joins that are running."""
    owners = [frame.f_locals.get("self") for frame in callers()]
    joins = [owner for owner in owners if isinstance(owner, ColumnTransformer | FeatureUnion)]
    outermost = running_join()
    unseen = {_UNKNOWN} if outermost is not None and outermost.in_worker else set()
    return unseen.union(*map(_rows_of, joins))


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
    if is_encoder(step):
        return set(as_names("modes", step.get_params()["modes"])[:1])
    return {_UNKNOWN if is_custom(step) else _EVENTS}
