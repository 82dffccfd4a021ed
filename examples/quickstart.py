"""From MovieLens ratings to a decomposition, a rank search, features and a top five."""

import real_data
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from sktucker import TensorEncoder, TuckerHOQRI, TuckerRecommender

ratings = real_data.movielens()

X = TensorEncoder(["user", "item", "time"], "rating", period="day").fit_transform(ratings)
model = TuckerHOQRI(rank=(10, 10, 10), random_state=0).fit(X)
print(f"User x film x day: shape {X.shape}, {X.nnz} ratings")
print(f"Core {model.core_.shape} after {model.n_iter_} sweeps; features {model.transform(X).shape}")

encoder = TensorEncoder(["user", "item", "rating"], ordinal="rating")
X = encoder.fit_transform(ratings)
folds = KFold(3, shuffle=True, random_state=0)
grid = [(3, 3, 2), (15, 15, 2), (90, 90, 2)]
search = GridSearchCV(TuckerHOQRI(tol=1e-4, random_state=0), {"rank": grid}, cv=folds).fit(X)
print("\nUser x film x rating level: held-out score by rank")
for rank, score in zip(grid, search.cv_results_["mean_test_score"], strict=True):
    print(f"  {rank!s:12} {score:.3f}")

y = encoder.align(ratings, ratings.groupby("user")["time"].median().dt.year >= 2005)
pipeline = make_pipeline(TuckerHOQRI(tol=1e-4, random_state=0), Normalizer(), LogisticRegression())
search = GridSearchCV(pipeline, {"tuckerhoqri__rank": grid[:2]}, cv=folds).fit(X, y)
print(f"\nTelling from a user's ratings if they date from 2005 or later ({y.mean():.0%} do):")
print(f"  accuracy {search.best_score_:.0%} at rank {search.best_params_['tuckerhoqri__rank']}")

recommender = TuckerRecommender(rating="rating", random_state=0).fit(ratings)
titles = ratings.drop_duplicates("item").set_index("item")["title"]
print("\nFive films for user 2:")
for row in recommender.recommend(2, n=5).itertuples():
    print(f"  {row.rank}. {titles[row.item]}")
