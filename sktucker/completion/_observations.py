"""Hold the observed values of a tensor, and find the wild ones among them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sktucker._runtime.typing import Array, Shape

# These thresholds are judgements, checked on the delays of Flights and on Hangzhou.
_TAIL = 0.005  # At most this share of the values, or else three, can be wild.
_BEYOND_TAIL = 3  # A wild value is so many times as far out as where that tail begins.
FAR_BEYOND = 3  # So many times further out again, it is worth a warning.
_FEWEST_TO_TELL = 50
_OF_A_SLICE = 0.1  # If more of a slice's values lie far out, that is how the slice is.
_SLIGHT_WEIGHT = 0.1  # Of the mean. A lower weight is taken to say that a value hardly counts.
_USUAL_WEIGHTS = 0.95  # That mean caps the weights at this quantile, so that no few can set it.


class SideFeatures(NamedTuple):
    """Side features are numbers that describe ids or entries, with one row for each."""

    matrix: scipy.sparse.csr_array
    groups: Array  # For each column, the number of the feature that it comes from.
    missing: Array  # A mask, with a column for each feature.

    def rows(self, chosen: Array | slice) -> "SideFeatures":
        return SideFeatures(self.matrix[chosen], self.groups, self.missing[chosen])

    def spreads(self) -> Array:
        """Return each column's root mean square where its feature is present."""
        n_present = len(self.missing) - self.missing.sum(axis=0)
        return np.sqrt(self.matrix.power(2).sum(axis=0) / n_present[self.groups].clip(1))  # type: ignore[no-any-return]


class Observations(NamedTuple):
    """The sampler learns from these entries. Several may lie at one cell."""

    coords: Array
    values: Array
    shape: Shape
    of_ids: Mapping[int, SideFeatures] = {}  # By mode.
    of_entries: SideFeatures | None = None
    weights: Array | None = None  # Positive. Each multiplies the precision of its value.
    positions: Mapping[int, Array] = {}  # Of the ids of each mode that may be ordered, ascending.
    ordered: Sequence[int] = ()  # The modes that are known to be.

    def shares(self) -> Array | None:
        """Return how far each entry counts as a whole observation. None means that all do."""
        if self.weights is None:
            return None
        usual = self.weights.clip(max=np.quantile(self.weights, _USUAL_WEIGHTS)).mean()
        return (self.weights / (_SLIGHT_WEIGHT * usual)).clip(max=1)  # type: ignore[no-any-return]

    def where(self, mask: Array) -> "Observations":
        return self._replace(
            coords=self.coords.compress(mask, axis=1),
            values=self.values[mask],
            of_entries=self.of_entries and self.of_entries.rows(np.flatnonzero(mask)),
            weights=None if self.weights is None else self.weights[mask],
        )


def product_at(by_mode: Sequence[Array], coords: Array) -> Array:
    """Return for each cell the product of its ids' numbers, given one array for each mode."""
    product = np.ones(coords.shape[1])
    for numbers, ids in zip(by_mode, coords, strict=True):
        product *= numbers[ids]
    return product


def find_wild(sizes: Array, least: float, coords: Array) -> tuple[Array, float]:
    """Mask the errors that are far beyond nearly all others, and beyond `least`.

    Also return where those begin. A heavy tail is no fault, so the others set the measure.
    """
    if len(sizes) < _FEWEST_TO_TELL:
        return np.zeros(len(sizes), np.bool_), np.inf
    place = -1 - max(3, int(_TAIL * len(sizes)))
    # If nearly all values are equal, the others are the news.
    limit = max(_BEYOND_TAIL * float(np.partition(sizes, place)[place]) or np.inf, least)
    return isolated(sizes > limit, coords), limit


def isolated(is_far: Array, coords: Array) -> Array:
    """Clear the mask, in place, where many of a slice's values are marked. Return it."""
    far = np.flatnonzero(is_far)
    for ids in coords if len(far) else ():
        most = (_OF_A_SLICE * np.bincount(ids)[ids[far]]).clip(1)
        is_far[far[np.bincount(ids[far])[ids[far]] > most]] = False
    return is_far
