"""Record the format's version in every pickled estimator."""

import inspect
from typing import Any

import numpy as np

FORMAT_VERSION = 3
_VERSION_KEY = "_sktucker_format"


class VersionedPickleMixin:
    """This mixin stamps pickles with their format, and refuses those of a later format."""

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), _VERSION_KEY: FORMAT_VERSION}
        # NumPy's generators pickle through private modules; their state is plain data.
        source = state.get("random_state")
        if isinstance(source, np.random.RandomState):
            state["random_state"] = {"RandomState": source.get_state(legacy=False)}
        elif isinstance(source, np.random.Generator):
            state["random_state"] = {"Generator": source.bit_generator.state}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this "
                f"release of sktucker reads formats up to {FORMAT_VERSION}. Upgrade "
                "sktucker to open it."
            )
        if isinstance(state.get("random_state"), dict):
            [(kind, saved)] = state["random_state"].items()
            bits = getattr(np.random, saved["bit_generator"])()
            source = state["random_state"] = getattr(np.random, kind)(bits)
            if kind == "RandomState":
                source.set_state(saved)
            else:
                bits.state = saved
        # A parameter that is younger than the pickle has a default that keeps the old meaning.
        parameters = inspect.signature(type(self)).parameters.values()
        vars(self).update({p.name: p.default for p in parameters if p.default is not p.empty})
        vars(self).update(state)
