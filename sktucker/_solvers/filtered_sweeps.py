"""Solve a sparse matrix at a high rank, where QR costs far more than a pass over the data.

One factor V is then all that needs finding: the leading eigenvectors of M, which is X.T @ X
or X @ X.T. A sweep multiplies V by a Chebyshev polynomial of M before it orthonormalises once.
That is momentum with the best weights, over several passes. A few spare columns keep the last
wanted eigenvalue apart from those that the polynomial damps.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.buffers import FLOAT64, empty_padded, padded_width
from sktucker._linalg import blockwise, qr
from sktucker._linalg.multilinear import Tucker, replaced, unfold
from sktucker._runtime.threads import Result
from sktucker._runtime.typing import Array, Factors, Ranks
from sktucker._solvers.iteration import Run, Settings, Slope
from sktucker._solvers.starts import starting_factors

LEAST_RANK = 32  # This and the degree were chosen on the Beauty matrix.
_MAX_DEGREE = 8
_MAX_GROWTH = 1e13  # Of the first eigenvector against the last. More would lift rounding errors.
_LEAST_SHARE = 1e-7  # Of the first eigenvalue. Below it, squaring X loses too many digits.


def _width(rank: int) -> int:
    return 8 * math.ceil((1.1 * rank + 4) / 8)


def are_worthwhile(tensor: Tensor, settings: Settings) -> bool:
    """Tell whether these sweeps suit the problem.

    That depends on the values, not on how they are stored, so all back ends take the same steps.
    """
    shape, given = tensor.full_shape, {rank for rank in settings.ranks if rank}
    if not settings.momentum or len(shape) != 2 or len(given) != 1:
        return False
    if (rank := given.pop()) < LEAST_RANK or 2 * _width(rank) > min(shape):
        return False
    if min(tensor.shape) < rank:  # Too few slices of an uncompressed mode hold any data.
        return False
    # With more non-zeros than the factors have entries, the passes cost more than QR.
    return not tensor.has_more_nonzeros(rank * sum(shape))


def solve_matrix(tensor: Tensor, run: Run) -> Tucker:
    """Make sweeps until the run stops, or until squaring X would lose too many digits."""
    subspace = _Subspace(tensor, run.settings.ranks, run.settings.init, run.rng)
    if subspace.is_resolved():
        run.follow(subspace.model, subspace.objective)
    while subspace.is_resolved() and not run.has_stopped():
        run.begin_sweep()
        slope = subspace.sweep()
        run.end_sweep(subspace.objective, [slope])
    if not run.has_stopped():
        tensor.prepare(run.settings.ranks)
    return subspace.model(is_last=True)


def _random_columns(tensor: Tensor, mode: int, width: int, rng: np.random.Generator) -> Array:
    """Draw uniform columns around 0, and return their rows on the support as a padded matrix."""
    drawn, support = rng.random((tensor.full_shape[mode], width)), tensor.support.get(mode)
    columns = empty_padded(tensor.shape[mode], width, FLOAT64)

    def centre(rows: slice) -> None:
        np.subtract(drawn[rows if support is None else support[rows]], 0.5, out=columns[rows])

    tensor.team.map(centre, blockwise.row_blocks(columns))
    return columns


class _Subspace:
    """The span of the shorter factor V is kept as Ritz vectors and values, largest first."""

    def __init__(
        self, tensor: Tensor, ranks: Ranks, init: str | Factors, rng: np.random.Generator
    ) -> None:
        mode = min((1, 0), key=tensor.full_shape.__getitem__)
        self._tensor, self._ranks, self._mode = tensor, ranks, mode
        self._rank = ranks[0] or ranks[1] or 0
        self._vectors = _random_columns(tensor, mode, _width(self._rank), rng)
        if init not in ("auto", "random"):
            self._vectors[:, : self._rank] = self._start_from(init, rng)
        self._operator = tensor.unfolding_gram(mode)
        self._values, self._total_degree = np.zeros(self._vectors.shape[1]), 0
        self._filter(1, 0.0)

    def _start_from(self, init: str | Factors, rng: np.random.Generator) -> Array:
        tensor, mode = self._tensor, self._mode
        factors = starting_factors(tensor, self._ranks, init, rng)
        given = factors[mode]
        return tensor.ttmc(factors, mode) if given is None else given

    def sweep(self) -> Slope:
        values = self._values[: self._rank]
        limit = max(self._values[-1], 1e-3 * values[-1])
        most = math.log(_MAX_GROWTH) / math.acosh(2 * values[0] / limit - 1 + 1e-9)
        # A column holds as little of the first eigenvectors as the earlier sweeps have left.
        squares = self._filter(int(min(self._total_degree + 1, most, _MAX_DEGREE)), limit)
        squares = squares[: self._rank]
        return Slope(4 * float(squares.sum()), float(squares @ (1 / values)))

    def _filter(self, degree: int, limit: float) -> Array:
        """Damp the eigenvalues up to `limit`. Returns each old vector's squared residual."""
        vectors, centre = self._vectors, limit / 2

        def filter_panel(panel: slice) -> Array:
            previous = vectors[:, panel]
            current = self._operator(previous)
            residual = previous * self._values[panel]
            residual -= current
            squares: Array = np.einsum("ij,ij->j", residual, residual)
            del residual
            if centre:
                current /= centre
                current -= previous
            for _ in range(degree - 1):
                following = self._operator(current)
                following /= centre
                following -= current
                following *= 2
                following -= previous
                previous[...], current = current, following
            vectors[:, panel] = current
            return squares

        # No column's result depends on its panel, so these panels may depend on the threads.
        squares = np.hstack(self._map_panels(filter_panel, self._panels(self._tensor.team.size)))
        self._total_degree += degree
        self._find_ritz_pairs()
        return squares

    def _panels(self, n_threads: int = 1) -> list[slice]:
        """Cut V's columns into panels, of which the last are narrower if threads would be idle.

        At low ranks all are narrow, to save memory.
        """
        width, most = self._vectors.shape[1], self._tensor.panel_width
        if most is None:
            return [slice(0, width)]
        size = min(most, 8 * max(width // 48, 1))
        rest = width % (size * n_threads)
        narrower = 8 * max(math.ceil(rest / n_threads / 8), 1)
        edges = [*range(0, width - rest, size), *range(width - rest, width, narrower), width]
        return [*itertools.starmap(slice, itertools.pairwise(edges))]

    def _map_panels(self, function: Callable[[slice], Result], panels: list[slice]) -> list[Result]:
        """Apply `function` to panels of V's columns, on several threads.

        A panel at work needs two more of its size.
        However many threads there are, V and those copies get about twice the factors' memory.
        """
        tensor, (length, width) = self._tensor, self._vectors.shape
        room = 2 * self._rank * sum(tensor.shape) * tensor.dtype.itemsize // (8 * length) - width
        return tensor.team.map(function, panels, max(room // (2 * panels[0].stop), 2))

    def _find_ritz_pairs(self) -> None:
        team = self._tensor.team
        pair = qr.cholesky_pair(blockwise.gram(team, self._vectors), FLOAT64, slack=1e3)
        if pair is None:
            self._vectors = qr.thin_qr(team, self._vectors)[0]
        inverse = np.eye(self._vectors.shape[1]) if pair is None else pair[1]
        projected = blockwise.times(team, (self._projected(), inverse))
        values, axes = np.linalg.eigh(blockwise.times(team, (inverse.T, projected)))
        self._values = values[::-1]
        weights = blockwise.times(team, (inverse, axes))[:, ::-1]
        self._vectors = qr.combine(team, (self._vectors, weights))
        self.objective = float(self._values[: self._rank].sum())

    def _projected(self) -> Array:
        """Return V.T @ M @ V.

        It is symmetric, so each panel's image meets only half of V. That half starts at the panel
        and wraps around, which gives all panels the same work.
        """
        vectors, panels = self._vectors, self._panels()
        count, width = len(panels), vectors.shape[1]
        projected = np.empty((width, width))

        def project_panel(panel: slice) -> None:
            image, number = self._operator(vectors[:, panel]), panels.index(panel)
            # Of two panels that lie opposite each other, the first takes their product.
            last = number + (count - (2 * number >= count)) // 2
            spans = [slice(panel.start, panels[min(last, count - 1)].stop)]
            if last >= count:
                spans.append(slice(0, panels[last - count].stop))
            for span in spans:
                projected[panel, span] = product = image.T @ vectors[:, span]
                projected[span, panel] = product.T

        self._map_panels(project_panel, panels)
        return projected

    def is_resolved(self) -> bool:
        """Tell whether the last wanted eigenvalue stands clear of the rounding errors of M."""
        return bool(self._values[self._rank - 1] > _LEAST_SHARE * self._values[0])

    def model(self, is_last: bool = False) -> Tucker:
        """Return the subspace as a core and factors. The last call frees the subspace."""
        tensor, mode, team = self._tensor, self._mode, self._tensor.team
        padded = empty_padded(
            len(self._vectors), padded_width(self._rank, tensor.dtype), tensor.dtype
        )
        found = blockwise.copy(team, padded[:, : self._rank], self._vectors[:, : self._rank])
        padded[:, self._rank :] = 0
        del padded
        if is_last:
            del self._vectors, self._operator
        found = qr.thin_qr(team, found)[0]
        factors = replaced([None, None], mode, found)
        core = tensor.core(factors)
        if self._ranks[1 - mode]:
            factors[1 - mode], upper = qr.thin_qr(team, unfold(core, 1 - mode))
            core = upper if mode else upper.T
        if not self._ranks[mode]:
            factors[mode] = None
            core = tensor.core(factors)
        return Tucker(core, factors)
