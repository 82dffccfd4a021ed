"""Predict MovieLens ratings from ids by gradient boosting, with several kinds of features.

The ratings are split at random into training (64%), validation (16%) and test (20%).
Ranks are chosen on validation, and the pipeline is then refitted with it.
"""

import argparse

import real_data
import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder

from sktucker import TuckerEmbedder

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tenth of the data and one rank")
quick = parser.parse_args().quick

ratings = real_data.movielens()[: 10_000 if quick else None]
X = ratings[["user", "item"]].assign(year=ratings["time"].dt.year)
X_train, X_test, y_train, y_test = train_test_split(
    X, ratings["rating"], test_size=0.2, random_state=0
)


def embedder(modes, absent):
    options = {"max_iter": 10 if quick else 100} if absent == "missing" else {"tol": 1e-3}
    return TuckerEmbedder(modes, use_target=True, absent=absent, random_state=0, **options), modes


folds = KFold(5, shuffle=True, random_state=0)
# The same folds either way. TargetEncoder takes a splitter from scikit-learn 1.9 on.
takes_splitter = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)
shuffled = {"cv": folds} if takes_splitter else {"random_state": 0}
ranks = [2] if quick else [2, 5, 10, 20]
FEATURES = {  # With absent="zero", a Tucker model of two modes is the truncated SVD.
    "target": (TargetEncoder(target_type="continuous", **shuffled), list(X)),
    "svd": embedder(["user", "item"], "zero"),
    "tucker": embedder(["user", "item", "year"], "zero"),
    "missing, 2 modes": embedder(["user", "item"], "missing"),
    "missing, 3 modes": embedder(["user", "item", "year"], "missing"),
}
GRIDS = {  # With absent="missing", the default rank needs no search.
    "svd": ranks,
    "tucker": [(k, k, years) for k in ranks for years in (1, 3, 10) if years <= k * k],
}

print(f"{'Features':18} RMSE    Chosen")
print(f"{'none':18} {root_mean_squared_error(y_test, [y_train.mean()] * len(y_test)):.4f}")
for names in (*([name] for name in FEATURES), ["target", "svd"], ["target", "tucker"]):
    features = ColumnTransformer([(name, *FEATURES[name]) for name in names])
    boosting = HistGradientBoostingRegressor(
        max_iter=50 if quick else 500, learning_rate=0.05, random_state=0
    )
    search = GridSearchCV(
        Pipeline([("features", features), ("boosting", boosting)]),
        {f"features__{name}__rank": GRIDS[name] for name in names if name in GRIDS},
        scoring="neg_root_mean_squared_error",
        cv=ShuffleSplit(1, test_size=0.2, random_state=0),
    ).fit(X_train, y_train)
    chosen = " ".join(map(str, search.best_params_.values()))
    print(f"{' + '.join(names):18} {-search.score(X_test, y_test):.4f}  {chosen}", flush=True)
