"""The vectors of all the fibres of a tree (see `blocked`), for a wide factor."""

import numpy as np

from sktucker._kernels.jit import kernel
from sktucker._kernels.registers import STRIP_WIDTH, sum_fibre_strip
from sktucker._kernels.simd import (
    advance,
    claim,
    flush_denormals,
    lanes,
    pointer,
    restore_float_mode,
)
from sktucker._runtime.typing import Array


@kernel
def sum_fibres(
    counter: Array, cuts: Array, values: Array, addresses: tuple[int, int, int], stride: int
) -> None:
    """`addresses` holds the leaves' index, their padded factor, and the padded result.

    Tasks finish one strip of columns before they begin the next, since a strip of the factor
    may fit in cache where the whole does not. `cuts` is the tree's.
    """
    mode = flush_denormals()
    data, index = pointer(values.ctypes.data, values), pointer(addresses[0], np.int32)
    factor, out = pointer(addresses[1], values), pointer(addresses[2], values)
    n_vectors, n_parts = stride // lanes(values), len(cuts) - 1
    n_strips = -(-n_vectors // STRIP_WIDTH)
    while True:
        strip, part = divmod(claim(pointer(counter.ctypes.data, counter)), n_parts)
        if strip >= n_strips:
            break
        first, stop = strip * n_vectors // n_strips, (strip + 1) * n_vectors // n_strips
        leaf, fibre, column = cuts[part, 0], cuts[part, 1], first * lanes(values)
        sum_fibre_strip(
            stop - first,
            cuts[part + 1, 1] - fibre,
            advance(data, leaf),
            advance(index, leaf),
            advance(factor, column),
            stride,
            advance(out, fibre * stride + column),
        )
    restore_float_mode(mode)
