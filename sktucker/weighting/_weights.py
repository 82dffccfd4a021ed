"""Compute tf-idf weights, and undo them, on the entries of whole samples.

A *pair* is a sample and a term. Entries are sorted, so the cells of a pair, and those of a sample,
form one run.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sktucker._backends.protocol import Entries
from sktucker._input.entries import make_entries, require_entry_memory
from sktucker._runtime.typing import Array, Shape

_ROUNDING = 1e-4  # Far above the error of a weight in float32.
_WORK_BYTES = 80  # For each entry.


class Summary(NamedTuple):
    """This is what `fit` needs to know of a block of samples."""

    # For each mode from 1 on, the indices in use, and how many pairs or cells have each.
    frequencies: list[tuple[Array, Array]]
    smallest_count: float  # Of a pair. Infinite if there is none.


class _Runs:
    """These are the runs of entries that agree in their first `n_modes` indices."""

    def __init__(self, entries: Entries, n_modes: int) -> None:
        leading = entries.coords[:n_modes]
        require_entry_memory("Weighting", len(entries.values), _WORK_BYTES)
        is_first = np.ones(len(entries.values), np.bool_)
        is_first[1:] = (leading[:, 1:] != leading[:, :-1]).any(axis=0)
        self.starts = np.flatnonzero(is_first)
        self._lengths = np.diff(self.starts, append=len(is_first))

    def spread(self, by_run: Array) -> Array:
        """Give each entry the value of its run."""
        return np.repeat(by_run, self._lengths)

    def tempered_lengths(self) -> Array:
        return 1 + np.log(self._lengths)

    def sums(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return _within_range(np.add.reduceat(values, self.starts, dtype=np.float64))

    def normalised(self, values: Array, power: float) -> Array:
        """Scale each run that is not all zero, so that its magnitudes to this power sum to 1."""
        largest = np.maximum.reduceat(np.abs(values), self.starts)
        values = values / self.spread(np.where(largest, largest, 1))  # Or squares may overflow.
        norms = self.sums(np.abs(values) ** power).clip(1) ** (1 / power)
        scaled: Array = values / self.spread(norms)
        return scaled


def _within_range(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"X leads to values that are too large for {values.dtype}. Rescale it.")
    return values


def _with_values(entries: Entries, values: Array) -> Entries:
    values = _within_range(values.astype(entries.dtype, copy=False))
    return make_entries(entries.coords, values, entries.shape)


def _count_pairs(entries: Entries) -> tuple[_Runs, Array]:
    if (smallest := entries.values.min(initial=0)) < 0:
        raise ValueError(
            f"Negative values in data passed to TensorTfidf, such as {smallest:g}. It weights "
            "counts. Drop those entries, or decompose X without weights."
        )
    pairs = _Runs(entries, 2)
    return pairs, pairs.sums(entries.values)


def summarise(entries: Entries) -> Summary:
    pairs, counts = _count_pairs(entries)
    by_mode = entries.coords[1, pairs.starts], *entries.coords[2:]
    frequencies = [np.unique(indices, return_counts=True) for indices in by_mode]
    return Summary(frequencies, float(counts.min(initial=np.inf)))


def learn_rarity(summaries: list[Summary], shape: Shape) -> list[Array]:
    """Return the idf of the terms, and then the weights of the indices of each context mode."""
    totals = [np.zeros(length) for length in shape[1:]]
    for summary in summaries:
        for total, (indices, frequencies) in zip(totals, summary.frequencies, strict=True):
            total[indices] += frequencies
    idf = 1 + np.log((1.0 + shape[0]) / (1 + totals[0]))
    # Unlike an idf, these stay between 1 and 2: a model of low rank cannot follow rare contexts.
    return [idf, *(2 / (1 + total / total.max()) for total in totals[1:])]


def _rarity_of_cells(entries: Entries, rarity: list[Array]) -> Any:
    pairs = zip(rarity, entries.coords[1:], strict=True)
    return math.prod(weights[indices] for weights, indices in pairs)


def _crowding(entries: Entries) -> Any:
    """Multiply, over each cell's contexts, the numbers of cells that its sample has there."""

    def of_mode(mode: int) -> Array:
        keys = entries.coords[0].astype(np.int64) * entries.shape[mode] + entries.coords[mode]
        _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return sizes[groups].astype(np.float64)

    return math.prod(map(of_mode, range(2, len(entries.shape))))


@np.errstate(over="ignore", invalid="ignore")
def weigh(entries: Entries, rarity: list[Array], sublinear: bool, norm: str | None) -> Entries:
    pairs, counts = _count_pairs(entries)
    values = entries.values.astype(np.float64)
    if sublinear:
        # This way of sharing, and the contexts' weights, were chosen by the mean AUC of features
        # on ten tensors: those of examples/count_features.py, and others of groceries and flights.
        shares = pairs.normalised(np.sqrt(values) / np.sqrt(_crowding(entries)), 1)
        values = pairs.spread((1 + np.log(counts)) * pairs.tempered_lengths()) * shares
    values *= _rarity_of_cells(entries, rarity)
    if norm is not None:
        values = _Runs(entries, 1).normalised(values, 1 if norm == "l1" else 2)
    return _with_values(entries, values)


@np.errstate(over="ignore", invalid="ignore")
def unweigh(entries: Entries, rarity: list[Array], sublinear: bool, has_fractions: bool) -> Entries:
    """Undo `weigh` without a norm. Unless it `has_fractions`, no pair's count is below 1."""
    values = entries.values / _rarity_of_cells(entries, rarity)
    if not sublinear:
        return _with_values(entries, values)
    pairs = _Runs(entries, 2)
    logs = pairs.sums(values) / pairs.tempered_lengths() - 1
    shares = pairs.normalised(values, 1) * pairs.spread(np.sign(values[pairs.starts]))
    if (shares < 0).any() or not (has_fractions or (logs > -_ROUNDING).all()):
        raise ValueError(
            "X has weights that no counts like those of fit could give. To invert a model's "
            "approximation, or counts below 1 where fit saw none, use "
            "TensorTfidf(sublinear_tf=False, norm=None)."
        )
    shares = pairs.normalised(shares**2 * _crowding(entries), 1)
    return _with_values(entries, pairs.spread(np.exp(logs)) * shares)
