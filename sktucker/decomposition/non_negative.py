"""`NonNegativeTucker` validates and stores. Its algorithms are in `sktucker._solvers`."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor
from sktucker._input import parameters
from sktucker._linalg.multilinear import compressed, slice_sums
from sktucker._progress import Progress, with_callbacks
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.iteration import Settings, Solver, solve
from sktucker._solvers.non_negative import hals
from sktucker._solvers.poisson import em, margins
from sktucker._tables import tensor_attributes
from sktucker._tables.inspectable import Components
from sktucker.decomposition._base import TuckerTransformer
from sktucker.decomposition._model import PartsModel
from sktucker.decomposition._poisson_model import PoissonModel
from sktucker.decomposition._reports import NonNegativeReport, PoissonReport
from sktucker.decomposition._sample_frames import OUTPUT_INDEXES
from sktucker.decomposition._tensors import (
    Checked,
    check_tensor_with_gaps,
    open_tensor,
    require_fit_memory,
)


class _Loss(NamedTuple):
    solver: Solver
    report: type[NonNegativeReport]
    model: type[PartsModel]


_LOSSES = {
    "squared_error": _Loss(hals, NonNegativeReport, PartsModel),
    "poisson": _Loss(em, PoissonReport, PoissonModel),
}


def _count_negative(part: Part) -> int:
    return int(np.count_nonzero(part.values < 0))


def _wholly_missing(gaps: Tensor | None) -> dict[int, Array]:
    if gaps is None:
        return {}
    n_cells, modes = math.prod(map(float, gaps.shape)), range(1, len(gaps.shape))
    found = {
        m: np.flatnonzero(margins(gaps, m) * gaps.shape[m] >= (1 - 1e-6) * n_cells) for m in modes
    }
    return {mode: indices for mode, indices in found.items() if len(indices)}


def _check_ranks(rank: Any, shape: Shape) -> Ranks:
    given = rank if parameters.is_sequence(rank) else [rank]
    if not all(parameters.is_integer(k) and k > 0 for k in given):
        raise ValueError(
            "rank must be a positive integer, or a sequence with one for each mode; got "
            f"{rank!r}. NonNegativeTucker compresses every mode, and does not choose ranks itself."
        )
    return parameters.check_ranks(rank, shape)


class NonNegativeTucker(TuckerTransformer):
    """Tucker decomposition with no negative numbers, whose components read as topics.

    The model adds up parts, and nothing cancels. Each component is a distribution over the
    indices of its mode, such as a group of destinations or a time of day. Each entry of the core
    says how much of X falls on one combination of components. ``TuckerHOQRI`` fits X more
    closely at the same ranks, but its components mix signs and are harder to read.

    X is as for ``TuckerHOQRI``, but may hold no negative value.

    Parameters
    ----------
    rank : int or sequence of int, default=10
        The number of components, for all modes or for each. An integer is lowered where a mode
        is too short, or where it exceeds the product of the other ranks.
    loss : {"squared_error", "poisson"}, default="squared_error"
        What the fit minimises. "squared_error" suits measurements, and lets the largest cells
        count most. "poisson" suits counts of events: it maximises their likelihood, so that rare
        indices count too. It gives every index a fraction of an event, so no cell is impossible.
    handle_missing : {"error", "ignore"}, default="error"
        Whether a NaN or masked cell raises an error, or is left out of ``fit``, ``transform`` and
        ``score``. A cell that a sparse X does not store is a zero in either case.
    init : {"auto", "random"} or list of arrays, default="auto"
        The factors to start from. "auto" rotates those of a short ``TuckerHOQRI`` fit until they
        are nearly non-negative. "random" draws uniform entries. A list gives one non-negative
        matrix of shape (I_n, K_n) for each mode. Under the Poisson loss, "auto" fits the square
        roots of X, and equal columns of a list stay equal.
    n_init : int, default=1
        The number of starts to try. The one with the lowest loss is kept. With a list as
        ``init``, only the first start uses it, and the others use "auto".
    max_iter : int, default=1000
        The maximum number of sweeps for each start.
    tol : float, default=1e-7
        Fitting stops when a sweep lowers the loss by less than this fraction of what the model
        explains. Under the Poisson loss, that is capped at 5000 times the remaining loss.
        0 runs exactly ``max_iter`` sweeps, without a ``ConvergenceWarning``.
    warm_start : bool, default=False
        Whether to start from the factors of the previous fit, in place of ``init`` and
        ``n_init``. The ranks and the number of samples may differ from that fit's, and
        other modes may have new indices at their end.
    n_threads : int, optional
        The number of threads, as in ``TuckerHOQRI``. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the starts. Pass an integer for repeatable results.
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
        In the units of X: for counts, an entry is a number of events. Along each mode, the
        slices are sorted by their sums. Under the Poisson loss, the entries add up to all the
        events, with those expected in missing cells. Under squared error, events that follow no
        pattern are in none, and a component that the fit has no use for has a slice of zeros.
    factors_ : list of ndarray of shape (I_n, K_n)
        The factor of each mode. Each column sums to 1.
    rank_ : tuple of int
        The ranks used.
    explained_variance_ratio_ : ndarray of shape (K_0,)
        Each output feature's share of the squared norm of X. Where features overlap, they split
        what they have in common. Under the Poisson loss, it is the share of the events.
    reconstruction_err_ : float
        The Frobenius norm of X minus the model, as accurate as that of ``TuckerHOQRI``.
    history_ : dict of ndarray of shape (n_sweeps,)
        ``loss`` never rises, and ``objective`` is the same. It is the squared error, or the Poisson
        ``deviance`` plus a small penalty that keeps the model sound. ``grad_norm`` is the
        norm of the factors' projected gradient, which the Poisson loss takes with respect to their
        logarithms. ``relative_error`` and ``time`` are as in ``TuckerHOQRI``.
    n_iter_ : int
        The number of sweeps made from the start that was kept.
    converged_ : bool
        True if the fit stopped because it met ``tol``.
    n_features_in_ : int
        The length of mode 1.
    feature_names_in_ : ndarray of str
        The column names of X. Set only when X is a data frame whose names are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import NonNegativeTucker
    >>> X = np.zeros((4, 4, 2))
    >>> X[:2, :2], X[2:, 2:, 0] = 5, 1
    >>> model = NonNegativeTucker(rank=2, random_state=0).fit(X)
    >>> model.factors_[1].T.round(2)
    array([[0.5, 0.5, 0. , 0. ],
           [0. , 0. , 0.5, 0.5]])
    >>> model.transform(X).round(1)[[0, 3]]
    array([[20.,  0.],
           [ 0.,  2.]])
    """

    _fitted_loss: str
    _unseen: dict[int, Array]  # By mode from 1 on, any indices at which fit had only missing cells.

    def __init__(
        self,
        rank: int | Sequence[int] = 10,
        *,
        loss: str = "squared_error",
        handle_missing: str = "error",
        init: str | Sequence[Any] = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-7,
        warm_start: bool = False,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        output_index: str = "auto",
    ) -> None:
        self.rank = rank
        self.loss = loss
        self.handle_missing = handle_missing
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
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
        X : non-negative tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored

        Returns
        -------
        self
        """
        began, (data, gaps) = time.perf_counter(), self._check(X)
        settings = self._settings(data.shape)
        rng = parameters.make_generator(self.random_state)
        require_fit_memory(data, settings.ranks, settings.solver.__name__, hosvd=False)
        inputs = tensor_attributes(X, data.shape)
        with self._open_for_fit(data, settings.ranks, gaps) as tensor:
            inputs["_unseen"] = _wholly_missing(tensor.gaps)
            make_progress = partial(Progress, self, X=X, y=y)
            report = _LOSSES[self.loss].report(tensor, settings, began, inputs, make_progress)
            run = solve(tensor, settings, rng, report)
            tensor.release()
            fitted = report.attributes(run, is_last=True)
        return self._keep(fitted, run, report.progress)

    def __sktucker_components__(self) -> Components:
        solver = _LOSSES[self._fitted_loss].solver.__name__
        return replace(super().__sktucker_components__(), solver=solver)

    def _check(self, X: Any) -> tuple[Checked, Checked | None]:
        policy = parameters.check_option("handle_missing", self.handle_missing, ("error", "ignore"))
        return check_tensor_with_gaps(X) if policy == "ignore" else super()._check(X)

    def _settings(self, shape: Shape) -> Settings:
        parameters.check_verbose(self.verbose)
        parameters.check_option("output_index", self.output_index, OUTPUT_INDEXES)
        n_init = parameters.check_integer("n_init", self.n_init, 1)
        warm = parameters.check_flag("warm_start", self.warm_start) and hasattr(self, "core_")
        ranks = _check_ranks(self.rank, shape)
        return Settings(
            ranks=ranks,
            solver=_LOSSES[parameters.check_option("loss", self.loss, _LOSSES)].solver,
            init=self._warm_factors(shape) if warm else self._check_init(shape, ranks),
            n_init=1 if warm else n_init,
            max_iter=parameters.check_integer("max_iter", self.max_iter, 1),
            tol=parameters.check_non_negative("tol", self.tol),
            momentum=True,
        )

    def _check_init(self, shape: Shape, ranks: Ranks) -> str | Factors:
        if not parameters.is_sequence(self.init):
            return parameters.check_option("init", self.init, ("auto", "random"))
        factors: Any = parameters.check_init(self.init, shape, ranks)
        for mode, factor in compressed(factors).items():
            if factor.min() < 0:
                raise ValueError(f"init[{mode}] has negative entries. Clip them to 0.")
        return factors  # type: ignore[no-any-return]

    def _open(self, data: Checked, team: Team, **options: Any) -> Tensor:
        tensor = open_tensor(data, team, **options)
        if tensor.has_nonzeros and (count := tensor.total(_count_negative, None)):
            raise ValueError(
                f"Negative values in data passed to NonNegativeTucker: X has {count} of them. "
                "Clip them to 0, or use TuckerHOQRI, which takes any sign. If they are tf-idf "
                "weights of amounts below 0.37, pass sublinear_tf=False there."
            )
        return tensor

    @contextmanager
    def _opened(self, X: Any, for_score: bool) -> Iterator[Tensor]:
        with super()._opened(X, for_score) as tensor:
            for mode, unseen in self._unseen.items() if tensor.has_nonzeros else ():
                if len(filled := unseen[margins(tensor, mode)[unseen, 0] > 0]):
                    warnings.warn(
                        f"X has values at {len(filled)} indices of mode {mode}, such as "
                        f"{filled[0]}, where all cells were missing in fit. The model knows "
                        "nothing of them, so they distort the result. Set those cells to NaN, or "
                        "fit again.",
                        stacklevel=2,
                    )
            yield tensor

    def _model(self) -> PartsModel:
        check_is_fitted(self)
        sizes: Array = slice_sums(self.core_, 0)
        return _LOSSES[self._fitted_loss].model(self.core_, self.factors_, sizes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.allow_nan = self.handle_missing == "ignore"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "core_" in state:
            self.__dict__.setdefault("_fitted_loss", "squared_error")  # Before format 3.
            self.__dict__.setdefault("_unseen", {})
