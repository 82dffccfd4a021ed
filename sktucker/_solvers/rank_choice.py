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
from sktucker._solvers import holdout, residuals, truncation
from sktucker._solvers.canonical import canonical_form
from sktucker._solvers.holdout import FoldFit
from sktucker._solvers.iteration import Settings, solve
from sktucker._solvers.residuals import LEAST_FREEDOM, Misfit

CORE_BUDGET = 1 << 20  # Entries that the core may grow to, unless every mode has a limit.
_FIRST_CORE = 2048
_GROWTH = 8  # Of the core in one step, so that the last trial costs more than all before it.
_TRIAL_SWEEPS, _TRIAL_TOL = 8, 3e-3
# One fold leaves a rank or two to luck. That matters in a small core, and the other folds
# cost little if the tensor is small.
_SMALL_CORE, _FEW_VALUES = 5000, 500_000
_CAUTION = 3  # Generalised cross-validation has the power 2. This errs towards low ranks.
_CLEAR_GAIN = 0.9  # A block is judged cell by cell only if it may lower the risk to this share.
_SORTINGS = 2  # More gained nothing on planted tensors with uneven noise.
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


def _resolution(tensor: Tensor) -> float:
    """Return the least share of |X|^2 that shows in the squared norm of a core."""
    return max(100 * float(np.finfo(tensor.dtype).eps), 1e-12)


def _near_edge(ranks: Shape, trial: Shape) -> list[int]:
    return [mode for mode, k in enumerate(ranks) if k > 0.85 * trial[mode]]


def _best_if_noise_is_even(errors: Array, freedom: Array) -> Shape | None:
    """Return the best block by generalised cross-validation, unless no model at all is better."""
    risks = np.where(freedom > LEAST_FREEDOM, errors / freedom.clip(1e-9) ** _CAUTION, np.inf)
    best = int(np.argmin(risks))
    return truncation.ranks_at(best, risks.shape) if risks.flat[best] < 1 else None


def _first_guess(tensor: Tensor, model: Tucker, errors: Array, freedom: Array) -> Misfit | None:
    """Return the block of `model` that best predicts each cell from the others, or else none.

    The tables take all cells to be equally noisy. If they are not, the best block has spent its
    last components on the noisiest cells. So smaller ones are judged too, cell by cell.
    """
    if (largest := _best_if_noise_is_even(errors, freedom)) is None:
        return None
    block, rounding = truncation.truncated(model, largest), residuals.rounding(tensor)
    if errors[tuple(k - 1 for k in largest)] < 2 * rounding and residuals.most_leverage(block) < 1:
        return Misfit(block, rounding, rounding, 1.0, 0.0)  # Every cell follows from the others.
    best, least_risk = None, np.inf
    for ranks in truncation.ever_smaller_blocks(errors, 1 - freedom, largest):
        corner = tuple(k - 1 for k in ranks)
        if errors[corner] / freedom[corner] ** _CAUTION > _CLEAR_GAIN * least_risk:
            break
        misfit = residuals.misfit(tensor, truncation.truncated(model, ranks))
        if misfit.risk < least_risk:
            best, least_risk = misfit, misfit.risk
    return best


def _core_on(tensor: Tensor, model: Tucker) -> Tucker:
    """Project `tensor` on factors of the full shape."""
    factors = [
        factor[tensor.support[mode]] if mode in tensor.support else factor
        for mode, factor in compressed(model.factors).items()
    ]
    return Tucker(np.asarray(tensor.core(factors), np.float64), model.factors)


def _survey(tensor: Tensor, trials: Trials, n_nonzeros: int) -> tuple[Shape, Misfit | None]:
    """Find trial ranks, and a first guess within them, from fits of the whole tensor.

    Signal beyond the trial ranks passes for noise, and a hold-out at that noise would then
    reject the signal within them too. So the trial grows until the end of it is in sight.
    """
    trial, model = trials.limits.first(), None
    while True:
        trials.announce(trial)
        model = trials.fit(tensor, trial, model, 2, _TRIAL_TOL)
        freedom = truncation.freedoms(model, n_nonzeros, _resolution(tensor))
        error = residuals.unexplained(tensor, model)
        errors = error + truncation.sums_outside(model.core**2) / tensor.squared_norm
        ranks = _best_if_noise_is_even(errors, freedom)
        modes = [] if ranks is None else _near_edge(ranks, trial)
        # These are shares of what the first component leaves, since that may be a large mean.
        left = errors.flat[0] if ranks is None else errors[tuple(k - 1 for k in ranks)]
        kept, guessed = 1 - error / errors.flat[0], 1 - left / errors.flat[0]
        # Many components of equal strength look like noise, and so do those of a narrow tensor.
        in_doubt = kept > 0.25 and (kept > 2 * guessed or 0 < freedom.flat[-1] < 0.6)
        if (
            in_doubt
            and guessed < 0.95
            and model.core.size < n_nonzeros
            and error > residuals.rounding(tensor)
        ):
            modes = [*range(len(trial))]
        if (grown := trials.limits.grown(trial, modes)) == trial:
            return trial, _first_guess(tensor, model, errors, freedom)
        trial = grown


def _fit_fold(
    tensor: Tensor,
    trials: Trials,
    training: Tensor,
    trial: Shape,
    noise: float,
    start: Tucker | None,
) -> FoldFit:
    model = trials.fit(training, trial, start, _TRIAL_SWEEPS, _TRIAL_TOL * noise)
    return FoldFit(model.core, _core_on(tensor, model))


def _total_gains(fits: list[FoldFit]) -> Array:
    return sum((fit.gains() for fit in fits), np.zeros(()))


def _best_of(fits: list[FoldFit]) -> tuple[FoldFit, Shape]:
    """Return the first fit, and the ranks of its block that has the best gain over all `fits`.

    Components come sorted by their strength in the whole trial, where a noisy slice can outdo
    real patterns. It is far weaker within the best block, so they are sorted again for that.
    In a large block, one component more or less is not worth that time.
    """
    gains = _total_gains(fits)
    if math.prod(ranks := truncation.best_block(*gains)) >= _SMALL_CORE:
        return fits[0], ranks
    for _ in range(_SORTINGS):
        ranks = truncation.best_block(*gains, n_errors=0)
        gains = _total_gains(fits := [fit.sorted_for(ranks) for fit in fits])
    return fits[0], truncation.best_block(*gains)


def _over_all_folds(
    tensor: Tensor, trials: Trials, folds: holdout.Folds, first: FoldFit, ranks: Shape
) -> tuple[FoldFit, Shape]:
    """Do `_best_of` near `ranks`, which are the best for the `first` fold."""
    gains = first.gains()
    if truncation.best_block(*gains, n_errors=0) == truncation.best_block(*gains, n_errors=4):
        return first, ranks  # The first fold leaves no doubt.
    near = _possible([min(2 * k + 1, most) for k, most in zip(ranks, gains.shape[1:], strict=True)])
    trainings = map(folds.training, range(1, holdout.N_FOLDS))
    others = [_fit_fold(tensor, trials, t, near, folds.noise, folds.known) for t in trainings]
    return _best_of([first.truncated(near), *others])


def by_holdout(tensor: Tensor, trials: Trials, kind: str) -> Choice:
    """Choose the ranks whose model best predicts what was held back from its fit."""
    limits, seed = trials.limits, int(trials.rng.integers(2**63))
    n_nonzeros = tensor.total(count_nonzeros, None)
    if kind == "events":
        trials.announce(trial := limits.first())
        folds = holdout.folds_of_events(tensor, seed)
    else:
        trial, guess = _survey(tensor, trials, n_nonzeros)
        if guess is not None and guess.error <= residuals.rounding(tensor):
            return Choice(guess.model.core.shape, guess.model.factors, False)
        folds = holdout.folds_of_cells(tensor, guess, seed)
    model, training = folds.known, folds.training(0)
    while True:
        fit, ranks = _best_of([_fit_fold(tensor, trials, training, trial, folds.noise, model)])
        model, chosen = fit.projection, fit.truncated(ranks).projection
        grown = limits.grown(trial, _near_edge(chosen.core.shape, trial))
        unexplained = residuals.unexplained(tensor, chosen)
        if kind == "cells" and unexplained < folds.noise / 2:
            # Less has to be held back now, which may reveal weaker components.
            folds = holdout.folds_of_cells(tensor, residuals.misfit(tensor, chosen), seed)
            model, training = chosen, folds.training(0)
        elif grown == trial:
            if n_nonzeros < _FEW_VALUES and chosen.core.size < _SMALL_CORE:
                fit, ranks = _over_all_folds(tensor, trials, folds, fit, ranks)
                chosen = fit.truncated(ranks).projection
            is_exact = unexplained <= residuals.rounding(tensor)
            wanting = [] if is_exact else limits.wanting(chosen.core.shape, trial)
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
