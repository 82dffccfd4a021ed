"""The sampler's kernels pass over the observed entries, and draw a factor's rows.

The entries are sorted into the rows of one mode, and all floats are float64.
`modes` has a `MODE` record for each of the other modes. Column 0 of every factor is 1, and its
padding is 0. An entry's weight is the square of the product of its ids' `roots`.
"""

from typing import Any

import numpy as np
from numpy import float64, int64

from sktucker._kernels.buffers import record
from sktucker._kernels.jit import inlined, kernel, takes
from sktucker._kernels.matmul import multiply, multiply_inline
from sktucker._kernels.registers import dot_rows, scale_row, subtract_product
from sktucker._kernels.signatures import COUNTER, reads, writes
from sktucker._kernels.simd import Pointer, advance, claim, lanes, pointer
from sktucker._runtime.typing import Array

BATCH = 32
MODE = record(
    "ids",  # Address of each entry's int32 index.
    "factor",  # Address of a padded matrix.
    "width",
    "stride",
    "roots",  # Address of a number for each id.
    "step",  # Elements between the mode's ids in the table; 0 if it is not in there.
)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
LANES = 16  # `draw_rows` solves many small problems at once, with one in each lane of its vectors.


@inlined
def _start(array: Array) -> Pointer:
    return pointer(array.ctypes.data, array)


@inlined
def _factor_row(mode: Any, index: int) -> Pointer:
    return advance(pointer(mode["factor"], np.float64), index * mode["stride"])


@inlined
def _ids(mode: Any, first: int) -> Pointer:
    return advance(pointer(mode["ids"], np.int32), first)


@inlined
def _multiply_by_roots(mode: Any, first: int, count: int, out: Pointer) -> None:
    ids, roots = _ids(mode, first), pointer(mode["roots"], np.float64)
    for slot in range(count):
        out[slot] *= roots[ids[slot]]


@takes(
    reads(int64),
    reads(float64),
    reads(MODE),
    reads(float64, 2),
    writes(float64, 3),
    writes(float64),
)
@kernel
def sum_row_grams(
    starts: Array, values: Array, modes: Array, table: Array, grams: Array, scratch: Array
) -> None:
    """Overwrite `grams[r]` with the weighted sum of d d.T over the entries from `starts[r]` on.

    The model's value at an entry is the factor's row times a vector, which is the core
    times the entry's rows of the other factors. d is that vector, with its first element
    replaced by the value minus it. The Gram matrix so holds a whole least-squares problem.

    `table` has one row for each combination of ids of the first modes: the core times
    those factors. `scratch` has room for a batch of d, two numbers for each of its entries,
    and two rows of the table.
    """
    _, width, stride = grams.shape
    size, batch = table.shape[1], _start(scratch)
    roots = advance(batch, BATCH * stride)
    offsets = pointer(scratch.ctypes.data + 8 * BATCH * (stride + 1), np.int64)
    temporary, targets, products = advance(roots, 2 * BATCH), _start(values), _start(table)
    n_in_table = np.count_nonzero(modes["step"])
    for row in range(len(grams)):
        gram = advance(_start(grams), row * width * stride)
        for position in range(width * stride * (starts[row] == starts[row + 1])):
            gram[position] = 0
        for first in range(starts[row], starts[row + 1], BATCH):
            count = min(BATCH, starts[row + 1] - first)
            for slot in range(count):
                roots[slot], offsets[slot] = 1, 0
            for other in range(len(modes)):
                _multiply_by_roots(modes[other], first, count, roots)
                ids, step = _ids(modes[other], first), modes[other]["step"]
                for slot in range(count):
                    offsets[slot] += step * ids[slot]
            for slot in range(count):
                source, length = advance(products, offsets[slot]), size
                for other in range(n_in_table, len(modes)):
                    mode, out = modes[other], advance(temporary, (other & 1) * size)
                    length = np.int64(np.uint32(length) // np.uint32(mode["width"]))
                    left = _factor_row(mode, _ids(mode, first)[slot]), 0, 1
                    sizes = 1, length, mode["width"]
                    multiply_inline((out, 0), left, (source, length), sizes, False, None)
                    source = out
                d = advance(batch, slot * stride)
                scale_row(d, source, roots[slot], stride)
                d[0] = roots[slot] * (targets[first + slot] - source[0])
            sizes, add = (width, width, count), first > starts[row]
            multiply((gram, stride), (batch, 1, stride), (batch, stride), sizes, add)


@inlined
def _gather(mode: Any, first: int, count: int, out: Pointer, stride: int) -> int:
    """Copy some entries' rows of the factor, and return their length."""
    factor, ids = pointer(mode["factor"], np.float64), _ids(mode, first)
    width, factor_stride = mode["width"], mode["stride"]
    for slot in range(count):
        scale_row(
            advance(out, slot * stride), advance(factor, ids[slot] * factor_stride), 1.0, width
        )
    return int(width)


@inlined
def _extend(mode: Any, first: int, count: int, out: Pointer, stride: int, size: int) -> int:
    """Replace each row of `out` by the Kronecker product of a factor row and itself."""
    ids, spare = _ids(mode, first), advance(out, BATCH * stride)
    for slot in range(count):
        target, row = advance(out, slot * stride), _factor_row(mode, ids[slot])
        scale_row(spare, target, 1.0, size)
        for k in range(1, mode["width"]):  # Each overwrites what the last one spilled.
            scale_row(advance(target, k * size), spare, row[k], size)
    return int(size * mode["width"])


@inlined
def _random_sign(seed: int, entry: int) -> float:
    digest = (np.uint64(seed) + np.uint64(entry)) * _MIXER
    digest = (digest ^ (digest >> np.uint64(32))) * _MIXER
    digest = (digest ^ (digest >> np.uint64(29))) * _MIXER
    return 1.0 - 2.0 * np.int64(digest >> np.uint64(63))


@takes(
    COUNTER,
    reads(int64),
    reads(int64),
    reads(float64),
    reads(MODE),
    reads(MODE),
    reads(float64, 3),
    int,
    writes(float64),
    writes(float64),
    writes(float64),
)
@kernel
def apply_core(
    counter: Array,
    cuts: Array,
    starts: Array,
    values: Array,
    modes: Array,
    row_mode: Array,
    core: Array,
    seed: int,
    predictions: Array,
    gradients: Array,
    scratch: Array,
) -> None:
    """Claim tasks, and work out the model's value p at each of their entries.

    Task t has the entries from `cuts[t]` to `cuts[t + 1]`. `row_mode` is the record of the
    rows' mode, which is the first axis of `core`; the last axis is padded with zeros.
    Either `predictions` gets p, or, if that is empty, `gradients[t]` gets the sum
    of weight x (value - p) x the Kronecker product of the entry's factor rows. Empty `values`
    count as zeros. A `seed` above 0 adds noise of variance 1 / weight to each value.

    `scratch` has room for two slices of the core, two batches of the last mode's rows, and
    a batch plus one of rows that are a vector longer than the core's middle axis, after two
    batches of numbers.
    """
    width, depth, stride = core.shape
    size, last = depth * stride, len(modes) - 1
    left_stride = (depth // lanes(core) + 2) * lanes(core)
    roots = _start(scratch)
    pulls, matrix = advance(roots, BATCH), advance(roots, 2 * BATCH)
    change, partial = advance(matrix, size), advance(matrix, 2 * size)
    right = advance(partial, BATCH * stride)
    left, partial_stride = advance(right, BATCH * stride), stride
    if not last:  # A matrix has no middle modes, so all entries of a row share one vector.
        partial, partial_stride, left_stride, left[0] = matrix, 0, 0, 1.0
    last_factor = pointer(modes[last]["factor"], np.float64)
    while True:
        task = claim(counter)
        if task < 0:
            break
        row, begin = np.searchsorted(starts, cuts[task], "right") - 1, cuts[task]
        while begin < cuts[task + 1]:
            while starts[row + 1] <= begin:
                row += 1
            end, factor = min(starts[row + 1], cuts[task + 1]), _factor_row(row_mode[0], row)
            row_root = pointer(row_mode[0]["roots"], np.float64)[row]
            multiply((matrix, size), (factor, 0, 1), (_start(core), size), (1, size, width), False)
            for first in range(begin, end, BATCH):
                count = min(BATCH, end - first)
                if last:
                    length = _gather(modes[last - 1], first, count, left, left_stride)
                    for other in range(last - 2, -1, -1):
                        length = _extend(modes[other], first, count, left, left_stride, length)
                    sizes, rows = (count, stride, depth), (left, left_stride, 1)
                    multiply((partial, stride), rows, (matrix, stride), sizes, False)
                ids = _ids(modes[last], first)
                out = advance(_start(predictions), first) if len(predictions) else pulls
                for slot in range(count):
                    source = advance(last_factor, ids[slot] * stride)
                    out[slot] = dot_rows(advance(partial, slot * partial_stride), source, stride)
                    roots[slot] = row_root
                if len(predictions):
                    continue
                for other in range(last + 1):
                    _multiply_by_roots(modes[other], first, count, roots)
                for slot in range(count):
                    pull = -roots[slot] * pulls[slot]
                    if len(values):
                        pull += roots[slot] * values[np.uint64(first + slot)]
                        pull += _random_sign(seed, first + slot) if seed else 0.0
                    source = advance(last_factor, ids[slot] * stride)
                    scale_row(advance(right, slot * stride), source, roots[slot] * pull, stride)
                sizes, add = (depth, stride, count), first > begin
                multiply((change, stride), (left, 1, left_stride), (right, stride), sizes, add)
            if len(gradients):
                out = advance(_start(gradients), task * width * size)
                sizes, add = (width, size, 1), begin > cuts[task]
                multiply((out, size), (factor, 1, 0), (change, size), sizes, add)
            begin = end


@inlined
def _at(start: Pointer, position: int) -> Pointer:
    return advance(start, position * LANES)


@inlined
def _scale(out: Pointer, factors: Pointer) -> None:
    for lane in range(LANES):
        out[lane] *= factors[lane]


@inlined
def _factorise(matrix: Pointer, rank: int) -> None:
    """Find Cholesky's L, with its diagonal inverted, and solve for the right side in row `rank`."""
    for j in range(rank):
        pivot = _at(matrix, j * rank + j)
        for i in range(j, rank + 1):
            out = _at(matrix, i * rank + j)
            for k in range(j):
                subtract_product(out, _at(matrix, i * rank + k), _at(matrix, j * rank + k), LANES)
            if i > j:
                _scale(out, pivot)
            else:
                for lane in range(LANES):
                    pivot[lane] = 1 / np.sqrt(pivot[lane])


@inlined
def _solve_transposed(matrix: Pointer, vector: Pointer, rank: int) -> None:
    for j in range(rank - 1, -1, -1):
        for k in range(j + 1, rank):
            subtract_product(_at(vector, j), _at(matrix, k * rank + j), _at(vector, k), LANES)
        _scale(_at(vector, j), _at(matrix, j * rank + j))


@takes(
    reads(float64, 3),
    reads(float64),
    reads(float64, 2),
    writes(float64, 2),
    writes(float64, 2),
    writes(float64),
    writes(float64),
)
@kernel
def draw_rows(
    grams: Array,
    weights: Array,
    precision: Array,
    means: Array,
    jitter: Array,
    errors: Array,
    scratch: Array,
) -> None:
    """Turn each row's prior and its matrix from `sum_row_grams`, times its weight, into a draw.

    `means` comes as `precision` times the prior means, and gets the posterior means.
    `jitter` comes as standard normal numbers, and gets the draws minus those means.
    `errors` gets each draw's sum of squared errors, without the row's own weight.
    `scratch` has room for `LANES` times (rank + 2) x rank numbers.
    """
    rank = len(precision)
    matrix = pointer(scratch.ctypes.data, scratch)
    mean, noise = _at(matrix, rank * rank), _at(matrix, (rank + 1) * rank)
    for first in range(0, len(grams), LANES):
        for lane in range(LANES):
            row = np.uint64(min(first + lane, len(grams) - 1))
            weight, gram = weights[row], grams[row]
            for i in range(rank):
                for j in range(i + 1):
                    term = weight * gram[i + 1, j + 1]
                    matrix[(i * rank + j) * LANES + lane] = precision[i, j] + term
                mean[i * LANES + lane] = means[row, i] + weight * gram[i + 1, 0]
                noise[i * LANES + lane] = jitter[row, i]
        _factorise(matrix, rank)
        _solve_transposed(matrix, mean, rank)
        _solve_transposed(matrix, noise, rank)
        for lane in range(min(LANES, len(grams) - first)):
            row = np.uint64(first + lane)
            error = grams[row, 0, 0]
            for i in range(rank):
                means[row, i], jitter[row, i] = mean[i * LANES + lane], noise[i * LANES + lane]
                draw = mean[i * LANES + lane] = means[row, i] + jitter[row, i]
                cross = 0.5 * grams[row, i + 1, i + 1] * draw - grams[row, i + 1, 0]
                for j in range(i):
                    cross += grams[row, i + 1, j + 1] * mean[j * LANES + lane]
                error += 2 * draw * cross
            errors[row] = max(error, 0.0)
