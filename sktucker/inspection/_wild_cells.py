"""Place samples in a model without their wild cells.

A wild cell pulls its sample's features towards itself. It then looks tamer than it is, and the
sample's other cells look wrong. So it is replaced by what the model expects of it, and the sample
is placed again, until the two agree. Nothing that is done to a sample depends on the others.
"""

from collections.abc import Callable

import numpy as np

from sktucker._backends.cellwise import evaluate
from sktucker._linalg.multilinear import Tucker
from sktucker._runtime.threads import Team
from sktucker._runtime.typing import Array
from sktucker._solvers.noise import WILD, Noise, own_leverages

# These constants are judgements.
_MOST_ROUNDS, _LONGEST_STEP = 40, 10
_NEARLY_WORST = 0.7  # A smaller miss than this share of the worst may only be its echo.
_SETTLED, _NOTICEABLE = 0.1, 1.0  # In standard deviations.


def without_wild_cells(
    model: Tucker,
    cells: tuple[Array, Array, Array],
    noise: Noise,
    place: Callable[[Array, Array], Tucker],
    team: Team,
) -> Tucker:
    """Return the model, with other features for the samples that wild cells pull noticeably.

    `cells` are the coordinates, values and expected values of the non-zeros, and of any empty
    cells that may be wild. `place` gives the model of the tensor with some coordinates and values.
    """
    n_samples, features = model.shape[0], _features(model).copy()
    (coords, values, expected), is_pulled = cells, np.zeros(n_samples, np.bool_)

    def largest(sizes: Array) -> Array:
        result = np.zeros(n_samples)
        np.maximum.at(result, coords[0], sizes)
        return result

    def total(terms: Array) -> Array:
        return np.bincount(coords[0], terms, n_samples)

    first = surprise = noise.surprise(values, expected)
    if not (np.abs(surprise) > WILD).any():
        return model
    room = np.bincount(coords[0], minlength=n_samples) // 2  # Most of a sample must remain.
    # With these weights, a lone wild cell misses by more than any cell that it pulls.
    weights = (1 - own_leverages(model, coords)).clip(_LONGEST_STEP**-1) ** -0.5
    stand_ins, is_out = values, np.zeros(len(values), np.bool_)
    last_moves, last_gaps = np.zeros((2, len(values)))
    for _ in range(_MOST_ROUNDS):
        gaps, is_wild = noise.possible(expected) - stand_ins, np.abs(surprise) > WILD
        sizes = np.abs(gaps) * weights * (is_wild | is_out)
        least = np.maximum(_NEARLY_WORST * largest(sizes), _LONGEST_STEP * largest(sizes * is_out))
        are_worst = sizes >= least[coords[0]]  # Nor is a miss judged while stand-ins still move.
        now_out = is_wild & (is_out | are_worst)
        now_out &= is_out | (total(now_out) <= room)[coords[0]]
        has_changed = total(now_out != is_out) > 0
        is_moving = gaps**2 > _SETTLED**2 * noise.variance(expected)
        is_open = has_changed | (total(now_out & is_moving) > 0)
        if not is_open.any():
            break

        # The secant method, which is exact for one cell of a linear model.
        moved, closed = total(last_moves**2), total(last_moves * (last_gaps - gaps))
        steps = np.divide(moved, closed, out=np.ones(n_samples), where=(closed > 0) & ~has_changed)
        moves = steps.clip(1, _LONGEST_STEP)[coords[0]] * gaps
        new = np.where(now_out, noise.possible(stand_ins + moves), values)
        kept = np.flatnonzero(is_open[coords[0]])
        last_moves, last_gaps, stand_ins = (new - stand_ins)[kept], gaps[kept], new[kept]
        coords, values, is_out = coords[:, kept], values[kept], now_out[kept]
        first, weights = first[kept], weights[kept]

        placed = place(coords, stand_ins)
        features[is_open] = _features(placed)[is_open]
        expected = evaluate(placed, coords, team)[0]
        surprise = noise.surprise(values, expected)
        is_pulled[is_open] = largest(np.abs(surprise - first) * ~is_out)[is_open] > _NOTICEABLE

    if not is_pulled.any():
        return model
    features[~is_pulled] = _features(model)[~is_pulled]
    if model.factors[0] is None:
        return Tucker(features, model.factors)
    return Tucker(model.core, [features, *model.factors[1:]])


def _features(model: Tucker) -> Array:
    return model.core if model.factors[0] is None else model.factors[0]
