"""Long sums that keep their accuracy in float32.

A running sum loses the low bits of each new term, and the loss grows with the number of
terms. So a long sum is moved into a float64 total every so often, and started again.
"""

from sktucker._kernels.jit import helper
from sktucker._kernels.simd import Pointer

# Terms between two moves: for those added one by one, and for those added in batches.
SINGLE_TERMS = 256
BATCHED_TERMS = 1024


@helper
def carry(partial: Pointer, total: Pointer, size: int, due: bool, last: bool) -> None:
    """Move `partial` into `total` if that is `due`. After the `last` term, move it all back.

    `total` holds zeros before the first move and after the last.
    """
    if last:
        for position in range(size):
            partial[position] += total[position]
            total[position] = 0
    elif due:
        for position in range(size):
            total[position] += partial[position]
            partial[position] = 0
