"""Weight a tensor of counts by tf-idf, with `TensorTfidf`."""

from functools import partial
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._input import parameters
from sktucker._input.entries import check_same_modes
from sktucker._input.formats import comes_from
from sktucker._runtime.memory import require_memory
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.typing import Array
from sktucker._tables import Labels, check_same_labels, tensor_attributes
from sktucker.weighting import _containers, _weights

_OUTPUTS = ("default", "pandas", "polars")


class _NoInverseError(ValueError, AttributeError):
    """Like a NotFittedError, this blames a value, and also makes `hasattr` answer False."""


class TensorTfidf(
    VersionedPickleMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
    auto_wrap_output_keys=None,  # type: ignore[call-arg]
):
    """Weight a tensor of counts by tf-idf, so that the largest counts do not decide a model.

    Mode 0 holds the samples (the documents), mode 1 the terms, and any further modes the
    context, such as the hour. A *pair* is a sample and a term. Its count, summed over all
    contexts, is weighted as by scikit-learn's ``TfidfTransformer``, which this equals on a matrix.

    The pair's cells share that weight. Contexts with many of the pair's events get more of it, and
    those where the sample is busy anyway get less. Empty cells stay empty.

    Parameters
    ----------
    sublinear_tf : bool, default=True
        Whether to replace a pair's count by 1 + log(count), times 1 + log(its number of cells). As
        in scikit-learn, that is negative below a count of 0.37. For such small amounts, use a
        smaller unit, or pass False: each cell then keeps its own count.
    use_idf : bool, default=True
        Whether to multiply by ``idf_`` and ``context_weights_``, so that common terms and
        contexts count less.
    norm : {"l2", "l1"} or None, default="l2"
        Scales each sample so that the squares of its cells, or their magnitudes, sum to 1.
        Only with None is there an :meth:`inverse_transform`.

    Attributes
    ----------
    idf_ : ndarray of shape (n_terms,)
        1 + log((1 + n) / (1 + df)), where df of the n samples of ``fit`` have the term in any
        context. All ones without ``use_idf``.
    context_weights_ : list of ndarray
        For each mode from 2 on, the weight of each index: 2 / (1 + its number of non-zeros / that
        of the fullest index). All ones without ``use_idf``.
    n_features_in_ : int
        The length of mode 1.

    Notes
    -----
    Negative values are refused. So is NaN: with one count missing, neither its pair's count nor
    its sample's norm is known, and so the weights of the other cells are not either.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import TensorTfidf
    >>> counts = np.array([[[90, 10], [1, 0]], [[0, 4], [0, 0]]])  # Shopper x good x weekend.
    >>> TensorTfidf().fit_transform(counts)[0].round(2)
    array([[0.89, 0.42],
           [0.19, 0.  ]])
    """

    _labels: dict[str, Any] | None

    def __init__(
        self, *, sublinear_tf: bool = True, use_idf: bool = True, norm: str | None = "l2"
    ) -> None:
        self.sublinear_tf = sublinear_tf
        self.use_idf = use_idf
        self.norm = norm

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn how common each term and each context is.

        Parameters
        ----------
        X : tensor of shape (n_samples, n_terms, ...)
            Counts or other amounts, in any form that ``TuckerHOQRI`` takes.
        y : ignored
        """
        self._check_parameters()
        data = _containers.read(X)
        require_memory(
            24 * sum(data.shape[1:]),
            f"Weighting each index of a tensor of shape {data.shape}",
            "Renumber the indices that are in use.",
        )
        summaries = _containers.summarise(data, _weights.summarise)
        smallest_count = min(summary.smallest_count for summary in summaries)
        if smallest_count == np.inf:
            raise ValueError("X has no non-zero entries, so there is nothing to learn from.")
        fitted = tensor_attributes(X, data.shape)
        if fitted["_labels"] is not None:  # The samples' ids are of no use later.
            fitted["_labels"] = Labels.from_plain(fitted["_labels"]).with_samples(None).to_plain()
        rarity = _weights.learn_rarity(summaries, data.shape)
        self.idf_, *self.context_weights_ = rarity if self.use_idf else map(np.ones_like, rarity)
        self._has_fractions = smallest_count < 1
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted)
        return self

    def transform(self, X: Any) -> Any:
        """Weight each sample, whether or not ``fit`` saw it.

        Parameters
        ----------
        X : tensor of shape (n_samples, n_terms, ...)

        Returns
        -------
        tensor of the same shape
            SciPy, xarray, pandas and polars input keeps its type and labels. Other sparse input
            gives a ``SampleCOO``, with the labels of ``TensorEncoder`` if X has them, and other
            dense input an ndarray. A Dask array stays lazy, but its chunks are joined along all
            modes except mode 0. float32 stays float32; other types become float64.
        """
        data = self._read(X)
        options: dict[str, Any] = {
            "rarity": self._rarity(),
            "sublinear": self.sublinear_tf,
            "norm": self.norm,
        }
        return self._framed(_containers.revalue(X, data, partial(_weights.weigh, **options)))

    @available_if(lambda self: self.norm is None)
    def inverse_transform(self, X: Any) -> Any:
        """Turn weights back into counts. This needs ``norm=None``.

        With ``sublinear_tf``, it is meant for the output of :meth:`transform`, and not for a
        model's approximation of that. A pair's weight near zero would stand for a count of 0.37,
        so if ``fit`` saw no pair's count below 1, weights that imply one are refused.

        Parameters
        ----------
        X : tensor of shape (n_samples, n_terms, ...)

        Returns
        -------
        tensor of the same shape and kind
        """
        data = self._read(X, is_weighted=True)
        options: dict[str, Any] = {
            "sublinear": self.sublinear_tf,
            "has_fractions": self._has_fractions,
        }
        unweigh = partial(_weights.unweigh, rarity=self._rarity(), **options)
        return _containers.revalue(X, data, unweigh)

    def __getattr__(self, name: str) -> Any:
        """Say why there is no inverse, which `available_if` does not."""
        if name != "inverse_transform":
            return object.__getattribute__(self, name)
        check_is_fitted(self)
        raise _NoInverseError(
            f"With norm={self.norm!r} there is no inverse_transform, because the weights no longer "
            "say how large each sample was. Use TensorTfidf(norm=None)."
        )

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" or "polars" frames for dense matrices. Other tensors keep their kind."""
        if transform is not None:
            parameters.check_option("transform", transform, _OUTPUTS)
            self._sklearn_output_config = {"transform": transform}  # `clone` keeps this name.
        return self

    def _rarity(self) -> list[Array]:
        return [self.idf_, *self.context_weights_]

    def _check_parameters(self) -> None:
        parameters.check_flag("sublinear_tf", self.sublinear_tf)
        parameters.check_flag("use_idf", self.use_idf)
        if self.norm is not None and not (isinstance(self.norm, str) and self.norm in ("l1", "l2")):
            raise ValueError(f"norm must be 'l2', 'l1' or None; got {self.norm!r}.")

    def _read(self, X: Any, is_weighted: bool = False) -> _containers.Checked:
        """Check X against the tensor of fit."""
        check_is_fitted(self)
        self._check_parameters()
        # Weights may have gained or lost their column names since `transform` was given the counts.
        if not is_weighted or (hasattr(X, "columns") and hasattr(self, "feature_names_in_")):
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        data = _containers.read(X)
        check_same_labels(X, self._labels)
        check_same_modes(data.shape, (0, *map(len, self._rarity())), type(self).__name__)
        return data

    def _framed(self, weights: Any) -> Any:
        """Put a dense matrix in the frame that is asked for. scikit-learn would try any tensor."""
        chosen = getattr(self, "_sklearn_output_config", {})
        library = chosen.get("transform", get_config()["transform_output"])
        if comes_from(weights, "pandas") and library != "polars":
            knows_columns = self._labels is not None or hasattr(self, "feature_names_in_")
            return (
                weights if knows_columns else weights.set_axis(self.get_feature_names_out(), axis=1)
            )
        is_dense_matrix = isinstance(weights, np.ndarray) and weights.ndim == 2
        if library == "default" or not (is_dense_matrix or hasattr(weights, "columns")):
            return weights
        names = self.get_feature_names_out().tolist()
        return nw.from_numpy(np.asarray(weights), names, backend=library).to_native()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
