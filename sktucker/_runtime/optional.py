"""Import the packages that extras provide, only when they are needed."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module}, which the extra sktucker[{extra}] provides. "
            f'In a checkout of sktucker, run: pip install ".[{extra}]"'
        ) from error
