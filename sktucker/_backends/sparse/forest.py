"""The trees of one sparse tensor, and which of them serves each product."""

from collections.abc import Callable
from functools import partial

from sktucker._backends.sparse.batches import Batches
from sktucker._backends.sparse.kept_rows import KeptRows
from sktucker._backends.sparse.layouts import (
    Layout,
    Order,
    Planner,
    layout_for,
    natural_order,
    whole_modes,
)
from sktucker._backends.sparse.shared_fibres import SharedFibres
from sktucker._backends.sparse.tree import Tree, build_tree
from sktucker._backends.sparse.unfolding import Unfolding
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape


class Forest:
    """Trees are built when first needed. Methods take a function that gives the coordinates."""

    def __init__(self, values: Array, shape: Shape, team: Team, setup_team: Team) -> None:
        self._values, self._shape, self._team, self._setup_team = values, shape, team, setup_team
        self.unfoldings: dict[Layout, Unfolding] = {}
        self.shared: SharedFibres | None = None
        self.kept: KeptRows | None = None
        self._routes: dict[tuple[tuple[int, ...], int | None], Layout] = {}  # By whole modes, mode.
        self._prepared: tuple[Ranks, bool] | None = None
        self._counts: dict[frozenset[int], float] = {}
        self._batches = Batches()

    def unfolding(
        self, factors: Factors, mode: int | None, columns: Callable[[], Array]
    ) -> Unfolding:
        layout = self._routes.get((whole_modes(factors, mode), mode)) or layout_for(factors, mode)
        if layout not in self.unfoldings:
            self._build({layout: natural_order(layout, len(self._shape))}, columns())
        return self.unfoldings[layout]

    def prepare(self, ranks: Ranks, needs_rows: bool, columns: Callable[[], Array]) -> None:
        """Keep the best trees for sweeps at these ranks, and no others."""
        if (ranks, needs_rows) == self._prepared:
            return
        coords = columns()
        planner = Planner(coords, self._shape, self._counts)
        plan = planner.plan(ranks, needs_rows)
        self.unfoldings = {
            layout: unfolding
            for layout, unfolding in self.unfoldings.items()
            if unfolding.tree.order in plan.values() and not unfolding.shared
        }
        self._routes, self.shared, self.kept, wanted = {}, None, None, {}
        for mode, order in plan.items():
            descends = mode is not None and order.row_modes != (mode,)
            layout = Layout(order.row_modes, mode if descends else None)
            self._routes[whole_modes(ranks), mode], wanted[layout] = layout, order
        if (leaf := planner.shared_leaf(plan, ranks)) is not None:
            wanted = self._share_fibres(wanted, self._routes[(), leaf], coords)
        self._build(wanted, coords)
        if (kept := planner.kept_mode(plan, ranks)) is not None:
            self.kept = KeptRows(self.unfoldings[Layout((kept,))])
        self._prepared = ranks, needs_rows

    def _share_fibres(
        self, wanted: dict[Layout, Order], descent: Layout, coords: Array
    ) -> dict[Layout, Order]:
        """Returns the trees that are still wanted."""
        self._build({descent: wanted.pop(descent)}, coords)
        if (tree := self.unfoldings[descent].tree).pieces:
            return wanted
        shared = self.shared = SharedFibres(tree, self._shape, self._team)
        for layout, order in wanted.items():
            self.unfoldings[layout] = self._unfold(shared.tree(order), shared)
        return {}

    def _unfold(self, tree: Tree, shared: SharedFibres | None = None) -> Unfolding:
        return Unfolding(tree, self._shape, self._team, self._batches, shared)

    def _build(self, wanted: dict[Layout, Order], coords: Array) -> None:
        """Serve these layouts too. Several may have the same tree."""
        known = {u.tree.order: u for u in self.unfoldings.values() if not u.shared}
        # Mode 0 is sorted already: the short job goes last.
        missing = sorted(set(wanted.values()) - set(known), reverse=True)
        trees = self._setup_team.map(
            partial(build_tree, coords, self._values, self._shape), missing
        )
        known |= {tree.order: self._unfold(tree) for tree in trees}
        self.unfoldings |= {layout: known[order] for layout, order in wanted.items()}
