"""Features of which cells are observed, found by HOQRI.

Which films someone rated says much about how they rate. So each row's prior mean is a
linear function of the row's count and of its place among the patterns of observed cells.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sktucker._backends.protocol import Entries
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._linalg.multilinear import compressed
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._solvers.canonical import canonical_form
from sktucker._solvers.iteration import Settings, solve

_SWEEPS = 6
_FEATURES_OF_A_PAIR, _FEATURES_OF_A_MODE = 20, 40
_DAMPING = 0.35  # Busy ids would otherwise take all the components.


def _factors(entries: Entries, ranks: Shape, rng: np.random.Generator, team: Team) -> list[Array]:
    tensor = SparseTensor(entries, team, ranks)
    run = solve(tensor, Settings(ranks, "hoqri", "auto", 1, _SWEEPS, 0.0, True), rng)
    return list(compressed(canonical_form(tensor, run.model()).factors).values())


def _pair_counts(rows: Array, columns: Array, shape: Shape) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class PatternFeatures(NamedTuple):
    """Describes the ids of one mode by their observed cells. Its fields are plain data."""

    bases: dict[int, Array]  # For each other mode, a vector for each of its ids.
    centre: Array
    scale: Array
    bounds: Array  # New ids are kept within these, since a linear function extrapolates badly.
    unseen: Array  # For an id without entries: the mean of the rarest ids.

    @property
    def groups(self) -> Array:
        """Features of one kind share a prior."""
        widths = [1, *(basis.shape[1] for basis in self.bases.values())]
        return np.repeat(np.arange(len(widths)), widths)

    def describe(self, coords: Array, mode: int, length: int) -> Array:
        counts = np.bincount(coords[mode], minlength=length)
        sums = [
            _pair_counts(coords[mode], coords[other], (length, len(basis))) @ basis
            for other, basis in self.bases.items()
        ]
        return self._standardised(_raw_features(sums, counts), counts)

    def _standardised(self, raw: Array, counts: Array) -> Array:
        features = ((raw - self.centre) / self.scale).clip(*self.bounds)
        features[counts == 0] = self.unseen
        return features


def _raw_features(sums: Sequence[Array], counts: Array) -> Array:
    sizes = counts.clip(1)[:, None]
    return np.hstack([np.log(sizes), *(part / np.sqrt(sizes) for part in sums)])


def _fit_features(
    bases: dict[int, Array], sums: Sequence[Array], counts: Array
) -> tuple[PatternFeatures, Array]:
    raw, seen = _raw_features(sums, counts), counts > 0
    centre, blank = raw[seen].mean(axis=0), np.empty(0)
    groups = PatternFeatures(bases, blank, blank, blank, blank).groups
    # One scale for a whole group keeps its weak directions weak.
    variances = np.bincount(groups, raw[seen].var(axis=0)) / np.bincount(groups)
    scale = np.where(variances > 1e-12, np.sqrt(variances), np.inf)[groups]
    known = (raw[seen] - centre) / scale
    rarest = counts[seen] <= np.quantile(counts[seen], 0.1)
    bounds = np.array([known.min(axis=0), known.max(axis=0)])
    pattern = PatternFeatures(bases, centre, scale, bounds, known[rarest].mean(axis=0))
    return pattern, pattern._standardised(raw, counts)


def learn_patterns(
    coords: Array, counts: Sequence[Array], rng: np.random.Generator, team: Team
) -> list[tuple[PatternFeatures, Array]]:
    """For each mode, how to describe its ids, and the features of those in `coords`."""
    order, damping = len(counts), [count.clip(1) ** -_DAMPING for count in counts]
    most = min(_FEATURES_OF_A_PAIR, max(_FEATURES_OF_A_MODE // (order - 1), 1))
    bases: list[dict[int, Array]] = [{} for _ in counts]
    sums: list[list[Array]] = [[] for _ in counts]
    for first, second in itertools.combinations(range(order), 2):
        shape = len(counts[first]), len(counts[second])
        pairs = _pair_counts(coords[first], coords[second], shape)
        cells = np.array(pairs.tocoo().coords, np.int64)
        values = pairs.data * damping[first][cells[0]] * damping[second][cells[1]]
        left, right = _factors(Entries(cells, values, shape), (min(most, *shape),) * 2, rng, team)
        for mode, other, matrix, factor in (
            (first, second, pairs, right),
            (second, first, pairs.T, left),
        ):
            bases[mode][other] = factor * damping[other][:, None]
            sums[mode].append(matrix @ bases[mode][other])
    return [*map(_fit_features, bases, sums, counts)]
