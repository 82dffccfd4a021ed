"""The back end for NumPy arrays works by chains of matrix products."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sktucker._backends import cellwise
from sktucker._backends.protocol import Tensor, Weighted
from sktucker._backends.sampling import CellSample, sample_cells
from sktucker._linalg import blockwise
from sktucker._linalg.eigen import gram_times
from sktucker._linalg.floats import least_share, matmul, rescaled, sum_of_squares
from sktucker._linalg.multilinear import Tucker, compressed, unfold
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array, Factors

_SLAB_ELEMENTS = 1 << 18
_NARROWEST_SLAB = 256
_WEIGHTED_ELEMENTS, _WEIGHTING_TASKS = 1 << 17, 32  # A slab and its temporaries stay in cache.


def _contract(tensor: Array, factor: Array, mode: int, team: Team) -> Array:
    """Multiply a C-ordered tensor by factor.T along `mode`, without transposing it.

    The slabs are fixed, so the result does not depend on the number of threads.
    """
    shape, rank = tensor.shape, factor.shape[1]
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    factor = np.ascontiguousarray(factor, tensor.dtype)
    source = tensor.reshape(before, shape[mode], after)
    new_shape = *shape[:mode], rank, *shape[mode + 1 :]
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


def _in_c_order(model: Tucker) -> Array:
    """Do `model.dense`, without a transposing copy at the end."""
    *others, last = compressed(model.factors).values()
    rows = Tucker(model.core, [*others, None]).dense()
    return (rows.reshape(-1, last.shape[1]) @ last.T).reshape(model.shape)


def _weighted(values: Array, fitted: Array, divides: bool) -> tuple[Array, Array]:
    """Return the weighted values in C order, and the two sums of `Weighted`."""
    values = np.ascontiguousarray(values)

    def inner(left: Array, right: Array) -> float:
        if left.dtype == np.float64:
            return float(np.vdot(left, right))
        return float(np.vecdot(left, right).sum(dtype=np.float64))

    overlap, tiny = inner(values, fitted), np.finfo(values.dtype).tiny
    if not divides:
        weighted = values * fitted
        return weighted, np.array([overlap, inner(weighted, fitted)])
    np.maximum(fitted, max(least_share(values.dtype) * values.max(), tiny), out=fitted)
    weighted = values / fitted
    logs = np.log(np.maximum(weighted, tiny, out=fitted), out=fitted)
    return weighted, np.array([overlap, inner(values, logs)])


class _FirstProduct(NamedTuple):
    """The first product of a chain is the array times the factor of one mode."""

    mode: int
    factor: Array
    product: Array

    def is_for(self, factors: dict[int, Array]) -> bool:
        return self.mode in factors and np.array_equal(factors[self.mode], self.factor)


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
        self._first: _FirstProduct | None = None

    def core(self, factors: Factors, out: Array | None = None) -> Array:
        pending = compressed(factors)
        if not pending:
            return self._array.copy()
        first = self._first_product(pending)
        del pending[first.mode]
        result = first.product if pending else first.product.copy()
        for mode in sorted(pending, key=lambda m: pending[m].shape[1] / self.shape[m]):
            result = _contract(result, pending[mode], mode, self.team)
        return result

    def _first_product(self, factors: dict[int, Array]) -> _FirstProduct:
        if self._first is None or not self._first.is_for(factors):
            self._first, mode = None, self._first_mode(factors)  # Frees the stale product first.
            product = _contract(self._array, factors[mode], mode, self.team)
            self._first = _FirstProduct(mode, factors[mode].copy(), product)
        return self._first

    def _first_mode(self, pending: dict[int, Array]) -> int:
        """Of the modes that shrink X well, pick the one that a sweep will update last."""
        order = len(self.shape)
        skipped = max(set(range(order)) - set(pending), default=0)
        kept = {mode: factor.shape[1] / self.shape[mode] for mode, factor in pending.items()}
        useful = [mode for mode in kept if kept[mode] <= 4 * min(kept.values())]
        return max(useful, key=lambda mode: (mode - skipped) % order)

    def ttmctc(self, factors: Factors, mode: int, core: Array) -> Array:
        return self._times_core(self.ttmc(factors, mode), mode, core)

    def ttmctc_and_projection(
        self, factors: Factors, mode: int, core: Array
    ) -> tuple[Array, Array]:
        rows = self.ttmc(factors, mode)
        product = self._times_core(rows, mode, core)
        return product, matmul(product.T, rows)

    def _times_core(self, rows: Array, mode: int, core: Array) -> Array:
        return matmul(rows, unfold(core, mode).T.astype(self.dtype, copy=False))

    def release(self) -> None:
        self._first = None

    def gram(self, factors: Factors, mode: int) -> Array:
        rows = self.ttmc(factors, mode).astype(np.float64, copy=False)
        return rows.T @ rows

    def weighted(self, model: Tucker, divides: bool, wanted: Sequence[int | None]) -> Weighted:
        """Work a slab at a time, so that the weighted array never exists whole."""
        factors, enough = compressed(model.factors), self._array.size / _WEIGHTED_ELEMENTS
        axis = int(np.argmax(np.minimum(self.shape, enough)))  # The outermost that is long enough.
        length, dtype = self.shape[axis], self.dtype
        step = -(-length * _WEIGHTED_ELEMENTS // self._array.size)
        model = Tucker(model.core.astype(dtype), [f.astype(dtype) for f in factors.values()])
        rows = np.empty(factors[axis].shape, dtype)

        def on_slabs(block: slice) -> dict[int | str | None, Any]:
            sums: dict[int | str | None, Any] = {}
            for start in range(block.start, block.stop, step):
                window = [slice(None)] * len(self.shape)
                window[axis] = slice(start, min(start + step, block.stop))
                of_slab = model.within(window)
                values, found = _weighted(self._array[tuple(window)], _in_c_order(of_slab), divides)
                slab, (core, given) = DenseTensor(values, Team(), 1.0, 1.0), of_slab
                for mode in wanted:
                    product = slab.core(given) if mode is None else slab.ttmctc(given, mode, core)
                    if mode == axis:
                        rows[window[axis]] = product
                    else:
                        sums[mode] = np.add(sums.get(mode, 0), product, dtype=np.float64)
                sums["measures"] = sums.get("measures", 0) + found
            return sums

        parts = self.team.map(on_slabs, blockwise.slices(length, length / step, _WEIGHTING_TASKS))
        totals: dict[Any, Any] = {key: sum(part[key] for part in parts) for key in parts[0]}
        products = {mode: rows if mode == axis else totals[mode] for mode in wanted}
        return Weighted(products, *totals["measures"].tolist())

    def has_more_nonzeros(self, count: int) -> bool:
        return cellwise.has_more_nonzeros(self._array, count)

    def unfolding_gram(self, mode: int) -> Callable[[Array], Array]:
        return partial(gram_times, self.team, unfold(self._array, mode))

    def sample(self, count: int) -> list[CellSample]:
        return [sample_cells(self._array, count)]

    def total(self, function: Callable[[Any], Any], model: Tucker | None) -> Any:
        return cellwise.total(function, self._array, model, self.team)

    def revalued(self, function: Callable[[Any], Array], model: Tucker | None) -> Self:
        other = copy.copy(self)
        other._array = cellwise.revalued(function, self._array, model, self.team)
        other._first = None
        return other
