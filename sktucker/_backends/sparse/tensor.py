"""The back end for sparse tensors in memory, on the blocked kernel."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.protocol import BoundProjection, Entries, Tensor
from sktucker._backends.sparse.fibres import PANEL_WIDTH, find_fibres
from sktucker._backends.sparse.forest import Forest
from sktucker._backends.sparse.tree_products import TreeProducts
from sktucker._backends.sparse.unfolding import Unfolding
from sktucker._kernels import buffers, sorting
from sktucker._kernels.buffers import frozen
from sktucker._linalg.long_sums import project_rows, sum_of_squares
from sktucker._linalg.multilinear import Tucker
from sktucker._linalg.scaling import rescaled, scale_for_nonzeros
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks

_THREADED_SETUP = 50_000  # Non-zeros.


class SparseTensor(TreeProducts, Tensor):
    """Sorts its non-zeros into trees, as products ask for them.

    With `ranks`, empty slices are dropped. Up to `rank` of them stay, after the
    others, so that a factor of that rank fits even if few slices hold data.
    """

    panel_width = PANEL_WIDTH

    def __init__(
        self,
        entries: Entries,
        team: Team,
        ranks: Ranks | None = None,
        scale: float | None = None,
        linear: bool = False,
    ) -> None:
        self.dtype, self.team = entries.dtype, team
        self.scale = scale or scale_for_nonzeros(entries.values, linear)
        self.values = rescaled(entries.values, self.scale)
        self.has_nonzeros = len(self.values) > 0
        self.squared_norm = sum_of_squares(self.values)
        self._coords, self.full_shape = entries.coords, entries.shape
        self._setup_team = team if len(self.values) >= _THREADED_SETUP else Team()
        self.support = {}
        if ranks is not None:
            found = self._setup_team.map(self._find_support, enumerate(ranks))
            self.support = {m: kept for m, kept in enumerate(found) if kept is not None}
        self.shape = tuple(
            len(self.support[mode]) if mode in self.support else length
            for mode, length in enumerate(entries.shape)
        )
        self.forest = self._new_forest()

    def _find_support(self, mode_and_rank: tuple[int, int | None]) -> Array | None:
        mode, rank = mode_and_rank
        used = np.zeros(self.full_shape[mode], np.bool_)
        sorting.mark_used(frozen(self._coords[mode]), used)
        filled = np.flatnonzero(used)
        # Putting an uncompressed mode's empty slices back would copy the core.
        if len(filled) >= len(used) * (1 if rank else 0.5):
            return None
        spare = np.flatnonzero(~used[: len(filled) + (rank or 0)])[: rank or 0]
        return np.concatenate([filled, spare], dtype=np.int32)

    def columns(self) -> Array:
        """int32 coordinates within the support. Not kept: trees replace them."""
        columns = np.empty(self._coords.shape, np.int32)

        def convert(mode: int) -> None:
            if mode in self.support:
                position = np.empty(self.full_shape[mode], np.int32)
                position[self.support[mode]] = np.arange(self.shape[mode])
                np.take(position, self._coords[mode], out=columns[mode], mode="wrap")
            else:
                columns[mode] = self._coords[mode]

        self._setup_team.map(convert, range(len(self.shape)))
        return columns

    def _new_forest(self) -> Forest:
        return Forest(self.values, self.shape, self.team, self._setup_team)

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:
        self.forest.prepare(ranks, needs_rows, self.columns)

    def release(self) -> None:
        self.forest = self._new_forest()

    def _unfolding(self, factors: Factors, mode: int | None) -> Unfolding:
        return self.forest.unfolding(factors, mode, self.columns)

    def core_in_sweep(self, factors: Factors, mode: int) -> Array:
        kept = self.forest.kept
        if kept and kept.mode == (mode + 1) % len(factors):
            return kept.core(factors)
        return self.core(factors)

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        rows = self.forest.kept.take(factors, mode) if self.forest.kept else None
        if rows is None:
            return super().project(factors, mode, basis)
        return project_rows(rows, basis)

    def multiply_core(self, factors: Factors, mode: int, core: Array) -> Array:
        if self.forest.shared and self.dtype == np.float32 and not self._ascent(factors, mode):
            self.forest.shared.forget()  # They will soon be stale, and the float64 sums need room.
        return super().multiply_core(factors, mode, core)

    def bind_projections(self, factors: Sequence[Array]) -> list[BoundProjection] | None:
        ascents = [self._ascent(factors, mode) for mode in range(len(factors))]
        calls = [u.calls_for(factors) for u in ascents if u and u.is_leading and not u.tree.pieces]
        if len(calls) < len(factors):
            return None
        sizes = np.max([c.workspace(f) for c, f in zip(calls, factors, strict=True)], axis=0)
        workspace = [buffers.zeros(size, self.dtype) for size in sizes.tolist()]
        return [c.bind_projection(factors, mode, workspace) for mode, c in enumerate(calls)]

    def has_more_nonzeros(self, count: int) -> bool:
        return cellwise.has_more_nonzeros(self.values, count)

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        return find_fibres(self.columns(), self.values, mode).gram_times

    def _entries(self) -> Entries:
        return Entries(self._coords, self.values, self.full_shape)

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return cellwise.total(function, self._entries(), model, self.team)

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        other = copy.copy(self)
        other.values = cellwise.revalued(function, self._entries(), model, self.team)
        other.release()
        return other
