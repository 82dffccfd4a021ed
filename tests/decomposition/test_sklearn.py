import inspect
import itertools

import numpy as np
import pytest
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from sktucker import NonNegativeTucker, TuckerHOQRI, as_tensor
from sktucker.datasets import make_planted_tensor
from tests.helpers import StopAtSweep, fixed_sweeps, needs_callbacks, raw_coo
from tests.reference import assert_close, assert_identical, random_dense

ESTIMATORS = [TuckerHOQRI(), TuckerHOQRI(solver="hooi"), NonNegativeTucker()]


@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [
        NonNegativeTucker(2, loss="poisson"),
        NonNegativeTucker(2, loss="poisson", handle_missing="ignore"),
        NonNegativeTucker(2, handle_missing="ignore"),
    ]
)
def test_estimator_checks_of_counts_and_missing_cells(estimator, check):
    check(estimator)


def test_the_whole_set_of_checks_is_generated():
    assert len(list(estimator_checks.estimator_checks_generator(TuckerHOQRI()))) >= 46


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_feature_name_and_output_checks(estimator, name):
    getattr(estimator_checks, name)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.slow
def test_a_search_finds_the_planted_ranks(seed):
    X = make_planted_tensor((90, 30, 40), (4, 3, 5), noise=0.5, random_state=seed)
    grid = list(itertools.product((2, 4, 7), (2, 3, 6), (3, 5, 8)))
    search = GridSearchCV(TuckerHOQRI(random_state=0), {"rank": grid}, cv=3).fit(X)
    assert search.best_params_ == {"rank": (4, 3, 5)}


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_pipeline_in_a_search(n_jobs):
    X, _, factors = make_planted_tensor(
        (60, 20, 15), (3, 3, 3), noise=0.1, return_model=True, random_state=0
    )
    y = factors[0] @ [1.0, -2.0, 3.0]
    pipeline = make_pipeline(TuckerHOQRI(random_state=0), Ridge())
    search = GridSearchCV(pipeline, {"tuckerhoqri__rank": [1, 3]}, cv=3, n_jobs=n_jobs).fit(X, y)
    assert search.best_params_ == {"tuckerhoqri__rank": 3}
    assert search.best_score_ > 0.99


@pytest.mark.slow  # pydata compiles its indexing in every process.
def test_cross_validation_of_a_plain_coo():
    array = random_dense((12, 9, 8))
    X = raw_coo(np.nonzero(array), array[np.nonzero(array)], array.shape)
    expected = cross_val_score(fixed_sweeps(2), array, cv=3)
    assert_close(cross_val_score(fixed_sweeps(2), X, cv=3), expected, 1e-8)
    assert_close(cross_val_score(fixed_sweeps(2), as_tensor(X), cv=3), expected, 1e-8)


def test_frames_from_a_three_way_tensor():
    X = as_tensor(random_dense((12, 9, 8)))
    model = fixed_sweeps((3, 2, 2)).fit(X)
    with config_context(transform_output="pandas"):
        frame = model.transform(X)
    assert list(frame) == ["tuckerhoqri0", "tuckerhoqri1", "tuckerhoqri2"]
    assert_close(frame.to_numpy(), model.transform(X), 0)


@needs_callbacks
def test_a_callback_stops_the_fit_and_sees_working_models(solver):
    X, callback = as_tensor(random_dense((12, 9, 8))), StopAtSweep(2)
    model = TuckerHOQRI(3, solver=solver, random_state=0).set_callbacks(callback).fit(X)
    assert callback.events == ["setup", "+fit", *["+sweep", "-sweep"] * 2, "-fit", "teardown"]
    assert (model.n_iter_, model.converged_) == (2, False)
    assert_identical(callback.snapshots[0], fixed_sweeps(3, 1, solver=solver).fit(X))
    assert_identical(callback.snapshots[-1], fixed_sweeps(3, 2, solver=solver).fit(X))


@needs_callbacks
def test_starts_are_tasks_too():
    callback = StopAtSweep(1)
    TuckerHOQRI(2, n_init=2).set_callbacks(callback).fit(random_dense((6, 5, 4)))
    assert callback.events[2:-2] == ["+start", "+sweep", "-sweep", "-start"] * 2


@needs_callbacks
def test_scoring_monitor():
    from sklearn.callback import ScoringMonitor

    if "scoring" not in inspect.signature(ScoringMonitor).parameters:
        pytest.skip("scikit-learn 1.10 changed this experimental callback's arguments")
    X = as_tensor(random_dense((12, 9, 8)))
    monitor = ScoringMonitor(scoring={"score": lambda model, X, y: model.score(X)})
    model = fixed_sweeps(2, 3).set_callbacks(monitor).fit(X, np.zeros(12))
    scores = [row["score"] for row in monitor.get_logs().data]
    assert len(scores) == 4
    assert model.score(X) in scores
