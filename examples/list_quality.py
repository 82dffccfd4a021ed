"""Top-10 lists and their NDCG, computed apart from sktucker so that all models meet one judge."""

import numpy as np
import scipy.sparse

DISCOUNTS = 1 / np.log2(np.arange(2, 12))


def count_matrix(rows, columns, shape, values=1.0):
    values = np.broadcast_to(values, len(rows))
    return scipy.sparse.csr_matrix((values, (rows, columns)), shape=shape)


def top_ten(scores):
    best = np.argpartition(-scores, 10, axis=1)[:, :10]
    order = np.argsort(-np.take_along_axis(scores, best, axis=1), axis=1)
    return np.take_along_axis(best, order, axis=1)


def ndcg(lists, relevant):
    """One value a list; `relevant` is a sparse matrix of 0 and 1, one row a list."""
    hits = relevant[np.arange(len(lists))[:, None], lists].toarray()
    n_relevant = np.asarray(relevant.sum(axis=1), int).ravel()
    return hits @ DISCOUNTS / np.cumsum(DISCOUNTS)[np.minimum(n_relevant, 10) - 1]


def mean_and_error(values):
    return f"{np.mean(values):+.3f} ± {np.std(values) / len(values) ** 0.5:.3f}"
