"""From two real tables to findings, and to a list of films."""

import real_data
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from sktucker import NonNegativeTucker, TensorEncoder, TuckerHOQRI, TuckerRecommender
from sktucker.inspection import interactions, loadings, surprises

flights = real_data.flights()

X = TensorEncoder(["plane", "destination", "month"]).fit_transform(flights)
ranks = [4, 8, 16, 32, 64, 96]
folds = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(TuckerHOQRI(tol=1e-4, random_state=0), {"rank": ranks}, cv=folds).fit(X)
print(f"{len(flights):,} flights left New York in 2013 with a known plane.")
print("\nWhich rank best describes where and when a new plane flies?\n  rank  score")
for rank, score in zip(ranks, search.cv_results_["mean_test_score"], strict=True):
    print(f"  {rank:4}  {score:.3f}" + "  <- best" * (rank == search.best_params_["rank"]))

X = TensorEncoder(["destination", "carrier", "month"]).fit_transform(flights)
parts = NonNegativeTucker((6, 6, 1), random_state=0).fit(X)
leading = (
    loadings(parts, n=4).query("loading > 0.05").groupby(["mode", "component"])["id"].agg(list)
)
print("\nWho flies where?")
for row in interactions(parts, n=6).itertuples():
    carriers, places = (", ".join(leading[m, getattr(row, m)]) for m in ("carrier", "destination"))
    print(f"  {carriers:15} to {places:20} about {round(row.weight, -3):7,.0f} flights")

encoder = TensorEncoder(["carrier", "day", "hour"])
traffic = make_pipeline(encoder, NonNegativeTucker((6, 3, 6), random_state=0)).fit(flights)
print("\nWhich hours have far fewer flights than usual?")
for row in surprises(traffic, flights, n=3, direction="below").itertuples():
    when = f"{row.day.day} {row.day:%B} at {row.hour}:00"
    print(f"  {row.carrier} on {when}: {row.observed:.0f} flights, not {row.expected:.0f}")

ratings = real_data.movielens()
recommender = TuckerRecommender(rating="rating", random_state=0).fit(ratings)
titles = ratings.drop_duplicates("item").set_index("item")["title"]
print("\nFive films for MovieLens user 2:")
for row in recommender.recommend(2, n=5).itertuples():
    print(f"  {row.rank}. {titles[row.item]}")
