"""Top-10 lists where context matters: tags for a user and artist, and the reverse.

All events of a (user, context) pair go together to training (80%), validation (10%) or
test (10%). Settings are chosen on validation, and the model is then refitted with it.
"""

import argparse
import itertools

import numpy as np
import real_data
from list_quality import count_matrix, ndcg, top_ten
from sklearn.decomposition import TruncatedSVD

from sktucker import TuckerRecommender

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="your copy of HetRec 2011's user_taggedartists.dat")
parser.add_argument("--quick", action="store_true", help="one small setting a model")
arguments = parser.parse_args()

table = real_data.lastfm(arguments.path).apply(lambda ids: ids.factorize()[0])


def shares(train, key, sizes):
    """Each item's share of the events of each user or context."""
    weights = 1 / train.groupby(key)["item"].transform("size")
    return count_matrix(train[key], train["item"], (sizes[key], sizes["item"]), weights)


def in_blocks(score, queries, train, sizes):
    tie_break = 1e-12 * np.bincount(train["item"], minlength=sizes["item"])
    starts = range(0, len(queries), 1000)
    return np.vstack([top_ten(score(queries[s : s + 1000]) + tie_break) for s in starts])


# Each model yields its settings and its lists, so that one fit can serve several settings.


def counting(train, queries, sizes, settings):
    own, crowd = shares(train, "user", sizes), shares(train, "context", sizes)
    for weight in settings:

        def score(block, weight=weight):
            return ((1 - weight) * own[block["user"]] + weight * crowd[block["context"]]).toarray()

        yield weight, in_blocks(score, queries, train, sizes)


def matrix_model(train, queries, sizes, settings):
    counts = count_matrix(train["user"], train["item"], (sizes["user"], sizes["item"]))
    for rank in settings:
        model = TruncatedSVD(rank, random_state=0)
        scores = model.inverse_transform(model.fit_transform(counts))
        yield rank, in_blocks(lambda block, s=scores: s[block["user"]], queries, train, sizes)


def tucker(train, queries, sizes, settings):
    for rank, group in itertools.groupby(settings, lambda setting: setting[0]):
        model = TuckerRecommender(rank, context="context", seen_in="context", shrinkage=0, tol=1e-3)
        model.set_params(random_state=0).fit(train)
        for setting in group:
            model.set_params(context_weight=setting[1], popularity=setting[2])
            lists = model.recommend(queries["user"], context=queries["context"])
            yield setting, lists["item"].to_numpy().reshape(-1, 10)


if arguments.quick:
    RANKS, WHOLE, LOW = [4], [(4, None, 4)], [(4, 4, 4)]
else:
    RANKS, WHOLE, LOW = [64, 256, 1024], [(16, None, 16), (32, None, 32)], [(64, 256, 8)]
WEIGHTS = (0.25, 0.5, 0.75)
MODELS = {
    "Most popular in the context": (counting, [1.0]),
    "Truncated SVD of user x item": (matrix_model, RANKS),
    "The user's most used": (counting, [0.0]),
    "Both counts, mixed": (counting, [0.25, 0.4, 0.5, 0.6, 0.75]),
    "Tucker, items compressed": (tucker, list(itertools.product(LOW, WEIGHTS, (0.5, 1)))),
    "Tucker, no popularity": (tucker, list(itertools.product(WHOLE, (*WEIGHTS, 1), [0]))),
    "Tucker": (tucker, list(itertools.product(WHOLE, WEIGHTS, (0.5, 1)))),
}


def assess(model, settings, train, held_out, sizes):
    pairs = held_out.groupby(["user", "context"])
    queries = pairs.size().index.to_frame(index=False)
    relevant = count_matrix(pairs.ngroup(), held_out["item"], (len(queries), sizes["item"]))
    found = model(train, queries, sizes, settings)
    return {setting: ndcg(lists, relevant).mean() for setting, lists in found}


for item, context in (("tag", "artist"), ("artist", "tag")):
    events = table.rename(columns={item: "item", context: "context"})
    sizes, pair = events.max() + 1, events.groupby(["user", "context"]).ngroup().to_numpy()
    draw = np.random.default_rng(0).random(pair.max() + 1)[pair]
    train, validation = events[draw < 0.8], events[(draw >= 0.8) & (draw < 0.9)]
    print(f"\n{f'{item.title()}s for a user and {context}':32} NDCG@10  Chosen")
    for name, (model, settings) in MODELS.items():
        tried = assess(model, settings, train, validation, sizes)
        best = max(tried, key=tried.get)
        score = assess(model, [best], events[draw < 0.9], events[draw >= 0.9], sizes)[best]
        print(f"{name:32} {score:.3f}    {best}", flush=True)
