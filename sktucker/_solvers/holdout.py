"""Hold back some of the evidence in a tensor, and judge core entries by it.

Each cell has a *spread*: how much of its value might be noise. The cells of one fold lose
their spread, and the others gain a little, which keeps the mean. That gives a training
tensor T. Its mirror image X - (N_FOLDS - 1) (T - X) is a test tensor whose noise is
uncorrelated with T's. Where the spread is the whole value, this is plain cross-validation:
T lacks the hidden cells, and the test tensor has only those.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor
from sktucker._linalg.multilinear import Tucker, compressed, mode_product, replaced, unfold
from sktucker._runtime.typing import Array, Shape
from sktucker._solvers import truncation
from sktucker._solvers.residuals import Misfit, predictions_and_residuals

HOLDOUTS = ("cells", "events")
N_FOLDS = 5
_TIE_WEIGHT = 1e-3  # Of the entries outside a block, which sort the components that it lacks.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Folds(NamedTuple):
    tensor: Tensor
    spread: Callable[[Part], Array]
    known: Tucker | None  # The model that `spread` sees.
    noise: float  # About how much of |X|^2 the spread is, as a share.
    seed: int

    def training(self, fold: int) -> Tensor:
        shift = partial(_shifted, spread=self.spread, seed=self.seed, fold=fold)
        return self.tensor.revalued(shift, self.known)


def _shifted(part: Part, spread: Callable[[Part], Array], seed: int, fold: int) -> Array:
    """Return the training values. A hash gives each cell's fold, the same on every back end."""
    digest = np.full(1, seed, np.uint64)
    for indices in part.indices():
        digest = digest + indices.astype(np.uint64)
        digest *= _MIXER
        digest ^= digest >> np.uint64(29)
    digest *= _MIXER
    hidden = digest // np.uint64(2**64 // N_FOLDS + 1) == fold
    return part.values + spread(part) * np.where(hidden, -1.0, 1 / (N_FOLDS - 1))


def _spread_of_cells(part: Part, share_at_zeros: float, freedom: float) -> Array:
    predictions, residuals = predictions_and_residuals(part)
    squares = residuals**2 + share_at_zeros * np.abs(predictions * residuals)
    spread: Array = np.copysign(np.sqrt(squares / freedom), residuals)
    return spread


def folds_of_cells(tensor: Tensor, known: Misfit | None, seed: int) -> Folds:
    """Make folds that hold back only what the `known` model does not explain.

    Hiding whole values would bury weak components under noise of our own making. So the
    spread is the residual r = x - p. Empty cells must stay empty, and the non-zeros
    stand in for them: they share out the error there, in proportion to |p r|.
    Residuals hold only the share `freedom` of the noise, since the model absorbs the rest.
    """
    if known is None:
        return Folds(tensor, partial(_spread_of_cells, share_at_zeros=0, freedom=1), None, 1, seed)
    spread = partial(_spread_of_cells, share_at_zeros=known.share_at_zeros, freedom=known.freedom)
    return Folds(tensor, spread, known.model, known.error, seed)


def _count_non_counts(part: Part, scale: float) -> int:
    counts = part.values * np.float64(scale)
    return int(np.count_nonzero((counts < 0) | (counts != np.rint(counts))))


def _sum_of_values(part: Part) -> float:
    return float(part.values.sum(dtype=np.float64))


def _spread_of_events(part: Part, scale: float) -> Array:
    return np.sqrt(part.values / np.float64(scale))


def folds_of_events(tensor: Tensor, seed: int) -> Folds:
    """Make folds for counts of independent events, whose variance is their size."""
    if wrong := tensor.total(partial(_count_non_counts, scale=tensor.scale), None):
        raise ValueError(
            f'holdout="events" needs counts, but {wrong} entries of X are negative or not '
            'whole numbers. Use holdout="cells".'
        )
    noise = tensor.total(_sum_of_values, None) / tensor.scale / tensor.squared_norm
    return Folds(tensor, partial(_spread_of_events, scale=tensor.scale), None, noise, seed)


class FoldFit(NamedTuple):
    """A fold's fit is the core of its training tensor, and the whole tensor on the same factors."""

    training_core: Array
    projection: Tucker

    def gains(self) -> Array:
        """Return how much each training core entry lowers the test error, and its variance."""
        surprise = N_FOLDS * (self.projection.core - self.training_core)  # Test minus training.
        doubt = 2 * self.training_core * surprise
        return np.array([self.training_core**2 + doubt, doubt**2])

    def truncated(self, ranks: Shape) -> "FoldFit":
        block = self.training_core[tuple(map(slice, ranks))]
        return FoldFit(block, truncation.truncated(self.projection, ranks))

    def sorted_for(self, ranks: Shape) -> "FoldFit":
        """Rotate each mode, to sort its components by their strength within the others' `ranks`."""
        training_core, (core, factors) = self
        for mode, factor in compressed(factors).items():
            inside = tuple(slice(None if m == mode else k) for m, k in enumerate(ranks))
            weighted = training_core * _TIE_WEIGHT
            weighted[inside] = training_core[inside]
            axes = np.linalg.svd(np.linalg.qr(unfold(weighted, mode).T, "r"))[2]
            training_core, core = (mode_product(c, axes, mode) for c in (training_core, core))
            factors = replaced(factors, mode, factor @ axes.T)
        return FoldFit(training_core, Tucker(core, factors))
