"""Lists for a table of held-out events, and their scores."""

from dataclasses import replace

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import UNKNOWN
from sktucker.events.recommender._evaluation import (
    any_findable,
    before,
    choose_hidden,
    list_metrics,
    make_queries,
)
from sktucker.events.recommender._events import by_role
from sktucker.events.recommender._histories import counted, folded_in
from sktucker.events.recommender._ranking import Lists
from sktucker.events.recommender._ratings import are_liked
from sktucker.events.recommender._reading import Table
from sktucker.events.recommender._scoring import Scorer


class Assessment:
    def __init__(self, scorer: Scorer, table: Table, n: int, seen_in: str, aggregate: str) -> None:
        self._scorer, self._n, self._seen_in = scorer, n, seen_in
        fitted, modes = scorer.catalogue.fitted, scorer.catalogue.modes
        ids = by_role([column.ids for column in table.rows.columns], fitted.mapping)
        users, as_read = modes.user.find(ids.user), table.as_read
        hidden = (users[as_read.user] != UNKNOWN) | choose_hidden(as_read, seen_in)
        history = folded_in(fitted.history, users, table.encoded.where(~hidden), aggregate)
        wanted = np.flatnonzero(hidden)[counted(as_read.where(hidden), aggregate)]
        is_wanted = are_liked(as_read, ids.level, fitted.min_liked) & (as_read.weights() > 0)
        wanted = wanted[is_wanted[wanted]]
        self._history = before(history, as_read.take(wanted))
        self._queries, self._targets = make_queries(
            as_read.take(wanted), table.encoded.take(wanted)
        )
        self._item_codes = modes.item.find(ids.item)
        self.is_new = users[self._queries.user] == UNKNOWN  # For each list.
        self._queries = replace(self._queries, is_new=self.is_new)
        self.can_succeed = any_findable(
            self._history, self._queries, self._targets, self._item_codes, seen_in
        )

    def lists(self, team: Team, by_popularity: bool = False) -> Lists:
        history, scorer = self._history, self._scorer
        if by_popularity:  # Events without weight are seen, but say nothing.
            history = replace(history, weight=np.zeros(len(history)))
            scorer = replace(scorer, recipe=replace(scorer.recipe, projects_popularity=False))
        return scorer.lists(history, self._queries, self._n, self._seen_in, team)

    def means(self, lists: Lists, chosen: Array | slice = slice(None)) -> dict[str, float]:
        metrics = list_metrics(lists, self._targets, self._item_codes, self._n).items()
        return {
            name: float(values[chosen].mean()) if len(values) else 0.0 for name, values in metrics
        }

    def table(self, team: Team) -> dict[str, Array]:
        groups = {"all": np.ones_like(self.is_new), "known": ~self.is_new, "new": self.is_new}
        rows = []
        for model in ("tucker", "popularity"):
            lists = self.lists(team, by_popularity=model == "popularity")
            for users, chosen in groups.items():
                if chosen.any():
                    n_listed = len(np.unique(lists.items[chosen[lists.rows]]))
                    coverage = n_listed / self._scorer.catalogue.n_items
                    means = self.means(lists, chosen).values()
                    rows.append((model, users, int(chosen.sum()), *means, coverage))
        names = "model", "users", "lists", "ndcg", "recall", "map", "coverage"
        return {
            name: np.array([row[at] for row in rows], object if at < 2 else None)
            for at, name in enumerate(names)
        }
