"""Predict what users have next, where they mostly come back to the same items.

A basket is a user's events at one time, and each user's last is hidden. The recommender gets only
`time` and `repeats=True`. The groceries need the `benchmarks` extra.
"""

import argparse
import time

import pandas as pd
import real_data

from sktucker import TuckerRecommender
from sktucker.model_selection import LastEventsSplit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("lastfm", nargs="?", help="HetRec 2011's user_taggedartists.dat")
parser.add_argument("--quick", action="store_true", help="only some of the flights")
arguments = parser.parse_args()


def tables():
    """Yield each table's name, its users, items and times, and the fewest baskets of a user."""
    flights = real_data.flights()[: 20_000 if arguments.quick else None]
    yield "Planes' destinations, by day", flights[["plane", "destination", "day"]], 5
    if arguments.quick:
        return
    bought = real_data.groceries()
    bought = bought[bought.groupby("product")["product"].transform("size") >= 20]
    yield "Groceries", bought[["household", "product", "time"]], 5
    if arguments.lastfm:
        tags = pd.read_csv(arguments.lastfm, sep="\t").eval("month = 12 * year + month")
        yield "Last.fm's tags, by month", tags[["userID", "tagID", "month"]], 3


for name, table, fewest in tables():
    events = table.set_axis(["user", "item", "time"], axis=1)
    events = events[events.groupby("user")["time"].transform("nunique") >= fewest]
    [(past, last)] = LastEventsSplit().split(events)
    start = time.perf_counter()
    model = TuckerRecommender(time="time", repeats=True, random_state=0).fit(events.iloc[past])
    print(f"\n{name}: fitted in {time.perf_counter() - start:.1f} s")
    report = model.report(events.iloc[last]).query("users == 'all'")
    print(report[["model", "ndcg", "ndcg_repeated", "ndcg_new"]].round(3).to_string(index=False))
