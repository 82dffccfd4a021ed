"""Offer scikit-learn's callbacks, or stand in for them in versions before 1.9, which have none."""

from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NoReturn, Self

import sklearn

__all__ = ["CallbackSupportMixin", "with_callbacks"]

if TYPE_CHECKING or find_spec("sklearn.callback"):
    from sklearn.callback import CallbackSupportMixin, with_callbacks
else:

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
