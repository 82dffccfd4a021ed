"""Products of many rows, each with the matrix that it shares with its neighbours."""

from sktucker._kernels.jit import kernel
from sktucker._kernels.matmul import multiply
from sktucker._kernels.simd import advance, pointer
from sktucker._runtime.typing import Array


@kernel
def multiply_by_owner(rows: Array, owners: Array, matrices: Array, out: Array) -> None:
    """Overwrite each `out[r]` with `rows[r] @ matrices[owners[r]]`.

    All are C-ordered, and the rows of `matrices` and `out` are whole vectors long.
    """
    _, depth, width = matrices.shape
    start = 0
    for stop in range(1, len(owners) + 1):
        if stop == len(owners) or owners[stop] != owners[start]:
            left = advance(pointer(rows.ctypes.data, out), start * depth), depth, 1
            right = advance(pointer(matrices.ctypes.data, out), owners[start] * depth * width)
            target = advance(pointer(out.ctypes.data, out), start * width)
            multiply((target, width), left, (right, width), (stop - start, width, depth), False)
            start = stop
