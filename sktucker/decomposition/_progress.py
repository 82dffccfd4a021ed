"""Reports a fit's progress, to scikit-learn's callbacks and to `verbose` output."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._runtime.typing import Array
from sktucker._solvers.iteration import Monitor, Run, Settings


def history(tensor: Tensor, run: Run, began: float) -> dict[str, Array]:
    """The run's sweeps, in the caller's units."""
    objective = np.array(run.objectives[1:])
    with np.errstate(over="ignore"):
        return {
            "objective": objective * tensor.scale * tensor.scale,
            "loss": (tensor.squared_norm - objective).clip(0) * tensor.scale * tensor.scale,
            "relative_error": np.sqrt((1 - objective / tensor.squared_norm).clip(0)),
            "grad_norm": np.array(run.gradient_norms) * tensor.scale * tensor.scale,
            "time": np.array(run.clock_times) - began,
        }


def error_history(tensor: Tensor, run: Run, began: float) -> dict[str, Array]:
    """The same, with the squared error as the objective."""
    errors = (tensor.squared_norm - np.array(run.objectives[1:])).clip(0)
    with np.errstate(over="ignore"):
        return {**history(tensor, run, began), "objective": errors * tensor.scale * tensor.scale}


class Progress(Monitor):
    """The solver's monitor. Tasks nest as fit > sweep, or fit > start > sweep."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        settings: Settings,
        describe: Callable[[Run], dict[str, Array]],
        attributes: Callable[[Run], dict[str, Any]],
    ) -> None:
        self._arguments = {"estimator": estimator, "X": X, "y": y}
        self._settings, self._verbose = settings, estimator.verbose
        self._describe, self._attributes = describe, attributes
        self._several_starts = settings.n_init > 1
        self._name, self._n_starts = type(estimator).__name__, 0
        n_subtasks = settings.n_init if self._several_starts else settings.max_iter
        root = estimator._init_callback_context(max_subtasks=n_subtasks)
        self._open_tasks = [root.call_on_fit_task_begin(**self._arguments)]

    def _begin(self, run: Run, name: str, n_subtasks: int) -> None:
        task = self._open_tasks[-1].subcontext(task_name=name, max_subtasks=n_subtasks)
        self._open_tasks.append(task)
        task.call_on_fit_task_begin(
            **self._arguments, reconstruction_attributes=lambda: self._attributes(run)
        )

    def _end(self, attributes: Callable[[], dict[str, Any]]) -> bool:
        task = self._open_tasks.pop()
        return bool(
            task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=attributes)
        )

    def begin_start(self, run: Run) -> None:
        self._n_starts += 1
        if self._several_starts:
            if self._verbose:
                print(f"[{self._name}] start {self._n_starts} of {self._settings.n_init}")
            self._begin(run, "start", self._settings.max_iter)

    def begin_sweep(self, run: Run) -> None:
        self._begin(run, "sweep", 0)

    def end_sweep(self, run: Run) -> bool:
        if self._verbose:
            last = {name: values[-1] for name, values in self._describe(run).items()}
            print(
                f"[{self._name}] sweep {len(run.clock_times):3d}  "
                f"objective {last['objective']:.8g}  "
                f"relative error {last['relative_error']:.6f}  "
                f"gradient {last['grad_norm']:.2e}  {last['time']:.2f} s"
                + "  converged"
                * run.converged,
                flush=True,
            )
        return self._end(lambda: self._attributes(run))

    def end_start(self, run: Run) -> bool:
        return self._several_starts and self._end(lambda: self._attributes(run))

    def end_fit(self) -> None:
        self._end(dict)
