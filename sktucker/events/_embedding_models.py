"""The embedder's two models behind one interface: absent cells are zero, or they are missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from sklearn.base import clone

from sktucker._runtime.typing import Array, Shape
from sktucker._tables import UNKNOWN, IdMapping, to_entries
from sktucker.completion._observations import Observations
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.regressor import TuckerRegressor
from sktucker.tensor import SampleCOO, from_entries


@dataclass(frozen=True)
class ZeroModel:
    estimator: TuckerHOQRI
    # From events to their tensor, and the amount of data in it.
    build: Callable[[Array, Array], tuple[SampleCOO, int]] | None = None
    amount: int = 0
    shortfall: float = 1.0  # The factor that makes up for the events left out.

    @classmethod
    def fit(
        cls,
        estimator: TuckerHOQRI,
        coords: Array,
        values: Array,
        shape: Shape,
        aggregate: str,
        centre: bool,
    ) -> Self:
        def build(coords: Array, values: Array) -> tuple[SampleCOO, int]:
            if centre and len(values):
                values = values - values.mean()
            tensor = from_entries(to_entries(coords, values, shape, aggregate))
            # A sum shrinks with every event left out; other aggregates with whole cells.
            return tensor, len(values) if aggregate == "sum" else tensor.nnz

        tensor, amount = build(coords, values)
        return cls(estimator.fit(tensor), build, amount)

    def refitted(self, coords: Array, values: Array) -> Self | None:
        """The same model of some of the events, unless they say nothing."""
        assert self.build is not None
        tensor, amount = self.build(coords, values)
        if not tensor.nnz:
            return None
        estimator = clone(self.estimator).set_params(rank=self.estimator.rank_).fit(tensor)
        return replace(self, estimator=estimator, shortfall=self.amount / amount)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.estimator.core_.dtype

    @property
    def embeddings(self) -> list[Array | None]:
        pairs = zip(self.estimator.factors_, self.estimator.singular_values_, strict=True)
        return [None if factor is None else factor * values for factor, values in pairs]

    def estimates(self, coords: Array) -> Array:
        estimates, known = np.zeros(coords.shape[1], self.dtype), (coords != UNKNOWN).all(axis=0)
        estimates[known] = self.estimator.reconstruct_entries(coords[:, known])
        return estimates


@dataclass(frozen=True)
class MissingModel:
    estimator: TuckerRegressor
    shortfall = 1.0
    dtype = np.dtype(np.float64)

    @classmethod
    def fit(
        cls, estimator: TuckerRegressor, mapping: IdMapping, coords: Array, values: Array
    ) -> Self:
        return cls(
            estimator._fit_codes(mapping, Observations(coords, values, mapping.shape, {}, None))
        )

    def refitted(self, coords: Array, values: Array) -> Self | None:
        if not len(values):
            return None
        return self.fit(clone(self.estimator), self.estimator._mapping, coords, values)

    @property
    def embeddings(self) -> list[Array | None]:
        return [*self.estimator.embeddings_]

    def estimates(self, coords: Array) -> Array:
        return self.estimator._predict_codes(coords)


Model: TypeAlias = ZeroModel | MissingModel


def restored(estimator: TuckerHOQRI | TuckerRegressor) -> Model:
    return ZeroModel(estimator) if isinstance(estimator, TuckerHOQRI) else MissingModel(estimator)
