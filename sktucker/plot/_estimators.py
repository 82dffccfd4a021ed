"""Finding the fitted decomposition within what the user passed."""

from typing import Any

from sktucker.inspection._finding import find_model


def find_decomposition(estimator: Any) -> Any:
    """A fitted `TuckerHOQRI` or `NonNegativeTucker`."""
    found = find_model(estimator)
    if not found.absent_is_zero:
        raise TypeError(
            "This plot needs a TuckerHOQRI or a NonNegativeTucker, not a "
            f"{type(found.decomposition).__name__}."
        )
    return found.decomposition


def mode_names(estimator: Any) -> list[str | None]:
    """As far as the model knows them."""
    return [None if a.name is None else str(a.name) for a in find_model(estimator).labels().axes]
