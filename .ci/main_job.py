"""The main job, for an installation without extras."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV

import sktucker

package = Path(sktucker.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").exists()
assert not any(map(importlib.util.find_spec, ("dask", "matplotlib", "pandas")))

planted = sktucker.datasets.make_planted_tensor((90, 30, 40), (4, 3, 5), noise=0.3, random_state=0)
sktucker.io.write_tns("planted.tns.gz", planted)
grid = {"rank": [(2, 2, 2), (4, 3, 5), (8, 8, 8)]}
search = GridSearchCV(sktucker.TuckerHOQRI(random_state=0), grid)
X = sktucker.io.read_tns("planted.tns.gz")
assert search.fit(X).transform(X).shape == (90, 4)
print("The installed package found the planted ranks", search.best_params_["rank"])

dense = np.abs(X.todense())
assert sktucker.NonNegativeTucker(2, tol=1e-4, random_state=0).fit_transform(dense).min() >= 0
dense[0, 0, 0] = np.nan
assert np.isfinite(sktucker.TuckerImputer(2, max_iter=2).fit_transform(dense)).all()
print("Its other estimators of arrays run too")
