"""The paper's two ways to TTMcTC are plain loops over the non-zeros.

`columns` is int32, one row a mode. `stacked` holds all factors, one under another
and as wide as the widest: mode m has rank `ranks[m]` and starts at row `starts[m]`.
`modes` are the modes to contract, in rising order.
"""

import numpy as np
from numpy import float64, int32, int64

from sktucker._kernels.jit import inlined, kernel, takes
from sktucker._kernels.signatures import FLOAT, reads, writes
from sktucker._runtime.typing import Array

Factors = tuple[Array, Array, Array]  # stacked, starts, ranks


@inlined
def _kronecker_row(
    columns: Array, position: int, value: float, factors: Factors, modes: Array, out: Array
) -> None:
    """Overwrite `out` with `value` times the Kronecker product of the factor rows."""
    stacked, starts, ranks = factors
    out[0] = value
    size = 1
    for level in range(len(modes) - 1, -1, -1):
        mode = modes[level]
        row = starts[mode] + columns[mode, position]
        for k in range(ranks[mode] - 1, -1, -1):
            weight, offset = stacked[row, k], np.uint64(k * size)
            for j in range(np.uint64(size)):
                out[offset + j] = weight * out[j]
        size *= ranks[mode]


@takes(
    reads(int32, 2),
    reads(FLOAT),
    (reads(float64, 2), reads(int64), reads(int64)),
    reads(int64),
    reads(int32),
    writes(float64, 2),
    writes(float64, 2),
    bool,
    writes(float64),
)
@kernel
def elementwise(
    columns: Array,
    values: Array,
    factors: Factors,
    modes: Array,
    rows: Array,
    product: Array,
    basis: Array,
    into_product: bool,
    scratch: Array,
) -> None:
    """Add Y @ basis to `product`, or else Y.T @ product to `basis`, by Algorithm 3."""
    for position in range(len(values)):
        _kronecker_row(columns, position, values[position], factors, modes, scratch)
        row = np.uint64(rows[position])
        for j in range(len(scratch)):
            weight = scratch[j]
            if into_product:
                for k in range(product.shape[1]):
                    product[row, k] += weight * basis[j, k]
            else:
                for k in range(product.shape[1]):
                    basis[j, k] += weight * product[row, k]


@takes(
    reads(int32, 2),
    reads(FLOAT),
    reads(float64),
    reads(int64),
    reads(int64),
    reads(int32),
    writes(float64),
)
@kernel
def add_column(
    columns: Array,
    values: Array,
    vectors: Array,
    starts: Array,
    modes: Array,
    rows: Array,
    out: Array,
) -> None:
    """Add the tensor times one vector a mode to `out`, which is line 3 of Algorithm 4.

    `vectors` is one column of each factor, laid out like a column of `stacked`.
    """
    for position in range(len(values)):
        term = values[position]
        for level in range(len(modes)):
            mode = np.uint64(modes[level])
            term *= vectors[np.uint64(starts[mode] + columns[mode, position])]
        out[np.uint64(rows[position])] += term
