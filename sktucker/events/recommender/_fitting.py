"""Build a recommender's state from a history of events, for `fit` and `partial_fit`.

There are two tensors to decompose. The *main* one holds the weighted events. With times, the
*sequence* tensor counts pairs of item x neighbouring item x lag, where a *lag* is how far apart
two of a user's events are, counted in events. The first half of the lags look forward, and the
second half back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sktucker._backends.protocol import Entries
from sktucker._input import parameters
from sktucker._input.entries import make_entries
from sktucker._linalg.multilinear import along, compressed
from sktucker._progress import Progress
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Ranks, Shape
from sktucker._solvers.starts import with_rows_drawn
from sktucker._tables import Mode, to_entries
from sktucker.decomposition import TuckerHOQRI
from sktucker.decomposition._tensors import open_tensor
from sktucker.events.recommender import _defaults as defaults
from sktucker.events.recommender._defaults import Settings
from sktucker.events.recommender._evaluation import hold_out_for_tuning, tune
from sktucker.events.recommender._events import ITEM_AXIS, Events, Schema, Table, extended
from sktucker.events.recommender._scoring import Scorer
from sktucker.events.recommender._state import Backlog, Decomposition, State
from sktucker.tensor import from_entries

_PAIRS_PER_TASK = 1 << 14  # At least. A judgement, which affects only time.
_EMPTY_ROW = 1e-8  # A squared length, beside the mean. A judgement.
_POWER_STEPS = 10  # For a rough leading singular value.


def choose_ranks(rank: Any, schema: Schema, n_events: int, repeats: bool) -> Ranks:
    """Turn the parameter `rank` into one rank for each mode."""
    lengths = schema.by_role(schema.mapping.shape)
    if isinstance(rank, str):
        parameters.check_option("rank", rank, ("auto",))
        limit = min(
            defaults.RANK_PER_ROOT_OF_EVENTS * n_events**0.5,
            min(lengths.user, lengths.item) / defaults.IDS_PER_COMPONENT,
            max(defaults.MOST_FACTOR_ENTRIES / lengths.item, defaults.RANK_ALWAYS_AFFORDED),
            defaults.HIGHEST_RANK_WITH_REPEATS if repeats else defaults.HIGHEST_RANK,
        )
        rank = max(int(limit), defaults.LOWEST_RANK)
        rank = defaults.RANK_WITH_CONTEXTS if lengths.contexts else rank
    if not parameters.is_integer(rank):
        return parameters.check_ranks(rank, schema.mapping.shape)
    caps = [lengths.user, lengths.item, *(min(n, defaults.CONTEXT_RANK) for n in lengths.contexts)]
    if lengths.level is not None:
        caps.append(min(lengths.level, defaults.LEVEL_RANK))
    return parameters.check_ranks(rank, tuple(caps))


def _starting_settings(history: Events, repeats: bool, given: dict[str, float]) -> dict[str, Any]:
    """Return the settings that matter for such a table, at their values before tuning."""
    starts = dict(defaults.STARTS_WITH_REPEATS if repeats else defaults.STARTS)
    if history.time is None:
        del starts["recency"], starts["sequence_weight"]
    if "shrinkage" not in given and not len(history.contexts):
        lengths, dampings = zip(*defaults.ITEM_DAMPING_BY_HISTORY_LENGTH.items(), strict=True)
        damping = float(np.interp(np.log(history.median_length()), np.log(lengths), dampings))
        starts.update(shrinkage=defaults.STARTING_SHRINKAGE, item_damping=damping, item_boost=0.0)
    return starts


@dataclass(frozen=True)
class Fitter:
    """A fitter builds states. It reports each decomposition, folding in and tuning as a task."""

    ranks: Ranks
    damping: float
    solver_options: dict[str, Any]  # For `TuckerHOQRI`.
    team: Team
    progress: Progress

    def fit(
        self,
        schema: Schema,
        history: Events,
        repeats: bool,
        given: dict[str, float],
        scorer_of: Callable[[State], Scorer],
    ) -> State:
        """Fit without some events, tune the settings on those, and add them in one more sweep.

        The settings that are `given` are not tuned.
        """
        starts = _starting_settings(history, repeats, given)
        if len(history.contexts) and self.ranks[ITEM_AXIS] is None:  # There is no item basis.
            starts.pop("sequence_weight", None)
        to_tune = [name for name in defaults.CANDIDATES if name in starts and name not in given]
        settings = Settings(
            dislike=defaults.DISLIKE,
            projects_popularity=len(history.contexts) > 0,
            learns_low_ratings=True,
            repeats=repeats,
            **(starts | given),
        )
        liked = schema.are_liked(history)
        if not to_tune or (held_out := hold_out_for_tuning(history, liked)) is None:
            if "shrinkage" in to_tune:
                settings = replace(settings, shrinkage=defaults.UNTUNED_SHRINKAGE)
            return self._decomposed(schema, history, settings)

        trial = self._decomposed(schema, history.where(~held_out), settings)
        self.progress.begin("tune")
        settings = tune(scorer_of(trial), history.where(held_out & liked), to_tune, self.team)
        chosen = ", ".join(f"{name} {getattr(settings, name):g}" for name in to_tune)
        self.progress.say(f"tuned on {held_out.sum()} held-out events: {chosen}")
        self.progress.end()
        main, sequence = trial.main, trial.sequence
        del trial  # Its history would add to the peak of memory.
        return self._decomposed(schema, history, settings, main, sequence)

    def update(self, state: State, table: Table, aggregate: str) -> State:
        """Add a table's events. Sweep if that is due, and otherwise only fold ids in."""
        schema, history, main, sequence, backlog = _grown(state, table, aggregate)
        settings, dtype = state.settings, main.core.dtype
        tensor = _main_tensor(schema, history, settings, self.damping, dtype, _empty_rows(main))
        is_far = _holds_new_pattern(main, tensor)
        if is_far or None in self.ranks or backlog.n_events > defaults.BACKLOG_SHARE * len(history):
            del tensor
            return self._decomposed(schema, history, settings, main, sequence, is_far)
        if sequence is None:  # These may be the first events in a known order.
            sequence = self._decompose_sequence(schema, history, settings, dtype, None)
        else:
            sources, targets, lags = _empty_rows(sequence).values()
            items = None if lags.any() else sources | targets
            pairs = _sequence_tensor(schema, history, len(lags) // 2, dtype, self.team, items)
            sequence = self._fold_in("sequence", sequence, pairs)
        main = self._fold_in("main", main, tensor)
        del tensor
        shares = _liked_shares(schema, history)
        return State(schema, history, settings, main, sequence, shares, backlog)

    def _decomposed(
        self,
        schema: Schema,
        history: Events,
        settings: Settings,
        main: Decomposition | None = None,
        sequence: Decomposition | None = None,
        is_far: bool = False,
    ) -> State:
        """Decompose both tensors, starting from any earlier decompositions."""
        is_large = schema.n_items * self._sequence_rank(schema) >= defaults.FLOAT32_FACTOR_ENTRIES
        dtype = np.float32 if settings.item_damping and is_large else np.float64
        sequence = self._decompose_sequence(schema, history, settings, dtype, sequence, is_far)
        model = TuckerHOQRI(self.ranks, **self.solver_options)
        tensor = _main_tensor(schema, history, settings, self.damping, dtype)
        main = self._decompose("main", model, tensor, main, is_far)
        del tensor
        return State(schema, history, settings, main, sequence, _liked_shares(schema, history))

    def _sequence_rank(self, schema: Schema) -> int:
        ranks = schema.by_role(self.ranks)
        return min(ranks.item or ranks.user or defaults.RANK_WITH_CONTEXTS, schema.n_items)

    def _decompose_sequence(
        self,
        schema: Schema,
        history: Events,
        settings: Settings,
        dtype: Any,
        earlier: Decomposition | None,
        is_far: bool = False,
    ) -> Decomposition | None:
        """Decompose the sequence tensor. Return None if the order is unknown or of no use."""
        if history.time is None or not settings.sequence_weight:
            return None
        window = _window(history) if earlier is None else len(compressed(earlier.factors)[2]) // 2
        if (pairs := _sequence_tensor(schema, history, window, dtype, self.team)) is None:
            return None
        rank = self._sequence_rank(schema)
        model = TuckerHOQRI((rank, rank, min(defaults.LAG_RANK, rank**2)), **self.solver_options)
        model.set_params(max_iter=min(model.max_iter, defaults.SEQUENCE_SWEEPS), tol=0)
        return self._decompose("sequence", model, pairs, earlier, is_far)

    def _decompose(
        self,
        name: str,
        model: TuckerHOQRI,
        tensor: Entries,
        earlier: Decomposition | None,
        is_far: bool,
    ) -> Decomposition:
        """Fit `model`. An `earlier` decomposition gets one sweep, unless it `is_far` from done."""
        lasting = model.get_params()
        model.set_params(verbose=int(self.progress.is_verbose))
        if earlier is not None and is_far:
            start = list(earlier.factors)
            for mode, is_empty in _empty_rows(earlier).items():
                start[mode] = with_rows_drawn(compressed(earlier.factors)[mode], is_empty)
            model.set_params(init=start)
        elif earlier is not None:
            model.set_params(init=earlier.factors, max_iter=1, tol=0, momentum=False)
        self.progress.begin(f"decompose {name}", model.max_iter)
        self.progress.say(f"decomposing the {name} tensor {tensor.shape} at rank {model.rank}")
        self.progress.fit_inner(model, from_entries(tensor))
        self.progress.end()
        model.set_params(**lasting)  # Or it would keep its start.
        return Decomposition(model, earlier.first_sweeps if earlier else model.history_)

    def _fold_in(self, name: str, model: Decomposition, tensor: Entries | None) -> Decomposition:
        """Fit the factors' empty rows by least squares, with all else held fixed.

        `tensor` needs to hold only their slices.
        """
        self.progress.begin(f"fold into {name}")
        factors, n_rows = compressed(model.factors), 0
        for mode, is_empty in _empty_rows(model).items():
            if tensor is None or not (chosen := is_empty[tensor.coords[mode]]).any():
                continue
            coords, squares = tensor.coords[:, chosen], model.singular_values[mode] ** 2
            new, coords[mode] = np.unique(coords[mode], return_inverse=True)
            shape = (*tensor.shape[:mode], len(new), *tensor.shape[mode + 1 :])
            entries = make_entries(coords, tensor.values[chosen], shape)
            slices = open_tensor(entries, self.team, linear=True)
            core = model.core / along(np.where(squares > 0, squares, np.inf), mode, len(shape))
            rows = slices.ttmctc([*factors.values()], mode, core) * slices.scale
            factors[mode] = factors[mode].copy()
            # As orthonormalising would, this keeps a sudden bestseller's row shorter than 1.
            factors[mode][new] = rows / np.hypot(1, np.linalg.norm(rows, axis=1, keepdims=True))
            n_rows += len(new)
        self.progress.say(f"folded {n_rows} rows into the {name} decomposition")
        self.progress.end()
        return replace(model, folded=[*factors.values()])


def _empty_rows(model: Decomposition) -> dict[int, Array]:
    """Return, by mode, a mask of the ids of which the factors hold only rounding noise."""
    squares = {mode: np.vecdot(f, f) for mode, f in compressed(model.factors).items()}
    return {mode: each <= _EMPTY_ROW * each.mean() for mode, each in squares.items()}


def _holds_new_pattern(model: Decomposition, tensor: Entries) -> bool:
    """Tell whether new users and new items meet strongly enough to earn a component.

    The old components say nothing of those cells, so neither folding in nor one sweep finds it.
    """
    empty, is_new = _empty_rows(model), np.ones(len(tensor.values), np.bool_)
    if not (modes := [mode for mode in (0, ITEM_AXIS) if mode in empty]):
        return False
    for mode in modes:
        is_new &= empty[mode][tensor.coords[mode]]
    squares = tensor.values[is_new].astype(np.float64) ** 2
    block = csr_array((squares, tuple(tensor.coords[:2, is_new])), tensor.shape[:2])
    block.sum_duplicates()
    block.data *= np.bincount(block.indices)[block.indices] > 1  # One user is no pattern.
    block, vector, strength = block.sqrt(), np.ones(tensor.shape[ITEM_AXIS]), 0.0
    for _ in range(_POWER_STEPS if is_new.any() else 0):
        vector = block.T @ (block @ (vector / (np.linalg.norm(vector) or 1)))
        strength = float(np.linalg.norm(vector)) ** 0.5
    return bool(strength > model.singular_values[modes[-1]].min())


def _grown(
    state: State, table: Table, aggregate: str
) -> tuple[Schema, Events, Decomposition, Decomposition | None, Backlog]:
    """Return the parts of a state with the table's ids and events added.

    The factors have empty rows for ids that have had most of their events since the last sweep.
    """
    before, columns = state.schema.mapping, table.rows.columns
    modes = tuple(map(_with_ids, before.modes, (column.ids for column in columns)))
    schema = replace(state.schema, mapping=replace(before, modes=modes))
    moves = [mode.find(old.ids) for mode, old in zip(modes, before.modes, strict=True)]

    def moved(rows: Array, axis: int) -> Array:
        result = np.zeros((len(modes[axis].ids), *rows.shape[1:]), rows.dtype)
        result[moves[axis][: len(rows)]] = rows
        return result

    old = state.history.coords()
    n_events, at_sweep = state.backlog or (0, [*map(np.bincount, old)])
    at_sweep = [moved(counts, axis) for axis, counts in enumerate(at_sweep)]
    old = np.array([move[codes] for move, codes in zip(moves, old, strict=True)])
    new = np.array([mode.encode(column) for mode, column in zip(modes, columns, strict=True)])
    history = extended(
        replace(
            schema.events(old, state.history.time, state.history.weight),
            occurrences=state.history.occurrences,
        ),
        schema.events(new, table.as_read.time, table.as_read.weight),
        aggregate,
    )

    def with_room(factor: Array | None, axis: int) -> Array | None:
        if factor is None or modes[axis].ordinal:
            return factor
        factor = moved(factor, axis)
        counts = sum(np.bincount(codes[axis], minlength=len(factor)) for codes in (old, new))
        factor[counts > defaults.REFOLDING_GROWTH * at_sweep[axis]] = 0
        return factor

    main, sequence = state.main, state.sequence
    main = replace(main, folded=[with_room(f, axis) for axis, f in enumerate(main.factors)])
    if sequence is not None:
        *items, lags = sequence.factors
        sequence = replace(sequence, folded=[*(with_room(f, ITEM_AXIS) for f in items), lags])
    return schema, history, main, sequence, Backlog(n_events + len(table.as_read), at_sweep)


def _with_ids(mode: Mode, ids: Array) -> Mode:
    """Return the mode with those of `ids` that are new to it."""
    new = ids[mode.find(ids) < 0]
    if mode.ordinal or not len(new):  # A new rating counts as the level below it.
        return mode
    if new.dtype.kind in "iuf" and mode.ids.dtype.kind in "iu":
        with np.errstate(invalid="ignore"):
            as_fitted = new.astype(mode.ids.dtype)
        new = as_fitted if as_fitted.tolist() == new.tolist() else new
    joined = np.concatenate([mode.ids, new])
    if joined.dtype.kind == "f" and joined.tolist() != [*mode.ids.tolist(), *new.tolist()]:
        raise TypeError(
            f"Column {mode.name!r} held {mode.ids.dtype} in fit and holds {new.dtype} now, and no "
            "type holds the ids of both exactly. Give it the type that it had in fit."
        )
    return replace(mode, ids=np.sort(joined))


def _main_tensor(
    schema: Schema,
    history: Events,
    settings: Settings,
    damping: float,
    dtype: Any,
    slices: dict[int, Array] | None = None,
) -> Entries:
    """Return the weighted events, or only those that reach the `slices`: a mask for each mode."""
    coords, weights, mapping = history.coords(), history.weights(), schema.mapping
    if slices is not None:  # A rating also fills the levels below it.
        needed = np.zeros(len(weights), np.bool_)
        for mode, mask in slices.items():
            is_level = mode in mapping.ordinal_axes
            needed |= (np.logical_or.accumulate(mask) if is_level else mask)[coords[mode]]
        coords, weights = coords[:, needed], weights[needed]
    for mode, scales in schema.id_weights(history, damping, settings.item_damping).items():
        weights = weights * scales[coords[mode]]
    return to_entries(coords, weights.astype(dtype), mapping.shape, "sum", mapping.ordinal_axes)


def _window(history: Events) -> int:
    """Choose the longest lag. Where users have few events, distant ones lie far apart in time."""
    is_long = history.median_length() >= defaults.LONG_HISTORY
    is_affordable = len(history) * defaults.LONG_WINDOW <= defaults.MOST_PAIRS
    return defaults.LONG_WINDOW if is_long and is_affordable else defaults.SHORT_WINDOW


def _sequence_tensor(
    schema: Schema, history: Events, window: int, dtype: Any, team: Team, items: Array | None = None
) -> Entries | None:
    """Return the weighted pairs, or None if no two events are near each other in a known order.

    With `items`, a mask, only the pairs that have one of them count.
    """
    age, tied = history.ages()
    weights = history.item_counts(schema.n_items)[history.item] ** -defaults.PAIR_ITEM_DAMPING
    weights *= np.where(schema.are_liked(history), 1, defaults.UNLIKED_PAIR_WEIGHT)
    weights *= np.sqrt(history.weights())
    largest_tie = defaults.LARGEST_TIE_IN_WINDOWS * window
    used = (tied <= largest_tie) & (weights > 0)
    if (most := defaults.MOST_PAIRS // window) < len(history):
        used &= age <= np.partition(age, most)[most]
    if items is not None:
        used &= np.isin(history.user, history.user[used & items[history.item]])
    order = np.flatnonzero(used)
    order = order[np.lexsort((-age[order], history.user[order]))]
    user, item, age, tied = (a[order] for a in (history.user, history.item, age, tied))
    weights = weights[order].astype(dtype)
    coords: list[Array] = []
    values: list[Array] = []
    # An age is the middle of a tie, so each event of a pair may lie up to half a tie further out.
    for offset in range(1, window + largest_tie):
        near = (user[offset:] == user[:-offset]) & (age[:-offset] - age[offset:] <= window)
        first = np.flatnonzero(near)
        if not len(first):
            break
        if items is not None:
            first = first[items[item[first]] | items[item[first + offset]]]
        second = first + offset
        distance = age[first] - age[second]
        same_time = distance == 0
        # Two events of a tie are this far apart on average.
        lag = np.where(same_time, (tied[first] + 1) / 3, distance).clip(1, window)
        value = (weights[first] * weights[second] / (1 + same_time)).astype(dtype)
        pairs = np.array([item[first], item[second], lag.round() - 1], np.int32)
        coords += pairs, pairs[:, same_time][[1, 0, 2]]  # Either of a tie may have come first.
        values += value, value[same_time]
    if not coords:
        return None
    forward, value = np.hstack(coords), np.hstack(values)
    del coords, values
    return _both_ways(forward, value, (schema.n_items, schema.n_items, 2 * window), team)


def _both_ways(forward: Array, values: Array, shape: Shape, team: Team) -> Entries:
    """Return the tensor of the pairs and their mirror images.

    Each task sorts a range of first items. A cell's terms keep their order however many there are.
    """
    n_tasks = min(team.size, 1 + len(values) // _PAIRS_PER_TASK)
    totals = np.bincount(forward[0], minlength=shape[0]).cumsum()
    edges = np.searchsorted(totals, np.arange(1, n_tasks) * len(values) / n_tasks)

    def sort_range(ends: tuple[int, int]) -> Entries:
        ahead, back = (np.flatnonzero((ends[0] <= row) & (row < ends[1])) for row in forward[:2])
        chosen, n_ahead = np.append(ahead, back), len(ahead)
        coords, terms = forward.take(chosen, axis=1), values[chosen]
        del ahead, back, chosen
        coords[:2, n_ahead:] = coords[1::-1, n_ahead:]
        coords[2, n_ahead:] += shape[2] // 2
        return make_entries(coords, terms, shape)

    parts = team.map(sort_range, pairwise([0, *edges.tolist(), shape[0]]))
    return Entries(
        np.hstack([p.coords for p in parts]), np.hstack([p.values for p in parts]), shape
    )


def _liked_shares(schema: Schema, history: Events) -> list[csr_array]:
    """Return what all users like, laid out as `State.liked_shares`."""
    liked = history.where(schema.are_liked(history))

    def shares_by(contexts: Array, n_ids: int) -> csr_array:
        rows = np.append(contexts, np.full(len(liked), n_ids))
        weights = np.resize(liked.weights(), len(rows))
        totals = np.bincount(rows, weights)
        shares = weights / np.where(totals > 0, totals, 1)[rows]
        cells = rows, np.resize(liked.item, len(rows))
        return csr_array((shares, cells), shape=(n_ids + 1, schema.n_items))

    lengths = [len(mode.ids) for mode in schema.modes.contexts]
    return [*map(shares_by, liked.contexts, lengths)] or [shares_by(liked.item[:0], 0)]
