"""Report any model's fit to scikit-learn's callbacks, and in `verbose` lines.

Versions of scikit-learn before 1.9 have no callbacks, so this module has stand-ins for them.
"""

from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NoReturn, Self

import sklearn

__all__ = ["CallbackSupportMixin", "Progress", "with_callbacks"]

if TYPE_CHECKING or find_spec("sklearn.callback"):
    from sklearn.callback import CallbackSupportMixin, FitCallback, with_callbacks
else:
    FitCallback = object

    class _UnwatchedTask:
        """This task of a fit reports to nobody, and is never asked to stop."""

        def subcontext(self, **description: Any) -> Self:
            return self

        def call_on_fit_task_begin(self, **arguments: Any) -> Self:
            return self

        def call_on_fit_task_end(self, **arguments: Any) -> bool:
            return False

    class CallbackSupportMixin:
        """This mixin lets an estimator fit without callbacks, and says why it takes none."""

        @property
        def set_callbacks(self) -> NoReturn:
            """Callbacks need scikit-learn 1.9 or later."""
            # With this type of error, `hasattr` tells whether an estimator takes callbacks.
            raise AttributeError(
                f"set_callbacks needs scikit-learn 1.9 or later, but {sklearn.__version__} is "
                "installed. Upgrade it, or pass verbose=1 to see the progress of a fit."
            )

        def _init_callback_context(self, **description: Any) -> _UnwatchedTask:
            return _UnwatchedTask()

    def with_callbacks(method: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap the method in one call, as scikit-learn does: warnings' `stacklevel` counts it."""

        @wraps(method)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            return method(*arguments, **options)

        return wrapper


# Gives the fitted attributes that the model would have if its fit ended now.
Attributes = Callable[[], dict[str, Any]]


class Progress:
    """A fit's progress is reported as nested tasks, such as fit > start > sweep.

    Creating it begins the outermost task, which has `n_tasks` inside it, or None if that is not
    known. `data` holds the X and y that the callbacks get.
    """

    def __init__(self, estimator: Any, n_tasks: int | None, **data: Any) -> None:
        self._estimator, self._arguments = estimator, {"estimator": estimator, **data}
        self._name, self.is_verbose = type(estimator).__name__, bool(estimator.verbose)
        fit = estimator._init_callback_context(max_subtasks=n_tasks)
        self._earlier_state = dict(vars(estimator))
        self._open_tasks = [fit.call_on_fit_task_begin(**self._arguments)]

    def begin(self, name: str, n_tasks: int | None = 0, fitted: Attributes | None = None) -> None:
        """Begin a task inside the innermost open one."""
        task = self._open_tasks[-1].subcontext(task_name=name, max_subtasks=n_tasks)
        self._open_tasks.append(task)
        task.call_on_fit_task_begin(**self._arguments, reconstruction_attributes=fitted)

    def end(self, fitted: Attributes | None = None) -> bool:
        """End the innermost open task, and return True if a callback asks to stop its loop."""
        task = self._open_tasks.pop()
        return bool(task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=fitted))

    def end_fit(self) -> None:
        """End the outermost task, once the estimator holds its fitted attributes.

        If a callback then raises, the fit has failed, and the estimator gets its old ones back.
        """
        try:
            self.end(dict)
        except BaseException:
            vars(self._estimator).clear()
            vars(self._estimator).update(self._earlier_state)
            raise

    def fit_inner(self, model: Any, X: Any, y: Any = None) -> None:
        """Fit an inner model, with each of its sweeps as a task inside the innermost open one."""
        if hasattr(model, "set_callbacks"):
            model.set_callbacks(_SweepRelay(self)).fit(X, y).set_callbacks()
        else:  # This scikit-learn has no callbacks. A verbose model prints its own sweeps.
            model.fit(X, y)

    def say(self, line: str) -> None:
        """Print a line, if the estimator is verbose."""
        if self.is_verbose:
            print(f"[{self._name}] {line}", flush=True)


class _SweepRelay(FitCallback):
    """This callback reports an inner model's sweeps as those of the outer one.

    scikit-learn would pass on only some kinds of callback, and only to a limited depth. This way
    every callback of the outer model sees the sweeps and may stop them.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def setup(self, estimator: Any, context: Any) -> None:
        pass

    def teardown(self, estimator: Any, context: Any) -> None:
        pass

    def on_fit_task_begin(self, estimator: Any, context: Any) -> None:
        if context.task_name == "sweep":
            self._progress.begin("sweep")

    def on_fit_task_end(self, estimator: Any, context: Any) -> bool:
        return context.task_name == "sweep" and self._progress.end()
