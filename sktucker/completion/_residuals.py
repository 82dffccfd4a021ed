"""Carry what the Tucker model misses in a series over to the series' other cells.

Along an ordered mode, residuals in units of their noise are a stationary process: the sum of white
noise, a rough part (Ornstein-Uhlenbeck) and a smooth one (Matérn 3/2). A cell's residual is
predicted from the nearest observed ones, which also show how rough the series is just there.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion._observations import Observations
from sktucker.completion._ordered import Timeline, series_keys

# These constants are judgements, checked on Gapminder, Hangzhou and Texas' housing.
_NEIGHBOURS = 8
_FREEDOM = 4.0  # Of the prior of a stretch's variance.
_LEARNT_FROM = 3000  # Cells, for each law.
_MOST_LAWS = 24  # With more variables, all share one law.
_STARTS = [0.0, -2, 1, 2], [-8.0, -4, 3, 3]
_BOUNDS = [(-16, 8), (-14, 8), (-1, 7), (-1, 6)]
_LEAST_SIZE = 1e-12
_CELLS_OF_A_TASK = 4096


class Stencil(NamedTuple):
    """A stencil gives some cells' neighbours, and how to predict the cells' residuals from them."""

    entries: Array  # Of shape (n_cells, _NEIGHBOURS), as positions in `Series.keys`; -1 for none.
    weights: Array
    variances: Array  # What is left of a residual's variance of 1.
    precisions: Array  # Of the neighbours' residuals, in units of their size.
    sizes: Array  # As in `Series`, or 1 without neighbours.

    def roughness(self, residuals: Array) -> Array:
        """Return the factor that turns the variances into units of the noise."""
        squares = np.einsum("ci,cij,cj->c", residuals, self.precisions, residuals)
        return (_FREEDOM * self.sizes + squares) / (_FREEDOM + (self.entries >= 0).sum(axis=1))  # type: ignore[no-any-return]


class Series(NamedTuple):
    """These are the observed series along one mode. The fields are plain data."""

    mode: int
    keys: Array  # Of the observed cells, from `series_keys` and ascending.
    values: Array  # Each cell's mean, standardised.
    law_mode: int | None  # The mode whose ids each have a law.
    laws: Array  # The parameters of `_covariances`, for each of those ids and last for any other.
    sizes: Array  # For each law, the residuals' mean square in units of the noise.

    @classmethod
    def of(cls, data: Observations, mode: int, law_mode: int | None = None) -> "Series":
        """Return the series of the data, with laws that are yet to be learnt."""
        keys, cells = np.unique(series_keys(data.coords, data.shape, mode), return_inverse=True)
        values = np.bincount(cells, data.values, len(keys)) / np.bincount(
            cells, minlength=len(keys)
        )
        if law_mode is not None and (law_mode == mode or data.shape[law_mode] > _MOST_LAWS):
            law_mode = None
        n_laws = 1 if law_mode is None else data.shape[law_mode] + 1
        return cls(mode, keys, values, law_mode, np.tile(_STARTS[0], (n_laws, 1)), np.ones(n_laws))

    def with_values(self, data: Observations) -> "Series":
        """Return the series of other data, under the same laws."""
        other = Series.of(data, self.mode)
        return self._replace(keys=other.keys, values=other.values)

    def coords(self, entries: Array, shape: Shape) -> Array:
        others = [axis for axis in range(len(shape)) if axis != self.mode]
        lengths = [shape[axis] for axis in [*others, self.mode]]
        coords = np.array(np.unravel_index(self.keys[entries], lengths))
        return coords[np.argsort([*others, self.mode])]

    def _nearest(
        self, cells: Array, positions: Array, timeline: Timeline, shape: Shape, n_after: int
    ) -> tuple[Array, Array]:
        """Return each cell's neighbours, and their distances in steps. It is not one of them."""
        length, first = shape[self.mode], cells.copy()
        first[self.mode] = 0
        is_known = (first >= 0).all(axis=0) & ~np.isnan(positions)
        origins = series_keys(first, shape, self.mode)
        start, before, after, end = (
            np.searchsorted(self.keys, origins + ids)[:, None]
            for ids in (
                0,
                np.searchsorted(timeline.positions, positions, "left"),
                np.searchsorted(timeline.positions, positions, "right"),
                length,
            )
        )
        # If one side has too few, the other gives more.
        n_later = np.minimum(end - after, np.maximum(n_after, _NEIGHBOURS - (before - start)))
        n_later *= n_after > 0
        slots = np.arange(_NEIGHBOURS)
        entries = np.where(slots < n_later, after + slots, before - 1 - (slots - n_later))
        is_there = (entries >= start) & is_known[:, None]
        ids = self.keys[entries.clip(0)] % length if len(self.keys) else 0 * entries
        distances = (timeline.positions[ids] - positions[:, None]) / timeline.step
        return np.where(is_there, entries, -1), np.where(is_there, distances, np.nan)

    def stencil(
        self, cells: Array, positions: Array, timeline: Timeline, shape: Shape, team: Team
    ) -> Stencil:
        def part(start: int) -> Stencil:
            block = slice(start, start + _CELLS_OF_A_TASK)
            some = cells[:, block]
            entries, distances = self._nearest(
                some, positions[block], timeline, shape, _NEIGHBOURS // 2
            )
            ids = np.full(len(entries), -1) if self.law_mode is None else some[self.law_mode]
            sizes = np.where((entries >= 0).any(axis=1), self.sizes[ids], 1)
            return Stencil(entries, *_condition(distances, self.laws[ids].T), sizes)

        parts = team.map(part, range(0, cells.shape[1], _CELLS_OF_A_TASK))
        return Stencil(*map(np.concatenate, zip(*parts, strict=True)))

    def examples(self, timeline: Timeline, shape: Shape) -> "Examples":
        """Choose the cells that the laws are learnt from, each with those before it."""
        n_cells = min(len(self.keys), _LEARNT_FROM * max(len(self.laws) - 1, 1))
        chosen = np.random.default_rng(0).choice(len(self.keys), n_cells, replace=False)
        cells = self.coords(chosen, shape)
        positions = timeline.positions[cells[self.mode]]
        entries, distances = self._nearest(cells, positions, timeline, shape, 0)
        ids = np.full(n_cells, -1) if self.law_mode is None else cells[self.law_mode]
        return Examples(np.column_stack([chosen, entries]), distances, ids)

    def learnt(self, examples: "Examples", residuals: Array, team: Team) -> tuple["Series", float]:
        """Return the series with the laws that suit the residuals, and their mean loss."""

        def learn(law: int) -> tuple[Array, float, float]:
            chosen = np.flatnonzero((examples.ids == law) | (law == len(self.laws) - 1))
            chosen = chosen[:_LEARNT_FROM]
            return _likeliest_law(examples.distances[chosen], residuals[chosen])

        laws, sizes, losses = zip(*team.map(learn, range(len(self.laws))), strict=True)
        return self._replace(laws=np.array(laws), sizes=np.array(sizes)), float(np.mean(losses))


class Examples(NamedTuple):
    entries: Array  # A cell, and then its neighbours.
    distances: Array
    ids: Array  # Of their laws.


def _covariances(distances: Array, law: Array) -> tuple[Array, Array]:
    """Return the covariances of different cells, and the white noise's share of a variance of 1.

    `law` has the logarithms of the white and rough variances over the smooth one, and of the
    lengths of the rough and smooth parts. A distance of NaN stands for no cell.
    """
    white, rough, rough_length, smooth_length = np.exp(law)
    total, smooth = white + rough + 1, np.abs(distances) / smooth_length
    shared = rough * np.exp(-np.abs(distances) / rough_length) + (1 + smooth) * np.exp(-smooth)
    return np.nan_to_num(shared / total), white / total


def _condition(distances: Array, law: Array) -> tuple[Array, Array, Array]:
    """Return a `Stencil`'s weights, variances and precisions. `law` may have a column a cell."""
    among = _covariances(distances[:, :, None] - distances[:, None], law[..., None, None])[0]
    among[:, np.arange(_NEIGHBOURS), np.arange(_NEIGHBOURS)] = 1
    towards, white = _covariances(distances, law[..., None])
    precisions = np.linalg.inv(among)
    weights = np.einsum("cij,cj->ci", precisions, towards)
    return weights, np.maximum(1 - np.vecdot(weights, towards), white[..., 0]), precisions


def _likeliest_law(distances: Array, residuals: Array) -> tuple[Array, float, float]:
    """Return the law that best predicts the first of each row of residuals, its size and loss."""
    if not len(distances):
        return np.array(_STARTS[0]), 1.0, 0.0
    # On a grid, few patterns of neighbours occur.
    rounded = np.nan_to_num(distances.round(1), nan=np.inf)
    _, firsts, patterns = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
    own, others, is_there = residuals[:, 0], residuals[:, 1:], ~np.isnan(distances)
    size = max(float(np.mean(own**2)), _LEAST_SIZE)
    freedoms = _FREEDOM + is_there.sum(axis=1)

    def loss(law: Array) -> float:
        weights, *parts = (part[patterns.ravel()] for part in _condition(distances[firsts], law))
        stencil = Stencil(np.where(is_there, 0, -1), weights, parts[0], parts[1], np.array(size))
        variances = stencil.variances * stencil.roughness(others)
        squares = (own - np.vecdot(stencil.weights, others)) ** 2 / variances
        return float(np.mean(np.log(variances) + (freedoms + 1) * np.log1p(squares / freedoms)) / 2)

    start = min(map(np.array, _STARTS), key=loss)
    options = {"maxfun": 150, "ftol": 1e-4, "eps": 1e-3}
    best = scipy.optimize.minimize(loss, start, method="L-BFGS-B", bounds=_BOUNDS, options=options)
    return best.x, size, float(best.fun)
