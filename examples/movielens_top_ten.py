"""Top-10 lists for new MovieLens users, beside EASE, truncated SVD, ALS and popularity.

Five folds by user. A held-out user's ratings are split 80:20; the first part is folded
in, and films rated 4 or more in the second are relevant. In each fold, every peer's
settings are chosen the same way on a quarter of the training users. Needs the
`benchmarks` extra, for `implicit`.
"""

import argparse
import itertools
from collections import Counter

import numpy as np
import pandas as pd
import real_data
from implicit.cpu.als import AlternatingLeastSquares
from list_quality import count_matrix, mean_and_error, ndcg, top_ten
from sklearn.decomposition import TruncatedSVD
from threadpoolctl import threadpool_limits

from sktucker import TuckerRecommender

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one fold and one setting a model")
QUICK = parser.parse_args().quick

ratings = real_data.movielens()
ratings = ratings.assign(user=ratings["user"].factorize()[0], item=ratings["item"].factorize()[0])
SHAPE = ratings["user"].max() + 1, ratings["item"].max() + 1


def matrix(events, values=None):
    values = events["rating"] if values is None else values
    return count_matrix(events["user"], events["item"], SHAPE, values)


def unseen_top_ten(scores, given, users):
    return top_ten(np.where(matrix(given)[users].toarray() > 0, -np.inf, scores))


# Each model yields its settings and its lists, so that one fit can serve several settings.


def popular(train, given, users, settings):
    counts = np.bincount(train["item"][train["rating"] >= 4], minlength=SHAPE[1])
    yield settings[0], unseen_top_ten(counts, given, users)


def svd(train, given, users, settings):
    for (rank, damping), group in itertools.groupby(settings, lambda setting: setting[:2]):
        weights = train.groupby("user")["item"].transform("size") ** -damping
        model = TruncatedSVD(rank, algorithm="arpack", random_state=0)
        squares = model.fit(matrix(train, train["rating"] * weights)).singular_values_ ** 2
        for setting in group:
            kept = squares / (squares + setting[2] ** 2 * squares[0])
            scores = model.inverse_transform(model.transform(matrix(given)[users]) * kept)
            yield setting, unseen_top_ten(scores, given, users)


def als(train, given, users, settings):
    for rank, regularization, alpha in settings:
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(rank, regularization, alpha, random_state=0)
            model.fit(matrix(train), show_progress=False)
            scores = model.recalculate_user(users, matrix(given)[users]) @ model.item_factors.T
        yield (rank, regularization, alpha), unseen_top_ten(scores, given, users)


def ease(train, given, users, settings):
    """With fewer users than films, its item x item matrix is quickest to apply through the SVD."""
    for power, group in itertools.groupby(settings, lambda setting: setting[0]):
        X, profiles = (matrix(t, (t["rating"] / 4) ** power) for t in (train, given))
        _, values, axes = np.linalg.svd(X.toarray(), full_matrices=False)
        for setting in group:
            kept = values**2 / (values**2 + setting[1])
            scores = profiles[users] @ axes.T * kept @ axes / (1 - kept @ axes**2)
            yield setting, unseen_top_ten(scores, given, users)


def tucker_by_default(train, given, users, settings):
    model = TuckerRecommender(rating="rating", random_state=0).fit(train)
    yield (), model.recommend(users, events=given)["item"].to_numpy().reshape(-1, 10)


PLAIN = [(rank, 0, 0) for rank in (20, 30, 40, 60, 80)]
TUNED = list(itertools.product((40, 80, 160), (0, 0.25), (0.1, 0.2, 0.4)))
MODELS = {
    "Most popular": (popular, [()]),
    "Truncated SVD": (svd, PLAIN),
    "implicit ALS": (als, list(itertools.product((40, 80, 160), (3, 10, 30), (0.1, 0.25, 1.0)))),
    "Truncated SVD, damped and shrunk": (svd, TUNED),
    "EASE": (ease, list(itertools.product((0, 1), (30, 100, 200, 300, 500, 1000)))),
    "TuckerRecommender, defaults": (tucker_by_default, [()]),
}


def assess(model, settings, train, held_out):
    """For each setting, each user's NDCG@10 and share of disliked films in the list."""
    given, hidden = held_out[~held_out["hidden"]], held_out[held_out["hidden"]]
    users = np.unique(hidden["user"][hidden["rating"] >= 4])
    liked = matrix(hidden, 1.0 * (hidden["rating"] >= 4))[users]
    disliked = matrix(hidden, 1.0 * (hidden["rating"] <= 2.5))[users].toarray()
    return {
        setting: pd.DataFrame(
            {"ndcg": ndcg(lists, liked), "disliked": np.take_along_axis(disliked, lists, 1).mean(1)}
        )
        for setting, lists in model(train, given, users, settings)
    }


rng = np.random.default_rng(0)
fold_of = (rng.permutation(SHAPE[0]) % 5)[ratings["user"]]
draws = pd.Series(rng.random(len(ratings)), ratings.index)
ratings["hidden"] = draws.groupby(ratings["user"]).rank(pct=True) > 0.8

results = {}
print(f"{'Model':34} NDCG@10  Minus SVD's     Disliked  Chosen most often")
for name in sorted(MODELS, key=lambda name: name != "Truncated SVD"):
    (model, settings), parts, chosen = MODELS[name], [], Counter()
    for fold in range(1 if QUICK else 5):
        test, validation = fold_of == fold, fold_of == (fold + 1) % 5
        best = settings[0]
        if len(settings) > 1 and not QUICK:
            tried = assess(model, settings, ratings[~test & ~validation], ratings[validation])
            best = max(tried, key=lambda setting: tried[setting]["ndcg"].mean())
        chosen[best] += 1
        parts.append(assess(model, [best], ratings[~test], ratings[test])[best])
    result = results[name] = pd.concat(parts, ignore_index=True)
    lead = mean_and_error(result["ndcg"] - results["Truncated SVD"]["ndcg"])
    print(
        f"{name:34} {result['ndcg'].mean():.3f}    {lead}  {result['disliked'].mean():.2%}     "
        f"{chosen.most_common(1)[0][0]}",
        flush=True,
    )
