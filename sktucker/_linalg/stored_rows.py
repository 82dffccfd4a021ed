"""Products of a tall matrix with narrow ones. BLAS would copy it for each, to pack it."""

import numpy as np

from sktucker._kernels import buffers, jit, row_products
from sktucker._kernels.buffers import address, padded_width
from sktucker._linalg import qr
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array


class StoredRows:
    """Y, in float64."""

    def __init__(self, team: Team, rows: Array) -> None:
        self._team, self._rows = team, buffers.as_padded(rows, buffers.FLOAT64)

    def gram(self) -> Array:
        return qr.gram(self._team, self._rows)

    def multiply(self, basis: Array) -> Array:
        """Y @ basis."""
        return self._pass(basis, contract=False)[0]

    def project(self, basis: Array) -> tuple[Array, Array]:
        """A = Y @ basis, and A.T @ Y."""
        return self._pass(basis, contract=True)

    def _pass(self, basis: Array, contract: bool) -> tuple[Array, Array]:
        rows, (width, rank), dtype = self._rows, basis.shape, buffers.FLOAT64
        if not jit.IS_ENABLED:
            return (product := rows @ basis), product.T @ rows
        tasks = qr.row_ranges(len(rows), (1 + contract) * basis.size)
        edges, counter = np.array([0, *(task.stop for task in tasks)]), np.zeros(1, np.int64)
        basis, stride = buffers.as_padded(basis, dtype), padded_width(width, dtype)
        product = buffers.empty_padded(len(rows), rank, dtype)
        sums = buffers.allocate(contract * len(tasks) * rank * stride, dtype)
        job = row_products.new_job(
            basis=address(basis),
            tall=address(product),
            rank=rank,
            tall_stride=padded_width(rank, dtype),
            contraction=contract * address(sums),
        )

        def work(_member: int, _alive: object = (basis, product, sums)) -> None:
            row_products.use_stored_rows(counter, edges, address(rows), width, job)

        self._team.run(work, len(tasks))
        return product, sums.reshape(-1, rank, stride)[:, :, :width].sum(axis=0)
