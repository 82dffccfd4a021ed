"""Name the types that all layers share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

# None marks an uncompressed mode.
Factors: TypeAlias = Sequence[Array | None]
Ranks: TypeAlias = tuple[int | None, ...]
