"""The estimator: it validates, stores and documents. The work is done below it."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._backends.base import Tensor
from sktucker._input import budget, parameters
from sktucker._input.entries import check_coords
from sktucker._input.tensors import KERNELS, check_tensor, open_tensor
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.threads import thread_team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.canonical import canonical_form
from sktucker._solvers.iteration import UPDATES, Run, Settings, solve
from sktucker.decomposition._model import N_FOLDS, Model
from sktucker.decomposition._progress import Progress, history
from sktucker.decomposition._sample_frames import index_by_sample


@index_by_sample
class TuckerHOQRI(
    VersionedPickleMixin,
    CallbackSupportMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    BaseEstimator,
):
    """Tucker decomposition of a sparse or dense tensor, by higher-order QR iteration.

    X has two or more modes, and mode 0 holds the samples. An absent entry is a zero,
    not a missing value. X may be a pydata ``sparse`` array, a SciPy sparse array, a
    dense array-like or a Dask array. float32 stays float32; all else becomes float64.

    Parameters
    ----------
    rank : int or sequence of (int or None), default=10
        An integer is that rank in every mode, lowered where a mode's length or the
        product of the other ranks is smaller. A sequence gives each mode's exact
        rank, mode 0 included; None leaves a mode uncompressed.
    solver : {"hoqri", "hooi"}, default="hoqri"
        HOQRI takes one QR step a mode; HOOI finds leading singular vectors.
    init : {"auto", "random", "hosvd"} or list of arrays, default="auto"
        Uniform non-negative columns, Gaussian columns, the higher-order SVD, or one
        matrix of shape (I_n, K_n) a mode. A start whose core is zero becomes "auto".
    n_init : int, default=1
        Starts to try; the best is kept. After "hosvd" or a list, the rest are "auto".
    max_iter : int, default=200
        The most sweeps for each start. A sweep updates every factor once.
    tol : float, default=1e-6
        Stop when a sweep raises the squared norm of the core by less than this share.
        0 runs exactly ``max_iter`` sweeps, without a ``ConvergenceWarning``.
    momentum : bool, default=True
        Extrapolate HOQRI's steps; the objective still never falls. False gives the
        paper's iterates. HOOI ignores it.
    kernel : {"auto", "blocked", "elementwise", "matrix"}, default="auto"
        For sparse input in memory: the tuned kernel, which "auto" picks, or the
        paper's Algorithm 3 or 4. All give the same result.
    warm_start : bool, default=False
        Make one start, from the factors of the previous fit. The ranks and the number
        of samples may change.
    n_threads : int, optional
        By default, the cores that this process may use, or its share of them in a
        parallel search. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the starts. NumPy's global generator is never used.
    verbose : int, default=0
        If positive, print a line for each sweep.

    Attributes
    ----------
    core_ : ndarray of shape (K_0, ..., K_{N-1})
        All-orthogonal, with slices in falling norm along each compressed mode.
    factors_ : list of (ndarray of shape (I_n, K_n) or None)
        Orthonormal columns, with fixed signs.
    rank_ : tuple of (int or None)
        The ranks used.
    singular_values_ : list of ndarray
        For each mode, the norms of the core's slices.
    reconstruction_err_ : float
        The Frobenius norm of X minus the model. It comes from a difference of squares,
        so it does not resolve less than about 1e-7 of X's norm (1e-3 in float32).
    history_ : dict of ndarray of shape (n_sweeps,)
        For each sweep: ``objective`` (the core's squared norm), ``relative_error``,
        ``grad_norm`` (of the Riemannian gradient, each mode's part taken at its
        update) and ``time`` (seconds since ``fit`` began).
    n_iter_ : int
        Sweeps of the start that was kept.
    converged_ : bool
        Whether ``tol`` ended them.
    n_features_in_ : int
        The length of mode 1.
    feature_names_in_ : ndarray of str
        Only when X is a data frame with string column names.

    References
    ----------
    Y. Sun, A. Bhat, C. Wang and K. Huang, "HOQRI: Higher-order QR Iteration for Low
    Multilinear Rank Approximation of Large and Sparse Tensors".

    Examples
    --------
    >>> from sktucker import TuckerHOQRI
    >>> from sktucker.datasets import make_planted_tensor
    >>> X = make_planted_tensor((60, 50, 40), rank=(4, 3, 5), random_state=0)
    >>> model = TuckerHOQRI(rank=(4, 3, 5), random_state=0).fit(X)
    >>> model.core_.shape, model.transform(X).shape
    ((4, 3, 5), (60, 4))
    >>> bool(model.history_["relative_error"][-1] < 1e-6)
    True
    """

    core_: Array
    rank_: Ranks
    history_: dict[str, Array]
    factors_: list[Array | None]
    singular_values_: list[Array]

    def __init__(
        self,
        rank: int | Sequence[int | None] = 10,
        *,
        solver: str = "hoqri",
        init: str | Sequence[Any] = "auto",
        n_init: int = 1,
        max_iter: int = 200,
        tol: float = 1e-6,
        momentum: bool = True,
        kernel: str = "auto",
        warm_start: bool = False,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.momentum = momentum
        self.kernel = kernel
        self.warm_start = warm_start
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    @with_callbacks
    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose X. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored

        Returns
        -------
        self
        """
        began = time.perf_counter()
        data = check_tensor(X)
        settings = self._settings(data.shape)
        rng = parameters.make_generator(self.random_state)
        budget.require_fit_memory(data, settings.ranks, self.solver, settings.init == "hosvd")
        # A stand-in takes the column names, so that nothing changes before the end.
        names = BaseEstimator()
        validate_data(names, X, skip_check_array=True, ensure_2d=False)
        inputs = {**vars(names), "n_features_in_": data.shape[1]}

        with thread_team(parameters.check_threads(self.n_threads)) as team:
            tensor = open_tensor(data, team, self.kernel, ranks=settings.ranks)
            if not tensor.has_nonzeros:
                raise ValueError("X has no non-zero entries, so there is nothing to decompose.")
            attributes = partial(_fitted_attributes, tensor, settings.ranks, began, inputs)
            describe = partial(history, tensor, began=began)
            progress = Progress(self, X, y, settings, describe, attributes)
            run = solve(tensor, settings, rng, progress)
            fitted = attributes(run)

        if settings.tol and not (run.converged or run.interrupted):
            warnings.warn(
                f"TuckerHOQRI did not converge in max_iter={self.max_iter} sweeps. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted)
        progress.end_fit()
        return self

    def transform(self, X: Any) -> Array:
        """Each sample's coordinates in the orthonormal basis that the model spans.

        Parameters
        ----------
        X : tensor of shape (n_samples, I_1, ..., I_{N-1})
            The samples need not be those of ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, K_0)
            If mode 0 is uncompressed, each sample's flattened core instead.
        """
        with self._opened(X, n_outputs=1, scale=1.0) as tensor:
            features = self._model().transform(tensor)
        _refuse_overflow(features)
        return features

    def inverse_transform(self, Z: Any) -> Array:
        """The dense tensor of the samples with coordinates Z.

        Parameters
        ----------
        Z : array-like of shape (n_samples, n_features_out)

        Returns
        -------
        ndarray of shape (n_samples, I_1, ..., I_{N-1})
            One too large for memory is refused; see :meth:`reconstruct_entries`.
        """
        return self._model().inverse_transform(self._check_features(Z))

    def reconstruct_entries(self, coords: Any, Z: Any = None) -> Array:
        """The model's values at some cells.

        Parameters
        ----------
        coords : array-like of int, of shape (N, n_cells)
        Z : array-like of shape (n_samples, n_features_out), optional
            The samples that ``coords[0]`` counts; by default those of ``fit``.

        Returns
        -------
        ndarray of shape (n_cells,)
        """
        model = self._model()
        features = None if Z is None else self._check_features(Z)
        shape = model.shape if features is None else (len(features), *model.shape[1:])
        return model.entries(check_coords(coords, shape), features)

    def score(self, X: Any, y: Any = None) -> float:
        """How well hidden entries are predicted, as R² about zero.

        The indices of the longest non-sample mode form four interleaved folds. Each
        fold, zeros included, is predicted from a least-squares fit of every sample to
        the other three. Unlike the projection error, this does not reward spare rank.

        Parameters
        ----------
        X : tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored

        Returns
        -------
        float
            At most 1. Predicting zeros scores 0, as does an X without non-zeros.
        """
        with self._opened(X, n_outputs=N_FOLDS, scale=None) as tensor:
            return self._model().held_out_score(tensor)

    def _settings(self, shape: Shape) -> Settings:
        parameters.check_option("kernel", self.kernel, KERNELS)
        if not isinstance(self.verbose, bool):
            parameters.check_integer("verbose", self.verbose, 0)
        ranks = parameters.check_ranks(self.rank, shape)
        n_init = parameters.check_integer("n_init", self.n_init, 1)
        warm = parameters.check_flag("warm_start", self.warm_start) and hasattr(self, "core_")
        return Settings(
            ranks=ranks,
            solver=parameters.check_option("solver", self.solver, UPDATES),
            init=self._warm_factors(shape) if warm else _check_init(self.init, shape, ranks),
            n_init=1 if warm else n_init,
            max_iter=parameters.check_integer("max_iter", self.max_iter, 1),
            tol=parameters.check_non_negative("tol", self.tol),
            momentum=parameters.check_flag("momentum", self.momentum),
        )

    def _warm_factors(self, shape: Shape) -> Factors:
        self._check_shape(shape, " Set warm_start=False to start afresh.")
        same_samples = shape[0] == self._model().shape[0]
        return [self.factors_[0] if same_samples else None, *self.factors_[1:]]

    def _model(self) -> Model:
        check_is_fitted(self)
        return Model(self.core_, self.factors_, self.singular_values_[0])

    def _check_shape(self, shape: Shape, remedy: str = "") -> None:
        fitted = self._model().shape
        if len(shape) != len(fitted):
            raise ValueError(
                f"X has {len(shape)} modes, but the model was fitted on {len(fitted)}. "
                f"A single sample still needs its mode 0, of length 1.{remedy}"
            )
        for mode in range(1, len(shape)):
            if shape[mode] != fitted[mode]:
                raise ValueError(
                    f"X has {shape[mode]} features, but {type(self).__name__} is expecting "
                    f"{fitted[mode]} features as input: mode {mode} must have the length "
                    f"that it had in fit.{remedy}"
                )

    @contextmanager
    def _opened(self, X: Any, n_outputs: int, scale: float | None) -> Iterator[Tensor]:
        model = self._model()
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        data = check_tensor(X)
        self._check_shape(data.shape)
        output = n_outputs * data.shape[0] * model.n_features
        budget.require_product_memory(data, model.feature_ranks, output)
        kernel = parameters.check_option("kernel", self.kernel, KERNELS)
        with thread_team(parameters.check_threads(self.n_threads)) as team:
            yield open_tensor(data, team, kernel, scale=scale)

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


def _check_init(init: Any, shape: Shape, ranks: Ranks) -> str | Factors:
    if not parameters.is_sequence(init):
        return parameters.check_option("init", init, ("auto", "random", "hosvd"))
    factors = parameters.check_factors("init", init, shape)
    for mode, (factor, rank) in enumerate(zip(factors, ranks, strict=True)):
        columns = None if factor is None else factor.shape[1]
        if columns != rank:
            found = "is None" if factor is None else f"has {columns} columns"
            raise ValueError(f"init[{mode}] {found}, but the rank of mode {mode} is {rank}.")
    return factors


def _refuse_overflow(result: Array) -> None:
    if not np.isfinite(result).all():
        raise ValueError(f"X is too large for {result.dtype}: the result overflows. Rescale it.")


def _fitted_attributes(
    tensor: Tensor, ranks: Ranks, began: float, inputs: dict[str, Any], run: Run
) -> dict[str, Any]:
    if not run.objectives[-1]:
        raise ValueError(
            f"The core underflows in {tensor.dtype}: X has too many long modes for it. "
            'Use float64, or init="hosvd".'
        )
    core, factors, singular_values = canonical_form(tensor, run.factors, run.core)
    _refuse_overflow(np.concatenate(singular_values))
    squared_error = max(tensor.squared_norm - run.objectives[-1], 0.0)
    return {
        **inputs,
        "core_": core,
        "factors_": factors,
        "rank_": ranks,
        "singular_values_": singular_values,
        "reconstruction_err_": squared_error**0.5 * tensor.scale,
        "history_": history(tensor, run, began),
        "n_iter_": len(run.clock_times),
        "converged_": run.converged,
    }
