"""The recommender's parameters, fitted state and public methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._runtime.threads import thread_team
from sktucker._runtime.typing import Array
from sktucker._tables import (
    UNKNOWN,
    Column,
    CompleteRows,
    IdMapping,
    Mode,
    TableEstimator,
    as_frame,
    as_names,
    check_handle_unknown,
    check_id_order,
    check_paired,
    check_sample_order,
    find_ids,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._evaluation import choose_hidden, make_queries, ranking_metrics
from sktucker.events.recommender._events import ByRole, Events, by_role
from sktucker.events.recommender._histories import make_history
from sktucker.events.recommender._popularity import crowd_profiles
from sktucker.events.recommender._queries import (
    Queries,
    context_by_name,
    encode_contexts,
    read_given_ids,
)
from sktucker.events.recommender._ranking import Lists
from sktucker.events.recommender._ratings import are_liked, check_min_liked
from sktucker.events.recommender._scoring import Scorer, nearest_items
from sktucker.events.recommender._tensor import build_tensor, mode_ranks


class TuckerRecommender(TableEstimator):
    """Recommend items from a Tucker model of user x item x contexts x rating levels.

    Each of a user's events is weighted by how much its rating looks like a liking and
    its context like the one asked for, both as the factors see them. The weighted items
    are then projected on the item factor. New users therefore need no refit.

    Parameters
    ----------
    rank : int or sequence of (int or None), default=40
        An integer is the rank of users and items; each context then gets up to 10, and
        the levels 2. A sequence has one for the user, the item, each context and the
        rating, as in ``TuckerHOQRI``. None for the items suits users who repeat them.
    user, item : str, default="user" and "item"
        Columns of ids.
    rating : str, optional
        A numeric column with few levels, encoded cumulatively, so that a low rating
        counts against similar items. Without it, every event is a liking.
    context : str or sequence of str, default=()
        Columns of ids that lists may depend on.
    min_liked : float, optional
        The lowest rating that is a liking. By default, three quarters up their range.
    damping : float, default=0.25
        In ``fit``, an event weighs its user's and its contexts' event counts to the
        power of minus this, so that the busiest do not take over the factors.
    shrinkage : float, default=0.2
        Item directions whose singular value is this share of the largest count half.
        0 is a plain projection; more lets a high rank help without overfitting.
    context_weight : float, default=0.5
        The share of a user's profile that is weighted by context, from 0 to 1.
    popularity : float, optional
        The weight of what everyone likes in that context, beside the user's own
        profile at 1. By default 0.5 with contexts, and 0 without.
    seen_in : {"any", "context"}, default="any"
        Whether an item counts as seen after an event in any context, or only in the
        one asked for (as when a user reuses a tag).
    aggregate : {"last", "sum"}, default="last"
        Whether only the last of repeated events counts, or each.
    handle_unknown : {"ignore", "error"}, default="ignore"
        In ``recommend``: give a user without events popular items, and disregard items
        and contexts that ``fit`` did not see; or raise.
    handle_missing : {"error", "drop"}, default="error"
        For incomplete events.
    period : str or dict, optional
        Bins datetime contexts, as in ``TensorEncoder``.
    max_iter, tol, n_threads, random_state
        As in ``TuckerHOQRI``, with ``tol=1e-4``.

    Attributes
    ----------
    categories_ : list of ndarray
        The ids of the users, the items, each context and the levels.
    min_liked_ : float or None
        The lowest rating that is a liking.
    tucker_ : TuckerHOQRI
        The decomposition.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import TuckerRecommender
    >>> events = pd.DataFrame({"user": list("aabbcdd"), "item": [1, 2, 1, 2, 1, 3, 4]})
    >>> model = TuckerRecommender(rank=2, random_state=0).fit(events)
    >>> model.recommend(["c"], n=1)[["user", "item", "rank"]]
      user  item  rank
    0    c     2     1
    """

    def __init__(
        self,
        rank: int | Sequence[int | None] = 40,
        *,
        user: Any = "user",
        item: Any = "item",
        rating: Any = None,
        context: Any = (),
        min_liked: float | None = None,
        damping: float = 0.25,
        shrinkage: float = 0.2,
        context_weight: float = 0.5,
        popularity: float | None = None,
        seen_in: str = "any",
        aggregate: str = "last",
        handle_unknown: str = "ignore",
        handle_missing: str = "error",
        period: str | Mapping[Any, str] | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        n_threads: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.rank = rank
        self.user = user
        self.item = item
        self.rating = rating
        self.context = context
        self.min_liked = min_liked
        self.damping = damping
        self.shrinkage = shrinkage
        self.context_weight = context_weight
        self.popularity = popularity
        self.seen_in = seen_in
        self.aggregate = aggregate
        self.handle_unknown = handle_unknown
        self.handle_missing = handle_missing
        self.period = period
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the events X, a pandas or polars frame."""
        self._check_options()
        contexts, ratings = as_names("context", self.context), as_names("rating", self.rating)
        names = as_names(
            "user, item, context and rating", [self.user, self.item, *contexts, *ratings]
        )
        if clash := {"rank", "score"} & {self.user, self.item, *contexts}:
            raise ValueError(f"Rename the column {clash.pop()!r}: lists have one of that name.")
        if len(ratings) > 1:
            raise ValueError(f"rating must name one column; got {ratings}.")
        mapping, rows = IdMapping.learn(
            X, names, handle_missing=self.handle_missing, period=self.period, ordinal=ratings
        )
        rating_mode = by_role(mapping.modes, mapping).level
        min_liked = check_min_liked(self.min_liked, rating_mode)
        history = make_history([Events.from_coords(rows.codes(), mapping)], mapping, self.aggregate)
        tensor = build_tensor(history, mapping, self.damping)
        model = TuckerHOQRI(
            mode_ranks(self.rank, mapping),
            max_iter=self.max_iter,
            tol=self.tol,
            n_threads=self.n_threads,
            random_state=self.random_state,
        ).fit(tensor)

        levels = None if rating_mode is None else rating_mode.ids
        self._crowds = crowd_profiles(history.where(are_liked(history, levels, min_liked)), mapping)
        self._history = history.to_coords()  # A pickle may hold only arrays.
        self.tucker_, self.min_liked_ = model, min_liked
        self._set_mapping(mapping)
        return self

    def recommend(
        self,
        users: Any = None,
        *,
        events: Any = None,
        context: Any = None,
        n: int = 10,
        exclude_seen: bool = True,
    ) -> Any:
        """Each user's best items.

        Parameters
        ----------
        users : id or collection of ids, optional
            By default, all those in ``events``, or else all those of ``fit``.
        events : DataFrame, optional
            Events to fold in for this call. Those of a known user follow the fitted ones.
        context : dict or DataFrame, optional
            For some or all context columns, one id, or one for each of ``users``. With
            a single context column, the id or ids alone will do.
        n : int, default=10
            A list is shorter if fewer items are left.
        exclude_seen : bool, default=True
            Leave out the items of the user's events; see ``seen_in``.

        Returns
        -------
        DataFrame
            The user, any context given user by user, the item, ``rank`` (from 1) and
            ``score``. Scores compare within a list only.
        """
        check_is_fitted(self)
        self._check_options()
        modes, library = self._modes(), self._mapping.library
        history, user_ids = self._fitted_history(), modes.user.ids
        if events is not None:
            rows, new = self._read(events, self.handle_unknown)
            user_ids = rows.samples.ids
        if users is None:
            asked = Column(user_ids, np.arange(len(user_ids)))
        else:
            asked = read_given_ids(modes.user, users, library)
        if events is None:
            numbers = modes.user.encode(asked, self.handle_unknown)
        else:
            new = replace(new, user=find_ids(asked.ids, user_ids, modes.user.name)[new.user])
            history = self._folded_in(asked.ids, new.where(new.user != UNKNOWN))
            numbers = asked.codes
            if self.handle_unknown == "error":  # Users without new events must be known.
                modes.user.encode(asked.rows(~np.isin(numbers, new.user)), "error")

        context = context_by_name(context, modes.contexts)
        contexts, varying = encode_contexts(
            context, modes.contexts, len(numbers), library, self.handle_unknown
        )
        per_list = {f"context {name!r}": context[name] for name in varying}
        check_paired({"users": users, **per_list})
        for label, values in per_list.items():
            if users is None and events is not None:
                check_sample_order(label, values, events, modes.user, rows.samples, rows.kept)
            else:
                check_id_order(label, values, modes.user, asked.ids[asked.codes], users)
        hide = parameters.check_flag("exclude_seen", exclude_seen)
        lists = self._lists(history, Queries(numbers, contexts), n, hide)
        table = {
            modes.user.name: asked.ids[asked.codes[lists.rows]],
            **{name: column.ids[column.codes[lists.rows]] for name, column in varying.items()},
            modes.item.name: modes.item.ids[lists.items],
            "rank": lists.places,
            "score": lists.scores,
        }
        if events is not None:
            library = str(as_frame(events).implementation)
        return self._mapping.make_frame(table, library)

    def similar_items(self, items: Any = None, *, n: int = 10) -> Any:
        """Each item's nearest others, by the cosine of their slices in the model.

        Parameters
        ----------
        items : id or collection of ids, optional
            By default, all. An unknown one is an error.
        n : int, default=10

        Returns
        -------
        DataFrame
            The item, its neighbour (``similar_`` and the item column's name), ``rank``
            and ``score``.
        """
        check_is_fitted(self)
        mode = self._modes().item
        if items is None:
            asked = np.arange(len(mode.ids))
        else:
            asked = mode.encode(read_given_ids(mode, items, self._mapping.library), "error")
        n = parameters.check_integer("n", n, 1)
        with thread_team(parameters.check_threads(self.n_threads)) as team:
            lists = nearest_items(self.tucker_, asked, n, team)
        table = {
            mode.name: mode.ids[asked[lists.rows]],
            f"similar_{mode.name}": mode.ids[lists.items],
            "rank": lists.places,
            "score": lists.scores,
        }
        return self._mapping.make_frame(table)

    def evaluate(self, X: Any, n: int = 10) -> dict[str, float]:
        """Ranking metrics on held-out events.

        For a user of ``fit``, all events in X are to be found. For a new user, a fixed
        random fifth is, and the rest are folded in. One list is made for each user and
        context with a liked event to find. Seen and unknown items count as misses.

        Parameters
        ----------
        X : DataFrame
            Events that ``fit`` did not see.
        n : int, default=10
            The length of the lists.

        Returns
        -------
        dict
            The mean "ndcg", "recall" and "map" over the lists; 0 if there are none.
        """
        check_is_fitted(self)
        self._check_options()
        rows, events = self._read(X, "ignore")
        as_read = Events.from_coords(rows.codes(), self._mapping)
        modes, ids = self._modes(), by_role([column.ids for column in rows.columns], self._mapping)
        known_user = modes.user.encode(rows.samples) != UNKNOWN
        hidden = known_user | choose_hidden(as_read, self.seen_in)
        history = self._folded_in(ids.user, events.where(~hidden))
        to_find = hidden & are_liked(as_read, ids.level, self.min_liked_)
        queries, targets = make_queries(as_read.where(to_find), events.where(to_find))
        lists = self._lists(history, queries, n, exclude_seen=True)
        return ranking_metrics(lists, targets, modes.item.find(ids.item), n)

    def score(self, X: Any, y: Any = None) -> float:
        """NDCG@10 on the held-out events X; see :meth:`evaluate`."""
        return self.evaluate(X)["ndcg"]

    def _check_options(self) -> None:
        for name in ("damping", "shrinkage", "context_weight"):
            parameters.check_non_negative(name, getattr(self, name))
        if self.popularity is not None:
            parameters.check_non_negative("popularity", self.popularity)
        if self.context_weight > 1:
            raise ValueError(f"context_weight must be at most 1; got {self.context_weight!r}.")
        parameters.check_option("seen_in", self.seen_in, ("any", "context"))
        parameters.check_option("aggregate", self.aggregate, ("last", "sum"))
        check_handle_unknown(self.handle_unknown)

    def _modes(self) -> ByRole[Mode]:
        return by_role(self._mapping.modes, self._mapping)

    def _fitted_history(self) -> Events:
        return Events.from_coords(self._history, self._mapping)

    def _read(self, table: Any, handle_unknown: str) -> tuple[CompleteRows, Events]:
        """The table's rows, and their events with the users numbered as in the table."""
        rows = self._mapping.read(table, handle_missing=self.handle_missing)
        coords = self._mapping.encode_with_own_samples(rows, handle_unknown)
        return rows, Events.from_coords(coords, self._mapping)

    def _folded_in(self, user_ids: Array, events: Events) -> Events:
        """The history of `user_ids`: their events of fit, then `events`, numbered alike."""
        earlier = self._fitted_history().of_users(self._modes().user.find(user_ids))
        return make_history([earlier, events], self._mapping, self.aggregate)

    def _lists(self, history: Events, queries: Queries, n: int, exclude_seen: bool) -> Lists:
        n = parameters.check_integer("n", n, 1)
        with thread_team(parameters.check_threads(self.n_threads)) as team:
            scorer = Scorer.from_model(
                self.tucker_,
                self._mapping,
                self._crowds,
                min_liked=self.min_liked_,
                shrinkage=self.shrinkage,
                context_weight=self.context_weight,
                popularity=self.popularity,
            )
            return scorer.lists(history, queries, n, self.seen_in if exclude_seen else None, team)
