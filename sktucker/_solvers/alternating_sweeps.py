"""The usual kind of sweep, which updates one factor after another."""

from collections.abc import Callable
from typing import Protocol

from sktucker._backends.protocol import Tensor
from sktucker._linalg.long_sums import sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, replaced
from sktucker._runtime.typing import Array, Factors
from sktucker._solvers.hooi import hooi_update
from sktucker._solvers.updates import Slope, Step, Update, hoqri_update

UPDATES = {"hoqri": hoqri_update, "hooi": hooi_update}


class Iterate(Protocol):
    """Where a run stands, in the back end's units."""

    objective: float

    def sweep(self, step: Step) -> tuple["Iterate", Slope]:
        """What stands after one more sweep, and the sum of its updates' slopes."""

    def alternating(self, is_last: bool = False) -> "Alternating":
        """The same, as a core and factors. The last call may free what sweeps need."""


class Alternating:
    def __init__(
        self,
        tensor: Tensor,
        model: Tucker,
        update: Callable[[Tensor, Factors, int, Array, Step], Update] = hoqri_update,
    ) -> None:
        self._tensor, self.model, self._update = tensor, model, update
        self.objective = sum_of_squares(model.core, tensor.team)

    def sweep(self, step: Step) -> tuple[Iterate, Slope]:
        squared_gradient = least_gain = 0.0
        objective: float | None = None
        for mode in list(compressed(self.model.factors)):
            slope, objective = self._update_mode(mode, step)
            squared_gradient += slope.squared_gradient
            least_gain += slope.least_gain
        self.objective = objective or sum_of_squares(self.model.core, self._tensor.team)
        return self, Slope(squared_gradient, least_gain)

    def _update_mode(self, mode: int, step: Step) -> tuple[Slope, float | None]:
        core, factors = self.model
        factor, core, slope, objective = self._update(self._tensor, factors, mode, core, step)
        self.model = Tucker(core, replaced(factors, mode, factor))
        return slope, objective

    def alternating(self, is_last: bool = False) -> "Alternating":
        return self
