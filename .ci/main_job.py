"""Run every estimator of an installed sktucker.

With the argument `arrays`, run those that need no extra, in an installation that has none. With
`tables`, run the others, which need pandas.
"""

import importlib.util
import pickle
import sys
from pathlib import Path

import numpy as np
import sklearn
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

import sktucker

PLANTED = sktucker.datasets.make_planted_tensor((90, 30, 40), (4, 3, 5), noise=0.3, random_state=0)
OF_ARRAYS = {"TuckerHOQRI", "NonNegativeTucker", "TuckerImputer", "TensorTfidf"}
OF_TABLES = {"TensorEncoder", "TuckerEmbedder", "TuckerRecommender", "TuckerRegressor"}


def run_on_arrays() -> None:
    assert not any(map(importlib.util.find_spec, ("dask", "matplotlib", "pandas")))
    sktucker.io.write_tns("planted.tns.gz", PLANTED)
    X = sktucker.io.read_tns("planted.tns.gz")
    grid = {"rank": [(2, 2, 2), (4, 3, 5), (8, 8, 8)]}
    search = GridSearchCV(sktucker.TuckerHOQRI(random_state=0), grid).fit(X)
    assert search.best_params_ == {"rank": (4, 3, 5)}
    assert pickle.loads(pickle.dumps(search)).transform(X).shape == (90, 4)

    dense = np.abs(X.todense())
    assert sktucker.NonNegativeTucker(2, tol=1e-4, random_state=0).fit_transform(dense).min() >= 0
    weights = sktucker.TensorTfidf(sublinear_tf=False).fit_transform(sktucker.as_tensor(dense))
    assert np.isclose(np.square(weights.data).sum(), dense.any(axis=(1, 2)).sum())
    dense[0, 0, 0] = np.nan
    assert np.isfinite(sktucker.TuckerImputer(2, max_iter=2).fit_transform(dense)).all()


def run_on_tables() -> None:
    import pandas as pd

    modes = ["user", "item", "day"]
    events = pd.DataFrame(PLANTED.coords.T, columns=modes).assign(value=PLANTED.data)
    assert sktucker.TensorEncoder(modes, "value").fit_transform(events).nnz == PLANTED.nnz

    embedder = sktucker.TuckerEmbedder(modes, "value", (4, 3, 5), cv=2, random_state=0)
    features = embedder.fit_transform(events)
    assert len(features) == len(events)
    assert np.isfinite(features).all()

    regressor = sktucker.TuckerRegressor(modes, 5, max_iter=30, random_state=0)
    assert regressor.fit(events, PLANTED.data).score(events, PLANTED.data) > 0.5

    recommender = sktucker.TuckerRecommender(3, time="day", random_state=0)
    assert len(recommender.fit(events.sample(300, random_state=0)).recommend([0], n=3)) == 3


package = Path(sktucker.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").exists()
exported = {name: getattr(sktucker, name) for name in sktucker.__all__}
classes = {name: value for name, value in exported.items() if isinstance(value, type)}
assert {n for n, c in classes.items() if issubclass(c, BaseEstimator)} == OF_ARRAYS | OF_TABLES

run, names = {"arrays": (run_on_arrays, OF_ARRAYS), "tables": (run_on_tables, OF_TABLES)}[
    sys.argv[1]
]
run()
print(
    f"Beside scikit-learn {sklearn.__version__} and NumPy {np.__version__}:", *sorted(names), "run"
)
