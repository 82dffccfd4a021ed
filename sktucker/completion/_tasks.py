"""Share the sampler's work among threads, and offer its passes over the ids of a mode.

The tasks of a sum depend on the data alone, so results do not depend on the number of threads.
"""

from typing import Any

import numpy as np

from sktucker._kernels import buffers, by_id
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.jit import Kernel
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array

# Work is counted in multiply-adds. These sizes are judgements.
_TASK_WORK = 400_000  # Some tens of microseconds, which is about what it takes to wake a thread.
_ELEMENT_WORK, _LOG_WORK, _GAMMA_WORK = 20, 80, 400  # An element is read from memory or written.
_TASKS_OF_A_THREAD = 8
_MAX_SUMS, _SUM_ELEMENTS = 64, 1 << 22
_WORK_OF_A_SUM = 256  # For each of its elements, since one thread adds up the tasks' sums.
_SCRATCH_ELEMENTS = 5 << 17  # Of a thread. With the sums, 16 threads stay within 8 MB each.
_GAP = 16  # Elements between two threads' scratch, so that they share no cache line.

NOTHING = np.empty(0)
NO_ROWS = np.empty((0, 0))


def count_tasks(team: Team, work: int) -> int:
    """Count the tasks for work whose result is the same however it is cut."""
    return power_of_two(work // _TASK_WORK, _TASKS_OF_A_THREAD * team.size)


def count_sums(work: int, size: int, n_terms: int) -> int:
    """Count the tasks for adding up terms, where each task has a sum of `size` elements."""
    worthwhile = work // max(_TASK_WORK, _WORK_OF_A_SUM * size)
    return power_of_two(worthwhile, _MAX_SUMS, max(_SUM_ELEMENTS // size, 2), n_terms)


def run_tasks(
    team: Team, kernel: Kernel, n_tasks: int, *arguments: Any, room: int = 0, alive: object = None
) -> None:
    """Call a kernel on the team, with the counter first, and last any `room` for scratch.

    `alive` holds the arrays that the kernel reaches by address. After Ctrl-C, a thread may need
    them for longer than the caller does.
    """
    n_members = min(team.size, n_tasks, max(team.size * _SCRATCH_ELEMENTS // (room or 1), 2))
    step = (room // _GAP + 2) * _GAP
    scratch = buffers.allocate((n_members - 1) * step + room, FLOAT64) if room else NOTHING

    def work(member: int, counter: Array, _alive: object = alive) -> None:
        if room:
            kernel(counter, *arguments, scratch[member * step :])
        else:
            kernel(counter, *arguments)

    team.share(work, n_tasks, n_members)


def located(matrix: Array) -> by_id.Matrix:
    """Describe to a kernel a float64 matrix whose rows are contiguous."""
    n_rows, n_columns = matrix.shape
    assert matrix.dtype == FLOAT64
    assert n_columns < 2 or matrix.strides[1] == matrix.itemsize
    return buffers.address(matrix), n_rows, n_columns, matrix.strides[0] // matrix.itemsize


def product(team: Team, rows: Array, matrices: Array) -> Array:
    """Return rows @ matrix for each of a stack of padded matrices, one below the other."""
    n_matrices, depth, stride = matrices.shape
    out = buffers.allocate(n_matrices * len(rows) * stride, FLOAT64).reshape(-1, stride)
    n_tasks = count_tasks(team, out.size * (depth + _ELEMENT_WORK))
    run_tasks(team, by_id.multiply_rows, n_tasks, n_tasks, located(rows), matrices, out, alive=rows)
    return out


class Moments:
    """This sums the products of a factor's columns, with each other and with any dense features.

    The factor is padded. It may be changed in place between calls, and so may the features.
    """

    def __init__(self, team: Team, factor: Array, features: Array = NO_ROWS) -> None:
        self._team, self._matrices = team, (factor, features)
        self._places, (length, self._width) = [*map(located, self._matrices)], factor.shape
        height, stride = self._width + features.shape[1], buffers.padded_width(self._width, FLOAT64)
        n_tasks = count_sums(length * height * (stride + _ELEMENT_WORK), height * stride, length)
        self._sums = buffers.allocate(n_tasks * height * stride, FLOAT64).reshape(
            -1, height, stride
        )

    def __call__(self, weights: Array = NOTHING) -> Array:
        """Return [factor, features].T @ diag(weights) @ factor."""
        n_tasks, _, stride = self._sums.shape
        arguments, room = (*self._places, weights, self._sums), by_id.BLOCK * stride
        run_tasks(self._team, by_id.sum_moments, n_tasks, *arguments, room=room, alive=self)
        total: Array = np.add.reduce(self._sums)[:, : self._width]
        return total


def sum_logs(team: Team, shifts: Array, powers: Array, bases: Array) -> Array:
    """Return (shift + powers) @ log(shift + bases) for each shift."""
    n_tasks = count_sums(len(shifts) * len(bases) * _LOG_WORK, len(shifts), len(bases))
    sums = np.empty((n_tasks, len(shifts)))
    run_tasks(team, by_id.sum_logs, n_tasks, shifts, powers, bases, sums)
    total: Array = np.add.reduce(sums)
    return total


def draw_seed(rng: np.random.Generator) -> int:
    """Return a positive seed for a kernel's random numbers."""
    return 1 + int(rng.random() * 2**53)


def standard_gamma(team: Team, rng: np.random.Generator, shapes: Array) -> Array:
    """Draw a Gamma number of scale 1 for each of the positive shape parameters."""
    out, n_tasks = np.empty(len(shapes)), count_tasks(team, len(shapes) * _GAMMA_WORK)
    run_tasks(team, by_id.draw_gammas, n_tasks, n_tasks, draw_seed(rng), shapes, out)
    return out
