"""Check parameters. scikit-learn's own checks are private, and take True for a number."""

import math
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from numbers import Integral, Real
from typing import Any

import numpy as np

from sktucker._input import entries
from sktucker._runtime.memory import require_memory
from sktucker._runtime.threads import Team, thread_team
from sktucker._runtime.typing import Array, Factors, Ranks, Shape


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_sequence(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def check_integer(name: str, value: Any, minimum: int) -> int:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_non_negative(name: str, value: Any) -> float:
    if not is_number(value) or not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}; got {value!r}.")
    return value


def check_verbose(value: Any) -> bool:
    return bool(value if isinstance(value, bool) else check_integer("verbose", value, 0))


def check_threads(value: Any) -> int | None:
    if value is None:
        return None
    if not is_integer(value) or value == 0:
        raise ValueError(
            "n_threads must be None, a positive integer, or a negative one to count back "
            f"from the number of cores (-1 is all, -2 all but one); got {value!r}."
        )
    return int(value)


def checked_team(n_threads: Any) -> AbstractContextManager[Team]:
    """Check `n_threads`, and return a context that holds a team of that many threads."""
    return thread_team(check_threads(n_threads))


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a new generator. None gives fresh entropy, never NumPy's global state."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return np.random.default_rng(int.from_bytes(random_state.bytes(16)))
    if random_state is None or (is_integer(random_state) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, an integer of at least 0, a RandomState or a "
        f"Generator; got {random_state!r}."
    )


def check_lengths(shape: Any) -> Shape:
    """Return the parameter `shape` as a tuple of positive integers."""
    if not is_sequence(shape):
        raise ValueError(f"shape must be a sequence of lengths; got {shape!r}.")
    return entries.check_shape([check_integer("Each length in shape", n, 1) for n in shape])


def check_ranks(rank: Any, shape: Shape) -> Ranks:
    """Return a rank or None for each mode. A single integer is lowered where it must be."""
    if is_integer(rank) and rank >= 1:
        ranks = [min(int(rank), length) for length in shape]
        # Only the largest rank can exceed the product of the others.
        return tuple(min(k, math.prod(ranks) // k) for k in ranks)
    if not is_sequence(rank) or not all(k is None or (is_integer(k) and k >= 1) for k in rank):
        raise ValueError(
            "rank must be a positive integer, or a sequence with a positive integer or "
            f"None for each mode; got {rank!r}."
        )
    if len(rank) != len(shape):
        raise ValueError(
            f"rank has {len(rank)} entries, but the tensor has {len(shape)} modes (shape "
            f"{shape}). Give one for each mode, the sample mode included."
        )
    for mode, (k, length) in enumerate(zip(rank, shape, strict=True)):
        if k is not None and k > length:
            raise ValueError(
                f"rank[{mode}] is {k}, but mode {mode} has length {length}. Lower it, or "
                "give a single integer, which is lowered where needed."
            )
    return tuple(None if k is None else int(k) for k in rank)


def refuse_sample_weight(estimator: Any, sample_weight: Any) -> None:
    """Raise if a `score` that cannot use weights is given any.

    It takes the argument because a pipeline with metadata routing on always asks for it by name.
    """
    if sample_weight is not None:
        raise TypeError(
            f"{type(estimator).__name__}.score cannot weigh samples. Leave sample_weight out, "
            "or route it only to other steps, with set_score_request(sample_weight=False)."
        )


def check_matrix(name: str, value: Any) -> Array:
    """Return a finite float matrix. It is a copy, as kernels may read past a view's end."""
    entries.refuse_masked(value, name)
    matrix = np.asarray(value)
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(
            f"{name} must be a dense matrix with at least one column; got shape {matrix.shape}."
        )
    dtype = entries.float_dtype(matrix.dtype, name)
    require_memory(matrix.size * dtype.itemsize, f"Copying {name}", "Pass a smaller matrix.")
    matrix = np.array(matrix, dtype, order="C")
    entries.check_finite(matrix, name)
    return matrix


def check_factors(
    name: str, factors: Any, shape: Shape, may_be_longer: bool = False
) -> list[Array | None]:
    """Return a checked copy of each mode's factor, or None where None was given."""
    if not is_sequence(factors) or len(factors) != len(shape):
        raise ValueError(
            f"{name} must be a list with a matrix, or None, for each of the {len(shape)} modes."
        )
    checked = [
        None if factor is None else check_matrix(f"{name}[{mode}]", factor)
        for mode, factor in enumerate(factors)
    ]
    for mode, factor in enumerate(checked):
        if factor is None or (may_be_longer and len(factor) > shape[mode]):
            continue
        if len(factor) != shape[mode]:
            raise ValueError(
                f"{name}[{mode}] has {len(factor)} rows, but mode {mode} has length {shape[mode]}."
            )
    return checked


def check_init(init: Any, shape: Shape, ranks: Ranks) -> str | Factors:
    """Return the name of a start, or checked factors that have these ranks."""
    if not is_sequence(init):
        return check_option("init", init, ("auto", "random", "hosvd"))
    factors = check_factors("init", init, shape)
    for mode, (factor, rank) in enumerate(zip(factors, ranks, strict=True)):
        columns = None if factor is None else factor.shape[1]
        if columns != rank:
            found = "is None" if factor is None else f"has {columns} columns"
            raise ValueError(f"init[{mode}] {found}, but the rank of mode {mode} is {rank}.")
    return factors
