"""The scratch memory of the blocked kernel."""

from numpy.typing import DTypeLike

from sktucker._kernels import buffers
from sktucker._runtime.typing import Array


class Batches:
    """An array for each thread and level. The trees of one tensor take turns, so they share it."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[int, int], Array] = {}

    def get(self, member: int, height: int, size: int, dtype: DTypeLike) -> Array:
        """At least `size` elements, which hold whatever the last pass left."""
        if len(self._arrays.get((member, height), ())) < size:
            self._arrays[member, height] = buffers.zeros(size, dtype)
        return self._arrays[member, height]
