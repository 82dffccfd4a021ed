"""The sampler's kernels pass over the observed entries, and draw a factor's rows.

The entries are sorted into the rows of one mode, and all sums are float64.
`records` has a `MODE` record for that mode, and then those of the other `modes`. Column 0 of every
factor is 1, and its padding is 0. An entry's weight is the square of the product of its ids'
`roots` and its `own_roots`, which count as ones if they are empty.
"""

from typing import Any

import numpy as np
from numpy import float32, float64, int64

from sktucker._kernels.buffers import record
from sktucker._kernels.by_id import draw_normals
from sktucker._kernels.jit import inlined, kernel, spliced, takes
from sktucker._kernels.matmul import multiply, multiply_inline
from sktucker._kernels.registers import add_scaled_row, dot_rows, scale_row, subtract_product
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


@inlined
def _multiply_by_own(own_roots: Array, first: int, count: int, out: Pointer) -> None:
    for slot in range(count if len(own_roots) else 0):
        out[slot] *= own_roots[np.uint64(first + slot)]


@spliced
def _sum_row_grams(
    starts: Array,
    values: Array,
    own_roots: Array,
    modes: Array,
    table: Array,
    grams: Array,
    scratch: Array,
) -> None:
    """Overwrite `grams[r]` with the weighted sum of d d.T over the entries from `starts[r]` on.

    The model's value at an entry is the factor's row times a vector, which is the core
    times the entry's rows of the other factors. d is that vector, with its first element
    replaced by the value minus it. The Gram matrix so holds a whole least-squares problem.

    `table` has one row for each combination of ids of the first modes: the core times
    those factors. `scratch` has room for a batch of d, two numbers for each of its entries,
    and twice a row of the table times the next mode's factor row.
    """
    (_, width, stride), size = grams.shape, table.shape[1]
    batch = _start(scratch)
    roots = advance(batch, BATCH * stride)
    offsets = pointer(scratch.ctypes.data + 8 * BATCH * (stride + 1), np.int64)
    temporary, targets, products = advance(roots, 2 * BATCH), _start(values), _start(table)
    n_in_table = 0
    while n_in_table < len(modes) and modes[n_in_table]["step"]:
        n_in_table += 1
    reduced = size // modes[min(n_in_table, len(modes) - 1)]["width"]
    for row in range(len(grams)):
        gram = advance(_start(grams), row * width * stride)
        for position in range(width * stride * (starts[row] == starts[row + 1])):
            gram[position] = 0
        for first in range(starts[row], starts[row + 1], BATCH):
            count = min(BATCH, starts[row + 1] - first)
            for slot in range(count):
                roots[slot], offsets[slot] = 1, 0
            _multiply_by_own(own_roots, first, count, roots)
            for other in range(len(modes)):
                _multiply_by_roots(modes[other], first, count, roots)
                ids, step = _ids(modes[other], first), modes[other]["step"]
                for slot in range(count):
                    offsets[slot] += step * ids[slot]
            for slot in range(count):
                source, length = advance(products, offsets[slot]), size
                for other in range(n_in_table, len(modes)):
                    mode, out = modes[other], advance(temporary, (other & 1) * reduced)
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
    reads(float32),
    reads(MODE),
    reads(float64, 3),
    int,
    writes(float64),
    writes(float64, 2),
    writes(float64, 2),
    writes(float64),
)
@kernel
def apply_core(
    counter: Array,
    cuts: Array,
    starts: Array,
    values: Array,
    own_roots: Array,
    records: Array,
    core: Array,
    seed: int,
    residuals: Array,
    totals: Array,
    gradients: Array,
    scratch: Array,
) -> None:
    """Claim tasks, and work out the model's value p at each of their entries.

    Task t has the entries from `cuts[t]` to `cuts[t + 1]`. The axes of `core` are in the order
    of `records`, and the last is padded with zeros. With r = value - p, `residuals` gets each r,
    and `totals[t]` the sums of r and r**2, followed if it has room by those of weight x r**2 and
    its square. Or else `gradients[t]` gets the sum of weight x r x the Kronecker product of the
    entry's factor rows. Empty outputs are left out, and empty `values` count as zeros. A `seed`
    above 0 adds noise of variance 1 / weight to each value in the gradient.

    `scratch` has room for two slices of the core, two batches of the last mode's rows, and
    a batch plus one of rows that are a vector longer than the core's middle axis, after two
    batches of numbers.
    """
    (width, depth, stride), row_mode, modes = core.shape, records[0], records[1:]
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
        total = squares = second = fourth = 0.0
        while begin < cuts[task + 1]:
            while starts[row + 1] <= begin:
                row += 1
            end, factor = min(starts[row + 1], cuts[task + 1]), _factor_row(row_mode, row)
            row_root = pointer(row_mode["roots"], np.float64)[row]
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
                out = advance(_start(residuals), first) if len(residuals) else pulls
                for slot in range(count):
                    source = advance(last_factor, ids[slot] * stride)
                    fitted = dot_rows(advance(partial, slot * partial_stride), source, stride)
                    value = values[np.uint64(first + slot)] if len(values) else 0.0
                    out[slot], roots[slot] = value - fitted, row_root
                for slot in range(count if len(totals) else 0):
                    total, squares = total + out[slot], squares + out[slot] * out[slot]
                if not len(gradients) and totals.shape[1] <= 2:
                    continue
                _multiply_by_own(own_roots, first, count, roots)
                for other in range(last + 1):
                    _multiply_by_roots(modes[other], first, count, roots)
                if not len(gradients):
                    for slot in range(count):
                        square = (roots[slot] * out[slot]) ** 2
                        second, fourth = second + square, fourth + square * square
                    continue
                for slot in range(count):
                    pull = roots[slot] * pulls[slot]
                    if seed:
                        pull += _random_sign(seed, first + slot)
                    source = advance(last_factor, ids[slot] * stride)
                    scale_row(advance(right, slot * stride), source, roots[slot] * pull, stride)
                sizes, add = (depth, stride, count), first > begin
                multiply((change, stride), (left, 1, left_stride), (right, stride), sizes, add)
            if len(gradients):
                out = advance(_start(gradients), task * width * size)
                sizes, add = (width, size, 1), begin > cuts[task]
                multiply((out, size), (factor, 1, 0), (change, size), sizes, add)
            begin = end
        for column in range(totals.shape[1]):
            totals[task, column] = (total, squares, second, fourth)[column]


@inlined
def _at(start: Pointer, position: int) -> Pointer:
    return advance(start, position * LANES)


@inlined
def _scale(out: Pointer, factors: Pointer) -> None:
    for lane in range(LANES):
        out[lane] *= factors[lane]


@inlined
def _add_prior(matrix: Pointer, precision: Pointer, means: Pointer, rank: int) -> None:
    """Add the precision to the lower triangle, and precision @ means to row `rank`."""
    for i in range(rank):
        for j in range(rank):
            out, mean = _at(matrix, rank * rank + i), _at(means, j)
            add_scaled_row(out, mean, precision[i * rank + j], LANES, mean)
        for j in range(i + 1):
            out, term = _at(matrix, i * rank + j), precision[i * rank + j]
            for lane in range(LANES):
                out[lane] += term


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


@inlined
def _squared_error(gram: Pointer, stride: int, row: Pointer, width: int) -> float:
    """Return the sum of squared errors of a factor's row, given its Gram matrix."""
    error = gram[0]
    for i in range(1, width):
        cross = 0.5 * gram[i * stride + i] * row[i] - gram[i * stride]
        for j in range(1, i):
            cross += gram[i * stride + j] * row[j]
        error += 2 * row[i] * cross
    return float(max(error, 0.0))


@takes(
    COUNTER,
    reads(int64),
    reads(int64),
    reads(float64),
    reads(float32),
    reads(MODE),
    reads(float64, 2),
    reads(float64, 2),
    reads(float64, 2),
    reads(float64, 2),
    reads(float64, 2),
    int,
    reads(float64),
    writes(float64, 2),
    writes(float64),
    writes(float64),
)
@kernel
def draw_rows(
    counter: Array,
    cuts: Array,
    starts: Array,
    values: Array,
    own_roots: Array,
    records: Array,
    table: Array,
    precision: Array,
    features: Array,
    coefficients: Array,
    offsets: Array,
    seed: int,
    normal: Array,
    means: Array,
    errors: Array,
    scratch: Array,
) -> None:
    """Claim tasks, and overwrite their rows of the factor with draws from the posterior.

    Task t has the rows from `cuts[t]` to `cuts[t + 1]`. No row's result depends on the cuts.
    The prior has the given `precision`, and the means features @ coefficients + offsets, where
    `coefficients` is padded and empty `offsets` are zeros. All rows share the standard `normal`
    numbers, or if there are none, each draws its own from the `seed`.
    `means`, unless it is empty, gets the posterior means.
    `errors` gets each draw's sum of squared errors, without the row's own weight.
    `scratch` has room for `LANES` padded Gram matrices, and then for the larger of what
    `_sum_row_grams` needs and `LANES` times as many numbers as a Gram matrix and a row have.
    """
    row_mode, rank = records[0], len(precision)
    width, stride, roots = rank + 1, row_mode["stride"], pointer(row_mode["roots"], np.float64)
    size = width * stride
    grams, rest = scratch[: LANES * size].reshape(LANES, width, stride), scratch[LANES * size :]
    matrix = _start(rest)
    mean, noise = _at(matrix, rank * rank), _at(matrix, (rank + 1) * rank)
    prior_means, prior_stride = _at(noise, rank), coefficients.shape[1]
    while True:
        task = claim(counter)
        if task < 0:
            break
        for first in range(cuts[task], cuts[task + 1], LANES):
            count = min(LANES, cuts[task + 1] - first)
            _sum_row_grams(
                starts[first:], values, own_roots, records[1:], table, grams[:count], rest
            )
            described, step = _start(features[first:]), features.shape[1]
            right, sizes = (_start(coefficients), prior_stride), (count, rank, step)
            multiply((prior_means, prior_stride), (described, step, 1), right, sizes, False)
            for lane in range(LANES):
                slot = min(lane, count - 1)
                weight, gram = roots[first + slot] ** 2, advance(_start(grams), slot * size)
                for i in range(rank):
                    terms = advance(gram, (i + 1) * stride)
                    for j in range(i + 1):
                        matrix[(i * rank + j) * LANES + lane] = weight * terms[j + 1]
                    mean[i * LANES + lane] = weight * terms[0]
                    offset = offsets[first + slot, i] if len(offsets) else 0.0
                    noise[i * LANES + lane] = prior_means[slot * prior_stride + i] + offset
            _add_prior(matrix, _start(precision), noise, rank)
            for lane in range(count):
                for i in range(len(normal)):
                    noise[i * LANES + lane] = normal[i]
                if not len(normal):
                    draw_normals(seed, first + lane, advance(noise, lane), rank, LANES)
            _factorise(matrix, rank)
            _solve_transposed(matrix, mean, rank)
            _solve_transposed(matrix, noise, rank)
            for lane in range(count):
                row, gram = first + lane, advance(_start(grams), lane * size)
                draw = _factor_row(row_mode, row)
                for i in range(rank):
                    draw[i + 1] = mean[i * LANES + lane] + noise[i * LANES + lane]
                    if len(means):
                        means[row, i] = mean[i * LANES + lane]
                errors[row] = _squared_error(gram, stride, draw, width)
