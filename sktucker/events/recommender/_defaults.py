"""List every tuned number of the recommender, with what is known of the data behind it.

Each group says where its values come from:

- *Searched*: a script in `examples/` tries the value, and the others named beside it, on
  validation data. Its scores were not kept, so nothing shows that this value did best.
- *Validated*: the value did best, or nearly, on validation data of the tables named.
- *Judgement, measured*: nothing records a search. The manual's figures on the data named were
  measured with the value, which may have been picked with that data in view.
- *Judgement*: nothing records any data.

These defaults stand in the signature of `TuckerRecommender`:

- `damping=0.25`: searched on MovieLens, beside 0.
- `context_weight=0.5`: searched on Last.fm, beside 0.25 and 0.75.
- `max_iter=200` and `tol=1e-4`: judgement.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """`fit` chooses these values, and shows them as `settings_`. Pickles store the fields' names.

    The defaults turn each refinement off, which describes the models of format 1.
    """

    shrinkage: float = 0.2  # Searched on MovieLens, beside 0.1 and 0.4.
    newcomer_shrinkage: float | None = None  # For users outside the fit, if it differs.
    item_damping: float = 0.0  # An item's events weigh its count to minus this power.
    item_boost: float = 0.0  # Its scores are multiplied by its count to this power.
    recency: float = 0.0  # An event weighs (1 + its user's later events) to minus this power.
    sequence_weight: float = 0.0  # Of the scores from which items follow which.
    dislike: float = 0.0  # The least that the worst rating counts against similar items.
    projects_popularity: bool = True  # For users of whom nothing is known.
    learns_low_ratings: bool = False  # Whether they lead to what others who gave them liked.
    repeats: bool = False  # The parameter, as it was in `fit`.
    repeat_weight: float = 0.0  # Of a user's own items, beside those that go with them.


# Lists in a context. Searched on Last.fm, beside 0 and 1.
POPULARITY_WITH_CONTEXTS = 0.5

# Ranks with contexts or ratings. Judgement.
RANK_WITH_CONTEXTS = 40  # Of users and items.
CONTEXT_RANK = 10
LEVEL_RANK = 2

# The automatic rank without contexts. Judgement, measured on MovieLens and Beauty.
RANK_PER_ROOT_OF_EVENTS = 0.8
IDS_PER_COMPONENT = 2.5  # Of users or items, whichever are fewer.
LOWEST_RANK, HIGHEST_RANK = 2, 400

# Limits on time and memory. Judgement, measured on the benchmark's 10 million made-up events.
MOST_FACTOR_ENTRIES = 13_000_000  # Every list reads a whole item factor.
RANK_ALWAYS_AFFORDED = 32  # That limit lowers no rank below this.
FLOAT32_FACTOR_ENTRIES = 1_000_000  # From this size of the item factor on, fits are in float32.
MOST_PAIRS = 12_000_000  # Beyond these, the window narrows and older events are left out.

# The settings before tuning. Judgement, measured on MovieLens and Beauty.
STARTING_SHRINKAGE = 0.17
STARTS = {"recency": 1.0, "sequence_weight": 1.0}
# The shorter the histories, the more components popular items would take for themselves.
ITEM_DAMPING_BY_HISTORY_LENGTH = {6: 0.5, 60: 0.15}  # Interpolated in the length's logarithm.
PSEUDO_EVENTS = 5.0  # Added to each item's count, or pairs of rare items would outweigh all else.
DISLIKE = 0.1  # Of the two, only MovieLens has ratings.

# Tuning on held-out events. Judgement, measured on MovieLens and Beauty.
CANDIDATES = {
    "recency": (0.0, 0.5, 1.0, 2.0),
    "sequence_weight": (0.0, 0.4, 1.0, 2.5),
    "shrinkage": (0.08, 0.17, 0.35, 0.7),
    "item_boost": (0.0, 0.15, 0.3, 0.5),
    "repeat_weight": (0.0, 0.1, 0.3, 1.0, 3.0, 10.0),
}
MOST_TUNING_USERS = 2000
TUNING_SHARE = 0.1  # Of each of those users' events.
MOST_TUNING_EVENTS = 3  # Of each of those users, if the events have times.
TUNING_LIST_LENGTH = 30  # Longer than most that are asked for, which makes the scores less noisy.
STANDARD_ERRORS_TO_CHANGE = 2  # The gain for which a setting leaves its start.
MEMORISING_RANK_PER_USER = 0.25  # Above this, the fit knows its users by heart.

# With repeats. Validated on the last basket but one of six tables: Groceries' products and product
# types, Ta-Feng's purchases, Last.fm's tags and artists, and the destinations of Flights' planes.
STARTS_WITH_REPEATS = {"recency": 0.5, "sequence_weight": 0.4, "repeat_weight": 1.0}
HIGHEST_RANK_WITH_REPEATS = 64  # A user's own items need no components.
BASKET_DAMPING = 0.5  # An event weighs its basket's size to minus this power.
RETURN_PSEUDO_EVENTS = 10.0  # An item's return rate starts from so many events at the mean rate.

# Tables that are too small to tune on. Judgement.
FEWEST_TUNING_USERS = 100
FEWEST_REMAINING_EVENTS = 2  # A user counts only if so many events are not held out.
UNTUNED_SHRINKAGE = 0.35  # Small tables are noisy.

# Which items follow which. Judgement, measured on MovieLens and Beauty.
LAG_RANK = 2
LONG_WINDOW, SHORT_WINDOW = 8, 4  # The longest lag.
LONG_HISTORY = 20  # From this median number of events for each user on, the window is long.
LARGEST_TIE_IN_WINDOWS = 2  # More events at one time say little about order, and are left out.
PAIR_ITEM_DAMPING = 0.5  # In a pair, an event weighs its item's count to minus this power.
SEQUENCE_SWEEPS = 5  # Later ones raise the objective, but not the quality of lists.

# Updates. Judgement, measured on MovieLens and Beauty.
BACKLOG_SHARE = 0.03  # A sweep is due once more of the events than this came after the last one.
REFOLDING_GROWTH = 2  # An id is folded in afresh once its events have grown by this factor.

# Reading ratings. Judgement.
LIKED_FROM = 0.75  # The share of the way up the range of ratings.
MOST_LEVELS, N_GROUPED_LEVELS = 24, 12  # More distinct ratings are grouped by quantiles.
STRAY_SHARE = 0.005  # So many ratings at either end may be slips.
FEWEST_TO_TELL_STRAYS = 50  # Ratings.
STRAY_GAP = 1.5  # In median steps. Rare low ratings without such a gap are part of the scale.
STRAYS_TO_OVERRULE = 4  # Strays are disregarded if they move this many times as many ratings.
LONG_TAIL_LIKED_SHARE = 0.05  # With fewer liked, and over LONG_TAIL_LEVELS, a quantile decides.
LONG_TAIL_LEVELS = 10

# Scores from dislikes, and from little evidence. Judgement.
UNLIKED_PAIR_WEIGHT = 0.3  # What an event below min_liked weighs in a pair.
# A component's correlation of a low rating with likes, at which its detour is whole, and none.
OPPOSED_CORRELATIONS = -0.45, -0.3
# A level's agreement at which it counts as a dislike, and as the level factor says.
AGREEMENTS = 0.0, 0.2  # Checked on MovieLens and lecture ratings.
AGREEMENT_EVENTS, AGREEMENT_COMPONENTS = 50_000, 16  # It is measured on so many.
CLEAR_TASTES = 4  # The standard errors by which a user's likes must resemble each other for that.
DETOUR_WEIGHT = 0.5  # The least that a rating counts there, beside a like.
VETO = 3.0  # What the closest match to a dislike loses, in shares of the most popular item.
LEAST_ISLAND_COMPONENTS = 0.5  # An island with less of the item factor counts as unmodelled.
UNLIKED_TIE_WEIGHT = 1e-3  # In breaking ties, what all events count beside the liked ones.

# `evaluate`. Judgement; its docstring promises the value.
NEWCOMER_TARGET_SHARE = 0.2
MANY_REPEATS = 0.1  # A warning comes if no list may hold this share of the targets.
