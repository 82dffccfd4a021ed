"""Stored draws of the model, and predictions as their mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktucker._gibbs.observed_pattern import PatternFeatures
from sktucker._gibbs.sampler import product_at
from sktucker._gibbs.sorted_entries import SortedEntries, cheapest_row_mode, with_ones
from sktucker._gibbs.units import Units
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape

_BLOCK_ENTRIES = 1 << 17


@dataclass(frozen=True)
class ModeDraws:
    """Arrays with a first axis of draws, unless noted. An index of -1 is an unknown id."""

    rows: Array  # float32. The last row is the prior mean of an id without entries.
    jitter: Array  # float32: a draw minus its mean, for as many of the last rows as are means.
    precisions: Array  # Of the rows' prior.
    coefficients: Array  # Of its mean: on the pattern's features, then on side features.
    variances: Array  # No draws: each id's factor in the variance of the noise, then a new id's.
    counts: Array  # No draws: each id's number of entries.
    freedom: float  # Of the prior of those variances.


@dataclass(frozen=True)
class Posterior:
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
        """Arrays and built-in types. The fields' names and order are part of the pickle format."""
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
        """Means, stacked on any standard deviations. Side features have a row for each entry."""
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
        """The mean and variance, over the draws, of the standardised value without noise."""
        used = [_UsedRows(m, cells[n], side.get(n)) for n, m in enumerate(self.modes)]
        shape, n_draws = tuple(len(rows.ids) for rows in used), len(self.cores)
        row_mode = cheapest_row_mode(shape, self.cores.shape[1:], cells.shape[1])
        entries = SortedEntries(np.array([rows.codes for rows in used]), shape, row_mode, team)
        jittered = with_std and any(rows.uncertain.any() for rows in used)
        total, squares = np.zeros((2, cells.shape[1]))
        for draw, core in enumerate(self.cores):
            factors = [rows.factor(draw) for rows in used]
            values = entries.predictions(Tucker(core, factors))
            if jittered:
                for rows, factor in zip(used, factors, strict=True):
                    rows.add_jitter(factor, draw)
                squares += (entries.predictions(Tucker(core, factors)) - values) ** 2
            if linear is not None:
                values += linear @ self.linear[draw]
            total += values
            squares += values**2
        return total / n_draws, (squares / n_draws - (total / n_draws) ** 2).clip(0)


class _UsedRows:
    """The rows of one mode that some cells need."""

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

    def factor(self, draw: int) -> Array:
        factor = with_ones(self._draws.rows[draw].take(self.ids, axis=0))
        if self._side is not None:
            n_unknown, n_features = self._side.shape
            factor[-n_unknown:, 1:] += self._side @ self._draws.coefficients[draw, -n_features:]
        return factor

    def add_jitter(self, factor: Array, draw: int) -> None:
        factor[self.uncertain, 1:] += self._draws.jitter[draw, self._jitter_ids]
