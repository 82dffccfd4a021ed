"""Share the sampler's work among threads, and offer its passes over the ids of a mode.

The tasks of a sum depend on the data alone, so results do not depend on the number of threads.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._kernels import buffers, by_id
from sktucker._kernels.buffers import FLOAT64
from sktucker._kernels.jit import Kernel
from sktucker._runtime.threads import Team, power_of_two
from sktucker._runtime.typing import Array, Shape

# Work is counted in multiply-adds. These sizes are judgements.
_TASK_WORK = 400_000  # Some tens of microseconds, which is about what it takes to wake a thread.
_ELEMENT_WORK, _LOG_WORK, _GAMMA_WORK = 20, 200, 800  # An element is read from memory or written.
_LOGS_OF_A_LOG_GAMMA = 4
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


class Workspace:
    """A workspace lends the same aligned memory in every sweep, to one caller at a time.

    For a small array, finding aligned memory would take longer than filling it.
    """

    def __init__(self, team: Team) -> None:
        self.team = team
        self._arrays: dict[Hashable, tuple[Array, dict[Shape, Array]]] = {}

    def array(self, name: Hashable, shape: Shape) -> Array:
        """Return uninitialised memory, which is valid until the name is next asked for."""
        memory, views = self._arrays.get(name) or (NOTHING, {})
        if shape not in views:
            if (size := math.prod(shape)) > len(memory):
                memory, views = self._arrays[name] = buffers.allocate(size, FLOAT64), {}
            views[shape] = memory[:size].reshape(shape)
        return views[shape]

    def padded(self, name: Hashable, array: Array) -> Array:
        """Return a copy, with zeros that make its last axis a whole number of vectors."""
        width = array.shape[-1]
        copy = self.array(name, (*array.shape[:-1], buffers.padded_width(width, FLOAT64)))
        copy.fill(0)
        copy[..., :width] = array
        return copy

    def run(self, kernel: Kernel, n_tasks: int, *arguments: Any, room: int = 0) -> None:
        """Call a kernel on the team, with the counter first, and last any `room` for scratch."""
        size, step = self.team.size, (room // _GAP + 2) * _GAP
        n_members = min(size, n_tasks, max(size * _SCRATCH_ELEMENTS // (room or 1), 2))
        scratch = self.array("scratch", ((n_members - 1) * step + room,)) if room else NOTHING

        def work(member: int, counter: Array) -> None:
            if room:
                kernel(counter, *arguments, scratch[member * step :])
            else:
                kernel(counter, *arguments)

        self.team.share(work, n_tasks, n_members)


def located(matrix: Array) -> by_id.Matrix:
    """Describe to a kernel a float64 matrix whose rows are contiguous."""
    n_rows, n_columns = matrix.shape
    assert matrix.dtype == FLOAT64
    assert n_columns < 2 or matrix.strides[1] == matrix.itemsize
    return buffers.address(matrix), n_rows, n_columns, matrix.strides[0] // matrix.itemsize


class Rows:
    """This multiplies or stores the rows of a factor, which may change in place between calls."""

    def __init__(self, workspace: Workspace, factor: Array) -> None:
        self._workspace, self.factor, self._place = workspace, factor, located(factor)

    def times(self, matrices: Array, name: Hashable) -> Array:
        """Return factor @ matrix for each of a stack of padded matrices, one below the other.

        The result lies in the workspace, under `name`.
        """
        (n_matrices, depth, stride), workspace = matrices.shape, self._workspace
        out = workspace.array(name, (n_matrices * len(self.factor), stride))
        n_tasks = count_tasks(workspace.team, out.size * (depth + _ELEMENT_WORK))
        workspace.run(by_id.multiply_rows, n_tasks, n_tasks, self._place, matrices, out)
        return out

    def store(self, out: Array) -> None:
        """Copy the factor, without its first column, to the first rows of the float32 `out`."""
        n_tasks = count_tasks(self._workspace.team, out.size * _ELEMENT_WORK)
        self._workspace.run(by_id.store_rows, n_tasks, n_tasks, self._place, out)


class Moments:
    """This sums the products of a factor's columns, with each other and with any dense features.

    The factor is padded. It may be changed in place between calls, and so may the features.
    """

    def __init__(self, team: Team, factor: Array, features: Array = NO_ROWS) -> None:
        self._workspace, self._matrices = Workspace(team), (factor, features)
        self._places, (length, self._width) = [*map(located, self._matrices)], factor.shape
        height, stride = self._width + features.shape[1], buffers.padded_width(self._width, FLOAT64)
        n_tasks = count_sums(length * height * (stride + _ELEMENT_WORK), height * stride, length)
        self._sums = self._workspace.array("sums", (n_tasks, height, stride))

    def __call__(self, weights: Array = NOTHING) -> Array:
        """Return [factor, features].T @ diag(weights) @ factor."""
        n_tasks, _, stride = self._sums.shape
        arguments, room = (*self._places, weights, self._sums), by_id.BLOCK * stride
        self._workspace.run(by_id.sum_moments, n_tasks, *arguments, room=room)
        total: Array = np.add.reduce(self._sums)[:, : self._width]
        return total


def draw_seed(rng: np.random.Generator) -> int:
    """Return a positive seed for a kernel's random numbers."""
    return 1 + int(rng.random() * 2**53)


class Gammas:
    """Each id has a Gamma law, of shape shift + scale * count and rate shift + scale * square."""

    def __init__(self, team: Team, counts: Array) -> None:
        self._workspace, self.counts, length = Workspace(team), counts.astype(FLOAT64), len(counts)
        self._tally = np.array(np.unique(counts, return_counts=True), FLOAT64)
        n_logs = 2 * (length + _LOGS_OF_A_LOG_GAMMA * self._tally.shape[1])
        self._sums = np.empty(count_sums(n_logs * _LOG_WORK, 1, length))
        self._n_tasks = count_tasks(team, length * _GAMMA_WORK)

    def log_ratio(self, shifts: tuple[float, float], scale: float, squares: Array) -> float:
        """Return the log of how much larger the first shift makes the laws' normalising constants.

        Those are Gamma(shape) / rate**shape, and all ids' are multiplied.
        """
        arguments = shifts, scale, self.counts, self._tally, squares, self._sums
        self._workspace.run(by_id.compare_gammas, len(self._sums), *arguments)
        return float(sum(self._sums.tolist()))

    def draw(self, shift: float, scale: float, squares: Array, rng: np.random.Generator) -> Array:
        """Draw a number for each id."""
        out, laws = np.empty(len(squares)), (shift, scale, self.counts, squares)
        n_tasks = self._n_tasks
        self._workspace.run(by_id.draw_gammas, n_tasks, n_tasks, draw_seed(rng), *laws, out)
        return out
