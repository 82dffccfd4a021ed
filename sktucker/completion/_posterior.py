"""Store draws of the model, and derive embeddings and components from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._kernels.buffers import FLOAT64, padded_width
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker._tables import Labels
from sktucker._tables.inspectable import CONSTANT, Components, Core
from sktucker.completion import _tasks
from sktucker.completion._ordered import Timeline
from sktucker.completion._priors import PatternFeatures
from sktucker.completion._residuals import Series
from sktucker.completion._sorted_entries import (
    with_ones,
)
from sktucker.completion._units import Units

_SUMMARISED_DRAWS = 25  # The most that embeddings and the mean core are averaged over.


@dataclass(frozen=True)
class ModeDraws:
    """One mode's draws lie along the first axis of each of these arrays, unless noted.

    An index of -1 is an unknown id.
    """

    rows: Array  # float32. The last row is the prior mean of an id without entries.
    jitter: Array  # float32: a draw minus its mean, for as many of the last rows as are means.
    precisions: Array  # Of the rows' prior.
    coefficients: Array  # Of its mean: on features of the pattern, of positions and of the side.
    variances: Array  # No draws: each id's factor in the variance of the noise, then a new id's.
    counts: Array  # No draws: each id's number of entries.
    freedom: float  # Of the prior of those variances.


class Outlook(NamedTuple):
    """An outlook serves the periods of an ordered mode that have no values.

    Its rows lie on their smooth curve. The series so hold all that sets a period apart from that
    curve, and carry it over to the next.
    """

    rows: Array  # As in `ModeDraws`.
    series: Series


@dataclass(frozen=True)
class Posterior:
    """The posterior holds the draws of the whole model, and predicts by their mean."""

    cores: Array  # float32
    modes: list[ModeDraws]
    linear: Array  # Coefficients of the entries' side features.
    variance: float
    units: Units
    sample_pattern: PatternFeatures | None  # Only where new samples may be folded in.
    timelines: dict[int, Timeline] = field(default_factory=dict)  # By ordered mode.
    series: list[Series] = field(default_factory=list)  # Of those with smooth residuals.
    outlooks: list[Outlook] = field(default_factory=list)
    # By mode, or None for the entries: `SideFeatures.spreads` in fit.
    feature_spreads: dict[int | None, Array] = field(default_factory=dict)
    # How many deviations from the mean, and then from the model, make a sample's value wild.
    wild_limits: tuple[float, float] = (np.inf, np.inf)
    independence: float = 1.0  # What an entry is worth, beside one with an independent residual.

    @property
    def shape(self) -> Shape:
        return tuple(len(mode.counts) for mode in self.modes)

    def with_rows(self, mode: int, rows: Array) -> Self:
        """Return the posterior with other draws of a mode's rows, which are taken as certain."""
        modes = list(self.modes)
        modes[mode] = replace(modes[mode], rows=rows, jitter=0 * modes[mode].jitter)
        return replace(self, modes=modes)

    def to_plain(self) -> dict[str, Any]:
        """Return the fields as arrays and built-in types, in the form that pickles hold."""
        pattern = self.sample_pattern and tuple(self.sample_pattern)
        plain: dict[str, Any] = {"modes": [*map(vars, self.modes)], "units": tuple(self.units)}
        plain["timelines"] = {mode: tuple(each) for mode, each in self.timelines.items()}
        plain["outlooks"] = [(rows, tuple(series)) for rows, series in self.outlooks]
        plain["series"] = [*map(tuple, self.series)]
        return {**vars(self), **plain, "sample_pattern": pattern}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        stored = cls(**plain)
        return replace(
            stored,
            modes=[ModeDraws(**mode) for mode in plain["modes"]],
            units=Units(*plain["units"]),
            timelines={mode: Timeline(*each) for mode, each in stored.timelines.items()},
            outlooks=[Outlook(rows, Series(*series)) for rows, series in stored.outlooks],
            series=[Series(*each) for each in stored.series],
            sample_pattern=plain["sample_pattern"] and PatternFeatures(*plain["sample_pattern"]),
        )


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
    units, result = posterior.units, []
    unit, scale = units.spreads[-1] / len(draws), units.scale if units.powers is None else 1
    for total, mode in zip(totals, posterior.modes, strict=True):
        axes = np.linalg.eigh((total.T * mode.counts) @ total)[1][:, ::-1]
        embedding = total @ axes * (mode.counts > 0)[:, None]
        signs = np.where(embedding.max(axis=0) >= -embedding.min(axis=0), 1, -1)
        result.append(embedding * (signs * unit) * scale)
    return result


def components_of(posterior: Posterior, embeddings: list[Array], labels: Labels) -> Components:
    """Return the draws' mean as components, whose factors are the standardised embeddings."""
    factors = [_standardised(e, m.counts) for e, m in zip(embeddings, posterior.modes, strict=True)]

    def core() -> Core:
        weights, units = _mean_core(posterior, factors), posterior.units
        weights.flat[0] = 0  # The overall mean.
        shares = weights**2 / (np.sum(weights**2) or 1)
        # Slices with units of their own stay in standard deviations.
        return Core(weights * units.error_unit, shares, CONSTANT)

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
