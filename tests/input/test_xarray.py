import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.model_selection import GridSearchCV

from sktucker import NonNegativeTucker, TuckerImputer, as_tensor, ops
from sktucker.inspection import interactions, loadings, surprises
from tests.helpers import fixed_sweeps
from tests.reference import assert_close, random_dense

ARRAY = np.abs(random_dense((6, 5, 4), 1))
COORDS = {"site": list("fedcba"), "day": pd.date_range("2020-01-01", periods=5)}


def labelled(data=ARRAY):
    return xr.DataArray(data, COORDS, ["site", "day", "band"])


def test_any_array_inside_gives_the_same_model(backend):
    model, expected = (fixed_sweeps(2).fit(X) for X in (labelled(backend(ARRAY)), ARRAY))
    assert_close(model.core_, expected.core_, 1e-8)
    assert_close(model.transform(labelled(backend(ARRAY))), expected.transform(ARRAY), 1e-8)
    assert list(interactions(model))[:3] == ["site", "day", "band"]


@pytest.mark.parametrize(
    "model", [fixed_sweeps(1), NonNegativeTucker(1), TuckerImputer(1, max_iter=9)]
)
def test_coordinates_come_through(model):
    X = labelled(np.einsum("i,j,k", 1 + np.eye(6)[1], 1 + np.eye(5)[3], 1 + np.eye(4)[2]))
    assert loadings(model.fit(X), 1)["id"].tolist() == ["e", pd.Timestamp("2020-01-04"), 2]
    cell = {"site": "b", "day": pd.Timestamp("2020-01-02"), "band": 3}
    X.loc[cell] = 9
    assert surprises(model, X, 1).iloc[0].tolist()[:4] == [*cell.values(), 9]
    assert surprises(model, X, cells=cell)["observed"].item() == 9


def test_outputs_keep_labels():
    features = fixed_sweeps(2).set_output(transform="pandas").fit_transform(labelled())
    assert (features.index.name, features.index.tolist()) == ("site", COORDS["site"])
    gappy = labelled().where(ARRAY < 1.5)
    filled = TuckerImputer(1, max_iter=5, random_state=0).fit_transform(gappy)
    xr.testing.assert_identical(filled.where(ARRAY < 1.5), gappy)
    assert not filled.isnull().any()


@pytest.mark.parametrize("model", [fixed_sweeps(2), TuckerImputer(1, max_iter=3)])
def test_another_order_is_refused(model):
    X = labelled()[:, :4]
    model.fit(X)
    with pytest.raises(ValueError, match="Transpose X"):
        model.transform(X.transpose("site", "band", "day"))
    with pytest.raises(ValueError, match="coordinates of 'day' are not in the places"):
        model.transform(X[:, ::-1])
    with pytest.warns(UserWarning, match="matched by position"):
        model.transform(labelled()[:, 1:])
    later = X.assign_coords(day=pd.date_range("2021-01-01", periods=4))[::-1]
    assert_close(np.asarray(model.transform(later)), model.transform(later.data), 1e-12)


def test_odd_coordinates():
    X = labelled().stack(cell=["day", "band"]).assign_coords(site=list("aabbcc"))
    model = fixed_sweeps(1).fit(X)
    assert loadings(model, 1)["id"][1].startswith("(Timestamp('2020-01")
    with pytest.raises(ValueError, match="several slices with the id 'a'"):
        surprises(model, X, cells={"site": "a", "cell": loadings(model, 1)["id"][1]})
    with pytest.raises(TypeError, match="Dataset"):
        model.fit(labelled().to_dataset(name="values"))


def test_searches_and_functions():
    search = GridSearchCV(fixed_sweeps(1), {"rank": [1, 2]}, cv=2).fit(labelled())
    assert loadings(search)["mode"][0] == "site"
    assert_close(as_tensor(labelled()).todense(), ARRAY, 0)
    assert_close(ops.core(labelled(), [None] * 3), ARRAY, 0)
