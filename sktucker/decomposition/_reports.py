"""Put a solver's run in the caller's terms: as fitted attributes, as history, and as progress."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._linalg.floats import in_callers_units
from sktucker._linalg.multilinear import Tucker, slice_norms
from sktucker._progress import Progress
from sktucker._runtime.typing import Array
from sktucker._solvers.canonical import canonical_form, non_negative_form
from sktucker._solvers.iteration import Monitor, Run, Settings
from sktucker._solvers.noise import SAMPLE_SIZE, Evidence, PendingNoise


class Report(Monitor):
    """This reports a fit with orthonormal factors. Tasks nest as fit > (start >) sweep.

    `began` is the clock's time at the start of `fit`, and `inputs` the attributes that describe X.
    """

    def __init__(
        self,
        tensor: Tensor,
        settings: Settings,
        began: float,
        inputs: dict[str, Any],
        make_progress: Callable[[int], Progress],
    ) -> None:
        self._tensor, self._settings, self._began, self._inputs = tensor, settings, began, inputs
        self._has_starts, self._n_starts = settings.n_init > 1, 0
        n_missing = 0 if tensor.gaps is None else tensor.gaps.squared_norm
        self._evidence = Evidence(tensor.sample(SAMPLE_SIZE), tensor.scale, n_missing)
        self.progress = make_progress(settings.n_init if self._has_starts else settings.max_iter)

    def attributes(self, run: Run, is_last: bool = False) -> dict[str, Any]:
        """Return the fitted attributes. The last call uses up the run's model."""
        tensor = self._tensor
        if not run.objectives[-1]:
            raise ValueError(
                f"The core underflows in {tensor.dtype}: X has too many long modes for it. "
                'Use float64, or TuckerHOQRI with init="hosvd".'
            )
        model = self._model_attributes(run, is_last)
        return {
            **self._inputs,
            **model,
            "_noise": PendingNoise(self._evidence, Tucker(model["core_"], [*model["factors_"]])),
            "rank_": self._settings.ranks,
            "reconstruction_err_": self._squared_error(run) ** 0.5 * tensor.scale,
            "n_iter_": run.n_sweeps,
            "converged_": run.converged,
            "history_": self._history(run),
        }

    def _squared_error(self, run: Run) -> float:
        return max(self._tensor.squared_norm - run.objectives[-1], 0.0)

    def _model_attributes(self, run: Run, is_last: bool) -> dict[str, Any]:
        tensor = self._tensor
        core, factors = canonical_form(tensor, run.model(), overwrite=is_last)
        norms = [slice_norms(core, mode) for mode in range(core.ndim)]
        singular_values = [in_callers_units(a, tensor.dtype, tensor.scale) for a in norms]
        if tensor.scale != 1 or core.dtype != tensor.dtype:
            core = in_callers_units(core, tensor.dtype, tensor.scale, overwrite=True)
        return {"core_": core, "factors_": factors, "singular_values_": singular_values}

    def _history(self, run: Run) -> dict[str, Array]:
        total, scale = self._tensor.squared_norm, self._tensor.scale
        objective = np.array(run.objectives[1:])
        with np.errstate(over="ignore"):
            return {
                "objective": objective * scale * scale,
                "relative_error": np.sqrt((1 - objective / total).clip(0)),
                "grad_norm": np.array(run.gradient_norms) * scale * scale,
                "time": np.array(run.clock_times) - self._began,
                "loss": (total - objective).clip(0) * scale * scale,
            }

    def begin_start(self, run: Run) -> None:
        self._n_starts += 1
        if self._has_starts:
            self.progress.say(f"start {self._n_starts} of {self._settings.n_init}")
            self.progress.begin("start", self._settings.max_iter, partial(self.attributes, run))

    def begin_sweep(self, run: Run) -> None:
        self.progress.begin("sweep", 0, partial(self.attributes, run))

    def end_sweep(self, run: Run) -> bool:
        if self.progress.is_verbose:
            last = {name: values[-1] for name, values in self._history(run).items()}
            self.progress.say(
                f"sweep {run.n_sweeps:3d}  objective {last['objective']:.8g}  "
                f"relative error {last['relative_error']:.6f}  gradient {last['grad_norm']:.2e}  "
                f"{last['time']:.2f} s{'  converged' if run.converged else ''}"
            )
        return self.progress.end(partial(self.attributes, run))

    def end_start(self, run: Run) -> bool:
        return self._has_starts and self.progress.end(partial(self.attributes, run))


class NonNegativeReport(Report):
    """This reports a non-negative fit, whose `objective` is the squared error."""

    _loss = "squared_error"

    def _model_attributes(self, run: Run, is_last: bool) -> dict[str, Any]:
        tensor = self._tensor
        core, factors = non_negative_form(tensor, run.model(), fills=self._loss == "poisson")
        core = in_callers_units(core, tensor.dtype, tensor.scale)
        return {"core_": core, "factors_": factors, "_fitted_loss": self._loss}

    def _history(self, run: Run) -> dict[str, Array]:
        history = super()._history(run)
        return {**history, "objective": history["loss"].copy()}


class PoissonReport(NonNegativeReport):
    """This reports a fit under the Poisson loss, which is its `objective` too."""

    _loss = "poisson"

    def _squared_error(self, run: Run) -> float:
        return float(run.measures[-1].squared_error) if run.measures else self._tensor.squared_norm

    def _history(self, run: Run) -> dict[str, Array]:
        total, scale = self._tensor.squared_norm, self._tensor.scale
        losses, deviances, errors = np.reshape(run.measures, (-1, 3)).T
        with np.errstate(over="ignore"):
            return {
                "objective": losses * scale,
                "relative_error": np.sqrt(errors / total),
                "grad_norm": np.array(run.gradient_norms) * scale,
                "time": np.array(run.clock_times) - self._began,
                "loss": losses * scale,
                "deviance": deviances * scale,
            }
