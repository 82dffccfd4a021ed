"""`TuckerHOQRI` validates and stores. Its algorithm is in `sktucker._solvers.hoqri`."""

import copy
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._backends.protocol import Tensor
from sktucker._input import parameters
from sktucker._linalg.floats import in_callers_units
from sktucker._linalg.multilinear import compressed, mode_product, slice_norms, unfold
from sktucker._linalg.qr import thin_qr
from sktucker._progress import Progress, with_callbacks
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._solvers.hooi import hooi
from sktucker._solvers.hoqri import hoqri
from sktucker._solvers.iteration import Settings, solve
from sktucker._tables import tensor_attributes
from sktucker._tables.inspectable import Components
from sktucker.decomposition._base import TuckerTransformer
from sktucker.decomposition._model import Model
from sktucker.decomposition._ranks import RankRequest, read_request
from sktucker.decomposition._reports import Report
from sktucker.decomposition._sample_frames import OUTPUT_INDEXES
from sktucker.decomposition._tensors import (
    KERNELS,
    Checked,
    check_tensor,
    open_tensor,
    require_fit_memory,
    require_trial_memory,
)

SOLVERS = {"hoqri": hoqri, "hooi": hooi}


class TuckerHOQRI(TuckerTransformer):
    """Tucker decomposition of a sparse or dense tensor, by higher-order QR iteration.

    A tensor is an array with two or more axes, which are called modes. The model
    approximates it by a small tensor, the core, multiplied along each mode by a matrix,
    that mode's factor. Fitting proceeds in sweeps, each of which updates every factor once.

    Mode 0 of X holds the samples. An absent entry is a zero, not a missing value. X may
    be a pydata ``sparse`` array, a SciPy sparse array, a dense array-like, a Dask
    array, or an ``xarray.DataArray`` of any of these. float32 data is fitted in float32,
    and all other data in float64.

    In the shapes below, X has N modes, and mode n has length I_n and rank K_n.

    Parameters
    ----------
    rank : int, sequence of (int or None), float or "auto", default=10
        The number of components in each mode.

        - An integer is used for every mode. It is lowered where a mode is too short,
          or where it exceeds the product of the other ranks.
        - A sequence gives the rank of each mode, starting with the samples. None leaves
          a mode uncompressed.
        - A float between 0 and 1 asks for the smallest core that keeps this share of
          the squared norm of X.
        - "auto" asks for the ranks that best predict data held back from the fit.
    max_rank : int or sequence of (int or None), optional
        The highest ranks that "auto" or a float may choose. A warning says when this
        limit ended the choice. Unless every mode has a limit, the core may grow to
        about a million entries.
    holdout : {"cells", "events"}, default="cells"
        What ``rank="auto"`` holds back. "cells" suits any values. Use "events" when X
        counts events, to find the ranks that best predict further events.
    solver : {"hoqri", "hooi"}, default="hoqri"
        How a factor is updated. "hoqri" takes a QR step. "hooi", the classical
        higher-order orthogonal iteration, computes singular vectors. Its sweeps cost
        more, but it may need fewer.
    init : {"auto", "random", "hosvd"} or list of arrays, default="auto"
        The factors to start from.

        - "auto" draws uniform non-negative entries, which suits counts and ratings.
        - "random" draws Gaussian entries.
        - "hosvd" uses the higher-order SVD of X.
        - A list gives one matrix of shape (I_n, K_n) for each mode.

        If the starting factors capture nothing of X, "auto" is used instead.
    n_init : int, default=1
        The number of starts to try. The one with the lowest error is kept. With "hosvd"
        or a list as ``init``, only the first start uses it, and the others use "auto".
    max_iter : int, default=200
        The maximum number of sweeps for each start.
    tol : float, default=1e-6
        Fitting stops when a sweep raises the squared norm of the core by less than this
        fraction of it. 0 runs exactly ``max_iter`` sweeps, without a ``ConvergenceWarning``.
    momentum : bool, default=True
        Whether to lengthen HOQRI's steps where that helps, which usually saves sweeps.
        Where slices hold very many non-zeros, each update also takes several steps for one pass.
        On a very sparse matrix at a high rank, each sweep makes several passes instead.
        The error still never rises. False gives the paper's algorithm. HOOI ignores it.
    kernel : {"auto", "blocked", "elementwise", "matrix"}, default="auto"
        The routine that multiplies a sparse tensor in memory by the factors. "auto"
        picks "blocked", the fast one. "elementwise" and "matrix" are the paper's
        Algorithms 3 and 4. All give the same result, up to rounding.
    warm_start : bool, default=False
        Whether to start from the factors of the previous fit, in place of ``init`` and
        ``n_init``. The ranks and the number of samples may differ from that fit's, and
        other modes may have new indices at their end. This is
        ignored if ``rank`` is "auto" or a float.
    n_threads : int, optional
        The number of threads. -1 means all cores, and -2 all but one. The default is
        the cores that this process may use, or its share of them in a parallel search.
        The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the starts and the choice of ranks. Pass an integer for repeatable results.
        NumPy's global generator is never used.
    verbose : int, default=0
        If positive, print a line for each sweep.
    output_index : {"auto", "ids", "position"}, default="auto"
        The index of the frame that ``transform`` returns with pandas output. "ids" gives the
        samples' ids, and refuses an X that has none. "position" numbers the rows from 0. "auto"
        gives the ids, if any. Inside a ``ColumnTransformer`` or ``FeatureUnion``, it guesses
        and warns.

    Attributes
    ----------
    core_ : ndarray of shape (K_0, ..., K_{N-1})
        The core tensor. Along each compressed mode, its slices are orthogonal to one
        another and sorted by norm, so the strongest component comes first.
    factors_ : list of (ndarray of shape (I_n, K_n) or None)
        The factor of each mode, or None for an uncompressed mode. The columns are
        orthonormal, and their signs follow a fixed convention.
    rank_ : tuple of (int or None)
        The ranks used, whether given or chosen.
    explained_variance_ratio_ : ndarray of shape (n_features_out,)
        Each output feature's share of the squared norm of X. X is not centred, so this
        is variance about zero.
    singular_values_ : list of ndarray
        For each mode, the strength of each component: the norm of its slice of the core.
    reconstruction_err_ : float
        The Frobenius norm of X minus the model. It is computed from a difference of
        squares, so values below about 1e-7 of X's norm (1e-3 in float32) are only noise.
    history_ : dict of ndarray of shape (n_sweeps,)
        The progress of the fit, with one value for each sweep.

        - ``loss`` is the squared error, which never rises.
        - ``objective`` is the squared norm of the core, which the solver maximises.
        - ``relative_error`` is the reconstruction error divided by the norm of X.
        - ``grad_norm`` is the norm of the Riemannian gradient. Each mode's part of it
          is measured just before that mode is updated.
        - ``time`` is the seconds since ``fit`` began.
    n_iter_ : int
        The number of sweeps made from the start that was kept.
    converged_ : bool
        True if the fit stopped because it met ``tol``.
    n_features_in_ : int
        The length of mode 1.
    feature_names_in_ : ndarray of str
        The column names of X. Set only when X is a data frame whose names are strings.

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

    singular_values_: list[Array]

    def __init__(
        self,
        rank: int | float | str | Sequence[int | None] = 10,
        *,
        max_rank: int | Sequence[int | None] | None = None,
        holdout: str = "cells",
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
        output_index: str = "auto",
    ) -> None:
        self.rank = rank
        self.max_rank = max_rank
        self.holdout = holdout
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
        self.output_index = output_index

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
        request = read_request(self.rank, self.max_rank, self.holdout, data.shape)
        settings = self._settings(data.shape, request)
        rng = parameters.make_generator(self.random_state)
        require_fit_memory(data, settings.ranks, self.solver, settings.init == "hosvd")
        inputs = tensor_attributes(X, data.shape)

        highest = settings.ranks if request is None else request.limits.highest
        with self._open_for_fit(data, highest) as tensor:
            if request is not None:
                choice = request.choose(tensor, settings, rng, partial(self._before_trial, data))
                settings = replace(settings, ranks=choice.ranks, init=choice.start)
            report = Report(tensor, settings, began, inputs, partial(Progress, self, X=X, y=y))
            run = solve(tensor, settings, rng, report)  # This calls `hoqri`, or `hooi`.
            tensor.release()
            fitted = report.attributes(run, is_last=True)

        if request is not None and choice.cut_short:
            request.warn_of_limit(settings.ranks, run.objectives[-1] / tensor.squared_norm)
        return self._keep(fitted, run, report.progress)

    def with_factors(self, factors: Sequence[Any]) -> Self:
        """Return a fitted copy whose tensor is this model's core times other factors.

        This lets a model take in new indices without a refit, as further rows of its factors.
        The copy's factors and core are rotated into the form that ``fit`` gives. Its
        ``history_`` and ``reconstruction_err_`` still describe the fit.

        Parameters
        ----------
        factors : list of (array of shape (length, K_n) or None)
            A matrix for each compressed mode, with at least as many rows as it has now. A
            model that knows the labels of its indices cannot get more rows.

        Returns
        -------
        TuckerHOQRI
        """
        shape = self._model().shape
        checked = parameters.check_factors("factors", factors, shape, may_be_longer=True)
        if (ranks := tuple(None if f is None else f.shape[1] for f in checked)) != self.rank_:
            raise ValueError(f"factors have ranks {ranks}, but the model has {self.rank_}.")
        other, core, dtype = copy.copy(self), self.core_, self.core_.dtype
        other.factors_ = [None if f is None else in_callers_units(f, dtype) for f in checked]
        with parameters.checked_team(self.n_threads) as team:
            for mode, factor in compressed(other.factors_).items():
                basis, upper = thin_qr(team, factor, keep=True)
                other.factors_[mode], core = basis, mode_product(core, upper, mode)
            for mode, factor in compressed(other.factors_).items():  # `transform` relies on this.
                slices = unfold(core, mode)
                axes, sizes, _ = np.linalg.svd(slices, len(slices) > slices.shape[1])
                axes *= np.where(axes.diagonal() < 0, -1, 1)
                other.factors_[mode] = np.ascontiguousarray(factor @ axes.astype(dtype))
                axes[:, np.count_nonzero(sizes > sizes[0] * np.finfo(dtype).eps ** 0.8) :] = 0
                core = mode_product(core, axes.T, mode)
        other.core_ = in_callers_units(core, dtype)
        other.singular_values_ = [slice_norms(core, m).astype(dtype) for m in range(core.ndim)]
        other._noise = None  # It was learnt for the old indices.
        grown = other._model().shape
        if grown != shape and (self._labels or hasattr(self, "feature_names_in_")):
            raise ValueError(
                "This model knows the labels of its indices, and new rows would have none. "
                "Fit it on a tensor without labels, or refit it."
            )
        other.n_features_in_ = grown[1]
        return other

    def __sktucker_components__(self) -> Components:
        components = super().__sktucker_components__()
        return replace(components, solver=self.solver, singular_values=self.singular_values_)

    def _settings(self, shape: Shape, request: RankRequest | None) -> Settings:
        parameters.check_option("kernel", self.kernel, KERNELS)
        parameters.check_verbose(self.verbose)
        parameters.check_option("output_index", self.output_index, OUTPUT_INDEXES)
        n_init = parameters.check_integer("n_init", self.n_init, 1)
        warm = parameters.check_flag("warm_start", self.warm_start) and hasattr(self, "core_")
        if request is None:
            ranks = parameters.check_ranks(self.rank, shape)
        elif parameters.is_sequence(self.init):
            raise ValueError(f"init cannot be a list with rank={self.rank!r}. Give the ranks.")
        else:  # Earlier factors may have seen the data that is to be held back.
            ranks, warm = request.limits.first(), False
        return Settings(
            ranks=ranks,
            solver=SOLVERS[parameters.check_option("solver", self.solver, SOLVERS)],
            init=(
                self._warm_factors(shape)
                if warm
                else parameters.check_init(self.init, shape, ranks)
            ),
            n_init=1 if warm else n_init,
            max_iter=parameters.check_integer("max_iter", self.max_iter, 1),
            tol=parameters.check_non_negative("tol", self.tol),
            momentum=parameters.check_flag("momentum", self.momentum),
        )

    def _before_trial(self, data: Checked, ranks: Shape) -> None:
        require_trial_memory(data, ranks, self.solver)
        if self.verbose:
            print(f"[TuckerHOQRI] trying ranks up to {ranks}", flush=True)

    def _open(self, data: Checked, team: Team, **options: Any) -> Tensor:
        kernel = parameters.check_option("kernel", self.kernel, KERNELS)
        return open_tensor(data, team, kernel, **options)

    def _model(self) -> Model:
        check_is_fitted(self)
        return Model(self.core_, self.factors_, self.singular_values_[0])
