"""The recommender's fitted state: making it, storing it, and opening it for lists."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks
from sktucker._tables import (
    IdMapping,
    Mode,
    TableEstimator,
    check_handle_unknown,
    to_entries,
)
from sktucker.decomposition import TuckerHOQRI
from sktucker.events.recommender._assessment import Assessment
from sktucker.events.recommender._catalogue import Catalogue
from sktucker.events.recommender._events import ByRole, Events, by_role
from sktucker.events.recommender._fitting import (
    Backlog,
    Fitted,
    Fitter,
    Models,
    id_weights,
    liked_events,
)
from sktucker.events.recommender._hidden_order import later_column
from sktucker.events.recommender._histories import make_history
from sktucker.events.recommender._ratings import warn_of_first_dislikes
from sktucker.events.recommender._reading import Reader, Table
from sktucker.events.recommender._recipe import Recipe
from sktucker.events.recommender._scoring import Scorer
from sktucker.events.recommender._tuning import choose_held_out, starting_recipe, tune, untuned


class RecommenderState(TableEstimator):
    damping: float
    shrinkage: float | str
    context_weight: float
    popularity: float | None
    seen_in: str
    aggregate: str
    handle_unknown: str
    handle_missing: str
    n_threads: int | None
    _backlog: tuple[Any, ...] | None

    def _fitter(
        self, mapping: IdMapping, min_liked: float | None, ranks: Ranks, team: Team
    ) -> Fitter:
        solver = {k: getattr(self, k) for k in ("max_iter", "tol", "n_threads", "random_state")}
        return Fitter(mapping, min_liked, ranks, self.damping, partial(TuckerHOQRI, **solver), team)

    def _keep(self, fitted: Fitted, reader: Reader, ranges: dict[Any, Any]) -> Self:
        """The last step of a fit. All but the cache is plain data, for the sake of pickles."""
        coords, times, weights = (
            fitted.history.to_coords(),
            fitted.history.time,
            fitted.history.weight,
        )
        history = Events.from_coords(coords, fitted.mapping, times, weights)  # Views, not copies.
        cache = {"catalogue": Catalogue(replace(fitted, history=history))}
        self._history, self._times, self._weights = coords, times, weights
        self._crowds, self._backlog = fitted.crowds, fitted.backlog and tuple(fitted.backlog)
        self._columns, self._time_ranges, self._cache = reader.to_plain(), ranges, cache
        self.tucker_, self.sequence_tucker_ = fitted.tucker, fitted.sequence
        self.min_liked_, self.settings_ = fitted.min_liked, dict(vars(fitted.recipe))
        self._set_mapping(fitted.mapping)
        return self

    def _fit_and_tune(self, fitter: Fitter, history: Events) -> Fitted:
        tunes_shrinkage = self.shrinkage == "auto" and not len(history.contexts)
        recipe = starting_recipe(history, tunes_shrinkage)
        free = [] if history.time is None else ["recency", "sequence_weight"]
        if tunes_shrinkage:
            free += "shrinkage", "item_boost"
        liked = liked_events(history, fitter.mapping, fitter.min_liked)
        hidden = choose_held_out(history, liked) if free else None
        if hidden is None:
            return fitter.fit(history, untuned(recipe) if tunes_shrinkage else recipe)
        trial = fitter.fit(history.where(~hidden), recipe)
        wanted, models = history.where(hidden & liked), Models(trial.tucker, trial.sequence)
        recipe = tune(self._scorer(Catalogue(trial)), wanted, free, self.seen_in, fitter.team)
        del trial
        return fitter.fit(history, recipe, models)

    def _check_options(self) -> None:
        if isinstance(self.shrinkage, str):
            parameters.check_option("shrinkage", self.shrinkage, ("auto",))
        else:
            parameters.check_non_negative("shrinkage", self.shrinkage)
        for name in ("damping", "context_weight"):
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

    def _team(self) -> Any:
        return parameters.checked_team(self.n_threads)

    def _reader(self) -> Reader:
        return Reader.from_plain(self._columns)

    def _read(self, X: Any, handle_unknown: str = "ignore", lenient: bool = False) -> Table:
        """Events that come after fit."""
        table = self._reader().read(X, self._mapping, self.handle_missing, handle_unknown, lenient)
        if (mode := self._modes().level) is not None:
            warn_of_first_dislikes(table.rows.columns[-1].ids, mode.ids, self.min_liked_)
        return table

    def _tensor_of(self, X: Any) -> tuple[Array, Entries, dict[int, Array]]:
        """X's users, its tensor of unweighted events, and `id_weights` for all but the users."""
        fitted, table = self._catalogue().fitted, self._read(X, self.handle_unknown)
        events, users = make_history([table.encoded], self.aggregate), table.rows.samples.ids
        events = events.where(events.contexts.min(axis=0, initial=0) >= 0)
        values = events.weights() * self._reader().typical_weight
        shape, ordinal = (len(users), *fitted.mapping.shape[1:]), fitted.mapping.ordinal_axes
        weights = id_weights(fitted.history, fitted.mapping, fitted.recipe, self.damping)
        del weights[0]
        return users, to_entries(events.to_coords(), values, shape, "sum", ordinal), weights

    def _catalogue(self) -> Catalogue:
        if "catalogue" not in self._cache:  # Two threads may both build it, which does no harm.
            history = Events.from_coords(self._history, self._mapping, self._times, self._weights)
            backlog = Backlog(*self._backlog) if self._backlog else None
            models = self.tucker_, self.sequence_tucker_, self._crowds, backlog
            fitted = Fitted(
                self._mapping, history, self.min_liked_, Recipe(**self.settings_), *models
            )
            self._cache["catalogue"] = Catalogue(fitted)
        return self._cache["catalogue"]

    def _scorer(self, catalogue: Catalogue | None = None) -> Scorer:
        catalogue = catalogue or self._catalogue()
        recipe, has_contexts = catalogue.fitted.recipe, bool(catalogue.modes.contexts)
        if not isinstance(self.shrinkage, str):
            recipe = replace(recipe, shrinkage=float(self.shrinkage), newcomer_shrinkage=None)
        popularity = 0.5 * has_contexts if self.popularity is None else self.popularity
        return Scorer(catalogue, recipe, self.context_weight, popularity)

    def _assess(self, X: Any, n: int) -> Assessment:
        check_is_fitted(self)
        self._check_options()
        table = self._reader().read(X, self._mapping, self.handle_missing, "ignore")
        n = parameters.check_integer("n", n, 1)
        assessment = Assessment(self._scorer(), table, n, self.seen_in, self.aggregate)
        if not assessment.can_succeed:
            warnings.warn(
                "No list can find anything, so all scores are 0. X must hold liked events, of "
                "items that fit saw and that their users have not seen yet.",
                stacklevel=3,
            )
        if assessment.is_new.any() and (name := later_column(self._time_ranges, X)) is not None:
            warnings.warn(
                f"By the column {name!r}, X comes after the events of fit. Its new users are "
                "judged on a random fifth of their events, given the others, later ones "
                f"included. That flatters the lists: fit with time={name!r}.",
                stacklevel=3,
            )
        return assessment

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_cache", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "tucker_" in state:
            self._cache = {}
            self.__dict__.setdefault("_backlog", None)
        if "tucker_" in state and "settings_" not in state:  # Format 1.
            self._times = self._weights = self.sequence_tucker_ = None
            self._columns, self._time_ranges = Reader().to_plain(), {}
            self.settings_ = dict(vars(Recipe()))
