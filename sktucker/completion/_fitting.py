"""Fit observed entries: check the settings, run the sampler, and keep some of its draws.

`sample` does that for any caller. `ObservedEntriesMixin` stores the result on an estimator.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sktucker._input import entries, parameters
from sktucker._linalg import blockwise
from sktucker._progress import CallbackSupportMixin, Progress
from sktucker._runtime.memory import require_memory
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion._observations import Observations, Units, learn_units, warn_of_outliers
from sktucker.completion._posterior import ModeDraws, Posterior, mean_embeddings, with_samples
from sktucker.completion._priors import draw_errors
from sktucker.completion._sampler import Sampler
from sktucker.completion._tasks import Rows

# These constants are judgements.
_FULL_ORDER = 4  # With more modes, an integer rank is lowered.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAW_BYTES = 20, 100, 400_000_000
_BURN_IN = 0.2  # The share of the sweeps that still depend on the start.
_CLEAR_FALL = 0.75  # The burn-in starts again if the error falls to this share of what it was.


class Settings(NamedTuple):
    """These are the parameters of one fit, as the estimators document them."""

    ranks: Shape
    n_sweeps: int
    n_threads: int | None
    random_state: Any
    folds_in: bool = False  # Whether mode 0 holds samples, to which new ones may be added.


class Sampled(NamedTuple):
    """A fit yields the draws that it kept, each mode's embeddings and the history of its sweeps."""

    posterior: Posterior
    embeddings: list[Array]
    history: dict[str, Array]


class ObservedEntriesMixin(CallbackSupportMixin, VersionedPickleMixin):
    """This mixin fits and stores the model of `TuckerImputer` and `TuckerRegressor`."""

    rank: Any
    max_iter: int
    n_threads: int | None
    random_state: Any
    verbose: int
    rank_: Shape
    n_iter_: int
    history_: dict[str, Array]
    embeddings_: list[Array]
    _draws: dict[str, Any]  # Plain data, for the sake of pickles.

    def _sample(
        self,
        data: Observations,
        inputs: dict[str, Any],
        folds_in: bool = False,
        **arguments: Any,
    ) -> None:
        """Fit the data, and set the attributes in `inputs` too. The callbacks get `arguments`."""
        ranks = _check_ranks(self.rank, data.shape)
        n_sweeps = parameters.check_integer("max_iter", self.max_iter, 1)
        parameters.check_verbose(self.verbose)

        def attributes(result: Sampled) -> dict[str, Any]:
            return {
                **inputs,
                "rank_": ranks,
                "embeddings_": result.embeddings,
                "history_": result.history,
                "n_iter_": len(result.history["time"]),
                "_draws": result.posterior.to_plain(),
            }

        settings = Settings(ranks, n_sweeps, self.n_threads, self.random_state, folds_in)
        progress = Progress(self, n_sweeps, **arguments)
        fitted = attributes(sample(data, settings, progress, attributes))
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted)
        progress.end_fit()

    def _posterior(self) -> Posterior:
        check_is_fitted(self, "_draws")
        return Posterior.from_plain(self._draws)

    def _team(self) -> AbstractContextManager[Team]:
        return parameters.checked_team(self.n_threads)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_draws" in state and "loss" not in self.history_:  # Before format 3.
            n_entries = int(self._posterior().modes[0].counts.sum())
            self.history_ = _history(self.history_["train_rmse"], self.history_["time"], n_entries)


def sample(
    data: Observations,
    settings: Settings,
    progress: Progress,
    attributes: Callable[[Sampled], dict[str, Any]] | None = None,
) -> Sampled:
    """Run the sampler, with each sweep as a task of `progress`.

    `attributes` turns the result so far into a fitted estimator's, for callbacks that ask.
    """
    began, rng = time.perf_counter(), parameters.make_generator(settings.random_state)
    _require_memory(data, settings)
    units = learn_units(data, range(settings.folds_in, len(data.shape)))
    side = None if data.of_entries is None else data.of_entries.matrix
    standardised = data._replace(values=units.standardised(data.values, data.coords, side))
    warn_of_outliers(standardised, data.values, units.mode)
    errors: list[float] = []
    times: list[float] = []

    with parameters.checked_team(settings.n_threads) as team:
        sampler = Sampler(standardised, settings.ranks, rng, team)
        chain = _Chain(sampler, units, settings.n_sweeps)

        def result() -> Sampled:
            posterior = chain.posterior()
            if settings.folds_in:  # So that predict_entries agrees with transform.
                posterior = replace(posterior, sample_pattern=sampler.patterns[0])
                posterior = with_samples(posterior, data.coords, data.values, data.shape[0], team)
            history = _history(errors, times, len(data.values))
            return Sampled(posterior, mean_embeddings(posterior, team), history)

        fitted = None if attributes is None else lambda: attributes(result())
        for sweep in range(1, settings.n_sweeps + 1):
            progress.begin("sweep", fitted=fitted)
            errors.append(chain.sweep() * units.error_unit)
            times.append(time.perf_counter() - began)
            progress.say(f"sweep {sweep:3d}  training RMSE {errors[-1]:.6g}  {times[-1]:.2f} s")
            if progress.end(fitted):
                break
        return result()


def _history(errors: ArrayLike, times: ArrayLike, n_entries: int) -> dict[str, Array]:
    """Return `history_`, given each sweep's root mean squared error and time."""
    with np.errstate(over="ignore"):
        loss = n_entries * np.square(errors)
    return {"train_rmse": np.array(errors), "time": np.array(times), "loss": loss}


class _Chain:
    """A chain runs the sampler, and keeps evenly spaced draws after the burn-in."""

    def __init__(self, sampler: Sampler, units: Units, n_sweeps: int) -> None:
        self._sampler, self._units, self._n_sweeps = sampler, units, n_sweeps
        self._rng = sampler.rng.spawn(1)[0]
        self._begin_at(int(_BURN_IN * n_sweeps))

    def _begin_at(self, first: int) -> None:
        """Drop the draws kept so far, and plan to keep some from sweep `first` on."""
        ranks = tuple(width - 1 for width in self._sampler.core.shape)
        n_draws = min(_draws_to_keep(self._sampler.data.shape, ranks), self._n_sweeps - first)
        self._kept = set(np.linspace(self._n_sweeps - 1, first, n_draws).round().tolist())
        self._recorder = _Recorder(self._sampler, self._units, n_draws)
        self._first_error: float | None = None

    def sweep(self) -> float:
        """Make a draw, and return its error on the observed entries in standardised units."""
        sweep, error = self._sampler.n_sweeps, self._sampler.sweep()
        # With few observations the chain may find the signal late, and earlier draws mislead.
        chance = math.exp(-8 / len(self._sampler.data.values) ** 0.5)
        has_fallen = error < _CLEAR_FALL * chance * (self._first_error or 0)
        if has_fallen and sweep + _FEWEST_DRAWS // 2 <= self._n_sweeps:
            self._begin_at(sweep)
        if sweep in self._kept:
            self._first_error = self._first_error or error
            self._recorder.record(self._rng)
        return error

    def posterior(self) -> Posterior:
        """Return the draws kept so far, or during the burn-in the latest one."""
        if self._recorder.n_draws:
            return self._recorder.posterior()
        latest = _Recorder(self._sampler, self._units, 1)
        latest.record(np.random.default_rng(0))  # Looking must not change later draws.
        return latest.posterior()


class _Recorder:
    """A recorder collects up to `capacity` of a sampler's states."""

    def __init__(self, sampler: Sampler, units: Units, capacity: int) -> None:
        self._sampler, self._units, self.n_draws = sampler, units, 0
        self._stacks: dict[Any, Array] = {}
        self._sums: dict[Any, Any] = {}
        self._capacity = capacity
        self._rows = [Rows(sampler.workspace, factor) for factor in sampler.factors]

    def _place(self, key: Any, shape: Shape, dtype: Any) -> Array:
        """Return the memory for this draw of one quantity."""
        if key not in self._stacks:
            # Fresh pages are slow to touch, so the team does that for all draws at once.
            stack = np.empty((self._capacity, *shape), dtype)
            self._stacks[key] = blockwise.copy(self._sampler.team, stack, 0)
        place: Array = self._stacks[key][self.n_draws]
        return place

    def _store(self, key: Any, value: Array, dtype: Any = np.float64) -> None:
        self._place(key, value.shape, dtype)[...] = value

    def _add(self, key: Any, value: Any) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def record(self, rng: np.random.Generator) -> None:
        sampler = self._sampler
        self._store("cores", sampler.core, np.float32)
        # Adding the mean residual makes the predictions' total right.
        self._stacks["cores"][self.n_draws].flat[0] += sampler.shortfall
        self._store("linear", sampler.linear.coefficients[:, 0])
        self._add("variance", 1 / sampler.precision)
        for mode, factor in enumerate(sampler.factors):
            prior, noise = sampler.row_priors[mode], sampler.noise_priors[mode]
            coefficients, unseen = prior.regression.coefficients, sampler.patterns[mode].unseen
            rows = self._place(("rows", mode), (len(factor) + 1, len(prior.precision)), np.float32)
            self._rows[mode].store(rows)
            rows[-1] = unseen.dot(coefficients[: len(unseen)])
            self._store(("jitter", mode), draw_errors(rng, 1, prior.root), np.float32)
            self._store(("precisions", mode), prior.precision)
            self._store(("coefficients", mode), coefficients)
            self._add(("variances", mode), noise.variances())
            self._add(("freedom", mode), noise.freedom)
        self.n_draws += 1

    def posterior(self) -> Posterior:
        found = {key: stack[: self.n_draws] for key, stack in self._stacks.items()}
        means = {key: total / self.n_draws for key, total in self._sums.items()}
        modes = [
            ModeDraws(
                rows=found["rows", mode],
                jitter=found["jitter", mode],
                precisions=found["precisions", mode],
                coefficients=found["coefficients", mode],
                variances=means["variances", mode],
                counts=counts,
                freedom=float(means["freedom", mode]),
            )
            for mode, counts in enumerate(self._sampler.counts)
        ]
        variance = float(means["variance"])
        return Posterior(found["cores"], modes, found["linear"], variance, self._units, None)


def _check_ranks(rank: Any, shape: Shape) -> Shape:
    """Return one rank for each mode."""
    if parameters.is_integer(rank) and rank >= 1:
        # The core, and with it the cost of every entry, grows exponentially with the order.
        most = (int(rank) + 1) ** _FULL_ORDER
        while rank > 1 and math.prod(min(int(rank), n) + 1 for n in shape) > most:
            rank -= 1
        return tuple(min(int(rank), length) for length in shape)
    if not parameters.is_sequence(rank) or not all(
        parameters.is_integer(k) and k > 0 for k in rank
    ):
        raise ValueError(
            "rank must be a positive integer, or a sequence with a positive integer for each "
            f"mode; got {rank!r}."
        )
    return tuple(k for k in parameters.check_ranks(rank, shape) if k)


def _require_memory(data: Observations, settings: Settings) -> None:
    shape, ranks, order, n_entries = data.shape, settings.ranks, len(data.shape), len(data.values)
    folded_in = settings.folds_in * 8 * shape[0] * ranks[0]
    draws = _draws_to_keep(shape, ranks) * (_draw_bytes(shape, ranks) + folded_in)
    rows = sum(8 * length * (6 * rank + 150) for length, rank in zip(shape, ranks, strict=True))
    require_memory(
        n_entries * (4 * order * order + 16 * order + 48)
        + draws
        + rows
        + 8 * 24 * math.prod(rank + 1 for rank in ranks),
        f"Fitting ranks {ranks} to {n_entries} values of a tensor of shape {shape}",
        "Lower the ranks, or renumber the indices so that no mode is longer than it must be.",
    )
    entries.check_index_range(shape)


def _draws_to_keep(shape: Shape, ranks: Shape) -> int:
    return min(max(_DRAW_BYTES // _draw_bytes(shape, ranks), _FEWEST_DRAWS), _MOST_DRAWS)


def _draw_bytes(shape: Shape, ranks: Shape) -> int:
    rows = sum(length * rank for length, rank in zip(shape, ranks, strict=True))
    return 4 * (rows + math.prod(rank + 1 for rank in ranks))
