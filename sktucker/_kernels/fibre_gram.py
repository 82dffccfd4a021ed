"""X X.T B for a sparse matrix X, one column of X at a time."""

from sktucker._kernels.jit import kernel
from sktucker._kernels.short_rows import add_scaled_row
from sktucker._kernels.simd import advance, pointer
from sktucker._runtime.typing import Array


@kernel
def add_gram_times(
    starts: Array, index: Array, values: Array, block: int, out: Array, scratch: Array
) -> None:
    """out += X @ X.T @ block, for X in CSC form. All floats but its values are float64.

    `block` is the address of a matrix like `out`, whose rows are whole vectors long. `scratch`
    is one more such row.
    """
    width, last = len(scratch), len(values) - 1
    source, target = pointer(block, out), pointer(out.ctypes.data, out)
    total = pointer(scratch.ctypes.data, out)
    for column in range(len(starts) - 1):
        scratch[:] = 0
        for position in range(starts[column], starts[column + 1]):
            row = index[position] * width
            add_scaled_row(
                total, advance(source, row), values[position], width, advance(target, row)
            )
        for position in range(starts[column], starts[column + 1]):
            later = advance(source, index[min(position + 8, last)] * width)
            add_scaled_row(
                advance(target, index[position] * width), total, values[position], width, later
            )
