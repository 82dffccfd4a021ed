"""Top-N lists, by context, for known and new users."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_is_fitted

from sktucker._input import parameters
from sktucker._linalg.multilinear import unfold
from sktucker._runtime.threads import thread_team
from sktucker._runtime.typing import Array, Ranks, Shape
from sktucker._tables import (
    Column,
    CompleteRows,
    IdMapping,
    Mode,
    TableEstimator,
    as_names,
    check_handle_unknown,
    check_id_order,
    check_paired,
    check_sample_order,
    columns,
    to_entries,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events import _evaluation as evaluation
from sktucker.events import _ranking as ranking
from sktucker.events._histories import fitted_events, make_history
from sktucker.tensor import from_entries

_CONTEXT_RANK, _LEVEL_RANK = 10, 2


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
        mapping, events = IdMapping.learn(
            X, names, handle_missing=self.handle_missing, period=self.period, ordinal=ratings
        )
        shape = mapping.shape
        levels = mapping.modes[-1].ids if ratings else None
        min_liked = _check_min_liked(self.min_liked, levels)
        history = make_history(np.array([c.codes for c in events.columns]), mapping, self.aggregate)

        weights = np.ones(history.shape[1])
        for indices in (history[0], *history[2 : 2 + len(contexts)]):
            weights *= np.bincount(indices)[indices] ** -float(self.damping)
        ordinal = [len(shape) - 1] * len(ratings)
        tensor = from_entries(to_entries(history, weights, shape, "sum", ordinal))
        model = TuckerHOQRI(
            _mode_ranks(self.rank, shape, len(contexts)),
            max_iter=self.max_iter,
            tol=self.tol,
            n_threads=self.n_threads,
            random_state=self.random_state,
        ).fit(tensor)

        liked = history if levels is None else history[:, levels[history[-1]] >= min_liked]
        crowds = [
            ranking.crowd_profiles(liked[1], liked[mode], (shape[mode], shape[1]))
            for mode in range(2, 2 + len(contexts))
        ] or [ranking.crowd_profiles(liked[1], liked[1, :0], (0, shape[1]))]
        self._crowds = [(crowd.data, crowd.indices, crowd.indptr) for crowd in crowds]
        self.tucker_, self.min_liked_, self._history = model, min_liked, history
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
        mode, library = self._mapping.modes[0], self._mapping.library
        history, user_ids = self._history, mode.ids
        if events is not None:
            library = str(columns.as_frame(events).implementation)
            new, coords = self._read(events, self.handle_unknown)
            user_ids = new.columns[0].ids
        asked = (
            Column(user_ids, np.arange(len(user_ids))) if users is None else self._ids(mode, users)
        )
        if events is None:
            numbers = mode.encode(asked, self.handle_unknown)
        else:
            coords[0] = columns.find_ids(asked.ids, user_ids, mode.name)[coords[0]]
            history = self._with_fitted_events(asked.ids, coords[:, coords[0] >= 0])
            numbers = asked.codes
            if self.handle_unknown == "error":
                mode.encode(asked.rows(~np.isin(numbers, coords[0])), "error")

        context = self._context_by_name(context)
        contexts, varying = self._query_contexts(context, len(numbers))
        per_list = {f"context {name!r}": context[name] for name in varying}
        check_paired({"users": users, **per_list})
        for label, values in per_list.items():
            if users is None and events is not None:
                check_sample_order(label, values, events, mode, new.columns[0], new.kept)
            else:
                check_id_order(label, values, mode, asked.ids[asked.codes], users)
        hide = parameters.check_flag("exclude_seen", exclude_seen)
        rows, items, places, scores = self._lists(history, np.array([numbers, *contexts]), n, hide)
        table = {
            mode.name: asked.ids[asked.codes[rows]],
            **{name: column.ids[column.codes[rows]] for name, column in varying.items()},
            self._mapping.modes[1].name: self.categories_[1][items],
        }
        return self._mapping.make_frame({**table, "rank": places, "score": scores}, library)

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
        mode, model = self._mapping.modes[1], self.tucker_
        ids, factor = mode.ids, model.factors_[1]
        asked = (
            np.arange(len(ids)) if items is None else mode.encode(self._ids(mode, items), "error")
        )
        vectors = unfold(model.core_, 1) if factor is None else factor * model.singular_values_[1]
        vectors = ranking.unit_rows(vectors)

        def cosines(block: slice) -> Array:
            scores = vectors[asked[block]] @ vectors.T
            scores[np.arange(len(scores)), asked[block]] = -np.inf
            return scores

        n = parameters.check_integer("n", n, 1)
        with thread_team(parameters.check_threads(self.n_threads)) as team:
            rows, found, places, scores = ranking.top_lists(cosines, len(asked), n, len(ids), team)
        table = {mode.name: ids[asked[rows]], f"similar_{mode.name}": ids[found]}
        return self._mapping.make_frame({**table, "rank": places, "score": scores})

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
        events, coords = self._read(X, "ignore")
        modes, n_contexts = self._mapping.modes, len(self._context_modes())
        own = np.array([column.codes for column in events.columns[: 2 + n_contexts]])
        hidden = modes[0].encode(events.columns[0]) >= 0
        hidden |= evaluation.choose_hidden(own if self.seen_in == "context" else own[:2])
        history = self._with_fitted_events(events.columns[0].ids, coords[:, ~hidden])
        if self.min_liked_ is not None:
            ratings = events.columns[-1]
            hidden &= ratings.ids[ratings.codes] >= self.min_liked_

        _, lists = evaluation.number_cells(np.delete(own, 1, axis=0)[:, hidden])
        queries = np.empty((1 + n_contexts, lists.max(initial=-1) + 1), np.int64)
        queries[:, lists] = np.delete(coords[: 2 + n_contexts], 1, axis=0)[:, hidden]
        wanted, _ = evaluation.number_cells(np.array([lists, own[1, hidden]]))
        items = columns.find_ids(modes[1].ids, events.columns[1].ids, modes[1].name)
        return evaluation.ranking_metrics(self._lists(history, queries, n, True), wanted, items, n)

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

    def _context_modes(self) -> list[Mode]:
        return [mode for mode in self._mapping.modes[2:] if not mode.ordinal]

    def _ids(self, mode: Mode, values: Any) -> Column:
        column = mode.read(columns.as_series(values, mode.name, self._mapping.library))
        if (column.codes < 0).any():
            raise ValueError(f"One of the ids given for {mode.name!r} is missing.")
        return column

    def _read(self, table: Any, handle_unknown: str) -> tuple[CompleteRows, Array]:
        """The events, and their coordinates with the users numbered as in the table."""
        events = self._mapping.read(table, handle_missing=self.handle_missing)
        return events, self._mapping.encode_with_own_samples(events, handle_unknown)

    def _with_fitted_events(self, user_ids: Array, coords: Array) -> Array:
        earlier = fitted_events(self._history, self._mapping, user_ids)
        return make_history(np.hstack([earlier, coords]), self._mapping, self.aggregate)

    def _context_by_name(self, context: Any) -> Mapping[Any, Any]:
        modes = {mode.name: mode for mode in self._context_modes()}
        if hasattr(context, "columns"):
            frame = columns.as_frame(context)
            context = {name: frame.get_column(name).to_native() for name in frame.columns}
        elif context is None:
            context = {}
        elif not isinstance(context, Mapping) and len(modes) == 1:
            context = dict.fromkeys(modes, context)
        if not isinstance(context, Mapping) or not context.keys() <= modes.keys():
            raise ValueError(f"context must map some of the fitted contexts {list(modes)} to ids.")
        return context

    def _query_contexts(
        self, context: Mapping[Any, Any], n_lists: int
    ) -> tuple[list[Array], dict[Any, Column]]:
        """Each context's index for each list, and the contexts given list by list."""
        modes = {mode.name: mode for mode in self._context_modes()}
        indices, varying = {name: np.full(n_lists, ranking.ANY_CONTEXT) for name in modes}, {}
        for name, values in context.items():
            mode = modes[name]
            column = self._ids(mode, values)
            if columns.is_collection(values):
                if len(values) != n_lists:
                    raise ValueError(
                        f"context has {len(values)} ids of {name!r} for {n_lists} users."
                    )
                varying[name] = column
            indices[name][:] = mode.encode(column, self.handle_unknown)
        return list(indices.values()), varying

    def _lists(self, history: Array, queries: Array, n: int, exclude_seen: bool) -> ranking.Lists:
        n = parameters.check_integer("n", n, 1)
        with thread_team(parameters.check_threads(self.n_threads)) as team:
            exclude = self.seen_in if exclude_seen else None
            return self._ranker().lists(history, queries, n, exclude, team)

    def _ranker(self) -> ranking.Ranker:
        factors, n_contexts = self.tucker_.factors_, len(self._context_modes())
        squares, n_items = self.tucker_.singular_values_[1] ** 2, len(self.categories_[1])
        softened = squares + self.shrinkage**2 * squares.max()
        level_weights = None
        if self.min_liked_ is not None:
            liked = int(np.searchsorted(self.categories_[-1], self.min_liked_))
            level_weights = ranking.level_weights(factors[-1], len(self.categories_[-1]), liked)
        return ranking.Ranker(
            n_items=n_items,
            item_factor=factors[1],
            item_filter=squares / np.where(squares > 0, softened, 1),
            context_directions=[
                None if factor is None else ranking.unit_rows(factor[:, values > 0])
                for factor, values in zip(
                    factors[2 : 2 + n_contexts], self.tucker_.singular_values_[2:], strict=False
                )
            ],
            level_weights=level_weights,
            crowds=[
                scipy.sparse.csr_array(c, shape=(len(c[2]) - 1, n_items)) for c in self._crowds
            ],
            context_weight=self.context_weight,
            popularity=0.5 * bool(n_contexts) if self.popularity is None else self.popularity,
        )


def _mode_ranks(rank: Any, shape: Shape, n_contexts: int) -> Ranks:
    if not parameters.is_integer(rank):
        return parameters.check_ranks(rank, shape)
    caps = (*shape[:2], *[_CONTEXT_RANK] * n_contexts, _LEVEL_RANK)
    return parameters.check_ranks(rank, tuple(map(min, shape, caps)))


def _check_min_liked(min_liked: Any, levels: Array | None) -> float | None:
    if levels is None:
        if min_liked is not None:
            raise ValueError("min_liked needs a rating column.")
        return None
    if levels.dtype.kind == "M":
        raise TypeError("The rating column must hold numbers.")
    lowest, highest = float(levels[0]), float(levels[-1])
    if min_liked is None:
        return float(levels[np.searchsorted(levels, lowest + 0.75 * (highest - lowest))])
    if not parameters.is_number(min_liked) or not min_liked <= highest:
        raise ValueError(
            f"min_liked must be a number up to the top rating, {highest}; got {min_liked!r}."
        )
    return float(str(min_liked))  # As for the levels, a float32 0.3 is 0.3.
