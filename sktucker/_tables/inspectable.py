"""Define what a fitted model shows of itself to `sktucker.inspection` and `sktucker.plot`.

Every model is `Inspectable`: it gives its `Components`, and a `Comparison` of itself with some
data. A model that is built on another asks that one in the same way. These objects are views
that are made on request, and are never stored.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._input.formats import comes_from, without_labels
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Array, Factors, Shape
from sktucker._solvers.noise import Noise
from sktucker._tables.labels import Labels
from sktucker._tables.mapping import CompleteRows, IdMapping
from sktucker._tables.targets import target_by_row

CONSTANT = -1  # In place of a component, where a mode plays no part in an interaction.


@runtime_checkable
class Inspectable(Protocol):
    """Inspection calls these methods. As in scikit-learn, dunders keep them out of users' way."""

    def __sktucker_components__(self) -> "Components":
        """Return the fitted model's components."""

    def __sktucker_comparison__(self, X: Any, y: Any) -> "Comparison":
        """Read X and y as `fit` would, and return them beside the model of X's samples."""


class Core(NamedTuple):
    """A core gives each combination of components a weight, and a share of the data."""

    weights: Array
    shares: Array
    first_component: int = 0  # `CONSTANT` if each mode begins with a constant.


@dataclass(frozen=True, eq=False)
class Components:
    """A fitted model shows itself as labelled factors and a core."""

    labels: Labels  # As far as the model knows them.
    shape: Shape
    factors: Factors
    used: list[Array]  # For each mode, the components that are not empty.
    core: Callable[[], Core]  # It may be costly.
    solver: str | None = None  # None for a model that is sampled.
    singular_values: list[Array] | None = None  # Only orthonormal factors have them.


class WithZeros(NamedTuple):
    """This pairs data in which an absent cell is a zero with a model of the same shape."""

    labels: Labels | None  # None if X was a tensor, which the caller knows more about.
    entries: Entries
    model: Tucker
    place: Callable[[Entries], Tucker]  # Gives the model of other values for the same samples.
    noise: Callable[[], Noise | None]  # Gives what the model learnt in its fit, if anything.
    missing: Array | None = None  # The coordinates of cells that are unknown, in order.

    @property
    def shape(self) -> Shape:
        return self.entries.shape


class Predicted(NamedTuple):
    """A model predicts a mean and a deviation at each cell that a table asks for."""

    ids: list[Array]  # For each mode.
    coords: Array  # In the data, or -1 for an id that it lacks.
    means: Array
    deviations: Array


class WithGaps(NamedTuple):
    """This pairs data in which an absent cell is unknown with the functions that predict it."""

    labels: Labels | None  # As in `WithZeros`.
    shape: Shape
    coords: Array  # Of the observations. A cell may have several.
    values: Array
    predict: Callable[[], tuple[Array, Array]]  # The mean and deviation of each observation.
    look_up: Callable[[Any, Labels], Predicted]  # Takes a table of cells, and the data's labels.


Comparison: TypeAlias = WithZeros | WithGaps


class Encoding(NamedTuple):
    """An encoding is what a pipeline's encoder knows that the model after it may not."""

    labels: Labels
    warn_of_unknown_ids: Callable[[Any], None]  # Takes a table of events.
    has_several_events_a_sample: bool  # In the table that it was fitted on.


@runtime_checkable
class Encoder(Protocol):
    """An encoder is a step that turns a table into a tensor."""

    def __sktucker_encoding__(self) -> Encoding:
        """Return what the fitted encoder knows of its tensor."""

    def transform(self, X: Any) -> Any:
        """Return the tensor of the table X."""


# What several models need to make a comparison


def check_tensor_to_compare(X: Any, has_labels: bool, shape: Shape) -> None:
    """Refuse a lazy X, and a table of events where the model was fitted on their tensor."""
    if comes_from(without_labels(X), "dask"):
        raise TypeError("surprises works in memory. Pass X.compute(), or some of X's samples.")
    if hasattr(X, "columns") and has_labels and X.shape[1:] != shape[1:]:
        raise TypeError(
            "The model was fitted on a tensor, so pass that tensor as X. To pass a table, put "
            "TensorEncoder and the model in a pipeline."
        )


def read_events_to_compare(
    estimator: Any, mapping: IdMapping, X: Any, y: Any, *, needs_y: bool, value: Any = None
) -> tuple[CompleteRows, Array]:
    """Return the complete rows of X, and their values, from y or else the column `value`."""
    if needs_y and y is None:
        raise ValueError(f"This {type(estimator).__name__} models a target, so pass y too.")
    rows = mapping.read(X, value=value, handle_missing=estimator.handle_missing)
    if not len(rows.values):
        raise ValueError("X has no complete events.")
    return rows, target_by_row(y, X)[rows.kept] if needs_y else rows.values


def warn_of_unknown_ids(estimator: Any, mapping: IdMapping, X: Any) -> None:
    """Warn of events that have no cell. Leaving them out silently would look like "all is well"."""
    rows = mapping.read(X, handle_missing=estimator.handle_missing)
    is_unknown = mapping.encode_with_own_samples(rows, estimator.handle_unknown) < 0
    if is_unknown.any():
        modes = np.flatnonzero(is_unknown.any(axis=1))
        names = " or ".join(repr(mapping.modes[mode].name) for mode in modes)
        warnings.warn(
            f"{is_unknown.any(axis=0).sum()} events of X have ids of {names} that fit did not "
            "see, and are left out. Only the first mode may bring new ids.",
            stacklevel=4,
        )
