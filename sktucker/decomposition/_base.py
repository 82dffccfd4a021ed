"""The decompositions of a tensor share this base class, and add their parameters and `fit`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from sktucker._backends.protocol import Entries, Tensor
from sktucker._input import parameters
from sktucker._input.entries import check_coords, check_same_modes
from sktucker._input.formats import check_as_entries
from sktucker._linalg.multilinear import Tucker, around
from sktucker._progress import CallbackSupportMixin, Progress
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.iteration import Run
from sktucker._solvers.noise import Noise, PendingNoise
from sktucker._solvers.starts import with_rows_drawn
from sktucker._tables import Labels, check_same_labels
from sktucker._tables.inspectable import Components, Core, WithZeros, check_tensor_to_compare
from sktucker.decomposition._model import Model
from sktucker.decomposition._sample_frames import index_by_sample
from sktucker.decomposition._tensors import (
    Checked,
    check_tensor,
    open_tensor,
    require_product_memory,
)


@index_by_sample
class TuckerTransformer(
    VersionedPickleMixin,
    CallbackSupportMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    BaseEstimator,
    ABC,
):
    max_iter: int
    tol: float
    n_threads: int | None
    core_: Array
    rank_: Ranks
    history_: dict[str, Array]
    factors_: list[Array | None]
    reconstruction_err_: float
    _labels: dict[str, Any] | None
    _noise: PendingNoise | Noise | None  # None in a model from before format 3.

    @abstractmethod
    def _model(self) -> Model:
        """Return the fitted core and factors, or raise a NotFittedError."""

    @abstractmethod
    def _open(self, data: Checked, team: Team, **options: Any) -> Tensor:
        """Wrap the data in its back end. `options` are those of `open_tensor`."""

    def _check(self, X: Any) -> tuple[Checked, Checked | None]:
        """Return the checked data, and any tensor that marks its missing cells."""
        return check_tensor(X), None

    def _open_both(self, data: Checked, gaps: Checked | None, team: Team, **options: Any) -> Tensor:
        marks = None if gaps is None else open_tensor(gaps, team)
        if marks is None or not marks.has_nonzeros:
            return self._open(data, team, **options)
        tensor = self._open(data, team)  # Without options, both keep all their slices.
        tensor.gaps = marks
        return tensor

    def transform(self, X: Any) -> Array:
        """Reduce each sample to a row of features.

        For ``TuckerHOQRI``, they are the sample's coordinates in an orthonormal basis of the
        model. For ``NonNegativeTucker``, they are the non-negative amounts of the components of
        mode 0 that fit the sample best, under the loss of the fit. They add up to the sum of the
        rebuilt sample.

        Parameters
        ----------
        X : tensor of shape (n_samples, I_1, ..., I_{N-1})
            The samples need not be those of ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, K_0)
            If mode 0 is uncompressed, each row is instead the sample's own core,
            flattened. With pandas output, a tensor from ``TensorEncoder`` or an xarray
            gives a frame indexed by sample id.
        """
        with self._opened(X, for_score=False) as tensor:
            return self._model().transform(tensor)

    def inverse_transform(self, Z: Any) -> Array:
        """Rebuild samples from their features, as a dense tensor.

        Parameters
        ----------
        Z : array-like of shape (n_samples, n_features_out)
            Features, as returned by :meth:`transform`.

        Returns
        -------
        ndarray of shape (n_samples, I_1, ..., I_{N-1})
            If it would not fit in memory, an error is raised. Use
            :meth:`reconstruct_entries` to get only the cells that you need.
        """
        return self._model().inverse_transform(self._check_features(Z))

    def reconstruct_entries(self, coords: Any, Z: Any = None) -> Array:
        """Compute the model's values at some cells, without building the whole tensor.

        Parameters
        ----------
        coords : array-like of int, of shape (N, n_cells)
            Each column holds the indices of one cell.
        Z : array-like of shape (n_samples, n_features_out), optional
            Features from :meth:`transform`. If given, ``coords[0]`` indexes the rows of
            Z. Otherwise it indexes the samples seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_cells,)
        """
        model = self._model()
        features = None if Z is None else self._check_features(Z)
        shape = model.shape if features is None else (len(features), *model.shape[1:])
        with parameters.checked_team(self.n_threads) as team:
            return model.entries(check_coords(coords, shape), features, team)

    def score(self, X: Any, y: Any = None, sample_weight: None = None) -> float:
        """Measure how well each cell of a sample is predicted from the sample's other cells.

        The cell is set to zero, the sample is projected on the model, and the result is
        compared with the cell's value. This is done for every cell, zeros included.
        Unlike the reconstruction error, the score falls when the ranks are too high.
        Use samples that ``fit`` did not see, as a search does. ``NonNegativeTucker`` is
        judged by the space that its components span, so this projection allows any signs.

        Under the Poisson loss, the cells are instead dealt into four folds, and each fold is
        predicted from the other three. Missing cells never count.

        Parameters
        ----------
        X : tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored
        sample_weight : None
            Weights are refused. The argument is here for scikit-learn's metadata routing.

        Returns
        -------
        float
            1 - squared error / squared norm of X. Predicting zeros scores 0, as does
            an X without non-zeros. Under the Poisson loss, it is 1 - deviance / the deviance
            of spreading each sample's total evenly over its cells.
        """
        parameters.refuse_sample_weight(self, sample_weight)
        with self._opened(X, for_score=True) as tensor:
            return self._model().score(tensor)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that scikit-learn may route to this model."""
        # Not super(): from scikit-learn 1.10 it adds routes to callbacks, which get nothing here.
        routing = BaseEstimator.get_metadata_routing(self)
        # scikit-learn takes any argument that is not named X or y for metadata. Declaring Z
        # unused would remove `set_inverse_transform_request`, and break overrides that rename Z.
        routing.inverse_transform.requests.pop("Z", None)
        return routing

    @property
    def explained_variance_ratio_(self) -> Array:
        return self._model().energy_shares(self.reconstruction_err_)

    def __sktucker_components__(self) -> Components:
        model, error = self._model(), self.reconstruction_err_
        modes = range(model.core.ndim)
        return Components(
            Labels.of_model(self._labels, len(modes)),
            model.shape,
            model.factors,
            used=[np.flatnonzero(around(model.core, mode).any(axis=(0, 2))) for mode in modes],
            core=lambda: Core(model.core, model.entry_shares(error)),
        )

    def __sktucker_comparison__(self, X: Any, y: Any) -> WithZeros:
        model = self._model()
        check_tensor_to_compare(X, self._labels is not None, model.shape)
        with self._opened(X, for_score=False) as tensor:  # `transform` may be set to give frames.
            features = model.transform(tensor)
        data, gaps = self._check(X)
        entries = data if isinstance(data, Entries) else check_as_entries(data)
        missing = gaps.coords if isinstance(gaps, Entries) and len(gaps.values) else None
        placed, place = model.for_samples(features), partial(self._place, gaps)
        return WithZeros(None, entries, placed, place, self._learnt_noise, missing)

    def _place(self, gaps: Checked | None, entries: Entries) -> Tucker:
        model = self._model()
        with parameters.checked_team(self.n_threads) as team:
            tensor = self._open_both(entries, gaps, team, linear=model.is_linear)
            return model.for_samples(model.transform(tensor))

    def _learnt_noise(self) -> Noise | None:
        return self._noise.learnt() if isinstance(self._noise, PendingNoise) else self._noise

    @contextmanager
    def _open_for_fit(
        self, data: Checked, ranks: Ranks, gaps: Checked | None = None
    ) -> Iterator[Tensor]:
        """Open the data on its threads. Release it even after Ctrl-C, as tracebacks live on."""
        with parameters.checked_team(self.n_threads) as team:
            tensor = self._open_both(data, gaps, team, ranks=ranks)
            if not tensor.has_nonzeros:
                beside = "" if tensor.gaps is None else " beside its missing ones"
                raise ValueError(
                    f"X has no non-zero entries{beside}, so there is nothing to decompose."
                )
            try:
                yield tensor
            finally:
                tensor.release()
                if tensor.gaps is not None:
                    tensor.gaps.release()

    def _keep(self, fitted: dict[str, Any], run: Run, progress: Progress) -> Self:
        """Store the fit. This comes last, so that a failed one leaves an earlier one intact."""
        if self.tol and not (run.converged or run.interrupted):
            warnings.warn(
                f"{type(self).__name__} did not converge in max_iter={self.max_iter} sweeps. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=4,
            )
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted)
        progress.end_fit()
        return self

    def _warm_factors(self, shape: Shape) -> Factors:
        """Return the fitted factors as a start. Modes that have grown get rows at their end."""
        fitted = self._model().shape
        # Only a shorter mode is a fault.
        kept = tuple(map(min, shape, fitted)) if len(shape) == len(fitted) else shape
        self._check_shape(kept, " Set warm_start=False to start afresh.")

        def grown(factor: Array | None, length: int) -> Array | None:
            if factor is None or length == len(factor):
                return factor
            padded = np.pad(factor, [(0, length - len(factor)), (0, 0)])
            return with_rows_drawn(padded, np.arange(length) >= len(factor))

        samples = self.factors_[0] if shape[0] == fitted[0] else None
        return [samples, *map(grown, self.factors_[1:], shape[1:])]

    def _check_shape(self, shape: Shape, remedy: str = "") -> None:
        check_same_modes(shape, self._model().shape, type(self).__name__, remedy)

    @contextmanager
    def _opened(self, X: Any, for_score: bool) -> Iterator[Tensor]:
        model = self._model()
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        data, gaps = self._check(X)
        check_same_labels(X, self._labels)
        self._check_shape(data.shape)
        output = data.shape[0] * model.n_features
        require_product_memory(data, model.feature_ranks, output, at_cells=for_score)
        with parameters.checked_team(self.n_threads) as team:
            yield self._open_both(data, gaps, team, linear=model.is_linear and not for_score)

    def _check_features(self, Z: Any) -> Array:
        features = parameters.check_matrix("Z", Z)
        if features.shape[1] != self._n_features_out:
            raise ValueError(
                f"Z has {features.shape[1]} columns, but transform gives {self._n_features_out}."
            )
        return features

    @property
    def _n_features_out(self) -> int:
        return self._model().n_features

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if state.get("_noise") and (noise := self._learnt_noise()):
            state["_noise"] = noise.to_plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "core_" in state:
            self.__dict__.setdefault("_labels", None)
            self._noise = Noise(**state["_noise"]) if state.get("_noise") else None
            if "loss" not in self.history_:  # Before format 3.
                self.history_ = {**self.history_, "loss": self._loss_from_objective()}

    def _loss_from_objective(self) -> Array:
        """Recover each sweep's squared error, which changes by as much as the objective does."""
        objective = self.history_["objective"]
        with np.errstate(over="ignore", invalid="ignore"):
            loss = np.square(self.reconstruction_err_) + np.abs(objective - objective[-1])
        return np.where(np.isnan(loss), np.inf, loss)
