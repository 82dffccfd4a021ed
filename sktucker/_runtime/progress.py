"""How every model reports a fit: to scikit-learn's callbacks, and in `verbose` lines."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

# Gives the fitted attributes that the model would have if its fit ended now.
Attributes = Callable[[], dict[str, Any]]


class Progress:
    """The nested tasks of one fit, such as fit > start > sweep.

    Creating it begins the outermost task, which has `n_tasks` inside it, or None if that is not
    known. `data` holds the X and y that the callbacks get.
    """

    def __init__(self, estimator: Any, n_tasks: int | None, **data: Any) -> None:
        self._arguments = {"estimator": estimator, **data}
        self._name, self.is_verbose = type(estimator).__name__, bool(estimator.verbose)
        fit = estimator._init_callback_context(max_subtasks=n_tasks)
        self._open_tasks = [fit.call_on_fit_task_begin(**self._arguments)]

    def begin(self, name: str, n_tasks: int | None = 0, fitted: Attributes | None = None) -> None:
        """Begin a task inside the innermost open one."""
        task = self._open_tasks[-1].subcontext(task_name=name, max_subtasks=n_tasks)
        self._open_tasks.append(task)
        task.call_on_fit_task_begin(**self._arguments, reconstruction_attributes=fitted)

    def end(self, fitted: Attributes | None = None) -> bool:
        """End the innermost open task. Returns True if a callback asks to stop its loop."""
        task = self._open_tasks.pop()
        return bool(task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=fitted))

    def end_fit(self) -> None:
        """End the outermost task, once the estimator holds its fitted attributes."""
        self.end(dict)

    def passed_on_to(self, estimator: Any) -> AbstractContextManager[None]:
        """Within this block, a fit of `estimator` stands in for the innermost open task."""
        context: AbstractContextManager[None]
        context = self._open_tasks[-1].propagate_callback_context(estimator)
        return context

    def say(self, line: str) -> None:
        if self.is_verbose:
            print(f"[{self._name}] {line}", flush=True)
