"""Find the fitted model in a pipeline, search or frozen estimator, and earlier steps' labels."""

from dataclasses import replace
from typing import Any, NamedTuple

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sktucker._runtime.typing import Shape
from sktucker._tables import Axis, Labels
from sktucker._tables.inspectable import Components, Encoder, Inspectable


class Found(NamedTuple):
    """This holds a fitted model, and the steps of its pipeline that data passes through first."""

    estimator: Any  # It is `Inspectable`.
    components: Components
    earlier_steps: list[Any]

    def prepare(self, X: Any) -> tuple[Any, Labels | None]:
        """Return X as the model gets it, and the labels that an encoder gave it on the way."""
        labels = None
        for step in self.earlier_steps:
            if isinstance(step, Encoder):
                step.__sktucker_encoding__().warn_of_unknown_ids(X)
                labels = Labels.of_tensor(X := step.transform(X))
            else:
                X = step.transform(X)
        return X, labels

    def labels_for(self, given: Labels | None, shape: Shape) -> Labels:
        """Label a tensor as `given`, or else as the model. Its samples need not be those of fit."""
        fitted = self.components.labels
        axes = [Axis(), *fitted.axes[1:]]
        if given is not None and len(given.axes) == len(shape):
            for mode, axis in enumerate(given.axes):
                if axis.ids is None and axis.name is not None:
                    axes[mode] = axes[mode]._replace(name=axis.name)
                elif axis.ids is not None and len(axis.ids) == shape[mode]:
                    axes[mode] = axis
        return replace(fitted, axes=tuple(axes)).completed(shape)


def find_model(estimator: Any) -> Found:
    """Return the one fitted model that `estimator` is or holds."""
    steps = _steps(estimator)
    places = [place for place, step in enumerate(steps) if isinstance(step, Inspectable)]
    if len(places) != 1:
        if steps:
            check_is_fitted(estimator)
        raise TypeError(
            f"Expected one fitted Tucker model in this {type(estimator).__name__}, but found "
            f"{len(places)}. Pass the model, or the step that holds it."
        )
    model, earlier_steps = steps[places[0]], steps[: places[0]]
    check_is_fitted(model)
    return Found(model, _labelled(model.__sktucker_components__(), earlier_steps), earlier_steps)


def find_components(estimator: Any) -> Components:
    """Return the components of the model in `estimator`, with a name and ids for every mode."""
    components = find_model(estimator).components
    return replace(components, labels=components.labels.completed(components.shape))


def _labelled(components: Components, earlier_steps: list[Any]) -> Components:
    """Restore the labels of an encoder, which arithmetic between it and the model has dropped."""
    if components.labels.is_blank:
        for step in earlier_steps:
            if isinstance(step, Encoder) and getattr(step, "shape_", None) == components.shape:
                return replace(components, labels=step.__sktucker_encoding__().labels)
    return components


def _steps(estimator: Any) -> list[Any]:
    """Return the estimators that data passes through, in their order."""
    if isinstance(estimator, FrozenEstimator):
        return _steps(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return [part for _, step in estimator.steps for part in _steps(step)]
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if hasattr(estimator, "cv_results_"):
        raise TypeError("This search kept no model. Fit it with refit=True.")
    return [estimator] if hasattr(estimator, "fit") else []
