"""However the sparse back end divides its work, it gives the same bits, in bounded memory."""

import tracemalloc

import joblib
import numpy as np
import pytest

from sktucker._backends.protocol import Entries
from sktucker._backends.sparse import cells, descent, layouts, passes, tree
from sktucker._backends.sparse.tensor import SparseTensor
from sktucker._kernels.registers import INDEX_BITS, LOOKAHEAD
from sktucker._runtime.threads import Team, thread_team
from sktucker.datasets import make_random_tensor
from tests import reference
from tests.helpers import fixed_sweeps, to_coo


@pytest.fixture(autouse=True)
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)


def nonzeros_of(found):
    """Read a tree back, as a column of indices for each mode in its order, and the values."""
    columns = [*found.rows]
    for sizes, index in zip(found.sizes[::-1], found.indices[:0:-1], strict=True):
        columns = [*(np.repeat(column, sizes) for column in columns), index[:-LOOKAHEAD]]
    leaves = found.indices[0][:-LOOKAHEAD]
    lengths = np.diff(np.flatnonzero(leaves < 0), prepend=-1)
    return np.array([*(np.repeat(c, lengths) for c in columns), leaves & INDEX_BITS]), found.values


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("shape", "rows", "modes"),
    [
        ((300, 5000, 40), (0,), (1, 2)),
        ((300, 5000, 40), (1,), (0, 2)),
        ((300, 5000, 40), (2,), (1, 0)),
        ((2**31 - 1, 3, 2**31 - 1), (2,), (1, 0)),
        ((9000, 70, 5000, 30), (3,), (2, 1, 0)),
        ((60, 50, 1, 70), (1, 2), (3, 0)),
    ],
)
def test_a_tree_holds_the_sorted_nonzeros(shape, rows, modes, dtype, monkeypatch):
    monkeypatch.setattr(cells, "_TASK_CELLS", 500)
    monkeypatch.setattr(tree, "_HEAVY_COUNT", 10**9)
    rng = np.random.default_rng(0)
    coords = np.unique([(n * rng.random(30_000) ** 3).astype(int) for n in shape], axis=1).copy()
    values = rng.random(coords.shape[1]).astype(dtype)
    given, order = cells.Cells(coords, values, shape, {}), layouts.Order(rows, modes)
    with thread_team(16) as team:
        found = tree.build_tree(team, given, order)
    expected = np.lexsort(coords[[*rows, *modes]][::-1])
    np.testing.assert_equal(
        nonzeros_of(found), (coords[[*rows, *modes]][:, expected], values[expected])
    )
    np.testing.assert_equal(found, tree.build_tree(Team(), given, order))


def test_the_sort_looks_only_at_indices_in_use():
    coords = np.array([[0, 1, 2], [5, 1999, 7]])
    tensor = SparseTensor(Entries(coords, np.ones(3), (3, 10**7)), Team(), ranks=(2, 2))
    assert tensor.cells().shape == (3, 2000)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    ("shape", "ranks"), [((90, 30, 20), (5, 7, 6)), ((4, 6, 5, 200), (3, 4, 2, 9))]
)
def test_many_small_rounds_give_what_a_dense_fit_gives(
    shape, ranks, dtype, tolerance, solver, monkeypatch
):
    """A descent's rounds then begin inside rows, and inside the nodes below them."""
    monkeypatch.setattr(layouts, "_DESCENT_COSTS", (0.5, 0.0, 0.0))
    for name, value in [("_OWN_SUM_BYTES", 0), ("_STORED_BYTES", 1000)]:
        monkeypatch.setattr(passes, name, value)
    for name, value in [("_TASK_WORK", 50), ("_SUMS_BYTES", (0, 0)), ("_STORED_BYTES", 500)]:
        monkeypatch.setattr(descent, name, value)
    monkeypatch.setattr(descent, "_ROUND_WORK", 0)
    array = reference.random_dense(shape, 0.1)
    one, many = (
        fixed_sweeps(ranks, 4, solver=solver, n_threads=n).fit(to_coo(array.astype(dtype)))
        for n in (1, 16)
    )
    expected = fixed_sweeps(ranks, 4, solver=solver).fit(array)
    reference.assert_same_subspaces(one.factors_, expected.factors_, tolerance)
    reference.assert_close(one.core_, reference.ttmc(array, one.factors_), tolerance)
    np.testing.assert_equal([many.core_, *many.factors_], [one.core_, *one.factors_])


@pytest.mark.parametrize(
    ("shape", "skew", "rank"),
    [
        ((200, 30_000, 20), 0.0, (30, 40, 8)),
        ((5000, 3000, 6), 0.0, (None, 64, 2)),
        ((3000, 3000, 3000), 1.5, 8),
        ((5000, 3000), 0.5, 40),
        ((700, 6000, 5000), 0.5, 66),
    ],
    ids=["shared fibres", "uncompressed", "heavy slices", "matrix", "rounds"],
)
@pytest.mark.slow
def test_threads_do_not_change_the_result(shape, skew, rank):
    X = make_random_tensor(shape, 200_000 if rank != 66 else 30_000, skew=skew, random_state=0)
    one, *others = (fixed_sweeps(rank, 3, n_threads=n).fit(X) for n in (1, 2, 16))
    for other in others:
        np.testing.assert_equal([other.core_, *other.factors_], [one.core_, *one.factors_])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        pytest.param((1500, 9000, 8000), 30, id="own sums"),
        pytest.param((1500, 9000, 8000), 100, id="rounds"),
        pytest.param((2600, 3100, 3700), 66, id="each round larger than the last"),
        pytest.param((100, 110, 120, 130, 140), (16, 15, 14, 13, 12), id="wide rows"),
    ],
)
def test_scratch_stays_within_two_cores_and_8_mb_a_thread(shape, rank):
    X = make_random_tensor(shape, 100_000, skew=0.5, random_state=0)
    peaks = []
    for n_threads in 1, 16:
        model = fixed_sweeps(rank, 1, n_threads=n_threads)
        model.fit(X)  # Loads the compiled code.
        tracemalloc.start()
        model.fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < peaks[1] < peaks[0] + 15 * 8e6
    data = 4 * X.data.nbytes * X.ndim + 2 * sum(factor.nbytes for factor in model.factors_)
    solver = 4 * model.core_.nbytes  # The old core, its basis, A.T @ Y and the new core.
    assert peaks[1] < data + solver + 2 * model.core_.nbytes + 16 * 8e6
