"""`output_index` holds anywhere, a guess is never silent, and joins keep their rows together."""

import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from sktucker import NonNegativeTucker, TensorEncoder, TuckerEmbedder, TuckerHOQRI

MODES = ["user", "item"]
USERS = [10, 20, 30, 40]
# With one item, a user's only feature is their total: a tenth of their id.
EVENTS = pd.DataFrame({"user": [30, 10, 40, 30, 20, 40], "item": 0, "n": [1.0, 1, 3, 2, 2, 1]})
SINGLES = pd.DataFrame({"user": [30, 10, 40, 20], "item": 0, "n": [3.0, 1, 4, 2]})
SORTED = SINGLES.sort_values("user")
INDEXES = {"ids": USERS, "position": [0, 1, 2, 3]}


@pytest.fixture(autouse=True)
def threads():
    with joblib.parallel_config("threading"):
        yield


class Delegating(TuckerHOQRI):
    def transform(self, X):
        return super().transform(X)


class GivingArrays(TuckerHOQRI):
    def transform(self, X):
        return np.asarray(super().transform(X))

    def fit_transform(self, X, y=None):
        return np.asarray(super().fit_transform(X, y))


class DelegatingEncoder(TensorEncoder, auto_wrap_output_keys=None):
    def fit_transform(self, X, y=None):
        return super().fit_transform(X, y)

    def transform(self, X):
        return super().transform(X)


def run_steps(steps, method, X):
    for _, step in steps:
        X = getattr(step, method)(X)
    return X


class RewrittenPipeline(Pipeline):
    """Like the pipelines of other packages, it runs its steps through functions of its own."""

    def fit_transform(self, X, y=None):
        return run_steps(self.steps, "fit_transform", X)

    def transform(self, X):
        return run_steps(self.steps, "transform", X)

    def score(self, X, y):
        return self[-1].score(run_steps(self.steps[:-1], "transform", X), y)


class DelegatingPipeline(Pipeline):
    def fit_transform(self, X, y=None, **params):
        return super().fit_transform(X, y, **params)

    def transform(self, X, **params):
        return super().transform(X, **params)


class JoiningOnIds(TransformerMixin, BaseEstimator):
    """It gives each event the features of its user."""

    def __init__(self, branch):
        self.branch = branch

    def fit(self, X, y=None):
        self.branch_ = clone(self.branch).set_output(transform="pandas").fit(X)
        return self

    def transform(self, X):
        return self.branch_.transform(X).loc[X["user"]].to_numpy()


def per_user(output_index="auto", model=TuckerHOQRI, encoder=TensorEncoder, pipeline=Pipeline):
    tucker = model(1, tol=0, max_iter=2, random_state=0, output_index=output_index)
    return pipeline([("encoder", encoder(MODES, "n")), ("tucker", tucker)])


SUBCLASSES = {
    "model": {"model": Delegating},
    "encoder": {"encoder": DelegatingEncoder},
    "pipeline": {"pipeline": DelegatingPipeline},
    "rewritten pipeline": {"pipeline": RewrittenPipeline},
}
BRANCHES = {
    "plain": {},
    "non-negative": {"model": NonNegativeTucker},
    "model that gives arrays": {"model": GivingArrays},
    **SUBCLASSES,
}


def totals(index, calls=None):
    def by_user(table):
        if calls is not None:
            calls.append(len(table))
        sums = table.groupby("user")[["n"]].sum()
        return sums if index == "ids" else sums.reset_index(drop=True)

    return FunctionTransformer(by_user, feature_names_out=lambda *_: ["n"])


def union(*branches, **options):
    named = [(f"branch{number}", branch) for number, branch in enumerate(branches)]
    return FeatureUnion(named, **options).set_output(transform="pandas")


def beside_n(branch, **options):
    return make_column_transformer((branch, [*MODES, "n"]), ("passthrough", ["n"]), **options)


def columns(*branches):
    parts = [(branch, [*MODES, "n"]) for branch in branches]
    return make_column_transformer(*parts).set_output(transform="pandas")


def per_event():
    return FunctionTransformer(lambda table: table[["n"]])


def frozen(*args, **options):
    return FrozenEstimator(per_user(*args, **options).fit(EVENTS))


def assert_totals(features, index):
    assert features.index.tolist() == (INDEXES[index] if isinstance(index, str) else list(index))
    for _, column in features.items():
        np.testing.assert_allclose(column.abs(), [1, 2, 3, 4], rtol=1e-6)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", BRANCHES)
def test_a_stated_index_is_the_same_alone_and_in_a_join(name, index, n_jobs):
    branch, calls = per_user(index, **BRANCHES[name]).set_output(transform="pandas"), []
    assert_totals(branch.fit_transform(EVENTS), index)
    join = union(branch, totals(index, calls), n_jobs=n_jobs)
    assert_totals(join.fit_transform(EVENTS), index)
    assert_totals(join.transform(EVENTS), index)
    assert len(calls) == 2


@pytest.mark.parametrize("index", INDEXES)
def test_a_stated_index_is_the_same_from_a_cache(index, tmp_path):
    steps = [*per_user(index).steps, ("last", "passthrough")]
    branch = Pipeline(steps, memory=str(tmp_path)).set_output(transform="pandas")
    assert_totals(clone(branch).fit_transform(EVENTS), index)
    assert_totals(union(branch, totals(index)).fit_transform(EVENTS), index)


@pytest.mark.parametrize("model", [TuckerHOQRI, GivingArrays])
@pytest.mark.parametrize("index", INDEXES)
def test_the_ids_of_a_frame_or_an_xarray_are_its_first_labels(index, model):
    frame = pd.DataFrame({"n": [1.0, 2, 3, 4]}, index=USERS)
    tucker = per_user(index, model)[-1].set_output(transform="pandas")
    for X in (frame, xr.DataArray(frame)):
        assert_totals(tucker.fit_transform(X), index)
        assert_totals(tucker.transform(X), index)


def test_ids_are_refused_only_where_a_frame_needs_them_and_there_are_none():
    X = TensorEncoder(MODES, "n").fit_transform(EVENTS)
    tucker = per_user("ids")[-1].fit(X)
    for without_ids in (X * 1.0, X.todense(), xr.DataArray(X.todense())):
        for output in ("default", "polars"):
            assert tucker.set_output(transform=output).transform(without_ids).shape == (4, 1)
        with pytest.raises(ValueError, match="carries no sample ids"):
            tucker.set_output(transform="pandas").transform(without_ids)


def test_a_bad_value_is_refused_after_fit_too():
    branch = per_user().fit(EVENTS).set_params(tucker__output_index="id")
    with pytest.raises(ValueError, match="output_index must be one of"):
        branch.transform(EVENTS)


class WithOwnConstructor(TuckerHOQRI):
    def __init__(self, rank=1):
        super().__init__(rank, tol=0, max_iter=2)


def test_a_subclass_stored_without_the_parameter_gives_ids():
    branch = make_pipeline(TensorEncoder(MODES, "n"), WithOwnConstructor()).fit(EVENTS)
    del branch[-1].output_index
    stored = pickle.loads(pickle.dumps(branch))
    assert_totals(stored.set_output(transform="pandas").transform(EVENTS), "ids")


@pytest.mark.parametrize("index", INDEXES)
def test_a_guess_follows_the_other_branches_and_warns(index):
    for other in (totals(index), per_user(index), frozen(index)):
        with pytest.warns(UserWarning, match="output_index"):
            assert_totals(union(per_user(), other).fit_transform(EVENTS), index)


@pytest.mark.parametrize("name", ["model", "pipeline", "rewritten pipeline"])
def test_a_subclass_gets_the_ids_in_a_join(name):
    branch = per_user(**SUBCLASSES[name])
    for join, table in ((union, EVENTS), (union, SORTED), (columns, SORTED)):
        with pytest.warns(UserWarning, match="output_index"):
            assert_totals(join(branch, totals("ids")).fit_transform(table), "ids")
    for other, table in ((totals("position"), SORTED), (per_event(), EVENTS)):
        with (
            pytest.warns(UserWarning, match="output_index"),
            pytest.raises(ValueError, match="inconsistent number of samples"),
        ):
            columns(branch, other).fit_transform(table)


def test_a_step_after_a_subclass_can_look_rows_up_by_id():
    lookup = FunctionTransformer(lambda frame: frame.loc[USERS].reset_index(drop=True))
    join = union(make_pipeline(per_user(model=Delegating), lookup), totals("position"))
    with pytest.warns(UserWarning, match="output_index"):
        assert_totals(join.fit_transform(EVENTS), "position")


@pytest.mark.filterwarnings("ignore:When `set_output` is configured")
def test_a_subclass_warns_of_the_guess_when_the_ids_are_lost():
    encoder, tucker = per_user(model=Delegating)
    branch = make_pipeline(encoder, FunctionTransformer(np.abs), tucker)
    with pytest.warns(UserWarning, match="output_index"):
        assert_totals(union(branch, totals("position")).fit_transform(EVENTS), "position")


@pytest.mark.filterwarnings("ignore:.*guesses the index")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_pipeline_subclass_on_unsorted_events_is_joined_by_id(n_jobs):
    branch = per_user(pipeline=DelegatingPipeline)
    with pytest.warns(UserWarning, match="Sort the events"):
        assert_totals(union(branch, totals("ids"), n_jobs=n_jobs).fit_transform(SINGLES), "ids")


@pytest.mark.parametrize(("model", "index"), [(TuckerHOQRI, "position"), (Delegating, "ids")])
def test_a_guess_in_a_worker_warns(model, index):
    join = union(per_user(model=model), totals(index), n_jobs=2)
    with pytest.warns(UserWarning, match="output_index"):
        assert_totals(join.fit_transform(EVENTS), index)


def test_nothing_warns_where_no_index_is_guessed():
    for output in ("default", "polars"):
        join = make_union(per_user(), per_user(model=Delegating)).set_output(transform=output)
        assert join.fit_transform(EVENTS).shape == (4, 2)
    frame = pd.DataFrame({"n": [1.0, 2, 3, 4]}, index=USERS)
    for X, index in ((frame, "ids"), (frame.to_numpy(), "position")):
        assert_totals(union(per_user()[-1], per_user()[-1]).fit_transform(X), index)
    with sklearn.config_context(transform_output="pandas"):
        embedded = beside_n(TuckerEmbedder(MODES, rank=1, random_state=0)).fit_transform(EVENTS)
    assert embedded.index.equals(EVENTS.index)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("name", SUBCLASSES)
def test_no_subclass_hides_a_join_of_the_wrong_rows(name, n_jobs):
    join = beside_n(per_user(**SUBCLASSES[name]), n_jobs=n_jobs)
    # A worker cannot see the other branch, which might be indexed by id.
    in_doubt = n_jobs is not None and name != "model"
    objects = partial(pytest.warns, UserWarning) if in_doubt else partial(pytest.raises, ValueError)
    with objects(match="wrong rows"):
        join.fit_transform(SINGLES)
    joined = join.fit_transform(SORTED)
    np.testing.assert_allclose(np.abs(joined[:, 0]), joined[:, 1])
    with objects(match="wrong rows"):
        join.transform(SINGLES)


@pytest.mark.parametrize("name", SUBCLASSES)
def test_no_subclass_hides_a_score_of_the_wrong_rows(name):
    branch, ordered = per_user(**SUBCLASSES[name]), SINGLES.sort_values("user")
    pipeline = type(branch)([*branch.steps, ("ridge", Ridge())]).fit(ordered, ordered["n"])
    with pytest.raises(ValueError, match="Sort the events"):
        pipeline.score(SINGLES, SINGLES["n"])
    on_tensors = type(branch)(pipeline.steps[1:])
    with pytest.raises(ValueError, match="another order"):
        on_tensors.score(branch[0].transform(SINGLES), SINGLES.set_index("user")["n"])


def test_an_estimator_that_may_put_the_rows_back_is_not_refused():
    join = beside_n(JoiningOnIds(per_user("ids")))
    np.testing.assert_allclose(np.abs(join.fit_transform(EVENTS)[:, 0]), EVENTS["user"] / 10)
    np.testing.assert_allclose(np.abs(join.transform(SINGLES)[:, 0]), SINGLES["n"])
    with pytest.warns(UserWarning, match="wrong rows"):
        joined = join.fit_transform(SINGLES)
    np.testing.assert_allclose(np.abs(joined[:, 0]), SINGLES["n"])
    with pytest.warns(UserWarning, match="output_index"):
        joined = beside_n(JoiningOnIds(per_user())).fit_transform(EVENTS)
    np.testing.assert_allclose(np.abs(joined[:, 0]), EVENTS["user"] / 10)


HOLDERS = {
    "frozen branch": lambda branch: FrozenEstimator(branch.fit(EVENTS)),
    "frozen encoder": lambda b: make_pipeline(FrozenEstimator(b[0].fit(EVENTS)), b[1]),
    "search": lambda branch: GridSearchCV(branch, {"tucker__rank": [1]}, cv=2),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_frozen_or_searched_branch_has_the_rows_of_its_encoder(name):
    joined = make_union(HOLDERS[name](per_user()), per_user()).fit_transform(EVENTS)
    assert_totals(pd.DataFrame(joined), "position")
    held = FrozenEstimator(HOLDERS[name](per_user()).fit(EVENTS, None))
    with pytest.raises(ValueError, match="wrong rows"):
        beside_n(held).fit_transform(SINGLES)


@pytest.mark.filterwarnings("ignore:.*guesses the index")
@pytest.mark.parametrize("join", [union, columns])
def test_a_frozen_branch_takes_the_labels_of_events_only_if_they_are_in_order(join):
    for other in (per_user(), frozen()):
        assert_totals(join(frozen(), other).fit_transform(SORTED), SORTED.index)
        unsorted = SINGLES.set_axis([7, 5, 9, 8])
        assert_totals(join(frozen(), other).fit_transform(unsorted), "position")


@pytest.mark.parametrize(("join", "index"), [(union, "ids"), (columns, "position")])
def test_a_frozen_branch_joins_custom_code_on_sorted_events(join, index):
    calls = []
    with pytest.warns(UserWarning, match="output_index"):
        assert_totals(join(frozen(), totals(index, calls)).fit_transform(SORTED), index)
    assert len(calls) < 10  # The guess runs the join, and must not do so without end.


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("join", [union, columns])
def test_a_frozen_branch_is_not_joined_to_custom_rows_of_events(join, output):
    for index, table in (("auto", EVENTS), ("auto", SINGLES), ("position", SINGLES)):
        with pytest.raises(ValueError, match="wrong rows"):
            join(frozen(index), per_event()).set_output(transform=output).fit_transform(table)


@pytest.mark.parametrize("index", INDEXES)
def test_a_frozen_branch_with_a_stated_index_joins_custom_code(index):
    assert_totals(union(frozen(index), totals(index)).fit_transform(EVENTS), index)


def test_targets_are_checked_behind_a_frozen_encoder():
    branch, y = HOLDERS["frozen encoder"](per_user()), SINGLES.set_index("user")["n"]
    with pytest.raises(ValueError, match="another order"):
        make_pipeline(*branch, Ridge()).fit(EVENTS, y)
