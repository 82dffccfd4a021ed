"""What a fitted model knows of each item."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sktucker._linalg.multilinear import unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker.events.recommender._events import ITEM_AXIS, by_role
from sktucker.events.recommender._fitting import Fitted
from sktucker.events.recommender._islands import UNMODELLED, find_islands, modelled_islands
from sktucker.events.recommender._popularity import as_sparse
from sktucker.events.recommender._ranking import Lists, top_lists
from sktucker.events.recommender._recipe import item_counts
from sktucker.events.recommender._sequence import SequenceScorer

TIE_BREAK = 1e-20  # Times an item's share of events: too little to change any score but 0.


class Catalogue:
    """What all lists of one fitted model need, worked out once."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, model, mapping = fitted, fitted.tucker, fitted.mapping
        self.modes, self.factors = by_role(mapping.modes, mapping), by_role(model.factors_, mapping)
        strengths, self.n_items = by_role(model.singular_values_, mapping), len(self.modes.item.ids)
        self.counts = item_counts(fitted.history, self.n_items)
        self.item_factor, self.strengths = self.factors.item, strengths.item
        if self.item_factor is None and not self.modes.contexts:  # The core still relates items.
            slices = unfold(model.core_, ITEM_AXIS)
            self.item_factor, self.strengths, _ = np.linalg.svd(slices, full_matrices=False)
        self.islands = find_islands(fitted.history, self.n_items) + 1
        if self.item_factor is not None:
            self.islands = modelled_islands(self.islands, self.item_factor, self.strengths)
        self.n_islands = int(self.islands.max())
        self.is_one_island = bool(self.islands.min() == self.n_islands)
        self.context_directions = [  # Unit rows; None matches only itself.
            None if factor is None else unit_rows(factor[:, values > 0])
            for factor, values in zip(self.factors.contexts, strengths.contexts, strict=True)
        ]
        self.crowds = [as_sparse(crowd, self.n_items) for crowd in fitted.crowds]
        self.popularity = self.crowds[0][[-1]].toarray()[0]
        shares = self.popularity + 1e-3 * self.counts / self.counts.sum()
        self.tie_breaks = (TIE_BREAK * shares).astype(model.core_.dtype)
        self.sequence = fitted.sequence and SequenceScorer(fitted.sequence, self.counts)
        self._boosts: dict[float, Array] = {}

    def boosts(self, power: float) -> Array:
        """Each item's count beside the mean, to this power."""
        if power not in self._boosts:
            boosts = (self.counts / self.counts.mean()) ** power
            self._boosts[power] = boosts.astype(self.tie_breaks.dtype)
        return self._boosts[power]

    def top_lists(
        self, score_block: Callable[[slice], Array], n_lists: int, n: int, team: Team
    ) -> Lists:
        """Items of which the model knows nothing score 0, and go by their popularity."""

        def with_ties_broken(block: slice) -> Array:
            scores = score_block(block)
            scores += self.tie_breaks
            return scores

        widest = max(self.n_items, *(crowd.shape[0] for crowd in self.crowds))
        lists = top_lists(with_ties_broken, n_lists, n, widest, team)
        lists.scores[np.abs(lists.scores) < 2 * TIE_BREAK] = 0
        return lists

    @cached_property
    def _item_directions(self) -> Array:
        if self.factors.item is None:
            return unit_rows(unfold(self.fitted.tucker.core_, ITEM_AXIS))
        return unit_rows(self.factors.item * self.strengths)

    def nearest_items(self, items: Array, n: int, team: Team) -> Lists:
        """For each of `items`, the n others whose slices of the model have the largest cosine."""

        def cosines(block: slice) -> Array:
            scores = self._item_directions[items[block]] @ self._item_directions.T
            if not self.is_one_island:
                own = self.islands[items[block], None]
                scores *= (own == self.islands) & (own != UNMODELLED)
            scores[np.arange(len(scores)), items[block]] = -np.inf
            return scores

        return self.top_lists(cosines, len(items), n, team)


def unit_rows(matrix: Array, each: bool = False) -> Array:
    """Rows scaled to length 1. Unless `each` stands alone, rounding noise becomes 0."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    least = 0 if each else 1e-12 * lengths.max(initial=0)
    return matrix / np.where(lengths > least, lengths, np.inf)  # type: ignore[no-any-return]
