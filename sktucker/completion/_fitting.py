"""Fit observed entries: check the settings, run the sampler, and keep some of its draws.

`sample` does that for any caller. `ObservedEntriesMixin` stores the result on an estimator.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sktucker._input import entries, parameters
from sktucker._progress import CallbackSupportMixin, Progress
from sktucker._runtime.memory import require_memory
from sktucker._runtime.pickling import VersionedPickleMixin
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Shape
from sktucker.completion._chain import Chain, draw_bytes, draws_to_keep, with_series
from sktucker.completion._observations import FAR_BEYOND, Observations
from sktucker.completion._posterior import Posterior, mean_embeddings
from sktucker.completion._problem import Problem, pose
from sktucker.completion._sampler import Sampler
from sktucker.completion._trials import Trials, check_ranks
from sktucker.completion._units import Units


class Settings(NamedTuple):
    """These are the parameters of one fit, as the estimators document them."""

    ranks: list[Shape]  # To choose among.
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
    ordered: Any
    max_iter: int
    n_threads: int | None
    random_state: Any
    verbose: int
    rank_: Shape
    ordered_: tuple[Any, ...]
    n_iter_: int
    history_: dict[str, Array]
    embeddings_: list[Array]
    _draws: dict[str, Any]  # Plain data, for the sake of pickles.

    def _sample(
        self,
        data: Observations,
        inputs: dict[str, Any],
        names: Sequence[Any],
        folds_in: bool = False,
        **arguments: Any,
    ) -> None:
        """Fit the data, and set the attributes in `inputs` too. The callbacks get `arguments`."""
        ranks = check_ranks(self.rank, data.shape)
        n_sweeps = parameters.check_integer("max_iter", self.max_iter, 1)
        parameters.check_verbose(self.verbose)

        def attributes(result: Sampled) -> dict[str, Any]:
            return {
                **inputs,
                "rank_": tuple(vectors.shape[1] for vectors in result.embeddings),
                "ordered_": tuple(names[mode] for mode in sorted(result.posterior.timelines)),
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
        self.__dict__.setdefault("ordered", ())  # Before format 3, no mode was.
        if "_draws" in state:
            self.__dict__.setdefault("ordered_", ())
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
    _require_memory(data, settings.ranks[0], settings)
    errors: list[float] = []
    times: list[float] = []

    with parameters.checked_team(settings.n_threads) as team:

        def make_sampler(problem: Problem, ranks: Shape, hidden: Array | None = None) -> Sampler:
            _require_memory(data, ranks, settings)
            # Each variable's centre is a little off, and making up for that takes a component.
            mode = problem.units.mode
            ranks = tuple(k + (m == mode and k < data.shape[m]) for m, k in enumerate(ranks))
            return Sampler(problem, ranks, rng, team, hidden)

        def make_problem(units: Units) -> Problem:
            return pose(data, units, settings.folds_in, rng, team)

        trials = Trials(data, settings.n_sweeps, make_sampler, progress.say)
        problem = trials.choose_problem(make_problem, settings.folds_in, settings.ranks[0])
        units = problem.units
        ranks = trials.choose_ranks(problem, settings.ranks)
        sampler = make_sampler(problem, ranks)
        del trials
        chain = Chain(sampler, units, settings.n_sweeps)

        def result() -> Sampled:
            posterior = chain.posterior()
            if settings.folds_in:
                posterior = replace(posterior, sample_pattern=sampler.patterns[0])
            posterior = with_series(posterior, sampler, data, settings.folds_in, team)
            history = _history(errors, times, len(data.values))
            pairs = zip(mean_embeddings(posterior, team), ranks, strict=True)
            return Sampled(posterior, [vectors[:, :rank] for vectors, rank in pairs], history)

        fitted = None if attributes is None else lambda: attributes(result())
        for sweep in range(1, settings.n_sweeps + 1):
            progress.begin("sweep", fitted=fitted)
            errors.append(chain.sweep() * units.error_unit)
            times.append(time.perf_counter() - began)
            progress.say(f"sweep {sweep:3d}  training RMSE {errors[-1]:.6g}  {times[-1]:.2f} s")
            if progress.end(fitted):
                break
        _warn_of_wild(data.values[sampler.wild], sampler.wildness)
        return result()


def _warn_of_wild(values: Array, wildness: Array) -> None:
    if wildness.max(initial=0) > FAR_BEYOND:
        warnings.warn(
            f"The value {values[wildness.argmax()]:.6g} lies far beyond those like it. The model "
            f"leaves out such values, here {len(values)}. inspection.surprises lists them.",
            stacklevel=6,
        )


def _history(errors: ArrayLike, times: ArrayLike, n_entries: int) -> dict[str, Array]:
    """Return `history_`, given each sweep's root mean squared error and time."""
    with np.errstate(over="ignore"):
        loss = n_entries * np.square(errors)
    return {"train_rmse": np.array(errors), "time": np.array(times), "loss": loss}


def check_ordered(ordered: Any, names: Sequence[Any]) -> list[int] | None:
    """Return the numbers of the modes that `ordered` gives, or None for "auto"."""
    if isinstance(ordered, str) and ordered == "auto":
        return None
    modes = set()
    for mode in ordered if parameters.is_sequence(ordered) else [ordered]:
        if not isinstance(mode, bool) and mode in names:
            modes.add(list(names).index(mode))
        elif parameters.is_integer(mode) and -len(names) <= mode < len(names):
            modes.add(int(mode) % len(names))
        else:
            raise ValueError(
                f'ordered must be "auto", or give some of the modes {list(names)} by name or '
                f"number; got {ordered!r}. Pass () for none."
            )
    return sorted(modes)


def _require_memory(data: Observations, ranks: Shape, settings: Settings) -> None:
    shape, order, n_entries = data.shape, len(data.shape), len(data.values)
    folded_in = settings.folds_in * 8 * shape[0] * ranks[0]
    draws = draws_to_keep(shape, ranks) * (draw_bytes(shape, ranks) + folded_in)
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
