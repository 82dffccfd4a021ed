"""Sweeps for a matrix at a high rank, where QR costs far more than a pass over the data.

One factor V is then all that needs finding: the leading eigenvectors of M, which is X.T @ X
or X @ X.T. A sweep multiplies V by a Chebyshev polynomial of M before it orthonormalises once.
That is momentum with the best weights, over several passes. A few spare columns keep the last
wanted eigenvalue apart from those that the polynomial damps.
"""

import math

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.buffers import as_padded, empty_padded
from sktucker._linalg import qr
from sktucker._linalg.multilinear import Tucker, replaced
from sktucker._runtime.typing import Array, Factors, Ranks, Shape
from sktucker._solvers.alternating_sweeps import Alternating, Iterate
from sktucker._solvers.starts import starting_factors
from sktucker._solvers.updates import Slope, Step

LEAST_RANK = 32
_MAX_DEGREE = 8
_MAX_GROWTH = 1e13  # Of the first eigenvector against the last. More would lift rounding errors.
_LEAST_SHARE = 1e-7  # Of the first eigenvalue. Below it, squaring X loses too many digits.
_FLOAT64 = np.dtype(np.float64)


def _width(rank: int) -> int:
    return 8 * math.ceil((1.1 * rank + 4) / 8)


def filtered_mode(shape: Shape, ranks: Ranks) -> int | None:
    """The mode of V, if these sweeps suit the problem."""
    given = {rank for rank in ranks if rank}
    if len(shape) != 2 or len(given) != 1 or not (rank := given.pop()) >= LEAST_RANK:
        return None
    mode = min((m for m in (1, 0) if ranks[m]), key=shape.__getitem__)
    return mode if 2 * _width(rank) <= min(shape) else None


class MatrixIterate:
    """Keeps the Ritz vectors and values of a subspace, largest first."""

    def __init__(
        self, tensor: Tensor, ranks: Ranks, mode: int, init: str | Factors, rng: np.random.Generator
    ) -> None:
        self._tensor, self._ranks, self._mode = tensor, ranks, mode
        self._rank, self._operator = ranks[mode] or 0, tensor.unfolding_gram(mode)
        columns = rng.random((tensor.full_shape[mode], _width(self._rank))) - 0.5
        self._vectors = as_padded(columns[tensor.support.get(mode, slice(None))], _FLOAT64)
        del columns
        if init not in ("auto", "random"):
            only_v = tuple(replaced([None, None], mode, ranks[mode]))  # type: ignore[arg-type]
            self._vectors[:, : self._rank] = starting_factors(tensor, only_v, init, rng)[mode]  # type: ignore[arg-type]
        self._values, self._total_degree = np.zeros(self._vectors.shape[1]), 0
        self._filter(1, 0.0)

    def sweep(self, step: Step) -> tuple[Iterate, Slope]:
        values = self._values[: self._rank]
        limit = max(self._values[-1], 1e-3 * values[-1])
        most = math.log(_MAX_GROWTH) / math.acosh(2 * values[0] / limit - 1 + 1e-9)
        # A column holds as little of the first eigenvectors as the earlier sweeps have left.
        squares = self._filter(int(min(self._total_degree + 1, most, _MAX_DEGREE)), limit)
        squares = squares[: self._rank]
        return self.or_alternating(), Slope(4 * float(squares.sum()), float(squares @ (1 / values)))

    def _filter(self, degree: int, limit: float) -> Array:
        """Damp the eigenvalues up to `limit`. Returns each old vector's squared residual."""
        tensor, vectors, centre = self._tensor, self._vectors, limit / 2
        images = empty_padded(len(vectors), vectors.shape[1], _FLOAT64)
        step = tensor.panel_width or vectors.shape[1]

        def filter_panel(start: int) -> Array:
            panel = slice(start, start + step)
            previous = as_padded(vectors[:, panel], _FLOAT64)
            current = self._operator(previous)
            residual = current - previous * self._values[panel]
            if centre:
                current /= centre
                current -= previous
            for _ in range(degree - 1):
                following = self._operator(current)
                following /= centre
                following -= current
                following *= 2
                following -= previous
                previous, current = current, following
            vectors[:, panel], images[:, panel] = current, self._operator(current)
            squares: Array = np.einsum("ij,ij->j", residual, residual)
            return squares

        squares = np.hstack(tensor.team.map(filter_panel, range(0, vectors.shape[1], step)))
        self._total_degree += degree
        self._find_ritz_pairs(vectors, images)
        return squares

    def _find_ritz_pairs(self, vectors: Array, images: Array) -> None:
        team = self._tensor.team
        pair = qr.cholesky_pair(qr.gram(team, vectors), _FLOAT64, slack=1e3)
        if pair is None:
            vectors, inverse = qr.thin_qr(team, vectors)[0], np.eye(min(vectors.shape))
            images = self._operator(vectors)
        else:
            inverse = pair[1]
        values, axes = np.linalg.eigh(inverse.T @ qr.inner(team, vectors, images) @ inverse)
        self._values, self._vectors = (
            values[::-1],
            qr.combine(team, vectors, inverse @ axes[:, ::-1]),
        )
        self.objective = float(self._values[: self._rank].sum())

    def or_alternating(self) -> Iterate:
        if self._values[self._rank - 1] > _LEAST_SHARE * self._values[0]:
            return self
        self._tensor.prepare(self._ranks)
        return self.alternating()

    def alternating(self) -> Alternating:
        tensor, mode, team = self._tensor, self._mode, self._tensor.team
        found = qr.thin_qr(team, self._vectors[:, : self._rank].copy())[0]
        factors = replaced([None, None], mode, as_padded(found, tensor.dtype))
        core = tensor.core(factors)
        if self._ranks[1 - mode]:
            factors[1 - mode], upper = qr.thin_qr(team, core if mode else core.T)
            core = upper if mode else upper.T
        return Alternating(tensor, Tucker(core, factors), "hoqri")
