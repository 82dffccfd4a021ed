"""From tables to ranks chosen by the data, and to a list of films."""

import real_data
from sklearn.model_selection import GridSearchCV, KFold

from sktucker import TensorEncoder, TuckerHOQRI, TuckerRecommender

flights = real_data.flights()

modes = ["destination", "carrier", "hour", "month"]
X = TensorEncoder(modes).fit_transform(flights)
model = TuckerHOQRI(rank="auto", holdout="events", random_state=0).fit(X)
print(f"Which ranks describe the counts of {len(flights):,} flights from New York?")
for mode, rank, length in zip(modes, model.rank_, X.shape, strict=True):
    print(f"  {mode:12} {rank:3} of {length}")
print(f"The model keeps {model.explained_variance_ratio_.sum():.1%} of the squared counts.")

X = TensorEncoder(["plane", "destination", "month"]).fit_transform(flights)
ranks = [4, 8, 16, 32, 64, 96]
folds = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(TuckerHOQRI(tol=1e-4, random_state=0), {"rank": ranks}, cv=folds).fit(X)
print("\nWhich rank best describes where and when a new plane flies?\n  rank  score")
for rank, score in zip(ranks, search.cv_results_["mean_test_score"], strict=True):
    print(f"  {rank:4}  {score:.3f}" + "  <- best" * (rank == search.best_params_["rank"]))
print(f"Each of the {X.shape[0]} planes now has {search.transform(X).shape[1]} features.")

ratings = real_data.movielens()
recommender = TuckerRecommender(rating="rating", random_state=0).fit(ratings)
titles = ratings.drop_duplicates("item").set_index("item")["title"]
print("\nFive films for MovieLens user 2:")
for row in recommender.recommend(2, n=5).itertuples():
    print(f"  {row.rank}. {titles[row.item]}")
