"""Keep the trees of a sparse tensor, and send each product to the one that suits it."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.protocol import Entries, Tensor, Weighted
from sktucker._backends.sampling import CellSample, sample_cells
from sktucker._backends.sparse.ascent import Ascent
from sktucker._backends.sparse.cells import Cells, used_indices
from sktucker._backends.sparse.fibres import PANEL_WIDTH, find_fibres
from sktucker._backends.sparse.layouts import Order, Planner, layout_for, natural_order, whole_modes
from sktucker._backends.sparse.passes import Scratch
from sktucker._backends.sparse.shared_fibres import SharedFibres
from sktucker._backends.sparse.tree import build_tree
from sktucker._kernels import blocked, descending, fibre_gram, matmul, nodes, sorting
from sktucker._kernels.jit import Kernel
from sktucker._linalg.floats import rescaled, scale_for_nonzeros, sum_of_squares
from sktucker._linalg.multilinear import Tucker, replaced
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks

# Counts of non-zeros at which the steps of one tree are too short to share. Chosen on MovieLens.
_TREE_A_THREAD = range(50_000, 500_000)


class SparseTensor(Tensor):
    """A sparse tensor sorts its non-zeros into trees, as products ask for them.

    `ranks` opens it for a fit, which drops empty slices. Up to `rank` of them stay, after the
    others, so that a factor of that rank fits even if few slices hold data.
    """

    panel_width = PANEL_WIDTH
    _may_share_fibres = True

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
        self._coords, self.full_shape = np.ascontiguousarray(entries.coords), entries.shape
        self.support = {}
        if ranks is not None:
            self._load_kernels()
            found = map(_support, used_indices(team, self._coords, self.full_shape), ranks)
            self.support = {m: kept for m, kept in enumerate(found) if kept is not None}
        self.shape = tuple(
            len(self.support[mode]) if mode in self.support else length
            for mode, length in enumerate(entries.shape)
        )
        self.planner = Planner(
            team, Cells(self._coords, self.values, self.full_shape, {}), self.shape
        )
        self._forget_trees()

    def _load_kernels(self) -> None:
        """Load the kernels of every route, so that no later rank has to compile."""
        _load_kernels(self.dtype)

    def cells(self) -> Cells:
        """Return the non-zeros, with each index's number within the support."""
        renumbered = {mode: np.empty(self.full_shape[mode], np.int32) for mode in self.support}
        for mode, numbers in renumbered.items():
            numbers[self.support[mode]] = np.arange(self.shape[mode])
        # Sorting deals the cells out by their leading bits, so those must be in use.
        bounds = tuple(
            int(self.support[mode].max(initial=0)) + 1 if mode in self.support else length
            for mode, length in enumerate(self.full_shape)
        )
        return Cells(self._coords, self.values, bounds, renumbered)

    def columns(self) -> Array:
        """Return int32 coordinates within the support."""
        columns, renumbered = np.empty(self._coords.shape, np.int32), self.cells().renumbered
        for mode, indices in enumerate(self._coords):
            if mode in renumbered:
                np.take(renumbered[mode], indices, out=columns[mode], mode="wrap")
            else:
                columns[mode] = indices
        return columns

    def release(self) -> None:
        self._forget_trees()

    def _forget_trees(self) -> None:
        self.ascents: dict[Order, Ascent] = {}  # One for each tree of the non-zeros.
        self.shared: SharedFibres | None = None
        # The tree of each product, by the uncompressed modes and its own mode. None is the core.
        self._routes: dict[tuple[tuple[int, ...], int | None], Ascent] = {}
        self._prepared: tuple[Ranks, bool] | None = None
        self._scratch = Scratch()

    def prepare(self, ranks: Ranks, needs_rows: bool = False) -> None:
        """Keep the best trees for sweeps at these ranks, and no others."""
        if (ranks, needs_rows) == self._prepared:
            return
        plan, kept = self.planner.plan(ranks, needs_rows), self.ascents
        self._forget_trees()
        self.ascents = {order: kept[order] for order in plan.values() if order in kept}
        del kept
        if self._may_share_fibres and (leaf := self.planner.shared_leaf(plan, ranks)) is not None:
            self._build({plan[leaf]})
            if (descent := self.ascents[plan[leaf]]).tree.pieces is None:
                self.ascents, self._routes[(), leaf] = {plan.pop(leaf): descent}, descent
                self.shared = SharedFibres(descent.tree, self.shape, self.team)
        if self.shared is None:
            self._build(set(plan.values()))
            ascents = self.ascents
        else:
            trees = map(self.shared.tree, set(plan.values()))
            ascents = {t.order: Ascent(t, self.shape, self.team, self._scratch) for t in trees}
        self._routes |= {(whole_modes(ranks), mode): ascents[order] for mode, order in plan.items()}
        self._prepared = ranks, needs_rows

    def _build(self, orders: set[Order]) -> None:
        # The input's own order needs no room for sorting, so it comes last, at the peak of memory.
        missing = sorted(orders - set(self.ascents), reverse=True)
        side_by_side = len(missing) > 1 and len(self.values) in _TREE_A_THREAD
        build = partial(build_tree, Team() if side_by_side else self.team)
        for tree in self.team.map(
            lambda order: build(self.cells(), order), missing, None if side_by_side else 1
        ):
            self.ascents[tree.order] = Ascent(tree, self.shape, self.team, self._scratch)

    def _route(self, factors: Factors, mode: int | None) -> tuple[Ascent, Factors]:
        """Return the tree for this product, building one if need be, and the factors it takes."""
        key = whole_modes(factors, mode), mode
        if key not in self._routes:
            layout = layout_for(factors, mode)
            order = next(filter(layout.is_met_by, self.ascents), None)
            if order is None:
                self._build({order := natural_order(layout, len(self.shape))})
            self._routes[key] = self.ascents[order]
        ascent = self._routes[key]
        if self.shared is not None and ascent not in self.ascents.values():
            return ascent, self.shared.with_vectors(factors)
        return ascent, factors

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        ascent, factors = self._route(factors, None)
        return ascent.core(factors, out)

    def ttmctc(self, factors: Factors, mode: int, core: Array) -> Array:
        return self._ttmctc(factors, mode, core, project=False)[0]

    def ttmctc_and_projection(
        self, factors: Factors, mode: int, core: Array
    ) -> tuple[Array, Array | None]:
        return self._ttmctc(factors, mode, core, project=True)

    def _ttmctc(
        self, factors: Factors, mode: int, core: Array, project: bool
    ) -> tuple[Array, Array | None]:
        ascent, factors = self._route(factors, mode)
        return ascent.ttmctc(factors, mode, core, project)

    def ttmc(self, factors: Factors, mode: int) -> Array:
        if whole_modes(factors, mode):
            return super().ttmc(factors, mode)
        ascent, factors = self._route(replaced(factors, mode, None), None)
        return ascent.ttmc(factors)

    def gram(self, factors: Factors, mode: int) -> Array | None:
        ascent, factors = self._route(factors, mode)
        return ascent.gram(factors) if ascent.tree.row_modes == (mode,) else None

    def weighted(self, model: Tucker, divides: bool, wanted: Sequence[int | None]) -> Weighted:
        if self.shared is not None:  # Its trees do not hold the single values.
            self._may_share_fibres, self._prepared = False, None
            self.prepare(model.core.shape)
        by_tree = defaultdict(list)
        for mode in wanted:
            by_tree[self._route(model.factors, mode)[0]].append(mode)
        first, *others = (
            ascent.weighted(model, divides, modes, measures=not number)
            for number, (ascent, modes) in enumerate(by_tree.items())
        )
        for other in others:
            first.products.update(other.products)
        return first

    def has_more_nonzeros(self, count: int) -> bool:
        return cellwise.has_more_nonzeros(self.values, count)

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        return find_fibres(self.columns(), self.values, mode).gram_times

    def _entries(self) -> Entries:
        return Entries(self._coords, self.values, self.full_shape)

    def sample(self, count: int) -> list[CellSample]:
        return [sample_cells(self._entries(), count)]

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return cellwise.total(function, self._entries(), model, self.team)

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        other = copy.copy(self)
        other.values = cellwise.revalued(function, self._entries(), model, self.team)
        other._forget_trees()
        return other


def _support(used: Array, rank: int | None) -> Array | None:
    """Return the slices that a fit keeps, given those that hold data. None means all."""
    filled = np.flatnonzero(used)
    # Putting an uncompressed mode's empty slices back would copy the core.
    if len(filled) >= len(used) * (1 if rank else 0.5):
        return None
    spare = np.flatnonzero(~used[: len(filled) + (rank or 0)])[: rank or 0]
    return np.concatenate([filled, spare], dtype=np.int32)


@cache
def _load_kernels(dtype: np.dtype[Any]) -> None:
    matmul.combine_rows.load(dtype, np.float64)  # Matrices are solved in float64.
    matmul.add_products.load(dtype)
    for module in sorting, nodes, blocked, descending, fibre_gram:
        for kernel in vars(module).values():
            if isinstance(kernel, Kernel):
                kernel.load(dtype, np.uint32)
