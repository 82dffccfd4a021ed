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
    """Recommend items to users from a table of their events, such as plays or ratings.

    The events form a tensor with one mode (axis) for the users, one for the items, one
    for each context and, with ratings, one for the rating levels. Its Tucker
    decomposition learns which items, contexts and ratings go together. A user's list is
    computed from that user's events, so new users need no refit.

    Parameters
    ----------
    rank : int or sequence of (int or None), default=40
        The number of components of each mode. An integer is the rank of users and
        items; each context then gets up to 10, and the rating levels 2. A sequence gives
        the ranks of the user, the item, each context and the rating, in that order. None
        leaves a mode uncompressed, which suits the items if users return to the same ones.
    user, item : str, default="user" and "item"
        The columns of user ids and item ids.
    rating : str, optional
        A numeric column with few distinct values, such as 1 to 5 stars. A low rating
        counts against similar items. Without it, every event is positive feedback.
    context : str or sequence of str, default=()
        Columns of ids that describe the situation of an event, such as a weekday or a
        tag. ``recommend`` can then make lists for a given context.
    min_liked : float, optional
        The lowest rating that means the user liked the item. By default, the lowest one
        that is at least three quarters up the range of ratings: 4 for 1 to 5 stars.
    damping : float, default=0.25
        How much ``fit`` down-weights the events of very active users and frequent
        contexts, so that they do not dominate the factors. 0 weighs all events equally.
    shrinkage : float, default=0.2
        Regularisation strength. Higher values damp weak components, so a high rank
        overfits less. 0 turns it off.
    context_weight : float, default=0.5
        How much a list favours the user's events in contexts like the one asked for,
        from 0 (all events count alike) to 1 (each counts by its context's similarity).
    popularity : float, optional
        How much a list favours items that all users like in the context asked for. At 1,
        they weigh as much as the user's own events. By default 0.5 if there are context
        columns, and otherwise 0.
    seen_in : {"any", "context"}, default="any"
        Which items count as already seen: those of the user's events in any context, or
        only in the context asked for. Use "context" if users repeat items, such as tags.
    aggregate : {"last", "sum"}, default="last"
        For events with the same user, item and contexts: keep only the last row, or
        count every one.
    handle_unknown : {"ignore", "error"}, default="ignore"
        What ``recommend`` does with ids that ``fit`` did not see. "ignore" recommends
        popular items to a user without events, and disregards new items and contexts.
        "error" raises a ValueError.
    handle_missing : {"error", "drop"}, default="error"
        Whether an event with a missing id or rating raises a ValueError or is left out.
    period : str or dict, optional
        Groups datetime contexts into periods, such as "day_of_week". ``TensorEncoder``
        lists the choices.
    max_iter : int, default=200
        The most sweeps of the solver, each of which updates every factor once.
    tol : float, default=1e-4
        The solver's stopping tolerance, as in ``TuckerHOQRI``.
    n_threads : int, optional
        The number of threads, as in ``TuckerHOQRI``.
    random_state : int, RandomState or Generator, optional
        Seeds the solver's start. Pass an integer for repeatable results.

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of the users, the items, each context and the rating levels.
    min_liked_ : float or None
        The lowest rating that counts as liked; None without ratings.
    tucker_ : TuckerHOQRI
        The fitted decomposition.

    Notes
    -----
    In the tensor, an event has the weight ``count ** -damping``, where ``count`` is the
    product of the numbers of events of its user and of each of its contexts. Ratings are
    encoded cumulatively: an event fills its own level and all lower ones.

    A list is scored in three steps:

    1. Each of the user's events gets a weight, which gives a profile over the items. The
       weight is the rating's cumulative encoding, projected on the level factor and read
       at the level ``min_liked``. For the share ``context_weight`` of the profile, it is
       also multiplied by the cosine between the factor rows of the event's context and
       of the context asked for.
    2. Each item's share of all liked events in that context is added, times
       ``popularity``. A user without usable events gets these shares alone.
    3. The profile is projected on the item factor. A component with the singular value
       ``s`` is scaled by ``s**2 / (s**2 + (shrinkage * s_max)**2)``, so it counts half
       where ``s`` is ``shrinkage`` times the largest. ``shrinkage=0`` is a plain projection.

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
        """Recommend the n best items to each user.

        Parameters
        ----------
        users : id or collection of ids, optional
            The users to make lists for. By default, all those in ``events`` if it is
            given, and otherwise all those seen in ``fit``.
        events : DataFrame, optional
            Further events, of new or known users, to use for this call only. The model
            is not refitted. They count as later than a known user's events in ``fit``.
        context : dict or DataFrame, optional
            The context to recommend for. It maps some or all context columns to one id
            for all users, or to one id for each of ``users``. If there is only one
            context column, the id or ids can be passed directly.
        n : int, default=10
            The length of each list. A list is shorter if fewer items are left.
        exclude_seen : bool, default=True
            Whether to leave out items that the user has already seen; see ``seen_in``.

        Returns
        -------
        DataFrame
            One row for each recommendation. The columns are the user, any context that
            was given for each user, the item, ``rank`` (from 1) and ``score``. Scores are
            comparable only within a list.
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
        """Find the n items most similar to each item.

        Similarity is the cosine between two items' slices of the modelled tensor.

        Parameters
        ----------
        items : id or collection of ids, optional
            The items to find neighbours for; by default, all. An id that ``fit`` did not
            see is an error.
        n : int, default=10
            The number of neighbours of each item.

        Returns
        -------
        DataFrame
            One row for each neighbour. The columns are the item, the neighbour (named
            "similar_item" if the item column is "item"), ``rank`` and ``score``.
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
        """Measure how well the lists predict held-out events.

        For a user seen in ``fit``, every event in X is a target. For a new user, a random
        fifth of the events are targets, the same for every model, and the rest serve as
        that user's history. With ratings, only liked events are targets.

        One list is made for each user and context that has a target. A target counts as
        a miss if the user has already seen its item, or if ``fit`` did not see the item.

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
