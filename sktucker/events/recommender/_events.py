"""Events and their modes, by name. Only this file knows the order of the tensor's axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from sktucker._input.entries import select_samples
from sktucker._runtime.typing import Array
from sktucker._tables import IdMapping

ITEM_AXIS = 1

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ByRole(Generic[T]):
    """One thing for each mode, such as its ids or its factor."""

    user: T
    item: T
    contexts: Sequence[T]
    level: T | None  # None without ratings.


def by_role(by_axis: Sequence[T], mapping: IdMapping) -> ByRole[T]:
    user, item, *others = by_axis
    level = others.pop() if mapping.ordinal_axes else None
    return ByRole(user, item, others, level)


@dataclass(frozen=True, eq=False)
class Events:
    """The codes of events. Each array's last axis has one entry for each event."""

    user: Array
    item: Array
    contexts: Array  # Of shape (n_contexts, n_events).
    level: Array | None  # Of the rating; None without ratings.
    time: Array | None = None  # Numbers or datetime64.
    weight: Array | None = None  # As multiples of a typical one.

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The parts that hold events must have the same fields."""
        first, *others = [part for part in parts if len(part)] or parts[:1]
        return (
            first._each(
                lambda name, array: np.concatenate([array, *(getattr(p, name) for p in others)], -1)
            )
            if others
            else first
        )

    def _each(self, change: Callable[[str, Array], Array]) -> Self:
        return replace(self, **{k: change(k, v) for k, v in vars(self).items() if v is not None})

    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @classmethod
    def from_coords(
        cls, coords: Array, mapping: IdMapping, time: Array | None, weight: Array | None
    ) -> Self:
        """A view of codes of shape (n_modes, n_events)."""
        contexts, level = (coords[2:-1], coords[-1]) if mapping.ordinal_axes else (coords[2:], None)
        return cls(coords[0], coords[ITEM_AXIS], contexts, level, time, weight)

    def to_coords(self) -> Array:
        levels = [] if self.level is None else [self.level]
        return np.array([self.user, self.item, *self.contexts, *levels])

    def __len__(self) -> int:
        return len(self.user)

    def per_user(self) -> float:
        """The median number of events of a user who has any."""
        counts = np.bincount(self.user)
        return float(np.median(counts[counts > 0]))

    def take(self, positions: Array) -> Self:
        return self._each(lambda _, array: array.take(positions, axis=-1))

    def where(self, mask: Array) -> Self:
        return self.take(np.flatnonzero(mask))

    def of_users(self, users: Array) -> Self:
        """The events of `users`, renumbered by position there. These must be sorted by user."""
        (renumbered,), positions = select_samples(self.user[None], users)
        return replace(self.take(positions), user=renumbered)
