"""The back end for NumPy arrays: chains of matrix products."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.protocol import Tensor
from sktucker._kernels import buffers, jit
from sktucker._kernels.slabs import TILE_ROWS, contract_slabs
from sktucker._linalg.eigen import gram_times
from sktucker._linalg.long_sums import matmul, project_rows, sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, unfold
from sktucker._linalg.scaling import rescaled
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors

_First = tuple[int, Array, Array]  # A mode, its factor, and the array times that factor.

_SLAB_ELEMENTS = 1 << 18
_NARROWEST_SLAB = 256
# The kernel beats BLAS on large arrays at low ranks. Its sums would lose digits on longer modes.
_COMPILED_ELEMENTS, _COMPILED_RANK, _COMPILED_LENGTH, _COMPILED_COLUMNS = 1 << 17, 32, 4096, 16


def may_use_kernel(size: int) -> bool:
    return size >= _COMPILED_ELEMENTS and jit.IS_ENABLED


def contract_compiled(source: Array, factor: Array, team: Team) -> Array:
    (before, _, after), rank, dtype = source.shape, factor.shape[1], source.dtype
    factor, counter = buffers.copy_with_padding(factor, dtype), np.zeros(1, np.int64)
    out, source = buffers.allocate(before * rank * after, dtype), buffers.frozen(source)

    def work(_member: int) -> None:
        tile = buffers.allocate(TILE_ROWS * factor.shape[1], dtype)
        contract_slabs(counter, source, factor, rank, tile, out)

    team.run(work, team.size)
    return out.reshape(before, rank, after)


def _contract(tensor: Array, factor: Array, mode: int, team: Team) -> Array:
    """Multiply a C-ordered tensor by factor.T along `mode`, without transposing it.

    The slabs are fixed, so the result does not depend on the number of threads.
    """
    shape, rank = tensor.shape, factor.shape[1]
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    factor = np.ascontiguousarray(factor, tensor.dtype)
    source = tensor.reshape(before, shape[mode], after)
    new_shape = *shape[:mode], rank, *shape[mode + 1 :]
    suits_kernel = rank <= _COMPILED_RANK and shape[mode] <= _COMPILED_LENGTH
    if may_use_kernel(tensor.size) and suits_kernel and not 1 < after < _COMPILED_COLUMNS:
        return contract_compiled(np.ascontiguousarray(source), factor, team).reshape(new_shape)
    out = np.empty((before, rank, after), tensor.dtype)
    length = after if before == 1 else before
    step = -(-length * _SLAB_ELEMENTS // tensor.size)
    if 1 in (before, after):
        step = max(step, _NARROWEST_SLAB)

    def multiply_slab(start: int) -> None:
        slab = slice(start, start + step)
        if before == 1:
            matmul(factor.T, source[0, :, slab], out=out[0, :, slab])
        elif after == 1:
            matmul(source[slab, :, 0], factor, out=out[slab, :, 0])
        else:
            matmul(factor.T, source[slab], out=out[slab])

    team.map(multiply_slab, range(0, length, step))
    return out.reshape(new_shape)


class DenseTensor(Tensor):
    """Only the first product of a chain reads all of X, so it is kept for reuse."""

    def __init__(
        self, array: Array, team: Team, scale: float, squared_norm: float | None = None
    ) -> None:
        """`squared_norm` is that of the scaled array, if it is known."""
        self.shape, self.dtype, self.team = array.shape, array.dtype, team
        self.full_shape, self.support = array.shape, {}
        self.scale = scale
        self._array = np.ascontiguousarray(rescaled(array, self.scale))
        self.squared_norm = squared_norm or sum_of_squares(self._array, team)
        self.has_nonzeros = self.squared_norm > 0 or bool(array.any())
        self._first: _First | None = None

    def core(self, factors: Factors) -> Array:
        pending = compressed(factors)
        if not pending:
            return self._array.copy()
        if self._first is None or pending.get(self._first[0]) is not self._first[1]:
            self.hold(factors, self._first_mode(pending))
        first, _, result = cast(_First, self._first)
        del pending[first]
        if not pending:
            return result.copy()  # The caller may change it.
        for mode in sorted(pending, key=lambda m: pending[m].shape[1] / self.shape[m]):
            result = _contract(result, pending[mode], mode, self.team)
        return result

    def hold(self, factors: Factors, mode: int) -> None:
        factor = compressed(factors)[mode]
        if self._first is None or self._first[0] != mode or self._first[1] is not factor:
            self._first = None  # Frees the stale product first.
            self._first = mode, factor, _contract(self._array, factor, mode, self.team)

    def _first_mode(self, pending: dict[int, Array]) -> int:
        """Of the modes that shrink X well, the one that a sweep will update last."""
        order = len(self.shape)
        skipped = max(set(range(order)) - set(pending), default=0)
        kept = {mode: factor.shape[1] / self.shape[mode] for mode, factor in pending.items()}
        useful = [mode for mode in kept if kept[mode] <= 4 * min(kept.values())]
        return max(useful, key=lambda mode: (mode - skipped) % order)

    def multiply(self, factors: Factors, mode: int, basis: Array) -> Array:
        return matmul(self.ttmc(factors, mode), basis.astype(self.dtype, copy=False))

    def project(self, factors: Factors, mode: int, basis: Array) -> tuple[Array, Array]:
        return project_rows(self.ttmc(factors, mode), basis)

    def gram(self, factors: Factors, mode: int) -> Array:
        rows = self.ttmc(factors, mode).astype(np.float64, copy=False)
        return rows.T @ rows

    def has_more_nonzeros(self, count: int) -> bool:
        return cellwise.has_more_nonzeros(self._array, count)

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        return partial(gram_times, self.team, unfold(self._array, mode))

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return cellwise.total(function, self._array, model, self.team)

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        other = copy.copy(self)
        other._array, other._first = (
            cellwise.revalued(function, self._array, model, self.team),
            None,
        )
        return other
