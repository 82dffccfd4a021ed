"""What everyone likes, in each context and overall."""

import numpy as np
import scipy.sparse

from sktucker._runtime.typing import Array
from sktucker._tables import IdMapping
from sktucker.events.recommender._events import Events, by_role

# The data, indices and row pointers of a CSR array: a pickle may hold only arrays.
PlainCSR = tuple[Array, Array, Array]


def crowd_profiles(liked: Events, mapping: IdMapping) -> list[PlainCSR]:
    """A matrix of ids x items for each context, or one with only the overall row."""
    lengths = by_role(mapping.shape, mapping)
    crowds = [
        _item_shares(liked, codes, (n_ids, lengths.item))
        for codes, n_ids in zip(liked.contexts, lengths.contexts, strict=True)
    ] or [_item_shares(liked, liked.item[:0], (0, lengths.item))]
    return [(crowd.data, crowd.indices, crowd.indptr) for crowd in crowds]


def as_sparse(crowd: PlainCSR, n_items: int) -> scipy.sparse.csr_array:
    *_, row_pointers = crowd
    return scipy.sparse.csr_array(crowd, shape=(len(row_pointers) - 1, n_items))


def _item_shares(events: Events, contexts: Array, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    """Each item's share of the events, in each context and, in a last row, overall."""
    (n_contexts, n_items), items = shape, events.item
    rows = np.append(contexts, np.full(len(items), n_contexts))
    shares = np.resize(events.weights(), len(rows))
    totals = np.bincount(rows, shares)
    shares = shares / np.where(totals > 0, totals, 1)[rows]
    cells = rows, np.resize(items, len(rows))
    return scipy.sparse.csr_array((shares, cells), shape=(n_contexts + 1, n_items))
