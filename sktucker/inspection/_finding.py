"""Finding the fitted model, and its labels, within what the user passed."""

from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sktucker._runtime.typing import Shape
from sktucker._tables import Axis, Labels, TableEstimator
from sktucker.completion import TuckerImputer
from sktucker.decomposition._base import TuckerTransformer
from sktucker.events import TensorEncoder, TuckerEmbedder, TuckerRecommender, TuckerRegressor

_MODELS = TuckerTransformer, TuckerImputer, TuckerEmbedder, TuckerRecommender, TuckerRegressor


class Found(NamedTuple):
    estimator: Any  # One of `_MODELS`.
    earlier_steps: list[Any]  # Of its pipeline.

    @property
    def decomposition(self) -> Any:
        """The estimator that holds the factors."""
        return getattr(self.estimator, "tucker_", self.estimator)

    @property
    def absent_is_zero(self) -> bool:
        return isinstance(self.decomposition, TuckerTransformer)

    @property
    def shape(self) -> Shape:
        model = self.decomposition
        shape: Shape = (model._model() if self.absent_is_zero else model._posterior()).shape
        return shape

    def labels(self) -> Labels:
        if isinstance(self.estimator, TableEstimator):
            return Labels.of_mapping(self.estimator._mapping)
        if self.estimator._labels is not None:
            return Labels.from_plain(self.estimator._labels)
        for step in self.earlier_steps:  # Arithmetic between it and the model drops the labels.
            if isinstance(step, TensorEncoder) and step.shape_ == self.shape:
                return Labels.of_mapping(step._mapping)
        return Labels((Axis(),) * len(self.shape))


def _steps(estimator: Any) -> list[Any]:
    if isinstance(estimator, Pipeline):
        return [part for _, step in estimator.steps for part in _steps(step)]
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if hasattr(estimator, "cv_results_"):
        raise TypeError("This search kept no model. Fit it with refit=True.")
    return [estimator] if hasattr(estimator, "fit") else []


def find_model(estimator: Any) -> Found:
    steps = _steps(estimator)
    places = [place for place, step in enumerate(steps) if isinstance(step, _MODELS)]
    if len(places) != 1:
        if steps:
            check_is_fitted(estimator)
        raise TypeError(
            f"Expected one fitted Tucker model in this {type(estimator).__name__}, but found "
            f"{len(places)}. Pass the model, or the step that holds it."
        )
    check_is_fitted(steps[places[0]])
    return Found(steps[places[0]], steps[: places[0]])
