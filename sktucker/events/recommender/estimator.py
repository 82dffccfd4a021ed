"""Define the recommender's parameters and public methods."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._progress import CallbackSupportMixin, Progress, with_callbacks
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Ranks
from sktucker._tables import Labels, TableEstimator, as_names, check_handle_unknown
from sktucker._tables.inspectable import Components, WithZeros, warn_of_unknown_ids
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._evaluation import Assessment, compare_cells
from sktucker.events.recommender._events import Schema, make_history
from sktucker.events.recommender._fitting import Fitter, choose_ranks
from sktucker.events.recommender._requests import read_ids, read_limit, read_request
from sktucker.events.recommender._scoring import Scorer, nearest_items
from sktucker.events.recommender._state import PLAIN_KEYS, State

_TUNED = "shrinkage", "recency", "sequence_weight", "item_boost", "repeat_weight"
_NEW_IN_FORMAT_3 = {"repeats": False, **dict.fromkeys(_TUNED[1:], "auto")}


class TuckerRecommender(CallbackSupportMixin, TableEstimator):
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
        table, up to 64 with ``repeats``, or 40 if there are contexts.
        An integer is the rank of users and
        items; each context then gets up to 10, and the rating levels 2. A sequence gives
        the ranks of the user, the item, each context and the rating, in that order. None
        leaves a mode uncompressed, which suits items such as tags, that users reuse.
    user, item : str, default="user" and "item"
        The columns of user ids and item ids.
    rating : str, optional
        A numeric column, such as 1 to 5 stars. The lowest ratings count against similar items,
        and lead to those liked by others who gave the same rating.
        Over 24 distinct values are grouped. Without it, every event is positive feedback.
    time : str, optional
        A column of datetimes or numbers that puts each user's events in order.
    weight : str, optional
        A column that says how much each event counts, such as plays or spend. Only ratios
        matter. If a few weights dwarf the others, take logarithms first.
    context : str or sequence of str, default=()
        Columns of ids that describe the situation of an event, such as a weekday or a
        tag. ``recommend`` can then make lists for a given context.
    repeats : bool, default=False
        Whether users come back to the same items, as with groceries or music. If True, every
        occurrence counts, lists may hold items that the user has had, and ``evaluate`` counts
        those as hits. A user's events at one time are a basket.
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
    recency : "auto" or float, default="auto"
        With ``time``, an event weighs (1 + its user's later events) to minus this power, so 0
        weighs all alike. With ``repeats``, later baskets are counted. For this and the next
        three, "auto" chooses a value on held-out events, and ``settings_`` shows it.
    sequence_weight : "auto" or float, default="auto"
        With ``time``, the weight of the items that tend to come next, beside those that suit
        the user. 0 leaves the second decomposition out.
    item_boost : "auto" or float, default="auto"
        Scores are multiplied by their item's number of events to this power, which is 0 or more.
        "auto" is 0 if there are contexts, or ``shrinkage`` is a number.
    repeat_weight : "auto" or float, default="auto"
        With ``repeats``, the weight of the user's own items, beside those that go with them.
    context_weight : float, default=0.5
        How much a list favours the user's events in contexts like the one asked for,
        from 0 (all events count alike) to 1 (each counts by its context's similarity).
    popularity : float, optional
        How much a list favours items that all users like in the context asked for. At 1,
        they weigh as much as the user's own events. By default 0.5 if there are context
        columns, and otherwise 0.
    seen_in : {"any", "context"}, default="any"
        Which items count as already seen: those of the user's events in any context, or
        only in the context asked for. Use "context" if users reuse items in other
        contexts, such as tags. If they repeat them in any, use ``repeats``.
    aggregate : {"last", "sum"}, default="last"
        For events with the same user, item and contexts: keep only the last, by ``time``
        or else by row, or count every one. With ``repeats``, every one counts.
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
    verbose : int, default=0
        If positive, print a line for each step of a fit, and for each sweep.

    Attributes
    ----------
    categories_ : list of ndarray
        The sorted ids of the users, the items, each context and the rating levels.
    min_liked_ : float or None
        The lowest rating that counts as liked; None without ratings.
    tucker_ : TuckerHOQRI
        The main decomposition, of users, items, contexts and ratings. The rows of its factors
        are the ids of ``categories_``, including those that ``partial_fit`` has folded in.
    sequence_tucker_ : TuckerHOQRI or None
        That of item x neighbouring item x lag. None without ``time``, or if it did not help.
    settings_ : dict
        What ``fit`` chose, such as the ``shrinkage`` and the weight of ``recency``.
    rank_ : tuple of (int or None)
        The ranks of the main decomposition.
    history_ : dict of ndarray of shape (n_sweeps,)
        The sweeps in which ``fit`` found the main decomposition, as in ``TuckerHOQRI``; ``loss``
        never rises. If ``fit`` tunes, they are on the events that it did not hold out. The one
        sweep that then adds the others, and any of ``partial_fit``, are left out, since their
        losses are those of other tensors. ``tucker_.history_`` has the latest of those sweeps.
    n_iter_ : int
        The number of those sweeps.

    Notes
    -----
    "How a list is made" in the manual gives the formulas.

    A number for ``shrinkage``, ``recency``, ``sequence_weight``, ``item_boost`` or
    ``repeat_weight`` takes effect at once if it is set after ``fit``, though ``settings_`` stays
    as it was. A change of ``repeats``, the rank or the columns needs a new fit. So does a
    ``sequence_weight`` above 0, if the fit left the sequences out.

    scikit-learn's callbacks get a task for each step: a decomposition, the tuning, or folding
    in. No step can be skipped. Within a decomposition they see each sweep, without a
    ``fitted_estimator``, and may stop its sweeps.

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

    _state: State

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
        repeats: bool = False,
        min_liked: float | None = None,
        damping: float = 0.25,
        shrinkage: float | str = "auto",
        recency: float | str = "auto",
        sequence_weight: float | str = "auto",
        item_boost: float | str = "auto",
        repeat_weight: float | str = "auto",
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
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.user = user
        self.item = item
        self.rating = rating
        self.time = time
        self.weight = weight
        self.context = context
        self.repeats = repeats
        self.min_liked = min_liked
        self.damping = damping
        self.shrinkage = shrinkage
        self.recency = recency
        self.sequence_weight = sequence_weight
        self.item_boost = item_boost
        self.repeat_weight = repeat_weight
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
        self.verbose = verbose

    @with_callbacks
    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the events X, a pandas or polars frame.

        If this fails, an earlier fit stays as it was.
        """
        self._check_options()
        contexts, ratings = as_names("context", self.context), as_names("rating", self.rating)
        names = as_names(
            "user, item, context and rating", [self.user, self.item, *contexts, *ratings]
        )
        if clash := {"rank", "score"} & {self.user, self.item, *contexts}:
            raise ValueError(f"Rename the column {clash.pop()!r}: lists have one of that name.")
        if len(ratings) > 1:
            raise ValueError(f"rating must name one column; got {ratings}.")
        repeats = parameters.check_flag("repeats", self.repeats)
        given = self._given_settings(self.time is not None, repeats)
        if self.seen_in == "context" and not contexts and not repeats:
            warnings.warn(
                'Without a context column, seen_in="context" leaves out every item that a user '
                "has had. To list those too, pass repeats=True.",
                stacklevel=3,
            )
        options = {"handle_missing": self.handle_missing, "period": self.period, "ordinal": ratings}
        schema, events = Schema.learn(X, names, self.time, self.weight, self.min_liked, **options)
        history = make_history(events, "sum" if repeats else self.aggregate)
        del events
        ranks = choose_ranks(self.rank, schema, len(history), repeats)
        with parameters.checked_team(self.n_threads) as team:
            # Each tensor may be decomposed before the tuning, and again after it.
            progress = Progress(self, 2 * schema.n_tensors + 1, X=X, y=y)
            fitter = self._fitter(ranks, team, progress)
            self._set_state(fitter.fit(schema, history, repeats, given, self._scorer))
        progress.end_fit()
        return self

    @with_callbacks
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add the events X, which may bring new users, items and contexts.

        The events enter their users' histories at once, and ids that are new, or have doubled
        their events, are folded into the factors. Each time the table has grown by 3%, the
        decompositions get one more sweep over all of it; with an uncompressed mode, at every
        call. If new users and new items form a pattern of their own, the sweeps go on until they
        converge. The columns, ranks, rating levels and ``settings_`` stay those of ``fit``. If
        this fails, the model stays as it was. On a model that is not fitted yet, this is ``fit``.
        """
        if not hasattr(self, "_state"):
            return self.fit(X, y)
        state = self._checked_state()
        table = state.schema.read(X, self.handle_missing)
        state.schema.warn_of_first_dislikes(table)
        with parameters.checked_team(self.n_threads) as team:
            progress = Progress(self, state.schema.n_tensors, X=X, y=y)
            if len(table.as_read):
                fitter = self._fitter(state.main.swept.rank_, team, progress)
                self._set_state(fitter.update(state, table, self._aggregate))
        progress.end_fit()
        return self

    def recommend(
        self,
        users: Any = None,
        *,
        events: Any = None,
        context: Any = None,
        n: int = 10,
        exclude_seen: bool | None = None,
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
        exclude_seen : bool, optional
            Whether to leave out items that the user has already seen; see ``seen_in``. By
            default they are left out, unless the model was fitted with ``repeats``.
        items : id, collection of ids or dict, optional
            The candidates, such as the items in stock. By default, all that the model knows.
            A dict from users to collections gives each user their own candidates, and does
            not limit the users that it lacks. Any other dict stands for its keys.
        exclude : id, collection of ids or dict, optional
            Items to leave out of every list or, in a dict as for ``items``, out of each user's.

        Returns
        -------
        DataFrame
            One row for each recommendation. The columns are the user (unless anonymous), any
            context that was given for each user, the item, ``rank`` (from 1) and ``score``.
            Scores are comparable only within a list.
        """
        state = self._checked_state()
        queries, columns, library = request = read_request(
            state,
            users,
            events,
            context,
            aggregate=self._aggregate,
            handle_unknown=self.handle_unknown,
            handle_missing=self.handle_missing,
        )
        if exclude_seen is not None:
            exclude_seen = parameters.check_flag("exclude_seen", exclude_seen)
        scorer, limits = self._scorer(state, exclude_seen), []
        for name, given in ("items", items), ("exclude", exclude):
            if given is not None:
                limits.append(read_limit(state, request, name, given, self.handle_unknown))
        n, mode = parameters.check_integer("n", n, 1), state.schema.modes.item
        with parameters.checked_team(self.n_threads) as team:
            lists = scorer.lists(queries, n, team, limits)
        table = {
            **{name: column.ids[column.codes[lists.rows]] for name, column in columns.items()},
            mode.name: mode.ids[lists.items],
            "rank": lists.places,
            "score": lists.scores,
        }
        return state.schema.mapping.make_frame(table, library)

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
        state = self._state
        mode, mapping = state.schema.modes.item, state.schema.mapping
        if items is None:
            asked = np.arange(len(mode.ids))
        else:
            asked = mode.encode(read_ids(mode, items, mapping.library), "error")
        n = parameters.check_integer("n", n, 1)
        with parameters.checked_team(self.n_threads) as team:
            lists = nearest_items(state, asked, n, team)
        table = {
            mode.name: mode.ids[asked[lists.rows]],
            f"similar_{mode.name}": mode.ids[lists.items],
            "rank": lists.places,
            "score": lists.scores,
        }
        return mapping.make_frame(table)

    def evaluate(self, X: Any, n: int = 10) -> dict[str, float]:
        """Measure how well the lists predict held-out events.

        For a user seen in ``fit``, every event in X is a target. For a new user, a fifth of
        the events are targets, and the rest serve as that user's history. With ratings, only
        liked events are targets. Repeated events count as ``aggregate`` says.

        With ``time``, that fifth is the last, and no list uses events after its first target.
        Without, it is random, though the same for every model. A new user's history then
        includes their future, which flatters the lists if you split the table by time.

        One list is made for each user and context that has a target. A target counts as
        a miss if ``fit`` did not see its item or, without ``repeats``, if the user has already
        seen it. A warning says so if at least a tenth of the targets are such repeats.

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
        assessment, scorer = self._assess(X, n)
        with parameters.checked_team(self.n_threads) as team:
            return assessment.means(scorer, team)

    def report(self, X: Any, n: int = 10) -> Any:
        """Break :meth:`evaluate` down by kind of user and of item, beside simple baselines.

        Returns
        -------
        DataFrame
            A row for each ``model`` ("tucker", "popularity") and set of ``users`` ("all",
            "known", "new") that has any ``lists``. ``coverage`` is the share of the items
            of ``fit`` that are in some list.

            If some targets are items that their user has had, there is a third model,
            "own_most_frequent", which lists each user's most frequent items. The columns
            ``ndcg_repeated`` and ``recall_repeated`` then judge the same lists by those
            targets alone, and ``ndcg_new`` and ``recall_new`` by the others. That baseline
            counts events by any ``weight``, and obeys ``seen_in="context"`` as the model does.
        """
        assessment, scorer = self._assess(X, n)
        with parameters.checked_team(self.n_threads) as team:
            return self._mapping.make_frame(assessment.report(scorer, team))

    def score(self, X: Any, y: Any = None, sample_weight: None = None) -> float:
        """Return NDCG@10 on the held-out events X; see :meth:`evaluate`.

        ``sample_weight`` is here for scikit-learn's metadata routing, and must be None.
        """
        parameters.refuse_sample_weight(self, sample_weight)
        return self.evaluate(X)["ndcg"]

    @property
    def tucker_(self) -> TuckerHOQRI:
        check_is_fitted(self)
        return self._state.main.estimator

    @property
    def sequence_tucker_(self) -> TuckerHOQRI | None:
        check_is_fitted(self)
        return None if self._state.sequence is None else self._state.sequence.estimator

    def __sktucker_components__(self) -> Components:
        check_is_fitted(self)
        components = self._state.main.estimator.__sktucker_components__()
        return replace(components, labels=Labels.of_mapping(self._mapping))

    def __sktucker_comparison__(self, X: Any, y: Any) -> WithZeros:
        check_is_fitted(self)
        warn_of_unknown_ids(self, self._mapping, X)
        table = self._state.schema.read(X, self.handle_missing, self.handle_unknown)
        self._state.schema.warn_of_first_dislikes(table)
        return compare_cells(self._state, table, self._aggregate, self.damping)

    def _assess(self, X: Any, n: int) -> tuple[Assessment, Scorer]:
        state = self._checked_state()
        table, scorer = state.schema.read(X, self.handle_missing), self._scorer(state)
        n = parameters.check_integer("n", n, 1)
        assessment = Assessment.of_table(scorer, table, n, self._aggregate)
        assessment.warn_if_misleading(scorer, table)
        return assessment, scorer

    def _check_options(self) -> None:
        for name in _TUNED:
            if isinstance(value := getattr(self, name), str):
                parameters.check_option(name, value, ("auto",))
            else:
                parameters.check_non_negative(name, value)
        for name in ("damping", "context_weight"):
            parameters.check_non_negative(name, getattr(self, name))
        if self.popularity is not None:
            parameters.check_non_negative("popularity", self.popularity)
        if self.context_weight > 1:
            raise ValueError(f"context_weight must be at most 1; got {self.context_weight!r}.")
        parameters.check_option("seen_in", self.seen_in, ("any", "context"))
        parameters.check_option("aggregate", self.aggregate, ("last", "sum"))
        parameters.check_verbose(self.verbose)
        check_handle_unknown(self.handle_unknown)

    def _given_settings(self, has_time: bool, repeats: bool) -> dict[str, float]:
        """Return the settings that are not left to tuning. Each must be able to take effect."""
        values = {name: getattr(self, name) for name in _TUNED}
        given = {name: float(value) for name, value in values.items() if not isinstance(value, str)}
        for name, need, is_met in (
            ("recency", "a time column", has_time),
            ("sequence_weight", "a time column", has_time),
            ("repeat_weight", "repeats=True", repeats),
        ):
            if given.get(name) and not is_met:
                raise ValueError(f"{name}={given[name]:g} needs a fit with {need}.")
        return given

    @property
    def _aggregate(self) -> str:
        return "sum" if self._state.settings.repeats else self.aggregate

    def _checked_state(self) -> State:
        """Return the state, after checking the parameters, which may have been set since `fit`."""
        check_is_fitted(self)
        self._check_options()
        return self._state

    def _fitter(self, ranks: Ranks, team: Team, progress: Progress) -> Fitter:
        options = {k: getattr(self, k) for k in ("tol", "n_threads", "random_state")}
        options["max_iter"] = parameters.check_integer("max_iter", self.max_iter, 1)
        return Fitter(ranks, self.damping, options, team, progress)

    def _scorer(self, state: State, exclude_seen: bool | None = None) -> Scorer:
        """Combine the state's settings with the parameters that need no refit."""
        settings, popularity = state.settings, self.popularity
        given: dict[str, Any] = self._given_settings(
            state.schema.clock is not None, settings.repeats
        )
        for name in ("sequence_weight", "item_boost") if state.item_basis is None else ():
            if given.get(name):
                raise ValueError(f"With contexts, {name} needs a rank for the items, not None.")
        if given.get("sequence_weight") and not settings.sequence_weight:
            raise ValueError("This fit left the sequences out, so sequence_weight needs a new fit.")
        if "shrinkage" in given:
            given["newcomer_shrinkage"] = None
        settings = replace(settings, **given)
        if exclude_seen is None:
            exclude_seen = not settings.repeats
        if popularity is None:
            popularity = defaults.POPULARITY_WITH_CONTEXTS if state.schema.modes.contexts else 0.0
        seen_in = self.seen_in if exclude_seen else None
        return Scorer(state, settings, self.context_weight, popularity, seen_in)

    def _set_state(self, state: State) -> None:
        """Take on a finished state. Nothing else changes a fitted attribute."""
        self.__dict__.update(state.public_attributes(), _state=state)
        self._set_mapping(state.schema.mapping)

    def __getstate__(self) -> dict[str, Any]:
        stored = super().__getstate__()
        if "_state" in stored:
            stored.update(stored.pop("_state").to_plain())
        return stored

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = _NEW_IN_FORMAT_3 | stored
        super().__setstate__({key: stored[key] for key in stored if key not in PLAIN_KEYS})
        if "tucker_" in stored:
            self._set_state(State.from_plain(stored, self._mapping))
