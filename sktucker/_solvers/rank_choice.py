"""Choose ranks from the data: by held-out gain, or by the share of |X|^2 to keep.

Both fit at trial ranks, judge every leading block of that core at once, and raise the
trial ranks of the modes where the choice comes close to them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktucker._backends.cellwise import count_nonzeros
from sktucker._backends.protocol import Tensor
from sktucker._linalg.floats import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, slice_norms
from sktucker._runtime.typing import Array, Factors, Shape
from sktucker._solvers import holdout, truncation
from sktucker._solvers.canonical import canonical_form
from sktucker._solvers.iteration import Settings, solve

CORE_BUDGET = 1 << 20  # Entries that the core may grow to, unless every mode has a limit.
_FIRST_CORE = 2048
_GROWTH = 8  # Of the core in one step, so that the last trial costs more than all before it.
_TRIAL_SWEEPS, _TRIAL_TOL = 8, 3e-3
# One fold leaves a rank or two to luck. That matters in a small core, and the other folds
# cost little beside a plain fit if the tensor is small, and noisy enough to need many sweeps.
_SMALL_CORE, _FEW_VALUES, _NOISY = 5000, 500_000, 0.01
_SHARE_SWEEPS, _SHARE_TOL = 30, 1e-4


class Choice(NamedTuple):
    ranks: Shape
    start: Factors
    cut_short: bool  # By a limit, where the data asked for more.


class Limits(NamedTuple):
    lengths: Shape
    caps: tuple[int | None, ...]

    @property
    def highest(self) -> Shape:
        # No rank exceeds the product of the others, so none exceeds the core's square root.
        default = math.isqrt(CORE_BUDGET)
        return _possible([min(n, cap or default) for n, cap in zip(*self, strict=True)])

    def first(self) -> Shape:
        return self._raised((1,) * len(self.lengths), range(len(self.lengths)), _FIRST_CORE, 16)

    def grown(self, ranks: Shape, modes: list[int]) -> Shape:
        size = _GROWTH * math.prod(ranks)
        return self._raised(ranks, modes, min(size, CORE_BUDGET) if None in self.caps else size, 4)

    def _raised(self, ranks: Shape, modes: Iterable[int], size: int, most: int) -> Shape:
        """Raise `modes` in proportion, by a factor of at most `most`, to a core of `size`."""
        raised, highest = list(ranks), self.highest
        room = [mode for mode in modes if ranks[mode] < highest[mode]]
        while room:
            mode = min(room, key=lambda m: raised[m] / ranks[m])
            fits = math.prod(raised) // raised[mode] * (raised[mode] + 1) <= size
            if fits and raised[mode] < min(highest[mode], most * ranks[mode]):
                raised[mode] += 1
            else:
                room.remove(mode)
        return _possible(raised)

    def wanting(self, ranks: Shape, trial: Shape) -> list[int]:
        """List the modes where `ranks` reach `trial`, though the tensor could have more."""
        return [
            mode for mode, k in enumerate(ranks) if k == trial[mode] < _possible(self.lengths)[mode]
        ]


def _possible(ranks: Sequence[int]) -> Shape:
    return tuple(min(k, math.prod(ranks) // k) for k in ranks)


@dataclass(frozen=True)
class Trials:
    """Trials are the short fits that are made on the way to a choice."""

    settings: Settings
    limits: Limits
    rng: np.random.Generator
    announce: Callable[[Shape], None]  # Called before each new trial rank is used.

    def fit(
        self, tensor: Tensor, ranks: Shape, start: Tucker | None, sweeps: int, tol: float
    ) -> Tucker:
        init = self.settings.init if start is None else start.factors
        settings = replace(
            self.settings, ranks=ranks, init=init, n_init=1, max_iter=sweeps, tol=tol
        )
        run = solve(tensor, settings, self.rng)
        return canonical_form(tensor, run.model())


def _unexplained(tensor: Tensor, model: Tucker | None) -> float:
    """Return the share of |X|^2 that a projection leaves, or else what rounding can resolve."""
    kept = 0.0 if model is None else sum_of_squares(model.core)
    return max(1 - kept / tensor.squared_norm, _resolution(tensor))


def _resolution(tensor: Tensor) -> float:
    return max(100 * float(np.finfo(tensor.dtype).eps), 1e-12)


def _is_exact(tensor: Tensor, model: Tucker) -> bool:
    return _unexplained(tensor, model) <= _resolution(tensor)


def _near_edge(ranks: Shape, trial: Shape) -> list[int]:
    return [mode for mode, k in enumerate(ranks) if k > 0.85 * trial[mode]]


class _Guess(NamedTuple):
    model: Tucker | None
    freedom: float  # The share of the values that its parameters leave free.


def _first_guess(tensor: Tensor, model: Tucker, freedom: Array) -> _Guess:
    """Return the block of `model` that is best if all cells are equally noisy, or else none.

    This is generalised cross-validation, with a higher power that errs towards low ranks.
    """
    squares = model.core**2 / tensor.squared_norm
    errors = _unexplained(tensor, model) + (squares.sum() - truncation.block_sums(squares)).clip(0)
    # With little freedom, a close fit proves nothing: some slices may just be nearly empty.
    credible = freedom > np.where(errors < 2 * _resolution(tensor), 0.1, 0.35)
    risks = np.where(credible, errors / freedom.clip(1e-9) ** 3, np.inf)
    best = int(np.argmin(risks))
    if risks.flat[best] >= 1:
        return _Guess(None, 1.0)
    ranks = truncation.ranks_at(best, risks.shape)
    return _Guess(truncation.truncated(model, ranks), float(freedom.flat[best]))


def _core_on(tensor: Tensor, model: Tucker) -> Tucker:
    """Project `tensor` on factors of the full shape."""
    factors = [
        factor[tensor.support[mode]] if mode in tensor.support else factor
        for mode, factor in compressed(model.factors).items()
    ]
    return Tucker(np.asarray(tensor.core(factors), np.float64), model.factors)


def _survey(tensor: Tensor, trials: Trials, n_nonzeros: int) -> tuple[Shape, _Guess]:
    """Find trial ranks, and a first guess within them, from fits of the whole tensor.

    Signal beyond the trial ranks passes for noise, and a hold-out at that noise would then
    reject the signal within them too. So the trial grows until the end of it is in sight.
    """
    trial, model = trials.limits.first(), None
    while True:
        trials.announce(trial)
        model = trials.fit(tensor, trial, model, 2, _TRIAL_TOL)
        freedom = truncation.freedoms(model, n_nonzeros, _resolution(tensor))
        guess = _first_guess(tensor, model, freedom)
        modes = [] if guess.model is None else _near_edge(guess.model.core.shape, trial)
        kept, guessed = (1 - _unexplained(tensor, m) for m in (model, guess.model))
        # Many components of equal strength look like noise, and so do those of a narrow tensor.
        in_doubt = kept > 0.25 and (kept > 2 * guessed or 0 < freedom.flat[-1] < 0.6)
        if (
            in_doubt
            and guessed < 0.95
            and model.core.size < n_nonzeros
            and not _is_exact(tensor, model)
        ):
            modes = [*range(len(trial))]
        if (grown := trials.limits.grown(trial, modes)) == trial:
            return trial, guess
        trial = grown


def _test(
    tensor: Tensor,
    trials: Trials,
    training: Tensor,
    trial: Shape,
    known: Tucker | None,
    start: Tucker | None,
) -> tuple[Tucker, Array]:
    """Project `tensor` on factors fitted to `training`, and give each core entry's gain."""
    tol = max(_TRIAL_TOL * _unexplained(tensor, known), min(trials.settings.tol, _TRIAL_TOL))
    model = trials.fit(training, trial, start, _TRIAL_SWEEPS, tol)
    projection = _core_on(tensor, model)
    return projection, holdout.held_out_gains(model.core, projection.core)


def _over_all_folds(
    tensor: Tensor, trials: Trials, folds: holdout.Folds, gains: Array, ranks: Shape
) -> Shape:
    """Find the best ranks near `ranks`, given the `gains` of the first fold."""
    if truncation.best_block(*gains, n_errors=0) == truncation.best_block(*gains, n_errors=4):
        return ranks  # The first fold leaves no doubt.
    near = _possible([min(2 * k + 1, most) for k, most in zip(ranks, gains.shape[1:], strict=True)])
    gains = gains[:, *map(slice, near)]
    for training in map(folds.training, range(1, holdout.N_FOLDS)):
        gains = gains + _test(tensor, trials, training, near, folds.known, folds.known)[1]
    return truncation.best_block(*gains)


def by_holdout(tensor: Tensor, trials: Trials, kind: str) -> Choice:
    """Choose the ranks whose model best predicts what was held back from its fit."""
    limits, seed = trials.limits, int(trials.rng.integers(2**63))
    n_nonzeros = tensor.total(count_nonzeros, None)
    if kind == "events":
        trials.announce(trial := limits.first())
        folds = holdout.folds_of_events(tensor, seed)
    else:
        trial, (guess, freedom) = _survey(tensor, trials, n_nonzeros)
        if guess is not None and _is_exact(tensor, guess):
            return Choice(guess.core.shape, guess.factors, False)
        folds = holdout.folds_of_cells(tensor, guess, freedom, seed)
    model, training = folds.known, folds.training(0)
    while True:
        model, gains = _test(tensor, trials, training, trial, folds.known, model)
        chosen = truncation.truncated(model, truncation.best_block(*gains))
        grown = limits.grown(trial, _near_edge(chosen.core.shape, trial))
        unexplained = _unexplained(tensor, chosen)
        if kind == "cells" and unexplained < _unexplained(tensor, folds.known) / 2:
            # Less has to be held back now, which may reveal weaker components.
            folds = holdout.folds_of_cells(tensor, chosen, freedom, seed)
            model, training = chosen, folds.training(0)
        elif grown == trial:
            if n_nonzeros < _FEW_VALUES and chosen.core.size < _SMALL_CORE and unexplained > _NOISY:
                ranks = _over_all_folds(tensor, trials, folds, gains, chosen.core.shape)
                chosen = truncation.truncated(model, ranks)
            wanting = [] if _is_exact(tensor, chosen) else limits.wanting(chosen.core.shape, trial)
            if (grown := limits.grown(trial, wanting)) == trial:
                return Choice(chosen.core.shape, chosen.factors, bool(wanting))
        if grown != trial:
            trials.announce(trial := grown)


def by_share(tensor: Tensor, trials: Trials, share: float) -> Choice:
    """Choose the smallest core that we can find which keeps `share` of |X|^2."""
    limits, goal = trials.limits, min(share, 1 - _resolution(tensor)) * tensor.squared_norm
    trial, model = limits.first(), None
    while True:
        trials.announce(trial)
        model = trials.fit(tensor, trial, model, _SHARE_SWEEPS, _SHARE_TOL)
        energies = truncation.block_sums(model.core**2)
        if reached := energies.flat[-1] >= goal:
            ranks = truncation.smallest_block(energies >= goal, energies)
            modes = _near_edge(ranks, trial)  # More there may allow far less elsewhere.
        else:
            modes = _promising_modes(model, limits)
        grown = limits.grown(trial, modes)
        if grown == trial:
            break
        trial = grown
    if not reached:
        ranks = truncation.smallest_block(
            energies >= (1 - _SHARE_TOL) * energies.flat[-1], energies
        )
        return Choice(ranks, truncation.truncated(model, ranks).factors, True)

    # A fit at some ranks keeps more than a block of a larger core, so smaller ones may do.
    best = truncation.truncated(model, ranks)
    smaller = [k for k in truncation.frontier(energies) if math.prod(k) < best.core.size]
    step = 1
    while smaller:
        position = max(len(smaller) - step, len(smaller) // 2)
        start = truncation.truncated(model, smaller[position])
        fit = trials.fit(tensor, smaller[position], start, _SHARE_SWEEPS, _SHARE_TOL / 10)
        if sum_of_squares(fit.core) >= goal:
            best, smaller, step = fit, smaller[:position], 2 * step
        else:
            smaller = smaller[position + 1 :]
    return Choice(best.core.shape, best.factors, False)


def _promising_modes(model: Tucker, limits: Limits) -> list[int]:
    """List the modes that can grow, unless their last component is far weaker than others'."""
    trial = model.core.shape
    last = {
        mode: slice_norms(model.core, mode)[-1] ** 2
        for mode, highest in enumerate(limits.highest)
        if trial[mode] < highest
    }
    least = max(max(last.values(), default=0) / 8, 1e-12 * sum_of_squares(model.core))
    return [mode for mode, energy in last.items() if energy >= least]
