"""Run the kernels with a forbidden page beside every array that they reach by pointer.

A stray load or store ends this process. Fresh memory holds NaN, so that using a value
that was never written shows too. Run by `test_kernels.py`.
"""

import ctypes
import mmap
import sys

import numpy as np

from sktucker import ops
from sktucker._backends.sparse import cells, descent, layouts, passes, tree
from sktucker._backends.sparse.fibres import find_fibres
from sktucker._kernels import buffers
from tests import reference
from tests.completion.problems import check_kernels
from tests.helpers import fixed_sweeps, to_coo

protect = ctypes.CDLL(None).mprotect
protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def guarded_allocator(at_end):
    def allocate(size, dtype):
        n_bytes, page = size * np.dtype(dtype).itemsize, mmap.PAGESIZE
        inner = -(-n_bytes // page) * page
        raw = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
        raw[:] = 0xFF
        for offset in (0, page + inner):
            assert protect(raw.ctypes.data + offset, page, 0) == 0
        start = page + (inner - n_bytes if at_end else 0)
        return raw[start : start + n_bytes].view(dtype)

    return allocate


def guarded(array):
    copy = buffers.allocate(array.size, array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def random_problem(rng):
    order = rng.integers(2, 7)
    shape = rng.integers(1, round(20_000 ** (1 / order)) + 2, order)
    shape[rng.integers(order)] = rng.choice([1, 40, 60, 700 if order < 4 else 9])
    ranks = [None if rng.random() < 0.1 else int(rng.integers(1, min(n, 55) + 1)) for n in shape]
    array = reference.random_dense(shape, rng.choice([0.002, 0.1, 1]), rng.integers(2**32))
    return array, ranks


def check(array, ranks, dtype, tolerance):
    X, factors = to_coo(array), reference.random_factors(array.shape, ranks)
    X.data = guarded(X.data.astype(dtype))
    for mode, rank in enumerate(ranks):
        expected = reference.ttmc(array, factors, mode)
        reference.assert_close(ops.ttmc(X, factors, mode), expected, tolerance)
        if rank is not None:
            expected = reference.ttmctc(array, factors, mode)
            reference.assert_close(ops.ttmctc(X, factors, mode), expected, tolerance)
    reference.assert_close(
        ops.core(guarded(array.astype(dtype)), factors), reference.ttmc(array, factors), tolerance
    )
    block, unfolded = np.ones((len(array), 5)), reference.unfold(array, 0)
    product = find_fibres(X.coords, X.data, 0).gram_times(block)
    reference.assert_close(product, unfolded @ (unfolded.T @ block), tolerance)
    for solver, sweeps in (("hoqri", 4), ("hooi", 1)):
        model = fixed_sweeps(ranks, sweeps, solver=solver).fit(X)
        reference.assert_orthonormal(model.factors_, tolerance)
        reference.assert_close(model.core_, reference.ttmc(array, model.factors_), tolerance)
    if None not in ranks and np.prod(ranks) < 2000:
        for kernel in ("elementwise", "matrix"):
            expected = reference.ttmctc(array, factors, 0)
            reference.assert_close(ops.ttmctc(X, factors, 0, kernel=kernel), expected, tolerance)


if __name__ == "__main__":
    if "--overrun" in sys.argv:  # Leave out the padding that the kernels read.
        tree.LOOKAHEAD -= 1
    n_problems = int(sys.argv[1])
    for seed in range(n_problems):
        buffers.allocate = guarded_allocator(at_end=seed % 3 < 2)
        precision = (np.float32, 2e-3) if seed % 2 else (np.float64, 1e-10)
        array, ranks = random_problem(rng := np.random.default_rng(seed))
        # Small tensors take the ways of large ones too.
        tree._HEAVY_COUNT = 5 if seed % 5 == 3 else 20_000
        layouts._DESCENT_COSTS = (0.5, 0, 0) if seed % 4 > 1 else (2, 20, 3e7)
        cells._TASK_CELLS = cells._BUCKET_CELLS = 7 if seed % 7 < 3 else 4096
        passes._OWN_SUM_BYTES = 0 if seed % 7 % 2 else 1 << 18
        passes._STORED_BYTES = descent._STORED_BYTES = 2000
        descent._TASK_WORK, descent._ROUND_WORK = (50, 0) if seed % 7 > 3 else (1e6, 60)
        descent._SUMS_BYTES = (0, 0) if seed % 7 > 4 else (1e6, 1e6)
        check(array, ranks, *precision)
        if seed % 2 == 0:
            small = [min(rank or 1, round(600 ** (1 / array.ndim))) for rank in ranks]
            check_kernels(array.shape, small, int(rng.choice([1, 40, 500])), seed)
    print(f"{n_problems} problems, vectors of {buffers.VECTOR_BYTES} bytes")
