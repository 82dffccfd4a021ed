"""Give the embedder's two models one interface, whether absent cells are zero or missing.

The model of all events is an estimator, of which only the public interface is used. A fold's model
must keep the ids that the fold lacks, so it is fitted to the codes of the events.
"""

import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from sklearn.base import clone

from sktucker._input import parameters
from sktucker._progress import Progress
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import UNKNOWN, IdMapping, select_rows, to_entries
from sktucker.completion._fitting import Settings, sample
from sktucker.completion._observations import Observations
from sktucker.completion._prediction import Cells, predict
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.regressor import TuckerRegressor, with_order
from sktucker.tensor import SampleCOO, from_entries


class Events(NamedTuple):
    """The models are given a table, with the codes and values of its complete rows."""

    table: Any
    kept: Array  # A mask of the complete rows.
    coords: Array
    values: Array
    mapping: IdMapping

    @property
    def shape(self) -> Shape:
        return self.mapping.shape


class FoldFit(NamedTuple):
    """This is what a model of some of the events says about the ids and the held-out cells."""

    embeddings: list[Array | None]
    estimates: Array
    shortfall: float  # The factor that makes up for the events left out.


class ZeroModel:
    """This model decomposes the tensor in which a cell without events is zero."""

    def __init__(
        self, estimator: TuckerHOQRI, events: Events, aggregate: str, centre: bool
    ) -> None:
        self.estimator, self._events = estimator, events
        self._aggregate, self._centre = aggregate, centre

    def fit(self, progress: Progress) -> None:
        """Fit the estimator to all events."""
        tensor, self._amount = self._tensor(self._events.coords, self._events.values)
        progress.fit_inner(self.estimator, tensor)

    def fit_fold(self, chosen: Array, cells: Array, progress: Progress) -> FoldFit | None:
        """Fit the `chosen` events and estimate `cells`. Return None if the events say nothing."""
        events = self._events
        tensor, amount = self._tensor(events.coords.compress(chosen, axis=1), events.values[chosen])
        if not tensor.nnz:
            return None
        # The same seed tends to the same optimum; a warm start would leak.
        tucker = clone(self.estimator).set_params(rank=self.estimator.rank_)
        progress.fit_inner(tucker, tensor)
        return FoldFit(embeddings_of(tucker), _values_at(tucker, cells), self._amount / amount)

    def _tensor(self, coords: Array, values: Array) -> tuple[SampleCOO, int]:
        """Return the tensor of some events, and the amount of data in it."""
        if self._centre and len(values):
            values = values - values.mean()
        tensor = from_entries(to_entries(coords, values, self._events.shape, self._aggregate))
        # A sum shrinks with every event left out; other aggregates with whole cells.
        return tensor, len(values) if self._aggregate == "sum" else tensor.nnz


class MissingModel:
    """This model is sampled from the events' values, and a cell without events is missing."""

    def __init__(self, estimator: TuckerRegressor, events: Events) -> None:
        self.estimator, self._events = estimator, events

    def fit(self, progress: Progress) -> None:
        """Fit the estimator to all events."""
        table = select_rows(self._events.table, self._events.kept)
        progress.fit_inner(self.estimator, table, self._events.values)

    def fit_fold(self, chosen: Array, cells: Array, progress: Progress) -> FoldFit | None:
        """Fit the `chosen` events and estimate `cells`. Return None if there are no such events."""
        if not chosen.any():
            return None
        events, model = self._events, self.estimator
        data = Observations(
            events.coords.compress(chosen, axis=1), events.values[chosen], events.shape
        )
        ordered = [
            axis for axis, mode in enumerate(events.mapping.modes) if mode.name in model.ordered_
        ]
        data = with_order(data, events.mapping, ordered)
        settings = Settings([model.rank_], int(model.max_iter), model.n_threads, model.random_state)
        result = sample(data, settings, progress)
        with parameters.checked_team(model.n_threads) as team:
            estimates = predict(result.posterior, Cells(cells), team)[0]
        return FoldFit([*result.embeddings], estimates, 1.0)


Model: TypeAlias = ZeroModel | MissingModel
Estimator: TypeAlias = TuckerHOQRI | TuckerRegressor


def embeddings_of(estimator: Estimator) -> list[Array | None]:
    """Return each mode's embeddings, or None for an uncompressed mode."""
    if isinstance(estimator, TuckerRegressor):
        return [*estimator.embeddings_]
    pairs = zip(estimator.factors_, estimator.singular_values_, strict=True)
    return [None if factor is None else factor * values for factor, values in pairs]


def dtype_of(estimator: Estimator) -> np.dtype[Any]:
    """Return the type of the embeddings and estimates."""
    return np.dtype(np.float64) if isinstance(estimator, TuckerRegressor) else estimator.core_.dtype


def estimates_of(estimator: Estimator, table: Any, coords: Array) -> Array:
    """Return the model's value for each row of the table, whose codes are `coords`."""
    if isinstance(estimator, TuckerHOQRI):
        return _values_at(estimator, coords)
    # The embedder has applied its own policies for unknown and missing ids.
    lenient = copy.copy(estimator).set_params(handle_unknown="ignore", handle_missing="drop")
    estimates: Array = lenient.predict(table)
    return estimates


def _values_at(tucker: TuckerHOQRI, coords: Array) -> Array:
    """Return the decomposition's values at some cells, and zero where an id is unknown."""
    values, known = np.zeros(coords.shape[1], tucker.core_.dtype), (coords != UNKNOWN).all(axis=0)
    values[known] = tucker.reconstruct_entries(coords[:, known])
    return values
