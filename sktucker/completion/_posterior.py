"""Store draws of the model, and derive predictions, new samples and components from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktucker._kernels.buffers import FLOAT64, padded_width
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import Labels
from sktucker._tables.inspectable import CONSTANT, Components, Core
from sktucker.completion import _tasks
from sktucker.completion._observations import Units, product_at
from sktucker.completion._priors import PatternFeatures
from sktucker.completion._sorted_entries import (
    GaussianRows,
    SortedEntries,
    cheapest_row_mode,
    with_ones,
)

# These constants are judgements.
_BLOCK_ENTRIES = 1 << 17
_SETTLING_ROUNDS = 3  # For a new sample's level of noise, before the first draw counts.
_SUMMARISED_DRAWS = 25  # The most that embeddings and the mean core are averaged over.


@dataclass(frozen=True)
class ModeDraws:
    """One mode's draws lie along the first axis of each of these arrays, unless noted.

    An index of -1 is an unknown id.
    """

    rows: Array  # float32. The last row is the prior mean of an id without entries.
    jitter: Array  # float32: a draw minus its mean, for as many of the last rows as are means.
    precisions: Array  # Of the rows' prior.
    coefficients: Array  # Of its mean: on the pattern's features, then on side features.
    variances: Array  # No draws: each id's factor in the variance of the noise, then a new id's.
    counts: Array  # No draws: each id's number of entries.
    freedom: float  # Of the prior of those variances.


@dataclass(frozen=True)
class Posterior:
    """The posterior holds the draws of the whole model, and predicts by their mean."""

    cores: Array  # float32
    modes: list[ModeDraws]
    linear: Array  # Coefficients of the entries' side features.
    variance: float
    units: Units
    sample_pattern: PatternFeatures | None  # Only where new samples may be folded in.

    @property
    def shape(self) -> Shape:
        return tuple(len(mode.counts) for mode in self.modes)

    def to_plain(self) -> dict[str, Any]:
        """Return the fields as arrays and built-in types, in the form that pickles hold."""
        pattern = self.sample_pattern and tuple(self.sample_pattern)
        plain = {"modes": [*map(vars, self.modes)], "units": tuple(self.units)}
        return {**vars(self), **plain, "sample_pattern": pattern}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        stored = cls(**plain)
        return replace(
            stored,
            modes=[ModeDraws(**mode) for mode in plain["modes"]],
            units=Units(*plain["units"]),
            sample_pattern=plain["sample_pattern"] and PatternFeatures(*plain["sample_pattern"]),
        )

    def predict(
        self,
        coords: Array,
        team: Team,
        with_std: bool,
        of_ids: Mapping[int, Any] | None = None,
        of_entries: Any = None,
    ) -> Array:
        """Return a row of means at the cells, and `with_std` a row of standard deviations.

        Side features have a row for each cell.
        """
        result = np.empty((1 + with_std, coords.shape[1]))
        for start in range(0, coords.shape[1], _BLOCK_ENTRIES):
            block = slice(start, start + _BLOCK_ENTRIES)
            cells, side = coords[:, block], {m: x[block] for m, x in (of_ids or {}).items()}
            linear = None if of_entries is None else of_entries[block]
            mean, variance = self._moments(cells, side, linear, team, with_std)
            result[0, block] = self.units.values(mean, cells, side, linear)
            if with_std:
                variance += self.variance * product_at([m.variances for m in self.modes], cells)
                result[1, block] = self.units.deviations(np.sqrt(variance), cells)
        return result

    def _moments(
        self, cells: Array, side: Mapping[int, Any], linear: Any, team: Team, with_std: bool
    ) -> tuple[Array, Array]:
        """Return the mean and variance, over the draws, of the standardised value without noise."""
        used = [_UsedRows(m, cells[n], side.get(n)) for n, m in enumerate(self.modes)]
        shape, n_draws = tuple(len(rows.ids) for rows in used), len(self.cores)
        row_mode = cheapest_row_mode(shape, self.cores.shape[1:], cells.shape[1])
        codes, factors = np.array([rows.codes for rows in used]), [rows.factor for rows in used]
        roots = [*map(np.ones, shape)]
        entries = SortedEntries(codes, factors, roots, row_mode, _tasks.Workspace(team))
        jittered = with_std and any(rows.uncertain.any() for rows in used)
        total, squares = np.zeros((2, cells.shape[1]))
        for draw, core in enumerate(self.cores):
            for rows in used:
                rows.load(draw)
            values = entries.predictions(core)
            if jittered:
                for rows in used:
                    rows.add_jitter(draw)
                squares += (entries.predictions(core) - values) ** 2
            if linear is not None:
                values += linear @ self.linear[draw]
            total += values
            squares += values**2
        return total / n_draws, (squares / n_draws - (total / n_draws) ** 2).clip(0)


class _UsedRows:
    """This gathers only those rows of one mode that some cells need."""

    def __init__(self, draws: ModeDraws, indices: Array, side: Any) -> None:
        self._draws, unknown = draws, np.flatnonzero(indices < 0)
        self._side = None if side is None or not len(unknown) else side[unknown]
        keys = np.where(indices < 0, len(draws.counts), indices)
        if self._side is not None:  # Unknown ids differ by their side features.
            keys[unknown] += np.arange(len(unknown))
        distinct, self.codes = np.unique(keys, return_inverse=True)
        self.ids = distinct.clip(max=len(draws.counts))
        first_mean = draws.rows.shape[1] - draws.jitter.shape[1]
        self.uncertain = self.ids >= first_mean
        self._jitter_ids = self.ids[self.uncertain] - first_mean
        self.factor = with_ones(np.zeros((len(self.ids), draws.rows.shape[2])))

    def load(self, draw: int) -> None:
        """Overwrite `factor` with a draw's rows."""
        self.factor[:, 1:] = self._draws.rows[draw].take(self.ids, axis=0)
        if self._side is not None:
            n_unknown, n_features = self._side.shape
            self.factor[-n_unknown:, 1:] += (
                self._side @ self._draws.coefficients[draw, -n_features:]
            )

    def add_jitter(self, draw: int) -> None:
        self.factor[self.uncertain, 1:] += self._draws.jitter[draw, self._jitter_ids]


def with_samples(
    posterior: Posterior, coords: Array, values: Array, n_samples: int, team: Team
) -> Posterior:
    """Return the posterior with mode 0 holding these samples, and all else as it was.

    No sample affects another's result.
    """
    assert posterior.sample_pattern is not None
    old, *others = posterior.modes
    n_rows, (n_draws, _, rank) = n_samples + 1, old.rows.shape
    features = np.ascontiguousarray(posterior.sample_pattern.describe(coords, 0, n_rows))
    factors = [*map(with_ones, [np.zeros((n_rows, rank)), *(m.rows[0, :-1] for m in others)])]
    roots = [np.ones(n_rows), *((1 / mode.variances) ** 0.5 for mode in others)]
    roots[1] /= posterior.variance**0.5
    entries = SortedEntries(coords, factors, roots, 0, _tasks.Workspace(team))
    entries.set_values(posterior.units.standardised(values, coords))
    normal = np.random.default_rng(0).standard_normal((n_draws, rank))
    rows, jitter = np.empty((2, n_draws, n_rows, rank), np.float32)
    total_errors, degrees = np.zeros(n_rows), old.freedom + entries.counts
    for step, draw in enumerate([0] * _SETTLING_ROUNDS + [*range(n_draws)]):
        for factor, mode in zip(factors[1:], others, strict=True):
            factor[:, 1:] = mode.rows[draw, :-1]
        prior = GaussianRows(old.precisions[draw], features, old.coefficients[draw])
        means, errors = entries.fold_in(posterior.cores[draw], prior, normal[draw])
        rows[draw], jitter[draw] = means, factors[0][:, 1:] - means
        n_terms = max(step - _SETTLING_ROUNDS, 0) + 1
        total_errors = errors + (total_errors if n_terms > 1 else 0)
        squares = old.freedom + total_errors / n_terms
        roots[0][:] = np.sqrt(degrees / squares)
    variances, counts = squares / (degrees - 2), entries.counts[:-1]
    samples = replace(old, rows=rows, jitter=jitter, variances=variances, counts=counts)
    return replace(posterior, modes=[samples, *others])


def mean_embeddings(posterior: Posterior, team: Team) -> list[Array]:
    """Return for each mode a vector for each id.

    Distances between ids are the root mean square difference of their predictions.
    Each draw fixes the vectors up to a rotation, so draws are rotated together and averaged.
    The columns are then the principal axes, strongest first.
    """
    draws = _some_draws(posterior)
    factors = [with_ones(mode.rows[0, :-1]) for mode in posterior.modes]
    shares = [mode.counts / mode.counts.sum() for mode in posterior.modes]
    # With the padding of the products, each sum is one contiguous pass.
    sums = [np.zeros((len(f), padded_width(f.shape[1] - 1, FLOAT64))) for f in factors]
    totals = [padded[:, : f.shape[1] - 1] for padded, f in zip(sums, factors, strict=True)]
    workspace = _tasks.Workspace(team)
    moments = [_tasks.Moments(team, factor) for factor in factors]
    overlaps = [_tasks.Moments(team, *pair) for pair in zip(factors, totals, strict=True)]
    rows = [_tasks.Rows(workspace, factor) for factor in factors]
    for draw in draws:
        for factor, mode in zip(factors, posterior.modes, strict=True):
            factor[:, 1:] = mode.rows[draw, :-1]
        weighted = [weighted_by(share) for weighted_by, share in zip(moments, shares, strict=True)]
        for axis, matrix in enumerate(_embedding_maps(posterior.cores[draw], weighted)):
            if draw:  # The rotation of orthogonal Procrustes.
                left, _, right = np.linalg.svd((overlaps[axis]()[len(matrix) :] @ matrix).T)
                matrix = matrix @ left @ right
            sums[axis] += rows[axis].times(workspace.padded("map", matrix[None]), "product")
    unit, result = posterior.units.spreads[-1] / len(draws), []
    for total, mode in zip(totals, posterior.modes, strict=True):
        axes = np.linalg.eigh((total.T * mode.counts) @ total)[1][:, ::-1]
        embedding = total @ axes * (mode.counts > 0)[:, None]
        signs = np.where(embedding.max(axis=0) >= -embedding.min(axis=0), 1, -1)
        result.append(embedding * (signs * unit) * posterior.units.scale)
    return result


def components_of(posterior: Posterior, embeddings: list[Array], labels: Labels) -> Components:
    """Return the draws' mean as components, whose factors are the standardised embeddings."""
    factors = [_standardised(e, m.counts) for e, m in zip(embeddings, posterior.modes, strict=True)]

    def core() -> Core:
        weights, units = _mean_core(posterior, factors), posterior.units
        weights.flat[0] = 0  # The overall mean.
        shares = weights**2 / (np.sum(weights**2) or 1)
        # Slices with units of their own stay in standard deviations.
        unit = units.spreads[-1] * units.scale if units.mode is None else 1
        return Core(weights * unit, shares, CONSTANT)

    used = [np.flatnonzero(factor.any(axis=0)) for factor in factors]
    return Components(labels, posterior.shape, factors, used, core)


def _standardised(embedding: Array, counts: Array) -> Array:
    """Scale each column to a mean square of 1 over the entries, or to 0 if it is only noise."""
    embedding = embedding / (np.abs(embedding).max() or 1)
    sizes = np.sqrt(counts @ embedding**2 / counts.sum())
    scaled: Array = embedding / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)
    return scaled


def _mean_core(posterior: Posterior, factors: list[Array]) -> Array:
    """Return the core of the draws' mean, on a constant column and then those of `factors`.

    The factors must be orthonormal when each id is weighted by its share of the entries.
    """
    pairs = zip(factors, posterior.modes, strict=True)
    duals = [with_ones(f).T * (ids.counts / ids.counts.sum()) for f, ids in pairs]

    def projected(draw: int) -> Array:
        drawn = (with_ones(ids.rows[draw, :-1]) for ids in posterior.modes)
        return Tucker(posterior.cores[draw], [*map(np.matmul, duals, drawn)]).dense()

    return np.mean([*map(projected, _some_draws(posterior))], axis=0)  # type: ignore[no-any-return]


def _some_draws(posterior: Posterior) -> range:
    return range(0, len(posterior.cores), -(-len(posterior.cores) // _SUMMARISED_DRAWS))


def _embedding_maps(core: Array, moments: list[Array]) -> list[Array]:
    """Return for each factor of a draw the matrix that turns it into centred embeddings.

    `moments` has each factor's mean products of columns, over the entries.
    """
    roots, maps = [_root(matrix).T for matrix in moments], []
    for mode, matrix in enumerate(moments):
        slices = unfold(Tucker(core, replaced(roots, mode, None)).dense(), mode)[1:]
        root = _root(slices @ slices.T)
        maps.append(np.vstack([-matrix[0, 1:] @ root, root]))
    return maps


def _root(matrix: Array) -> Array:
    """Return an R for which R @ R.T is the positive semi-definite matrix."""
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(sizes.clip(0))
