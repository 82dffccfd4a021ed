"""Keep a recommender up to date with `partial_fit`, and compare it with a refit.

Each user's last event is hidden. The first nine tenths of the others are fitted, and the rest
arrive in ten batches, with new users and items. The Beauty file holds no dates, so each of its
users gets a random first day, and events at even steps from then on.
"""

import argparse
import time

import numpy as np
import real_data

from sktucker import TuckerRecommender

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("beauty", nargs="?", help="the Amazon Beauty sequences; else MovieLens is used")
parser.add_argument("--quick", action="store_true", help="few users")
arguments = parser.parse_args()

events = real_data.beauty(arguments.beauty) if arguments.beauty else real_data.movielens()
events = events[["user", "item", "time"]][: 5000 if arguments.quick else None]
if arguments.beauty:
    first = np.random.default_rng(0).random(events["user"].max() + 1)[events["user"]]
    share = events["time"] / events.groupby("user")["time"].transform("max")
    events = events.assign(time=first + (1 - first) * share)
events = events.sample(frac=1, random_state=0).sort_values("time", kind="stable")
is_last = events.groupby("user").cumcount(ascending=False) == 0
train, test = events[~is_last], events[is_last]
edges = (np.linspace(0.9, 1, 11) * len(train)).astype(int)


def seconds(method, table):
    start = time.perf_counter()
    method(table)
    return time.perf_counter() - start


updated, refitted = (TuckerRecommender(time="time", random_state=0) for _ in range(2))
print(f"Before the updates: NDCG@10 {updated.fit(train[: edges[0]]).score(test):.4f}")
times = [seconds(updated.partial_fit, train[edges[day] : edges[day + 1]]) for day in range(10)]
refit = seconds(refitted.fit, train)
print(f"A refit: NDCG@10 {refitted.score(test):.4f}, {refit:.2f} s")
print(f"Ten updates: NDCG@10 {updated.score(test):.4f}")
for name, value in ("mean", np.mean(times)), ("median", np.median(times)), ("most", max(times)):
    print(f"  {name:6} {value:.2f} s, or 1/{refit / value:.0f} of a refit")
