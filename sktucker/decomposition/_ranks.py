"""Work out what the `rank`, `max_rank` and `holdout` parameters ask for."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktucker._backends.protocol import Tensor
from sktucker._input import parameters
from sktucker._runtime.typing import Ranks, Shape
from sktucker._solvers import rank_choice
from sktucker._solvers.holdout import HOLDOUTS
from sktucker._solvers.iteration import Settings
from sktucker._solvers.rank_choice import Choice, Limits, Trials


class RankRequest(NamedTuple):
    """A request asks `fit` to choose the ranks, by held-out data or by a share to keep."""

    share: float | None  # None is "auto".
    holdout: str
    limits: Limits

    def choose(
        self,
        tensor: Tensor,
        settings: Settings,
        rng: np.random.Generator,
        announce: Callable[[Shape], None],
    ) -> Choice:
        trials = Trials(settings, self.limits, rng, announce)
        if self.share is None:
            return rank_choice.by_holdout(tensor, trials, self.holdout)
        return rank_choice.by_share(tensor, trials, self.share)

    def warn_of_limit(self, ranks: Ranks, kept: float) -> None:
        limit = f"max_rank={self.limits.caps}"
        if not any(k == cap for k, cap in zip(ranks, self.limits.caps, strict=True)):
            limit = f"the default limit of {rank_choice.CORE_BUDGET:,} entries in the core"
        outcome = "higher ranks may describe X better"
        if self.share is not None:
            outcome = f"the model keeps {kept:.1%} of X's squared norm, not {self.share:.1%}"
        warnings.warn(
            f"The choice of ranks was stopped at {ranks} by {limit}: {outcome}. "
            "Set a higher max_rank to go on.",
            ConvergenceWarning,
            stacklevel=4,
        )


def read_request(rank: Any, max_rank: Any, holdout: Any, shape: Shape) -> RankRequest | None:
    """Check the three parameters. Return None if `rank` gives the ranks itself."""
    holdout = parameters.check_option("holdout", holdout, HOLDOUTS)
    limits = Limits(shape, _check_caps(max_rank, len(shape)))
    if isinstance(rank, str) and rank == "auto":
        return RankRequest(None, holdout, limits)
    if parameters.is_number(rank) and 0 < rank < 1:
        return RankRequest(float(rank), holdout, limits)
    if parameters.is_sequence(rank) or (parameters.is_integer(rank) and rank > 0):
        return None
    raise ValueError(
        "rank must be a positive integer, a sequence with a positive integer or None for each "
        f'mode, a share between 0 and 1, or "auto"; got {rank!r}.'
    )


def _check_caps(max_rank: Any, order: int) -> tuple[int | None, ...]:
    caps = list(max_rank) if parameters.is_sequence(max_rank) else [max_rank] * order
    if len(caps) != order or not all(
        k is None or (parameters.is_integer(k) and k > 0) for k in caps
    ):
        raise ValueError(
            "max_rank must be None, a positive integer, or a sequence with one of these for "
            f"each of the {order} modes; got {max_rank!r}."
        )
    return tuple(None if k is None else int(k) for k in caps)
