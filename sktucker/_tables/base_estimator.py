"""What estimators remember of their input, and the base class of those fitted on a table."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.typing import Array, Shape
from sktucker._tables.labels import plain_labels
from sktucker._tables.mapping import IdMapping


def tensor_attributes(X: Any, shape: Shape) -> dict[str, Any]:
    """A stand-in takes the column names, so that nothing changes before a fit ends."""
    names = BaseEstimator()
    validate_data(names, X, skip_check_array=True, ensure_2d=False)
    return {**vars(names), "n_features_in_": shape[1], "_labels": plain_labels(X)}


class TableEstimator(VersionedPickleMixin, BaseEstimator):
    """The fitted attributes, tags and pickling that come with an id mapping."""

    _mapping: IdMapping
    categories_: list[Array]

    @staticmethod
    def _attributes_of(mapping: IdMapping) -> dict[str, Any]:
        attributes = {
            "_mapping": mapping,
            "categories_": [mode.ids for mode in mapping.modes],
            "n_features_in_": len(mapping.columns),
        }
        if all(isinstance(name, str) for name in mapping.columns):
            attributes["feature_names_in_"] = np.array(mapping.columns, object)
        return attributes

    def _set_mapping(self, mapping: IdMapping) -> None:
        """Call this last in fit, so that a fit that fails leaves the estimator as it was."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(self._attributes_of(mapping))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_mapping" in state:  # A pickle must not name private classes, which may move.
            state["_mapping"] = self._mapping.to_plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mapping" in state:
            self._mapping = IdMapping.from_plain(state["_mapping"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags
