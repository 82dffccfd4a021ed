"""What every estimator promises: scikit-learn's conventions, and one way to report on a fit."""

import copy
import inspect
import pickle
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

import sktucker
from sktucker import (
    NonNegativeTucker,
    TensorEncoder,
    TensorTfidf,
    TuckerEmbedder,
    TuckerHOQRI,
    TuckerImputer,
    TuckerRecommender,
    TuckerRegressor,
)
from sktucker.inspection import interactions, loadings, surprises
from sktucker.plot import ConvergenceDisplay
from tests.events.timed_events import walks
from tests.helpers import (
    HAS_CALLBACKS,
    StopAtSweep,
    needs_callbacks,
    progress_bar,
    run_python,
    to_coo,
)

SWEEPS, MODES = 6, ["user", "item", "time"]
SAMPLED = {"rank": 2, "max_iter": SWEEPS, "random_state": 0}
SOLVED = {**SAMPLED, "tol": 0}


def counts(seed):
    """Return a noisy tensor of low rank. Each seed gives another shape."""
    rng = np.random.default_rng(seed)
    factors = [rng.exponential(size=(length + seed, 2)) for length in (14, 9, 6)]
    return rng.poisson(3 * np.einsum("ik,jk,lk->ijl", *factors)).astype(float)


def tensor(seed):
    return to_coo(counts(seed)), None


def gappy(seed):
    array = counts(seed)
    return np.where(np.random.default_rng(seed).random(array.shape) < 0.2, np.nan, array), None


def measurements(seed):
    array = counts(seed)
    table = pd.DataFrame(np.indices(array.shape).reshape(3, -1).T, columns=MODES)
    return table.assign(v=array.ravel()), array.ravel()


def visits(seed):
    """Return enough events for the recommender to tune its settings."""
    return walks(n_items=40 + seed, seed=seed), None


@dataclass
class Case:
    prototype: Any
    data: Any  # Gives X and y for a seed.
    method: str  # That which gives the estimator's main output.
    is_sampled: bool = False

    def new(self, **parameters):
        return clone(self.prototype).set_params(**parameters)

    def fitted(self, *callbacks, **parameters):
        model = self.new(**parameters)
        return (model.set_callbacks(*callbacks) if callbacks else model).fit(*self.data(0))

    @cached_property
    def reference(self):
        """A plain fit, which tests share and must not change."""
        return self.fitted()

    def output(self, model):
        arguments = () if self.method == "recommend" else self.data(0)[:1]
        result = getattr(model, self.method)(*arguments)
        return result.todense() if hasattr(result, "todense") else np.asarray(result)


MODELS = {
    "hoqri": Case(TuckerHOQRI(**SOLVED), tensor, "transform"),
    "hooi": Case(TuckerHOQRI(solver="hooi", **SOLVED), tensor, "transform"),
    "non-negative": Case(NonNegativeTucker(**SOLVED), tensor, "transform"),
    "imputer": Case(TuckerImputer(**SAMPLED), gappy, "transform", is_sampled=True),
    "regressor": Case(TuckerRegressor(MODES, **SAMPLED), measurements, "predict", is_sampled=True),
    "embedder": Case(TuckerEmbedder(MODES, "v", cv=2, **SOLVED), measurements, "transform"),
    "embedder of gaps": Case(
        TuckerEmbedder(MODES, "v", absent="missing", cv=2, **SAMPLED),
        measurements,
        "transform",
        is_sampled=True,
    ),
    "recommender": Case(TuckerRecommender(**SOLVED), visits, "recommend"),
    "recommender in time": Case(TuckerRecommender(time="time", **SOLVED), visits, "recommend"),
}
CASES = {
    **MODELS,
    "encoder": Case(TensorEncoder(MODES, "v"), measurements, "transform"),
    "tf-idf": Case(TensorTfidf(), tensor, "transform"),
}
FITS = "fit", "fit_transform", "partial_fit"


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


def each_way_to_fit(cases):
    ways = {
        f"{name}-{method}": (case, method)
        for name, case in cases.items()
        for method in FITS
        if hasattr(case.prototype, method)
    }
    return pytest.mark.parametrize(("case", "method"), ways.values(), ids=ways)


def assert_same_output(case, left, right):
    np.testing.assert_array_equal(case.output(left), case.output(right))


def assert_fails_without_a_trace(model, method, data, error, match=None):
    before, stored = dict(vars(model)), stored_form(model)
    with pytest.raises(error, match=match):
        getattr(model, method)(*data)
    assert vars(model).keys() == before.keys()
    assert [name for name in before if vars(model)[name] is not before[name]] == []
    assert stored_form(model) == stored  # Nothing was overwritten in place either.


def stored_form(model):
    """Return the model's pickle without its callbacks, which keep records of their own."""
    state = model.__getstate__()
    return pickle.dumps({name: state[name] for name in state if "callbacks" not in name})


def test_every_estimator_is_covered():
    exported = [getattr(sktucker, name) for name in sktucker.__all__]
    estimators = {c for c in exported if inspect.isclass(c) and issubclass(c, BaseEstimator)}
    assert {type(case.prototype) for case in CASES.values()} == estimators
    models = estimators - {TensorEncoder, TensorTfidf}
    assert {type(case.prototype) for case in MODELS.values()} == models


# scikit-learn's conventions


@each(CASES)
def test_the_constructor_and_set_params_only_store(case):
    kind = type(case.prototype)
    given = {name: object() for name in inspect.signature(kind).parameters}
    for model in kind(**given), case.new().set_params(**given):
        assert vars(model) == model.get_params() == given
    with pytest.raises(ValueError, match="Invalid parameter 'colour'"):
        case.new(colour=1)


@each_way_to_fit(CASES)
def test_a_fit_leaves_the_parameters_alone(case, method):
    model = case.new()
    given, values = model.get_params(), copy.deepcopy(model.get_params())
    result = getattr(model, method)(*case.data(0))
    assert (result is model) == (method != "fit_transform")
    assert all(value is given[name] for name, value in model.get_params().items())
    assert given == values
    assert [name for name in vars(model).keys() - given if "_" not in name[0] + name[-1]] == []
    assert_same_output(case, model, case.reference)


@each(CASES)
def test_a_clone_is_unfitted_and_a_refit_starts_afresh(case):
    model = case.new().fit(*case.data(1))
    twin = clone(model)
    assert vars(twin) == model.get_params()
    assert_same_output(case, twin.fit(*case.data(0)), model.fit(*case.data(0)))


@each(CASES)
def test_pickles_work_before_and_after_a_fit(case):
    model = case.reference
    loaded = pickle.loads(pickle.dumps(model))
    assert vars(loaded).keys() == vars(model).keys()
    assert_same_output(case, loaded, model)
    for name in vars(model).keys() & {"rank_", "n_iter_", "history_", "categories_"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    blank = pickle.loads(pickle.dumps(case.new()))
    assert vars(blank) == model.get_params()
    assert_same_output(case, blank.fit(*case.data(0)), model)


@each(CASES)
def test_everything_that_needs_a_fit_says_so(case):
    model, (X, y) = case.new(), case.data(0)
    needs_none = {*FITS, *dir(BaseEstimator)}
    names = [name for name in dir(type(model)) if not name.startswith(("_", "set_"))]
    names = sorted(set(names) - needs_none - vars(model).keys())
    assert case.method in names

    def use(name):
        method = getattr(model, name)  # A property raises here.
        parameters = inspect.signature(method).parameters.values()
        method(*(y if p.name == "y" else X for p in parameters if p.default is p.empty))

    for name in names:
        with pytest.raises(NotFittedError, match=type(model).__name__):
            use(name)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


# scikit-learn's global settings

SCORED = {name: case for name, case in CASES.items() if hasattr(case.prototype, "score")}


def to_score(case):
    """Return X and y. A recommender finds nothing in events that it has seen."""
    X, y = case.data(0)
    return (X.assign(user=X["user"] + 10**6), y) if case.method == "recommend" else (X, y)


@each(CASES)
def test_routing_changes_no_result_and_takes_no_data_for_metadata(case):
    X, y = case.data(0)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(case.new()).fit(X, y)
        assert_same_output(case, pipeline[-1], case.reference)
        score = pipeline.score(*to_score(case)) if hasattr(pipeline, "score") else None
        routing = pipeline[-1].get_metadata_routing()
    assert score is None or 0 != score == case.reference.score(*to_score(case))
    names = set(re.findall(r"'(\w+)': (?:None|True|False)", str(routing)))
    assert names <= {"sample_weight", "return_std", "sample_ids"}
    assert ("sample_weight" in names) == (score is not None)


@pytest.mark.slow
@each(SCORED)
def test_searches_score_alike_with_routing(case):
    X, y = case.data(0)
    X = sktucker.as_tensor(X) if hasattr(X, "nnz") else X
    options = {"cv": KFold(2, shuffle=True, random_state=0), "error_score": "raise"}
    expected = cross_validate(case.new(), X, y, **options)["test_score"]
    for model in case.new(), make_pipeline(case.new()):
        with config_context(enable_metadata_routing=True):
            # scikit-learn 1.6 cannot route the default of params.
            found = cross_validate(model, X, y, params={}, **options)
            assert [*found["test_score"]] == [*expected]
            assert GridSearchCV(model, {}, **options).fit(X, y).best_score_ == expected.mean()


@each(SCORED)
def test_weights_change_the_score_or_are_refused(case):
    (X, y), model = to_score(case), copy.deepcopy(case.reference)
    weights, pipeline, plain = np.arange(X.shape[0]), make_pipeline(model), model.score(X, y)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(ValueError, match="sample_weight"):  # Nobody has asked for them.
            pipeline.score(X, y, sample_weight=weights)
        model.set_score_request(sample_weight=True)
    for enabled in False, True:
        with config_context(enable_metadata_routing=enabled):
            if isinstance(model, TuckerRegressor):
                assert pipeline.score(X, y, sample_weight=weights) != plain
            else:
                with pytest.raises(TypeError, match="cannot weigh samples"):
                    pipeline.score(X, y, sample_weight=weights)


@pytest.mark.parametrize("library", ["pandas", "polars"])
@each(CASES)
def test_frames_as_output_change_no_number(case, library):
    (X, y), is_model = case.data(0), case in MODELS.values()
    with config_context(transform_output=library):
        model = case.fitted()
        output = case.output(model)
        found = surprises(model, X, 3, y=y) if is_model else None
    np.testing.assert_array_equal(output, case.output(case.reference))
    assert not is_model or found.equals(surprises(case.reference, X, 3, y=y))


# Failed fits


class FailAt(StopAtSweep):
    """Raises at one event of a fit, counted from the setup."""

    def __init__(self, number, error):
        super().__init__(None)
        self.number, self.error = number, error

    def _fail_if_due(self):
        if len(self.events) - 1 == self.number:
            raise self.error

    def setup(self, estimator, context):
        super().setup(estimator, context)
        self._fail_if_due()

    def on_fit_task_begin(self, estimator, context):
        super().on_fit_task_begin(estimator, context)
        self._fail_if_due()

    def on_fit_task_end(self, estimator, context):
        super().on_fit_task_end(estimator, context)
        self._fail_if_due()


@each_way_to_fit(CASES)
def test_bad_data_changes_nothing(case, method):
    X, y = case.data(1)
    if isinstance(X, pd.DataFrame):
        bad = [X.drop(columns="item"), X.assign(item=X["item"].mask(X["user"] == 3))]
    else:
        bad = [np.full(X.shape, np.inf), np.empty((0, *X.shape[1:]))]
    for model in copy.deepcopy(case.reference), case.new():
        for wrong in *bad, "events.csv":
            assert_fails_without_a_trace(model, method, (wrong, y), (TypeError, ValueError))


@each(CASES)
def test_any_bad_parameter_is_named_and_changes_nothing(case):
    model, data = copy.deepcopy(case.reference), case.data(1)
    method = "fit_transform" if hasattr(model, "fit_transform") else "fit"
    for name, good in model.get_params().items():
        if case.is_sampled and name in ("tol", "aggregate"):
            continue  # The embedder documents that it has no use for them then.
        model.set_params(**{name: "nonsense"})
        assert_fails_without_a_trace(model, method, data, ValueError, f"{name}|nonsense")
        model.set_params(**{name: good})


@each_way_to_fit(MODELS)
@needs_callbacks
def test_an_exception_from_a_callback_changes_nothing(case, method):
    data, counter = case.data(1), StopAtSweep(None)
    getattr(copy.deepcopy(case.reference).set_callbacks(counter), method)(*data)
    events = counter.events[:-1]
    last_of_each_kind = {event: number for number, event in enumerate(events)}
    assert {"setup", "+fit", "+sweep", "-sweep", "-fit"} <= last_of_each_kind.keys()
    model = copy.deepcopy(case.reference)
    for number in last_of_each_kind.values():
        model.set_callbacks(callback := FailAt(number, KeyboardInterrupt))
        assert_fails_without_a_trace(model, method, data, KeyboardInterrupt)
        assert callback.events == [*events[: number + 1], "teardown"]
    assert_same_output(case, model, case.reference)


# The record and the progress of a fit


@each(MODELS)
def test_the_record_of_a_fit(case):
    model = case.reference
    assert isinstance(model.rank_, tuple)
    assert set(model.rank_) == {2}
    assert model.n_iter_ == SWEEPS
    assert {values.shape for values in model.history_.values()} == {(SWEEPS,)}
    loss, time = model.history_["loss"], model.history_["time"]
    assert (np.diff(time, prepend=0) > 0).all()
    assert 0 < loss[-1] < loss[0]
    assert case.is_sampled or np.diff(loss).max() < 1e-12 * loss[0]


@each(MODELS)
def test_only_a_verbose_fit_prints(case, capsys):
    quiet = case.fitted()
    assert capsys.readouterr() == ("", "")
    assert_same_output(case, case.fitted(verbose=1), quiet)
    output = capsys.readouterr().out
    assert output.count("] sweep") >= SWEEPS
    assert f"[{type(getattr(quiet, 'tucker_', quiet)).__name__}] sweep" in output
    assert all(line.startswith("[") for line in output.splitlines())
    if HAS_CALLBACKS:
        case.fitted(counter := StopAtSweep(None))
        assert output.count("] sweep") == counter.events.count("-sweep")


@pytest.mark.skipif(HAS_CALLBACKS, reason="needs a scikit-learn before 1.9")
@each(MODELS)
def test_callbacks_name_the_version_that_they_need(case):
    assert not hasattr(case.new(), "set_callbacks")
    with pytest.raises(AttributeError, match=r"needs scikit-learn 1\.9 .*verbose=1"):
        case.new().set_callbacks(StopAtSweep(None))


@each_way_to_fit(MODELS)
@needs_callbacks
def test_tasks_begin_and_end_in_pairs(case, method):
    class Tracker(StopAtSweep):
        def on_fit_task_begin(self, estimator, context):
            super().on_fit_task_begin(estimator, context)
            assert estimator is model
            assert context.parent is (open_tasks[-1] if open_tasks else None)
            open_tasks.append(context)

        def on_fit_task_end(self, estimator, context):
            super().on_fit_task_end(estimator, context)
            assert open_tasks.pop() is context

    model = case.new()
    for seed in 0, 1:  # The second partial_fit is an update.
        open_tasks, callback = [], Tracker(None)
        getattr(model.set_callbacks(callback), method)(*case.data(seed))
        events = callback.events
        assert events[:2] + events[-2:] == ["setup", "+fit", "-fit", "teardown"]
        assert (events.count("+fit"), open_tasks) == (1, [])
        assert "+sweep" in events
    assert b"Relay" not in pickle.dumps(model.set_callbacks())


@each(MODELS)
@needs_callbacks
def test_a_callback_stops_the_sweeps_and_gets_the_fitted_model(case):
    model = case.fitted(callback := StopAtSweep(2))
    assert model.n_iter_ == len(model.history_["loss"]) == 2
    assert "+sweep -sweep " * 3 not in " ".join(callback.events)
    assert_same_output(case, callback.snapshots[-1], model)
    if not hasattr(model, "tucker_"):  # A model's own sweeps each come with a working model.
        assert_same_output(case, callback.snapshots[1], model)
        assert_same_output(case, callback.snapshots[0], case.fitted(StopAtSweep(1)))
    if not case.is_sampled:  # A sampler plans which draws to keep by max_iter.
        assert_same_output(case, model, case.fitted(max_iter=2))


@each(MODELS)
@needs_callbacks
def test_watching_changes_no_result(case, capsys):
    watched = case.fitted(progress_bar(), StopAtSweep(None))
    lines = capsys.readouterr().out.splitlines()
    assert f"{type(watched).__name__} - fit" in lines[0]
    assert all("100%" in line for line in lines)
    assert_same_output(case, watched, case.reference)


@each(MODELS)
def test_the_convergence_can_be_plotted(case):
    model, ax = case.reference, Figure().subplots()
    [line] = ConvergenceDisplay.from_estimator(model, ax=ax, y="loss").ax_.lines
    np.testing.assert_array_equal(line.get_xydata(), np.c_[1 : SWEEPS + 1, model.history_["loss"]])


@each(MODELS)
def test_a_fitted_model_can_be_inspected(case):
    model, (X, y) = case.reference, case.data(0)
    modes = loadings(model)["mode"].unique().tolist()
    assert len(modes) == len(model.rank_)
    assert list(interactions(model)) == [*modes, "weight", "share"]
    top = surprises(model, X, 3, y=y)
    pd.testing.assert_frame_equal(surprises(model, X, y=y, cells=top[modes]), top)
    with pytest.raises(NotFittedError):
        loadings(case.new())


@pytest.mark.slow
def test_after_precompile_no_estimator_compiles_in_either_float_type():
    sktucker.precompile()
    script = """
from numba.core import event
from tests.test_contract import CASES
with event.install_recorder("numba:compile") as recorder:
    for case in CASES.values():
        X, y = case.data(0)
        is_table = hasattr(X, "columns")
        for dtype in "float64", "float32":
            if is_table:
                X = X.astype(dict.fromkeys({"v"} & {*X}, dtype))
            elif hasattr(X, "coords"):
                X.data = X.data.astype(dtype)
            else:
                X = X.astype(dtype)
            case.output(case.new().fit(X, y))
print({str(compiled.data["dispatcher"]) for _, compiled in recorder.buffer})
"""
    assert run_python("-c", script).stdout == "set()\n"
