"""Fold samples into a non-negative model, and score it, under the Poisson loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from sktucker._backends.cellwise import Part
from sktucker._backends.protocol import Tensor
from sktucker._linalg.floats import in_callers_units
from sktucker._linalg.multilinear import Tucker, compressed
from sktucker._runtime.typing import Array
from sktucker._solvers.poisson import Counts, margins
from sktucker.decomposition._model import PartsModel, shortfall

N_FOLDS = 4
# These are judgements. A sample is done when no amount changes by this share of its total.
_TOL, _SCORING_TOL, _MOST_STEPS = 1e-7, 1e-4, 200
_LEAST_AMOUNT = 1e-10  # Of a sample's total. From less, an amount would take too long to recover.


@dataclass(frozen=True)
class PoissonModel(PartsModel):
    """A sample's features are the numbers of events that each component of mode 0 explains."""

    is_linear: ClassVar[bool] = False

    def transform(self, tensor: Tensor) -> Array:
        if not tensor.has_nonzeros:
            return super().transform(tensor)
        seen = 1 - self._mass_in(tensor.gaps)
        return in_callers_units(self._amounts(tensor, seen, 0.0, _TOL), tensor.dtype, tensor.scale)

    def score(self, tensor: Tensor) -> float:
        """Return 1 - deviance / that of even samples, with each fold predicted from the others."""
        if not tensor.has_nonzeros:
            return 0.0
        counts, gaps, loss = tensor.total(Counts.of_part, None), tensor.gaps, 0.0
        groups = [
            np.random.default_rng(n).permutation(k) % N_FOLDS for n, k in enumerate(self.shape[1:])
        ]
        seen = 1 - self._mass_in(gaps)
        for fold, hidden in enumerate(self._mass_in_folds(groups)):
            select = partial(_select, groups=groups, fold=fold)
            if gaps is not None:
                hidden = hidden - self._mass_in(gaps.revalued(select, None))
            others = tensor.revalued(partial(select, is_inside=False), None)
            amounts = self._amounts(others, seen - hidden, counts.lump, _SCORING_TOL)
            del others
            found = tensor.revalued(select, None).weighted(self.for_samples(amounts), True, [0])
            loss += found.measure + float(np.sum(amounts * hidden))
        totals = margins(tensor, 0)
        n_cells = float(math.prod(self.shape[1:])) - (0 if gaps is None else margins(gaps, 0))
        rates = totals / np.maximum(n_cells, 1)
        even = counts.self_logs - float(np.vdot(totals, np.log(np.where(rates > 0, rates, 1))))
        # Nearly even data is judged against a little noise.
        return float(1 - (loss - counts.total) / max(even, 0.1 * counts.lump * counts.count))

    def entry_shares(self, error: float) -> Array:
        """Return each core entry's share of the events."""
        shares = self.core / np.float64(self.core.max())
        return shares / shares.sum()  # type: ignore[no-any-return]

    def _mass_in(self, marks: Tensor | None) -> Array:
        """Return, for each sample, the share of each component that lies in the marked cells."""
        if marks is None:
            return np.zeros((1, len(self.core)))
        return marks.ttmctc(self.factors, 0, self.unit_core()).astype(np.float64)

    def _mass_in_folds(self, groups: Sequence[Array]) -> Array:
        """Return each component's share in each fold, by a cyclic convolution of the modes."""
        pairs = zip(groups, compressed(self.factors[1:]).values(), strict=True)
        spectra = [np.fft.fft(np.eye(N_FOLDS)[group].T @ factor, axis=0) for group, factor in pairs]
        rows = ([None, *(spectrum[[n]] for spectrum in spectra)] for n in range(N_FOLDS))
        products = [Tucker(self._unit_slices(), factors).dense().ravel() for factors in rows]
        return np.fft.ifft(products, axis=0).real.clip(0)

    def _amounts(self, tensor: Tensor, seen: Array, pseudo: float, tol: float) -> Array:
        """Find each sample's likeliest amounts, given the share of each component that is `seen`.

        `pseudo` events, and whatever is hardly seen, follow the average sample.
        """
        shares = self.sample_sizes / self.sample_sizes.max()
        shares, seen = shares / shares.sum(), seen.clip(0, 1)
        totals = (margins(tensor, 0) + pseudo) / ((seen + shortfall(seen)) @ shares[:, None])
        weights = shortfall(seen) + pseudo / np.where(totals > 0, totals, 1)
        amounts = plain = totals * shares
        prior, exposure, least = weights * amounts, seen + weights, _LEAST_AMOUNT * totals
        streak, moving = np.zeros(len(totals)), np.flatnonzero(totals)
        tol, amounts, plain = max(tol, 4 * np.finfo(tensor.dtype).eps), amounts.copy(), plain.copy()
        exposure = np.broadcast_to(exposure, amounts.shape)
        for _ in range(_MOST_STEPS):
            if not len(moving):
                break
            # EM with momentum. Each sample goes by itself, so that its batch does not matter.
            products = tensor.weighted(self.for_samples(amounts), True, [0]).products[0]
            old, before = amounts[moving], plain[moving]
            new = np.maximum(
                (old * products[moving] + prior[moving]) / exposure[moving], least[moving]
            )
            is_on_course = np.einsum("ik,ik->i", new - old, 1 - before / new) > 0
            streak[moving] = length = (streak[moving] + 1) * is_on_course
            momentum = (length / (length + 3))[:, None]
            plain[moving], amounts[moving] = new, new * (new / before).clip(0.5, 2) ** momentum
            is_growing = (new > (1 + tol**0.5) * old).any(axis=1)
            moving = moving[is_growing | (np.abs(new - old).max(axis=1) > tol * totals[moving, 0])]
        return plain


def _select(part: Part, groups: Sequence[Array], fold: int, is_inside: bool = True) -> Array:
    """Keep the cells of a fold, or the others. Their groups add up to its number, in any sample."""
    _, *indices = part.indices()
    folds = sum(group[index] for group, index in zip(groups, indices, strict=True)) % N_FOLDS
    kept: Array = part.values * ((folds == fold) == is_inside)
    return kept
