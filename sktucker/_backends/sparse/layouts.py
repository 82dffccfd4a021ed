"""Choose the trees that a fit needs, and the order of the modes in each.

A mode's product can *ascend* a tree whose rows are that mode, or *descend* a tree whose
leaves are. Ascending multiplies each of the mode's rows by the whole core, twice. Descending
from a much shorter mode spares most of that, but needs a second pass to get the new core.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sktucker._backends.sparse.cells import Cells
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Ranks, Shape

TYPICAL_RANK = 10.0
# In multiply-adds of an ascent: one of a descent, an entry of its sums, and its fixed cost.
_DESCENT_COSTS = 2.0, 20.0, 3e7


class Layout(NamedTuple):
    """A layout says what a product needs of a tree."""

    row_modes: tuple[int, ...]
    leaf: int | None = None  # For a descent. An ascent takes any order.

    def is_met_by(self, order: "Order") -> bool:
        return order.row_modes == self.row_modes and self.leaf in (None, *order.modes[-1:])


class Order(NamedTuple):
    row_modes: tuple[int, ...]
    modes: tuple[int, ...]  # The contracted modes, outermost first.


def whole_modes(factors: Sequence[object], mode: int | None = None) -> tuple[int, ...]:
    """List the uncompressed modes other than `mode`."""
    return tuple(m for m, factor in enumerate(factors) if factor is None and m != mode)


def layout_for(factors: Sequence[object], mode: int | None) -> Layout:
    """Lay out a product along `mode`, or the core. Uncompressed modes are always the rows."""
    if whole := whole_modes(factors, mode):
        return Layout(whole, mode)
    return Layout((mode or 0,))


def layouts_of_sweep(ranks: Ranks) -> list[Layout]:
    modes = [mode for mode, rank in enumerate(ranks) if rank is not None]
    return [*dict.fromkeys(layout_for(ranks, mode) for mode in [*modes, None])]


def natural_order(layout: Layout, n_modes: int) -> Order:
    """Return the order that needs the least sorting."""
    last = () if layout.leaf is None else (layout.leaf,)
    free = [mode for mode in range(n_modes) if mode not in (*layout.row_modes, *last)]
    return Order(layout.row_modes, (*free, *last))


class Planner:
    """The planner judges trees by their estimated numbers of nodes, without building them."""

    def __init__(self, team: Team, cells: Cells, shape: Shape) -> None:
        """`shape` is that of the renumbered indices."""
        self.nnz, self.shape = len(cells.values), shape
        self._estimate = partial(cells.count_tuples, team)
        self._counts: dict[frozenset[int], float] = {}

    def _count(self, *modes: int) -> float:
        key = frozenset(modes)
        if len(key) == 1 or len(key) == len(self.shape):
            return min(self.nnz, math.prod(self.shape[mode] for mode in key))
        if key not in self._counts:
            known = [n for part, n in [*self._counts.items()] if part < key and n > 0.9 * self.nnz]
            self._counts[key] = self.nnz if known else self._estimate(key)
        return self._counts[key]

    def best_order(self, layout: Layout) -> Order:
        """Give each level, from the costliest down, the mode that makes the fewest nodes."""
        row_modes, modes = natural_order(layout, len(self.shape))
        n_free = len(modes) - (layout.leaf is not None)
        chosen: list[int] = []
        rest = list(modes[:n_free])
        while len(rest) > 1:
            nodes = [self._count(*row_modes, *chosen, mode) for mode in rest]
            if min(nodes) > 0.9 * self.nnz:
                break
            # The natural order saves a sorting pass. The input's own saves copying the values too.
            is_given = [*row_modes, *chosen, *rest, *modes[n_free:]] == sorted(row_modes + modes)
            share = 0.25 if is_given and self.nnz >= 10**6 else 0.05
            nodes[0] -= share * self.nnz / TYPICAL_RANK ** (len(modes) - len(chosen) - 2)
            chosen.append(rest.pop(int(np.argmin(nodes))))
        return Order(row_modes, (*chosen, *rest, *modes[n_free:]))

    def cost(self, order: Order, ranks: Ranks) -> float:
        """Count the multiply-adds of a pass that gives the core, or of a descent."""
        modes = [*order.row_modes, *order.modes]
        first = 0 if ranks[modes[0]] else len(order.row_modes)
        return sum(
            self._count(*modes[: depth + 1]) * math.prod(ranks[m] or 1 for m in modes[depth:])
            for depth in range(first, len(modes))
        )

    def plan(self, ranks: Ranks, needs_rows: bool) -> dict[int | None, Order]:
        """Choose the tree for each compressed mode, and under None the one for the core."""
        modes = [mode for mode, rank in enumerate(ranks) if rank is not None]
        orders = {mode: self.best_order(layout_for(ranks, mode)) for mode in modes}
        if not orders:
            return {}
        # A leaf of rank 1 takes as long as one that fills a vector register.
        for_core = min(
            orders.values(),
            key=lambda order: self.cost(order, ranks) * max(4 / (ranks[order.modes[-1]] or 4), 1),
        )
        plan: dict[int | None, Order] = {None: for_core}
        for mode, order in orders.items():
            is_free = not (needs_rows or None in ranks or order == for_core)
            plan[mode] = self._cheapest_route(order, for_core, ranks) if is_free else order
        return plan

    def shared_leaf(self, plan: dict[int | None, Order], ranks: Ranks) -> int | None:
        """Find the mode that descends and is every tree's leaf, if its fibres are few."""
        leaves = {order.modes[-1] for order in plan.values()}
        if None in ranks or len(leaves) > 1 or len(ranks) < 3:
            return None
        leaf = leaves.pop()
        fibres = self._count(*(mode for mode in range(len(ranks)) if mode != leaf))
        # Their vectors then take about as much memory as the factor.
        return leaf if fibres <= min(self.nnz / 4, 1.25 * self.shape[leaf]) else None

    def _cheapest_route(self, ascent: Order, for_core: Order, ranks: Ranks) -> Order:
        (mode,), sizes = ascent.row_modes, [rank or 1 for rank in ranks]
        each, summed, fixed = _DESCENT_COSTS
        fixed += self.cost(for_core, ranks) + summed * self.shape[mode] * sizes[mode]
        costs = {ascent: self.cost(ascent, ranks) + self._count(mode) * math.prod(sizes)}
        if fixed < costs[ascent]:
            for root in sorted(ascent.modes, key=self.shape.__getitem__)[:2]:
                descent = self.best_order(Layout((root,), mode))
                costs[descent] = fixed + each * self.cost(descent, ranks)
        return min(costs, key=costs.__getitem__)
