"""Fill the gaps of an array with `TuckerImputer`."""

import math
from collections.abc import Sequence
from functools import wraps
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from sktucker._input import parameters
from sktucker._input.entries import check_coords, check_same_modes
from sktucker._input.formats import comes_from
from sktucker._input.observed import Observed, check_observed
from sktucker._linalg.floats import in_callers_units
from sktucker._progress import with_callbacks
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import Labels, check_same_labels, tensor_attributes
from sktucker._tables.inspectable import Components, Predicted, WithGaps, check_tensor_to_compare
from sktucker.completion._fitting import ObservedEntriesMixin, check_ordered
from sktucker.completion._observations import Observations
from sktucker.completion._posterior import Posterior, components_of
from sktucker.completion._prediction import Cells, predict, predict_interval, with_samples

_BLOCK_CELLS = 1 << 18
Imputer = TypeVar("Imputer", bound=type[Any])


def _frame_only_matrices(cls: Imputer) -> Imputer:
    """Let `set_output` apply only to matrices, and give any other result of an xarray its labels.

    A decorator runs after scikit-learn has wrapped the methods, and so can go around its wrapper.
    """
    framed = cls.transform

    @wraps(framed)
    def transform(self: Any, X: Any) -> Any:
        is_matrix = len(self._posterior().shape) == 2
        filled = (framed if is_matrix else framed.__wrapped__)(self, X)
        is_array = isinstance(filled, np.ndarray)
        return X.copy(data=filled) if is_array and comes_from(X, "xarray") else filled

    # `fit_transform` returns what `transform` gives, which is a frame already if it can be one.
    cls.transform, cls.fit_transform = transform, cls.fit_transform.__wrapped__
    return cls


@_frame_only_matrices
class TuckerImputer(ObservedEntriesMixin, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in a matrix or tensor, with a Tucker model of its observed values.

    In a dense X, the gaps are the cells that are NaN or masked. In a sparse X, they are the
    cells that are not stored: a stored zero is an observation, and so is each of several
    entries at one cell. Mode 0 holds the samples.

    The model is Bayesian. It learns from the data how much to regularise and how noisy each
    slice is. Slices may be variables in different units, and a wild value is left out.

    Parameters
    ----------
    rank : "auto", int or sequence of int, default="auto"
        The number of components, for all modes or for each. "auto" chooses among 10, 20 and 40,
        by short runs on held-out values; it takes 10 if there are under 2000 values, or
        ``max_iter`` is under 70. A rank that is too high costs time but little accuracy. An
        integer is capped at each mode's length. With five or more modes, it is lowered until
        the core has at most ``(rank + 1)**4`` entries.
    ordered : "auto", mode or sequence of modes, default="auto"
        The modes whose neighbouring indices are alike and evenly spaced, such as years: by
        number or, for an xarray, by name. Gaps then borrow from their neighbours, and trends
        carry on into periods without values. "auto" takes any mode but 0 where the data shows
        that, and ``()`` none. If mode 0 is ordered, keep the rows of each X in order.
    max_iter : int, default=150
        The number of sweeps, each of which draws the whole model anew. The first fifth are
        discarded, and predictions are the mean over up to 100 of the others.
    n_threads : int, optional
        The number of threads, as in ``TuckerHOQRI``. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the draws. Pass an integer for repeatable results.
    verbose : int, default=0
        If positive, print a line for each sweep.

    Attributes
    ----------
    rank_ : tuple of int
        The ranks used.
    ordered_ : tuple
        The modes that were taken as ordered.
    embeddings_ : list of ndarray of shape (I_n, K_n)
        A vector for each index of each mode. Indices with similar slices lie close together.
    history_ : dict of ndarray of shape (n_sweeps,)
        For each sweep, ``loss`` is the sum of that draw's squared errors on the observed values,
        ``train_rmse`` is the root of their mean, and ``time`` is the seconds since the start.
        A sampler minimises nothing: the error falls at first, and then wanders about the level
        of the noise. It should get there within the first fifth of the sweeps. If the slices of
        a mode have different units, or the model is of logarithms or roots, errors are measured
        in standard deviations.
    n_iter_ : int
        The number of sweeps that were run.
    n_features_in_ : int
        The length of mode 1.
    feature_names_in_ : ndarray of str
        Only when X is a data frame with string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import TuckerImputer
    >>> X = np.multiply.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> X[2, 3] = np.nan
    >>> TuckerImputer(rank=2, random_state=0).fit_transform(X)[2].round(1)
    array([ 3.,  6.,  9., 12., 15., 18.])
    """

    _labels: dict[str, Any] | None

    def __init__(
        self,
        rank: int | str | Sequence[int] = "auto",
        *,
        ordered: Any = "auto",
        max_iter: int = 150,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.ordered = ordered
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose

    @with_callbacks
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the observed values of X. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : dense or sparse tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored

        Returns
        -------
        self
        """
        data = check_observed(X)
        if not len(data.values):
            raise ValueError("X has no observed values, so there is nothing to learn from.")
        inputs = tensor_attributes(X, data.shape)
        names = list(getattr(X, "dims", range(len(data.shape))))
        ordered = check_ordered(self.ordered, names)
        modes = range(1, len(names)) if ordered is None else ordered
        require_memory(
            8 * sum(data.shape), f"Fitting a tensor of shape {data.shape}", "Renumber it."
        )
        positions = {mode: np.arange(data.shape[mode], dtype=float) for mode in modes}
        observations = Observations(*data, positions=positions, ordered=ordered or ())
        self._sample(observations, inputs, names, folds_in=True, X=X, y=y)
        return self

    def transform(self, X: Any) -> Any:
        """Return X with its gaps filled, and its observed values as they are.

        Each sample is placed in the model by its own observed values, so the samples need
        not be those of ``fit``. A sample without any gets the values of a typical one.

        Parameters
        ----------
        X : dense or sparse tensor of shape (n_samples, I_1, ..., I_{N-1})

        Returns
        -------
        ndarray of the same shape
            It is dense, and one too large for memory is refused: see :meth:`predict_entries`.
            A cell that is observed several times gets the mean of those values.
            An ``xarray.DataArray`` comes back as one, with its labels. ``set_output``
            applies only to a matrix, since a data frame cannot hold more modes.
        """
        return self._filled(self._check_samples(X))

    def _filled(self, data: Observed) -> Array:
        require_memory(
            math.prod(data.shape) * (data.values.itemsize + 4),
            f"Building a dense tensor of shape {data.shape}",
            "Use predict_entries for the cells that you need, or pass fewer samples.",
        )
        filled, counts = np.zeros(data.shape, data.values.dtype), np.zeros(data.shape, np.uint32)
        cells = np.ravel_multi_index(tuple(data.coords), data.shape)
        flat, counts = filled.reshape(-1), counts.reshape(-1)
        np.add.at(counts, cells, np.uint32(1))
        np.add.at(flat, cells, data.values / counts[cells].astype(flat.dtype))
        if counts.all():
            return filled
        with self._team() as team:
            posterior = self._folded_in(data, team)
            for start in range(0, len(flat), _BLOCK_CELLS):
                gaps = start + np.flatnonzero(counts[start : start + _BLOCK_CELLS] == 0)
                coords = np.array(np.unravel_index(gaps, data.shape))
                flat[gaps] = in_callers_units(
                    predict(posterior, Cells(coords), team)[0], flat.dtype
                )
        return filled

    def predict_entries(self, coords: Any, return_std: bool = False, *, X: Any = None) -> Any:
        """Compute the model's values at some cells, without building a dense tensor.

        Parameters
        ----------
        coords : array-like of int, of shape (N, n_cells)
            One row for each mode, and one column for each cell.
        return_std : bool, default=False
            Whether to return standard deviations too.
        X : dense or sparse tensor, optional
            The tensor whose samples ``coords[0]`` indexes. By default, that of ``fit``.

        Returns
        -------
        values : ndarray of shape (n_cells,)
            At an observed cell too, this is the model's estimate, without the noise.
        std : ndarray of shape (n_cells,)
            Only with ``return_std``: how far a measurement would typically lie from the
            estimate. It covers both the noise and the model's own uncertainty.
        """
        with self._team() as team:
            result = predict(*self._cells(coords, X, team), team, bool(return_std))
        return tuple(result) if return_std else result[0]

    def predict_interval(
        self, coords: Any, coverage: float = 0.9, *, X: Any = None
    ) -> tuple[Array, Array]:
        """Compute intervals that should hold a measurement in each of some cells.

        Parameters
        ----------
        coords : array-like of int, of shape (N, n_cells)
            One row for each mode, and one column for each cell.
        coverage : float, default=0.9
            The share of the measurements that should lie inside their intervals.
        X : dense or sparse tensor, optional
            The tensor whose samples ``coords[0]`` indexes. By default, that of ``fit``.

        Returns
        -------
        low, high : ndarray of shape (n_cells,)
            They keep to a variable's limits, and need not lie evenly about the estimate.
        """
        with self._team() as team:
            return predict_interval(*self._cells(coords, X, team), team, coverage)

    def _cells(self, coords: Any, X: Any, team: Team) -> tuple[Posterior, Cells]:
        posterior = (
            self._posterior() if X is None else self._folded_in(self._check_samples(X), team)
        )
        return posterior, Cells(check_coords(coords, posterior.shape))

    def score(self, X: Any, y: Any = None, sample_weight: None = None) -> float:
        """Return the R² of a fifth of X's observed values, predicted from the rest.

        The same fifth is hidden for every model, so a search needs neither y nor a scorer.
        Use samples that ``fit`` did not see, as a search does.

        Parameters
        ----------
        X : dense or sparse tensor of shape (n_samples, I_1, ..., I_{N-1})
        y : ignored
        sample_weight : None
            Weights are refused. The argument is here for scikit-learn's metadata routing.

        Returns
        -------
        float
            At most 1, and 0 for predicting the mean of the hidden values. If the slices of a
            mode hold different quantities, each is measured from its own mean, in its own units.
        """
        parameters.refuse_sample_weight(self, sample_weight)
        coords, values, shape = self._check_samples(X)
        if len(values) < 10:
            raise ValueError(f"score needs at least 10 observed values; X has {len(values)}.")
        order = np.lexsort(coords[::-1])[np.random.default_rng(0).permutation(len(values))]
        hidden, given = np.split(order, [len(order) // 5])
        with self._team() as team:
            posterior = self._folded_in(Observed(coords[:, given], values[given], shape), team)
            predictions = predict(posterior, Cells(coords[:, hidden]), team)[0]
        units, cells = posterior.units, coords[:, hidden]
        if not units.spreads.any():  # All values of fit were equal.
            units = units._replace(spreads=np.ones_like(units.spreads))
        return float(
            r2_score(*(units.standardised(v, cells) for v in (values[hidden], predictions)))
        )

    def __sktucker_components__(self) -> Components:
        posterior = self._posterior()
        labels = Labels.of_model(self._labels, len(posterior.shape))
        return components_of(posterior, self.embeddings_, labels)

    def __sktucker_comparison__(self, X: Any, y: Any) -> WithGaps:
        shape = self._posterior().shape
        check_tensor_to_compare(X, self._labels is not None, shape)
        data = self._check_samples(X)

        def estimate(coords: Array = data.coords) -> Any:
            return self.predict_entries(coords, return_std=True, X=X)

        def look_up(cells: Any, labels: Labels) -> Predicted:
            coords = labels.coords_of(cells)
            return Predicted(labels.ids_at(coords), coords, *estimate(coords))

        return WithGaps(None, data.shape, data.coords, data.values, estimate, look_up)

    def _check_samples(self, X: Any) -> Observed:
        shape = self._posterior().shape
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        data = check_observed(X)
        check_same_labels(X, self._labels)
        check_same_modes(data.shape, shape, type(self).__name__)
        return data

    def _folded_in(self, data: Observed, team: Team) -> Posterior:
        return with_samples(self._posterior(), Observations(*data), team)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_draws" in state:
            self.__dict__.setdefault("_labels", None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
