"""The recommender's parameters and public methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._tables import (
    UNKNOWN,
    Column,
    as_frame,
    as_names,
    check_id_order,
    check_paired,
    check_sample_order,
    find_ids,
)
from sktucker.events.recommender._fitting import mode_ranks
from sktucker.events.recommender._growth import grown
from sktucker.events.recommender._hidden_order import time_ranges
from sktucker.events.recommender._histories import extended, folded_in, make_history
from sktucker.events.recommender._queries import (
    Queries,
    are_anonymous,
    barred_items,
    context_by_name,
    encode_contexts,
    read_given_ids,
)
from sktucker.events.recommender._ratings import settle_levels
from sktucker.events.recommender._reading import Reader
from sktucker.events.recommender._state import RecommenderState


class TuckerRecommender(RecommenderState):
    """Recommend items to users from a table of their events, such as plays or ratings.

    The events form a tensor with one mode (axis) for the users, one for the items, one
    for each context and, with ratings, one for the rating levels. Its Tucker
    decomposition learns which items, contexts and ratings go together. A user's list is
    computed from that user's events, so new users need no refit. With ``time``, a second
    decomposition learns which items follow which, and lists predict the next item.

    Parameters
    ----------
    rank : "auto", int or sequence of (int or None), default="auto"
        The number of components of each mode. "auto" takes up to 400, by the size of the
        table, or 40 if there are contexts. An integer is the rank of users and
        items; each context then gets up to 10, and the rating levels 2. A sequence gives
        the ranks of the user, the item, each context and the rating, in that order. None
        leaves a mode uncompressed, which suits the items if users return to the same ones.
    user, item : str, default="user" and "item"
        The columns of user ids and item ids.
    rating : str, optional
        A numeric column, such as 1 to 5 stars. A low rating counts against similar items.
        Over 24 distinct values are grouped. Without it, every event is positive feedback.
    time : str, optional
        A column of datetimes or numbers that puts each user's events in order.
    weight : str, optional
        A column that says how much each event counts, such as plays or spend. Only ratios
        matter. If a few weights dwarf the others, take logarithms first.
    context : str or sequence of str, default=()
        Columns of ids that describe the situation of an event, such as a weekday or a
        tag. ``recommend`` can then make lists for a given context.
    min_liked : float, optional
        The lowest rating that means the user liked the item. By default, the lowest one
        that is at least three quarters up the range of ratings: 4 for 1 to 5 stars.
        If a few ratings stretch that range, they are disregarded, with a warning.
    damping : float, default=0.25
        How much ``fit`` down-weights the events of very active users and frequent
        contexts, so that they do not dominate the factors. 0 weighs all events equally.
    shrinkage : "auto" or float, default="auto"
        Regularisation strength. Higher values damp weak components, so a high rank
        overfits less. 0 turns it off. "auto" also tones down popular items, and chooses
        both amounts on held-out events. With contexts it is 0.2.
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
        For events with the same user, item and contexts: keep only the last, by ``time``
        or else by row, or count every one.
    handle_unknown : {"ignore", "error"}, default="ignore"
        What ``recommend`` does with ids that ``fit`` did not see. "ignore" recommends
        popular items to a user without events, and disregards new items and contexts.
        "error" raises a ValueError.
    handle_missing : {"error", "drop"}, default="error"
        Whether an event with a missing value raises a ValueError or is left out.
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
        The decomposition of users, items, contexts and ratings.
    sequence_tucker_ : TuckerHOQRI or None
        That of item x neighbouring item x lag. None without ``time``, or if it did not help.
    settings_ : dict
        What ``fit`` chose, such as the ``shrinkage`` and the weight of ``recency``.

    Notes
    -----
    "How a list is made" in the manual gives the formulas.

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
        rank: int | str | Sequence[int | None] = "auto",
        *,
        user: Any = "user",
        item: Any = "item",
        rating: Any = None,
        time: Any = None,
        weight: Any = None,
        context: Any = (),
        min_liked: float | None = None,
        damping: float = 0.25,
        shrinkage: float | str = "auto",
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
        self.time = time
        self.weight = weight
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
        options = {"handle_missing": self.handle_missing, "period": self.period, "ordinal": ratings}
        reader, mapping, events = Reader.learn(X, names, self.time, self.weight, **options)
        min_liked, mapping, events = settle_levels(self.min_liked, mapping, events)
        history = make_history([events], self.aggregate)
        del events
        ranks = mode_ranks(self.rank, mapping, len(history))
        with self._team() as team:
            fitted = self._fit_and_tune(self._fitter(mapping, min_liked, ranks, team), history)
        return self._keep(fitted, reader, {} if reader.clock else time_ranges(X))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add the events X, which may bring new users, items and contexts.

        The events enter their users' histories at once, and ids that are new, or have doubled
        their events, are folded into the factors. Each time the table has grown by 3%, the
        decompositions get one more sweep over all of it; with an uncompressed mode, at every
        call. The columns, ranks, rating levels and ``settings_`` stay those of ``fit``. If this
        fails, the model stays as it was. On a model that is not fitted yet, this is ``fit``.
        """
        if not hasattr(self, "tucker_"):
            return self.fit(X)
        self._check_options()
        old, table = self._catalogue().fitted, self._read(X)
        if not len(table.as_read):
            return self
        mapping, events, models, backlog = grown(old, table)
        history = extended(*events, self.aggregate)
        del events
        with self._team() as team:
            fitter = self._fitter(mapping, old.min_liked, old.tucker.rank_, team)
            fitted = fitter.fit(history, old.recipe, models, backlog)
        return self._keep(fitted, self._reader(), self._time_ranges)

    def recommend(
        self,
        users: Any = None,
        *,
        events: Any = None,
        context: Any = None,
        n: int = 10,
        exclude_seen: bool = True,
        items: Any = None,
        exclude: Any = None,
    ) -> Any:
        """Recommend the n best items to each user.

        Parameters
        ----------
        users : id or collection of ids, optional
            The users to make lists for. By default, all those in ``events`` if it is
            given, and otherwise all those seen in ``fit``.
        events : DataFrame, optional
            Further events, of new or known users, to use for this call only. The model
            is not refitted. Without times, they count as later than a user's events in ``fit``.
            Without a user column, they are those of one anonymous visitor.
        context : dict or DataFrame, optional
            The context to recommend for. It maps some or all context columns to one id
            for all users, or to one id for each of ``users``. If there is only one
            context column, the id or ids can be passed directly.
        n : int, default=10
            The length of each list. A list is shorter if fewer items are left.
        exclude_seen : bool, default=True
            Whether to leave out items that the user has already seen; see ``seen_in``.
        items : id or collection of ids, optional
            The candidates, such as the items in stock. By default, all that the model knows.
        exclude : id or collection of ids, optional
            Items to leave out of every list.

        Returns
        -------
        DataFrame
            One row for each recommendation. The columns are the user (unless anonymous), any
            context that was given for each user, the item, ``rank`` (from 1) and ``score``.
            Scores are comparable only within a list.
        """
        check_is_fitted(self)
        self._check_options()
        modes, library = self._modes(), self._mapping.library
        history, user_ids, is_anonymous = self._catalogue().fitted.history, modes.user.ids, False
        if events is not None:
            is_anonymous = are_anonymous(events, modes.user.name, users)
            events, rows, _, new = self._read(events, self.handle_unknown, lenient=True)
            user_ids = rows.samples.ids
        if users is None:
            asked = Column(user_ids, np.arange(len(user_ids)))
        else:
            asked = read_given_ids(modes.user, users, library)
        if events is None:
            numbers = modes.user.encode(asked, self.handle_unknown)
            is_new = numbers == UNKNOWN
        else:
            new = replace(new, user=find_ids(asked.ids, user_ids, modes.user.name)[new.user])
            known = np.full(1, UNKNOWN) if is_anonymous else modes.user.find(asked.ids)
            history = folded_in(history, known, new.where(new.user != UNKNOWN), self.aggregate)
            numbers, is_new = asked.codes, known[asked.codes] == UNKNOWN
            if self.handle_unknown == "error" and not is_anonymous:  # Or they must be known.
                modes.user.encode(asked.rows(~np.isin(numbers, new.user)), "error")

        context = context_by_name(context, modes.contexts)
        contexts, varying = encode_contexts(
            context, modes.contexts, len(numbers), library, self.handle_unknown
        )
        per_list = {f"context {name!r}": context[name] for name in varying}
        check_paired({"users": users, **per_list})
        for label, values in {} if is_anonymous else per_list.items():
            if users is None and events is not None:
                check_sample_order(label, values, events, modes.user, rows.samples, rows.kept)
            else:
                check_id_order(label, values, modes.user, asked.ids[asked.codes], users)
        hide = parameters.check_flag("exclude_seen", exclude_seen)
        barred = barred_items(modes.item, items, exclude, library, self.handle_unknown)
        n, seen_in = parameters.check_integer("n", n, 1), self.seen_in if hide else None
        with self._team() as team:
            queries = Queries(numbers, contexts, is_new)
            lists = self._scorer().lists(history, queries, n, seen_in, team, barred)
        table = {
            **({} if is_anonymous else {modes.user.name: asked.ids[asked.codes[lists.rows]]}),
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

        Similarity is the cosine between two items' slices of the modelled tensor. It is 0
        if no chain of users links them, and such items follow in order of popularity.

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
        with self._team() as team:
            lists = self._catalogue().nearest_items(asked, n, team)
        table = {
            mode.name: mode.ids[asked[lists.rows]],
            f"similar_{mode.name}": mode.ids[lists.items],
            "rank": lists.places,
            "score": lists.scores,
        }
        return self._mapping.make_frame(table)

    def evaluate(self, X: Any, n: int = 10) -> dict[str, float]:
        """Measure how well the lists predict held-out events.

        For a user seen in ``fit``, every event in X is a target. For a new user, a fifth of
        the events are targets, and the rest serve as that user's history. With ratings, only
        liked events are targets. Repeated events count as ``aggregate`` says.

        With ``time``, that fifth is the last, and no list uses events after its first target.
        Without, it is random, though the same for every model. A new user's history then
        includes their future, which flatters the lists if you split the table by time.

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
            The mean "ndcg", "recall" and "map" over the lists; 0, with a warning, if no target
            could be found.
        """
        assessment = self._assess(X, n)
        with self._team() as team:
            return assessment.means(assessment.lists(team))

    def report(self, X: Any, n: int = 10) -> Any:
        """Break :meth:`evaluate` down by kind of user, beside lists of the most popular items.

        Returns
        -------
        DataFrame
            A row for each ``model`` ("tucker", "popularity") and set of ``users`` ("all",
            "known", "new") that has any ``lists``. ``coverage`` is the share of the items
            of ``fit`` that are in some list.
        """
        assessment = self._assess(X, n)
        with self._team() as team:
            return self._mapping.make_frame(assessment.table(team))

    def score(self, X: Any, y: Any = None) -> float:
        """NDCG@10 on the held-out events X; see :meth:`evaluate`."""
        return self.evaluate(X)["ndcg"]
