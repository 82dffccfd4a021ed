"""scikit-learn's global settings change no result: metadata routing, and frames as output."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from sktucker import (
    NonNegativeTucker,
    TensorEncoder,
    TuckerEmbedder,
    TuckerHOQRI,
    TuckerImputer,
    TuckerRecommender,
    TuckerRegressor,
    as_tensor,
)
from sktucker.inspection import surprises
from sktucker.metrics import map_scorer, ndcg_scorer, recall_scorer
from sktucker.model_selection import LastEventsSplit
from tests.events.timed_events import walks

SAMPLED = {"rank": 2, "max_iter": 2, "random_state": 0}
SOLVED = {**SAMPLED, "tol": 0}
MODES = ["user", "item", "day"]
ARRAY = np.random.default_rng(0).random((8, 5, 4))
GAPPY = np.where(ARRAY < 0.2, np.nan, ARRAY)
EVENTS = pd.DataFrame(np.argwhere(ARRAY > 0.2), columns=MODES)
VALUES = ARRAY[ARRAY > 0.2]

each_library = pytest.mark.parametrize("library", ["pandas", "polars"])


def routing(enabled=True):
    return config_context(enable_metadata_routing=enabled)


# Metadata routing


@pytest.mark.slow
def test_scorers_and_the_splitter_serve_a_search_with_routing():
    events, pipeline = walks(n_items=12, seed=0), make_pipeline(TuckerRecommender(**SOLVED))
    scoring = {"ndcg": ndcg_scorer, "recall": recall_scorer, "map": map_scorer}
    options, found = {"cv": LastEventsSplit(), "scoring": scoring, "error_score": "raise"}, []
    for enabled in False, True:
        with routing(enabled):
            scores = cross_validate(pipeline, events, params={}, **options)
            search = GridSearchCV(pipeline, {}, refit="map", **options).fit(events)
        found.append([search.best_score_, *(scores[f"test_{name}"][0] for name in scoring)])
    assert found[0] == found[1]
    assert min(found[0]) > 0


def test_the_regressor_weighs_its_score_when_asked():
    weights, model = np.arange(len(VALUES)) % 3, TuckerRegressor(MODES, **SAMPLED)
    with routing():
        pipeline = make_pipeline(model.set_score_request(sample_weight=True)).fit(EVENTS, VALUES)
        weighted = pickle.loads(pickle.dumps(pipeline)).score(EVENTS, VALUES, sample_weight=weights)
    rows = np.repeat(np.arange(len(VALUES)), weights)
    assert weighted == pytest.approx(model.score(EVENTS.iloc[rows], VALUES[rows]), rel=1e-12)


@pytest.mark.parametrize("absent", ["zero", "missing"])
@pytest.mark.slow
def test_groups_reach_the_embedder_and_the_splitter_but_weights_reach_nothing(absent):
    embedder = TuckerEmbedder(MODES, use_target=True, absent=absent, cv=GroupKFold(2), **SOLVED)
    pipeline, groups = make_pipeline(embedder, TuckerHOQRI(**SOLVED)), EVENTS["user"].to_numpy()
    expected = []
    for train, test in GroupKFold(2).split(EVENTS, groups=groups):
        fold = clone(pipeline).fit(
            EVENTS.iloc[train], VALUES[train], tuckerembedder__groups=groups[train]
        )
        expected.append(fold.score(EVENTS.iloc[test]))
    with routing():
        options = {"cv": GroupKFold(2), "params": {"groups": groups}, "error_score": "raise"}
        assert [*cross_validate(pipeline, EVENTS, VALUES, **options)["test_score"]] == expected
        with pytest.raises(TypeError, match="sample_weight"):
            pipeline.fit(EVENTS, VALUES, groups=groups, sample_weight=VALUES)


def test_a_subclass_may_rename_the_features():
    class Renaming(TuckerHOQRI):
        def inverse_transform(self, X):
            return super().inverse_transform(X)

    with routing():
        search = GridSearchCV(make_pipeline(Renaming(**SOLVED)), {}, cv=KFold(2)).fit(ARRAY)
        assert search.inverse_transform(search.transform(ARRAY)).shape == ARRAY.shape


# Frames as output

STORAGES = {
    "dense": lambda X: X,
    "list": lambda X: X.tolist(),
    "sparse": as_tensor,
    "scipy": lambda X: scipy.sparse.coo_array(X.reshape(len(X), -1)),
    "xarray": xr.DataArray,
    "dask": lambda X: da.from_array(X, (4, *X.shape[1:])),
}


@each_library
@pytest.mark.parametrize("kind", [TuckerHOQRI, NonNegativeTucker])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.slow
def test_features_of_any_tensor_are_framed_and_can_be_inverted(storage, kind, library):
    if (storage, kind) == ("dask", NonNegativeTucker):
        pytest.skip("It is fitted in memory only.")
    X = STORAGES[storage](ARRAY)
    expected = (plain := kind(**SOLVED)).fit_transform(X)
    with config_context(transform_output=library):
        features = (model := kind(**SOLVED)).fit_transform(X)
        rebuilt, cell = model.inverse_transform(features), [[2]] * len(model.rank_)
        assert model.reconstruct_entries(cell, features) == plain.reconstruct_entries(
            cell, expected
        )
    assert type(features).__module__.startswith(library)
    np.testing.assert_array_equal(features, expected)
    np.testing.assert_array_equal(rebuilt, plain.inverse_transform(expected))


@each_library
@pytest.mark.parametrize("storage", ["dense", "list", "scipy", "xarray"])
def test_the_imputer_frames_only_matrices(storage, library):
    for array in GAPPY, GAPPY[:, :, 0]:
        X = STORAGES[storage](array)
        expected = TuckerImputer(**SAMPLED).fit_transform(X)
        found = [TuckerImputer(**SAMPLED).set_output(transform=library).fit_transform(X)]
        with config_context(transform_output=library):
            found += [(model := TuckerImputer(**SAMPLED)).fit_transform(X), model.transform(X)]
        for filled in found:
            np.testing.assert_array_equal(filled, expected)
            is_frame = type(filled).__module__.startswith(library)
            assert is_frame if expected.ndim == 2 else type(filled) is type(expected)


CHAINS = {
    "imputer": (TuckerImputer(**SAMPLED), GAPPY),
    "imputer of a matrix": (TuckerImputer(**SAMPLED), GAPPY[:, :, 0]),
    "encoder": (TensorEncoder(MODES), EVENTS),
    "embedder": (TuckerEmbedder(MODES, cv=2, **SOLVED), EVENTS),
}


@each_library
@pytest.mark.parametrize(("first", "X"), CHAINS.values(), ids=CHAINS)
@pytest.mark.slow
def test_a_chain_of_transformers_gives_the_same_numbers(first, X, library):
    def results():
        pipeline = make_pipeline(clone(first), TuckerHOQRI(**SOLVED))
        return pipeline.fit_transform(X), pipeline.transform(X), pipeline.score(X)

    with config_context(transform_output=library):
        found = results()
    for framed, plain in zip(found, results(), strict=True):
        np.testing.assert_array_equal(framed, plain)


def test_inspection_needs_no_ids_for_an_index():
    model = TuckerHOQRI(output_index="ids", **SOLVED).fit(ARRAY)
    with config_context(transform_output="pandas"):
        found = surprises(model, ARRAY, 3)
    pd.testing.assert_frame_equal(found, surprises(model, ARRAY, 3))
