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
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Array

HOLDOUTS = ("cells", "events")
N_FOLDS = 5
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Folds(NamedTuple):
    tensor: Tensor
    spread: Callable[[Part], Array]
    known: Tucker | None  # The model that `spread` sees.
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


def _predictions_and_residuals(part: Part) -> tuple[Array, Array]:
    predictions = part.predictions()
    return predictions, (part.values - predictions) * (part.values != 0)


def _overlaps(part: Part) -> Array:
    products = np.multiply(*_predictions_and_residuals(part))
    return np.array([products.sum(), np.abs(products).sum()])


def _spread_of_cells(part: Part, share_at_zeros: float, freedom: float) -> Array:
    predictions, residuals = _predictions_and_residuals(part)
    if share_at_zeros < 1e-6:
        return residuals / freedom**0.5
    squares = residuals**2 + share_at_zeros * np.abs(predictions * residuals)
    spread: Array = np.copysign(np.sqrt(squares / freedom), residuals)
    return spread


def folds_of_cells(tensor: Tensor, known: Tucker | None, freedom: float, seed: int) -> Folds:
    """Make folds that hold back only what the projection `known` does not explain.

    Hiding whole values would bury weak components under noise of our own making. So the
    spread is the residual r = x - p. Empty cells must stay empty, and the non-zeros
    stand in for them: the squared residuals there add up to the sum of p r here.
    Residuals hold only the share `freedom` of the noise, since the model absorbs the rest.
    """
    share = 0.0
    if known is not None:
        net, gross = tensor.total(_overlaps, known)
        share = net / gross if gross else 0.0
    return Folds(
        tensor, partial(_spread_of_cells, share_at_zeros=share, freedom=freedom), known, seed
    )


def _count_non_counts(part: Part, scale: float) -> int:
    counts = part.values * np.float64(scale)
    return int(np.count_nonzero((counts < 0) | (counts != np.rint(counts))))


def _spread_of_events(part: Part, scale: float) -> Array:
    return np.sqrt(part.values / np.float64(scale))


def folds_of_events(tensor: Tensor, seed: int) -> Folds:
    """Make folds for counts of independent events, whose variance is their size."""
    if wrong := tensor.total(partial(_count_non_counts, scale=tensor.scale), None):
        raise ValueError(
            f'holdout="events" needs counts, but {wrong} entries of X are negative or not '
            'whole numbers. Use holdout="cells".'
        )
    return Folds(tensor, partial(_spread_of_events, scale=tensor.scale), None, seed)


def held_out_gains(training_core: Array, core: Array) -> Array:
    """Return how much each entry of the training core lowers the test error, and its variance.

    `core` is that of the whole tensor, on the same factors.
    """
    surprise = N_FOLDS * (core - training_core)  # The test core minus the training core.
    doubt = 2 * training_core * surprise
    return np.array([training_core**2 + doubt, doubt**2])
