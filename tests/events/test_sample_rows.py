"""Joins and targets keep each sample's values on its own row."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.decomposition import TruncatedSVD
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, ShuffleSplit, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sktucker import TensorEncoder, TuckerHOQRI

RNG = np.random.default_rng(0)
EVENTS = pd.DataFrame({"u": RNG.integers(1, 41, 600), "i": RNG.integers(0, 15, 600)})
SINGLES = EVENTS.drop_duplicates("u")
BATCHES = [EVENTS, EVENTS.iloc[[17]], EVENTS.iloc[:3], SINGLES, SINGLES.sort_values("u")]

pytestmark = [
    # A step that hands on a tensor cannot give a frame.
    pytest.mark.filterwarnings("ignore:When `set_output` is configured"),
    # These tests pin the guesses. Those of `output_index` see to the warning.
    pytest.mark.filterwarnings("ignore:.*guesses the index"),
]


@pytest.fixture(autouse=True)
def threads():
    with joblib.parallel_config("threading"):
        yield


def encoder():
    return TensorEncoder(["u", "i"])


def tucker():
    return TuckerHOQRI(2, random_state=0)


def per_user(*between):
    return make_pipeline(encoder(), *between, tucker())


def custom(function):
    return FunctionTransformer(function, feature_names_out=lambda *_: ["n"])


def totals():
    return custom(lambda X: X.sum(axis=1).todense()[:, None])


def log():
    return FunctionTransformer(np.log1p)


def svd():
    return make_pipeline(FunctionTransformer(lambda X: X.tocsr()), TruncatedSVD(2, random_state=0))


def means(table):
    return table.groupby("u")[["i"]].mean().set_axis(["n"], axis=1)


def numbered_means(table):
    return means(table).reset_index(drop=True)


# Each join, and whether its index holds ids when it runs in one thread.
JOINS = {
    "totals": (lambda **o: make_pipeline(encoder(), make_union(tucker(), totals(), **o)), False),
    "svd": (
        lambda **o: make_pipeline(encoder(), make_union(tucker(), svd(), **o)),
        False,
    ),
    "tuckers": (lambda **o: make_pipeline(encoder(), make_union(tucker(), tucker(), **o)), True),
    "encoders": (lambda **o: make_union(per_user(), per_user(), **o), True),
    "scaled": (
        lambda **o: make_union(per_user(), make_pipeline(per_user(), StandardScaler()), **o),
        True,
    ),
    "log": (lambda **o: make_union(per_user(), per_user(log()), **o), False),
    "numbered": (lambda **o: make_union(per_user(), custom(numbered_means), **o), False),
    "inner": (lambda **o: make_union(per_user(), make_union(per_user(), per_user(), **o)), True),
    "outer": (
        lambda **o: make_union(make_union(per_user(), per_user()), per_user(log()), **o),
        False,
    ),
}


def assert_rows_agree(make, by_id):
    plain, framed = make(), make().set_output(transform="pandas")
    np.testing.assert_allclose(framed.fit_transform(EVENTS), plain.fit_transform(EVENTS))
    for batch in BATCHES:
        features, users = framed.transform(batch), sorted(set(batch["u"]))
        np.testing.assert_allclose(features, plain.transform(batch))
        assert features.index.tolist() == (users if by_id else list(range(len(users))))


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("name", JOINS)
def test_pandas_joins_the_rows_that_numpy_does(name, n_jobs):
    make, by_id = JOINS[name]
    assert_rows_agree(lambda: make(n_jobs=n_jobs), by_id and n_jobs is None)


def test_a_branch_indexed_by_id_is_joined_by_id():
    assert_rows_agree(lambda: make_union(per_user(), custom(means)), by_id=True)
    union = make_union(per_user(), custom(means)).fit(EVENTS)
    np.testing.assert_allclose(union.transform(SINGLES)[:, 2], means(SINGLES)["n"])


def test_branches_that_cannot_agree_are_refused():
    for others in ([per_user(log())], [per_user(), custom(numbered_means)]):
        union = make_union(custom(means), *others).set_output(transform="pandas")
        with pytest.raises(ValueError, match="reset_index"):
            union.fit_transform(EVENTS)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_tensor_without_ids_is_joined_to_its_events(n_jobs):
    table = SINGLES.reset_index(drop=True).sort_values("u")
    join = make_column_transformer(
        (per_user(log()), ["u", "i"]), ("passthrough", ["u"]), n_jobs=n_jobs
    )
    expected = join.fit_transform(table)
    features = join.set_output(transform="pandas").fit_transform(table)
    np.testing.assert_allclose(features, expected)
    assert features.index.equals(table.index)


def test_a_stored_encoder_that_does_not_say_what_it_saw_stays_careful():
    union = make_union(per_user(), custom(means).set_params(feature_names_out=None)).fit(EVENTS)
    assert len(pickle.loads(pickle.dumps(union)).transform(SINGLES)) == 40
    del union.transformer_list[0][1][0]._several_events_a_sample
    with pytest.raises(ValueError, match="Sort the events"):
        pickle.loads(pickle.dumps(union)).transform(SINGLES)


@pytest.mark.parametrize("name", ["uid", None])
def test_align_takes_the_targets_of_more_samples(name):
    table = EVENTS.assign(y=EVENTS["u"] * 2.0)
    part, y = table[table["u"] < 9], table.groupby("u")["y"].first().rename_axis(name)
    expected = np.arange(1, 9) * 2.0
    for seen in (table, part):
        np.testing.assert_array_equal(encoder().fit(seen).align(part, y), expected)
    fitted = encoder().fit(table)
    np.testing.assert_array_equal(fitted.align(part, y + 1), expected + 1)
    assert fitted.align(table.iloc[[17]], y).tolist() == [44]
    with pytest.raises(ValueError, match="rename_axis"):
        fitted.align(part, table["y"].rename_axis(name))


@pytest.mark.parametrize("kind", [tuple, list, np.array])
def test_align_gives_a_column_for_each_of_several_targets(kind):
    y = pd.Series({u: kind([u, -u]) for u in range(40, 0, -1)}).rename_axis("u")
    assert encoder().fit(EVENTS).align(EVENTS, y).tolist() == [[u, -u] for u in range(1, 41)]


def regressor():
    return make_pipeline(tucker(), Ridge())


@pytest.mark.parametrize("name", ["u", "uid", None])
@pytest.mark.parametrize("kind", [int, str])
def test_targets_indexed_by_id_must_be_in_the_order_of_the_tensor(name, kind):
    table = EVENTS.astype({"u": kind})
    X, y = encoder().fit_transform(table), table["u"].value_counts().rename_axis(name)
    model = regressor().fit(X, y.loc[X.sample_ids])
    for method in (regressor().fit, model.score):
        with pytest.raises(ValueError, match=r"y\.loc\[X\.sample_ids\]"):
            method(X, y)


def test_folds_are_checked_but_row_numbers_and_lags_pass():
    X, y = encoder().fit_transform(EVENTS), EVENTS["u"].value_counts()
    options = {"cv": ShuffleSplit(2, random_state=0), "error_score": "raise"}
    with pytest.raises(ValueError, match="another order"):
        cross_val_score(regressor(), X, y, **options)
    cross_val_score(regressor(), X, y.sort_index(), **options)
    cross_val_score(regressor(), X[:-1], y.sort_index().iloc[1:], **options)
    X = encoder().fit_transform(EVENTS.assign(u=EVENTS["u"] % 5))
    y = pd.Series(np.arange(5.0), index=[0, 3, 1, 4, 2])
    regressor().fit(X, y)
    np.testing.assert_allclose(
        *(cross_val_predict(regressor(), X, v, cv=LeaveOneOut()) for v in (y, y.to_numpy()))
    )
