"""Choosing a recipe by lists for some held-out events."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._tables import count_later
from sktucker.events.recommender._evaluation import list_metrics, make_queries
from sktucker.events.recommender._events import Events
from sktucker.events.recommender._recipe import Recipe
from sktucker.events.recommender._scoring import Scorer

_FEWEST_USERS, _MOST_USERS = 100, 2000
_HIDDEN_SHARE, _MOST_LAST = 0.1, 3
_MEMORISING_SHARE = 0.25
_LIST_LENGTH = 30  # Longer than most that are asked for, which makes the scores less noisy.
_CANDIDATES = {
    "recency": (0.0, 0.5, 1.0),
    "sequence_weight": (0.0, 0.4, 1.0, 2.5),
    "shrinkage": (0.08, 0.17, 0.35, 0.7),
    "item_boost": (0.0, 0.15, 0.3, 0.5),
}


def starting_recipe(history: Events, tunes_shrinkage: bool) -> Recipe:
    recipe = Recipe(dislike=0.1, projects_popularity=len(history.contexts) > 0)
    if history.time is not None:
        recipe = replace(recipe, recency=1.0, sequence_weight=1.0)
    if tunes_shrinkage:
        # The shorter the histories, the more components popular items would take for themselves.
        damping = np.interp(np.log(history.per_user()), np.log([6, 60]), [0.5, 0.15])
        recipe = replace(recipe, shrinkage=0.17, item_damping=float(damping))
    return recipe


def untuned(recipe: Recipe) -> Recipe:
    """A table that is too small to tune on is noisy too."""
    return replace(recipe, shrinkage=0.35)


def choose_held_out(history: Events, liked: Array) -> Array | None:
    """A mask of some users' last or random events; None if they are too few to judge by."""
    rng, sizes = np.random.default_rng(0), np.bincount(history.user)
    quota = np.ceil(_HIDDEN_SHARE * sizes)[history.user]
    if history.time is None:
        hidden = count_later(history.user, rng.random(len(history)))[0] < quota
    else:
        hidden = count_later(history.user, history.time)[0] < quota.clip(max=_MOST_LAST)
    remaining = np.bincount(history.user, ~hidden & (history.weights() > 0))
    users = np.flatnonzero((remaining >= 2) & (np.bincount(history.user, hidden & liked) > 0))
    if len(users) < _FEWEST_USERS:
        return None
    chosen = np.zeros(len(sizes), np.bool_)
    chosen[rng.permutation(users)[:_MOST_USERS]] = True
    return hidden & chosen[history.user]  # type: ignore[no-any-return]


def tune(scorer: Scorer, wanted: Events, free: list[str], seen_in: str, team: Team) -> Recipe:
    """Change one `free` setting at a time, and only for a gain of two standard errors."""
    known = scorer.catalogue
    queries, targets = make_queries(wanted, wanted)

    def quality(recipe: Recipe) -> Array:
        trial = replace(scorer, recipe=recipe)
        lists = trial.lists(known.fitted.history, queries, _LIST_LENGTH, seen_in, team)
        return list_metrics(lists, targets, np.arange(known.n_items), _LIST_LENGTH)["ndcg"]

    recipe, best = scorer.recipe, quality(scorer.recipe)
    for name in free:
        trial, theirs = _climb(recipe, best, name, quality)
        gains = theirs - best
        if gains.mean() > 2 * gains.std() / len(gains) ** 0.5:
            recipe, best = trial, theirs
    # With few users for each component, the fit knows the held-out users' other events by heart.
    # That calls for more shrinkage than suits a newcomer.
    is_memorised = known.strengths.size > _MEMORISING_SHARE * len(known.modes.user.ids)
    if is_memorised and recipe.shrinkage > scorer.recipe.shrinkage:
        recipe = replace(recipe, newcomer_shrinkage=scorer.recipe.shrinkage)
    return recipe


def _climb(
    recipe: Recipe, scores: Array, name: str, quality: Callable[[Recipe], Array]
) -> tuple[Recipe, Array]:
    """Try the next higher values for as long as they help; failing that, the lower ones."""
    start, values = getattr(recipe, name), _CANDIDATES[name]
    for path in [v for v in values if v > start], [v for v in values[::-1] if v < start]:
        for value in path:
            theirs = quality(trial := replace(recipe, **{name: value}))  # type: ignore[arg-type]
            if theirs.mean() < scores.mean():
                break
            recipe, scores = trial, theirs
        if getattr(recipe, name) != start:
            break
    return recipe, scores
