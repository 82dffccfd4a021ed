"""Split a table of events, as the ``cv`` of a scikit-learn search or cross-validation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from sktucker._input import parameters
from sktucker._runtime.typing import Array
from sktucker._tables import count_later, count_later_baskets, read_clock, read_column

__all__ = ["LastEventsSplit"]


class LastEventsSplit(BaseCrossValidator):
    """Hold out each user's last events in one split, to test predictions of the next item.

    A user's events at one time are a basket, which is never split. So by default each user's
    whole last basket is held out. A user who would be left without any event stays wholly in
    the training set.

    Parameters
    ----------
    n_last : int, default=1
        How many events or baskets to hold out for each user.
    user, time : str, default="user" and "time"
        The columns of user ids, and of datetimes or numbers.
    unit : {"events", "baskets"}, default="events"
        What ``n_last`` counts. "events" holds out the fewest baskets that have so many events.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker.model_selection import LastEventsSplit
    >>> events = pd.DataFrame({"user": list("aabbc"), "time": [2, 1, 1, 3, 5]})
    >>> next(LastEventsSplit().split(events))
    (array([1, 2, 4]), array([0, 3]))
    """

    unit = "events"  # For splitters stored before format 3.

    def __init__(
        self, n_last: int = 1, *, user: Any = "user", time: Any = "time", unit: str = "events"
    ) -> None:
        self.n_last = n_last
        self.user = user
        self.time = time
        self.unit = unit

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the row numbers of the training and test events of the frame X."""
        n_last = parameters.check_integer("n_last", self.n_last, 1)
        users, times = read_column(X, self.user).codes, read_clock(X, self.time, "error").times
        later = count_later(users, times)[0]
        if parameters.check_option("unit", self.unit, ("events", "baskets")) == "baskets":
            later = count_later_baskets(users, later)
        held_out = later < n_last
        held_out &= np.bincount(users, ~held_out)[users] > 0
        if not held_out.any():
            raise ValueError(
                f"No user has an event before their last {n_last}, so none can be held out."
            )
        yield np.flatnonzero(~held_out), np.flatnonzero(held_out)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits, which is always 1."""
        return 1
