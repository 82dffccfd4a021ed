"""Predict each user's next item, beside EASE, a scaled SVD and popularity.

Each user's last event is the test set, and the one before it validation; equal times are put
in a random order for that. All unseen items are ranked. The peers' settings are chosen on
validation, and they get recency weights too. TuckerRecommender gets only `time=`, and then a
rank of 400 too.
"""

import argparse
import itertools
import time
import tracemalloc

import numpy as np
import real_data
from list_quality import count_matrix, ndcg, top_ten
from scipy.linalg import lapack
from sklearn.decomposition import TruncatedSVD

from sktucker import TuckerHOQRI, TuckerRecommender

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("beauty", nargs="?", help="the Amazon Beauty sequences; else MovieLens is used")
parser.add_argument("--quick", action="store_true", help="few users, and one setting a model")
arguments = parser.parse_args()

events = real_data.beauty(arguments.beauty) if arguments.beauty else real_data.movielens()
events = events[["user", "item", "time"]][: 5000 if arguments.quick else None]
events = events.sample(frac=1, random_state=0).sort_values(["user", "time"], kind="stable")
events = events.assign(user=events["user"].factorize()[0], item=events["item"].factorize()[0])
from_end = events.groupby("user").cumcount(ascending=False)
SHAPE = events["user"].max() + 1, events["item"].max() + 1


def matrix(table, values=1.0):
    return count_matrix(table["user"], table["item"], SHAPE, values).astype(np.float32)


def recent_first(table, recency):
    """An event weighs (1 + its user's later events) to minus this power."""
    return matrix(table, table.groupby("user")["time"].rank(ascending=False) ** -recency)


def lists_from(score, train, users, recency):
    profiles, seen, lists = recent_first(train, recency), matrix(train), []
    for block in np.array_split(users, 1 + len(users) // 2000):
        scores = np.array(score(profiles[block]))
        scores[seen[block].nonzero()] = -np.inf
        lists.append(top_ten(scores))
    return np.vstack(lists)


# Each model returns a function from profiles to scores.


def popular(train):
    counts = np.bincount(train["item"], minlength=SHAPE[1]).astype(float)
    return lambda profiles: np.tile(counts, (profiles.shape[0], 1))


def scaled_svd(train, rank, power):
    scales = np.bincount(train["item"], minlength=SHAPE[1]).clip(1) ** -power
    axes = TruncatedSVD(rank, random_state=0).fit(matrix(train, scales[train["item"]])).components_
    return lambda profiles: profiles @ (axes * scales).T @ axes


def ease_weights(X, penalty):
    """EASE's item x item matrix (Steck, 2019), in float32 and in the memory of one copy."""
    X = X.astype(np.float32)
    P = (X.T @ X).toarray(order="F")
    P[np.diag_indices(len(P))] += penalty
    P = lapack.spotri(lapack.spotrf(P, overwrite_a=True)[0], overwrite_c=True)[0]
    for start in range(0, len(P), 256):  # LAPACK fills only the upper triangle.
        block = slice(start, start + 256)
        P[start:, block] += np.triu(P[block, start:], 1).T
    weights = P.T
    weights /= -P.diagonal().copy()
    np.fill_diagonal(weights, 0)
    return weights


def ease(train, penalty, recency_in_fit):
    weights = ease_weights(recent_first(train, recency_in_fit), penalty)
    return lambda profiles: profiles @ weights


def tucker(train, rank="auto"):
    return TuckerRecommender(rank, time="time", random_state=0).fit(train)


def quality(lists, users, held_out):
    return ndcg(lists, matrix(held_out)[users]).mean()


def measured(fit, *settings):
    """The model, and the seconds and megabytes of fitting it."""
    tracemalloc.start()
    start = time.perf_counter()
    model = fit(events[from_end >= 1], *settings)
    cost = f"{time.perf_counter() - start:7.1f}  {tracemalloc.get_traced_memory()[1] / 1e6:5.0f}"
    tracemalloc.stop()
    return model, cost


PEERS = {
    "Most popular": (popular, [()]),
    "Scaled SVD": (scaled_svd, list(itertools.product((40, 150, 400), (0.15, 0.3)))),
    "EASE": (
        ease,
        [
            (30, 0),
            (100, 0),
            (300, 0),
            (1000, 0),
            (10, 0.25),
            (30, 0.25),
            (100, 0.25),
            (10, 0.5),
            (30, 0.5),
        ],
    ),
}
users, test = np.arange(SHAPE[0]), events[from_end == 0]
inner, validation, some = (
    events[from_end >= 2],
    events[from_end == 1],
    users[:: 1 + len(users) // 6000],
)
print(f"{'Model':18} NDCG@10  Seconds     MB  Chosen")
for name, (fit, grid) in PEERS.items():
    tried = {}
    for settings in grid[: 1 if arguments.quick else None]:
        score = fit(inner, *settings)
        for recency in (0.5, 1.0, 1.5):
            lists = lists_from(score, inner, some, recency)
            tried[settings, recency] = quality(lists, some, validation)
    settings, recency = max(tried, key=tried.get)
    score, cost = measured(fit, *settings)
    lists = lists_from(score, events[from_end >= 1], users, recency)
    print(
        f"{name:18} {quality(lists, users, test):.4f}   {cost}  {settings}, recency {recency}",
        flush=True,
    )

for dtype in np.float64, np.float32:  # Compiles the kernels. Large models use float32.
    TuckerHOQRI(2, max_iter=1, tol=0).fit(matrix(events[:2000]).astype(dtype))
for rank in "auto", 20 if arguments.quick else 400:
    model, cost = measured(tucker, rank)
    lists = model.recommend(users)["item"].to_numpy().reshape(-1, 10)
    found = quality(lists, users, test)
    print(f"{'TuckerRecommender':18} {found:.4f}   {cost}  rank {rank}: {model.tucker_.rank_}")
