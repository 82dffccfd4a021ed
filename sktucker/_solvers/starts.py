"""Make the factors that a run starts from.

Each is made at the tensor's full size and then cut down to the back end's support,
so that one seed gives the same iterates on every back end.
"""

import numpy as np

from sktucker._backends.protocol import Tensor
from sktucker._kernels.buffers import as_padded, empty_padded, padded_width
from sktucker._linalg import blockwise, qr
from sktucker._linalg.eigen import leading_of_operator
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.typing import Array, Factors, Ranks
from sktucker._solvers.iteration import Run

_HOSVD_STEPS = 30
_DRAWN_AT_ONCE = 1 << 14  # A whole factor of random numbers would need memory of its own.


def starting_model(tensor: Tensor, run: Run, needs_rows: bool = False) -> Tucker:
    """Prepare the tensor for sweeps, and return the run's first factors with their core."""
    ranks, init = run.settings.ranks, run.settings.init
    tensor.prepare(ranks, needs_rows)
    factors = starting_factors(tensor, ranks, init, run.rng)
    core = tensor.core(factors)
    if init != "auto" and not core.any():  # No update can leave such a start.
        factors = starting_factors(tensor, ranks, "auto", run.rng)
        core = tensor.core(factors)
    return Tucker(core, factors)


def _restrict(tensor: Tensor, mode: int, factor: Array) -> Array:
    """Return the rows of an orthonormal factor in the support, still orthonormal.

    Only the Gram matrix of the rows at empty slices matters, so a square root of it
    stands in for them, on the empty slices that end the support.
    """
    if mode not in tensor.support:
        return factor
    support, rank = tensor.support[mode], factor.shape[1]
    kept = blockwise.take(
        tensor.team, empty_padded(len(support), rank, factor.dtype), factor, support
    )
    if len(support) < len(factor):
        empty = np.delete(factor, support[:-rank], axis=0)
        sizes, axes = np.linalg.eigh(blockwise.gram(tensor.team, empty))
        kept[-rank:] = np.sqrt(sizes.clip(0))[:, None] * axes.T
    return kept


def _zeros(tensor: Tensor, mode: int, rank: int) -> Array:
    shape = tensor.full_shape[mode], padded_width(rank, tensor.dtype)
    return blockwise.zeros(tensor.team, shape, tensor.dtype)[:, :rank]


def with_rows_drawn(factor: Array, is_new: Array) -> Array:
    """Return an earlier fit's factor, with random rows of the usual size where `is_new`.

    Rows of zeros would stay zero wherever new indices meet only each other. Any positive values
    will do, so the seed is fixed.
    """
    size = np.linalg.norm(factor) / (np.count_nonzero(factor) or 1) ** 0.5
    drawn = factor.copy()
    drawn[is_new] = size * np.random.default_rng(0).random((is_new.sum(), factor.shape[1]))
    return drawn


def starting_factors(
    tensor: Tensor, ranks: Ranks, init: str | Factors, rng: np.random.Generator
) -> list[Array | None]:
    """Make orthonormal factors. Given ones may be None or too narrow; "auto" fills them up.

    "auto" is uniform on [0, 1). On counts and ratings it reaches better optima than
    Gaussian columns or the HOSVD, and it needs no pass over the data.
    """
    generators, team = rng.spawn(len(ranks)), tensor.team
    given_ranks = {mode: rank for mode, rank in enumerate(ranks) if rank is not None}

    def fill(mode: int, columns: Array) -> None:
        rank, generator = given_ranks[mode], generators[mode]
        draw = generator.standard_normal if init == "random" else generator.random
        given = None if isinstance(init, str) else init[mode]
        if given is None or given.shape[1] < rank:
            for block in np.array_split(columns, 1 + columns.size // _DRAWN_AT_ONCE):
                block[...] = draw(block.shape)
        if given is not None:
            columns[:, : given.shape[1]] = given[:, :rank]

    def leading(mode: int) -> Array:
        guess = generators[mode].standard_normal((tensor.shape[mode], given_ranks[mode]))
        return leading_of_operator(tensor.unfolding_gram(mode), guess, tensor.dtype, _HOSVD_STEPS)

    if init == "hosvd":
        factors = {mode: leading(mode) for mode in given_ranks}
    else:
        factors = {m: _zeros(tensor, m, rank) for m, rank in given_ranks.items()}
        is_large = sum(factor.size for factor in factors.values()) > blockwise.THREADED_ELEMENTS
        team.map(lambda mode: fill(mode, factors[mode]), given_ranks, None if is_large else 1)
        for mode in given_ranks:
            factors[mode] = _restrict(tensor, mode, qr.thin_qr(team, factors[mode])[0])
    return [as_padded(factors[m], tensor.dtype) if k else None for m, k in enumerate(ranks)]
