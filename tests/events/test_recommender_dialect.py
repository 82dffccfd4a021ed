"""How the recommender reports on its steps, beyond what `test_contract` asks of every model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sktucker import TuckerRecommender
from sktucker.model_selection import LastEventsSplit
from tests.events.timed_events import assert_same_lists, fitted, walks
from tests.helpers import ROOT, StopAtSweep, needs_callbacks, progress_bar

TABLE = walks()
FEW, MANY = walks(1, seed=1).assign(user=-1, item=np.arange(36, 42)), walks(50, seed=2)
STORED = sorted((ROOT / "tests" / "stored").glob("*/recommender*.pickle"))


class FailAt(StopAtSweep):
    def on_fit_task_begin(self, estimator, context):
        if context.task_name == self.last:
            raise KeyboardInterrupt


def unfitted(**options):
    return TuckerRecommender(30, time="time", random_state=0, **options)


def assert_describes_its_decomposition(model):
    assert model.rank_ == model.tucker_.rank_
    assert model.n_iter_ == model.tucker_.n_iter_ == len(model.history_["loss"])
    np.testing.assert_equal(model.history_, model.tucker_.history_)


def test_the_history_is_that_of_the_main_decomposition():
    model = fitted(TABLE, 5, time=None, shrinkage=0.2)
    assert model.rank_ == (5, 5)
    assert model.n_iter_ > 2
    assert (np.diff(model.history_["loss"]) < 0).all()
    assert_describes_its_decomposition(model)


def test_single_sweeps_on_more_events_leave_the_history_alone():
    model = fitted(TABLE, 5, tol=0, max_iter=7)
    history = copy.deepcopy(model.history_)
    assert (np.diff(history["loss"]) < 0).all()
    for events in TABLE[:0], FEW, MANY:
        model = pickle.loads(pickle.dumps(model.partial_fit(events)))
        assert (model.n_iter_, model.tucker_.n_iter_) == (7, 1)
        np.testing.assert_equal(model.history_, history)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_models_have_every_attribute(path):
    model = pickle.loads(path.read_bytes())
    assert model.verbose == 0
    assert_describes_its_decomposition(model)
    again = pickle.loads(pickle.dumps(model))
    assert_same_lists(again.recommend(), model.recommend())


@needs_callbacks
def test_callbacks_get_each_step():
    def steps(call, events):
        callback.events.clear()
        call(events)
        assert callback.events[:2] + callback.events[-2:] == ["setup", "+fit", "-fit", "teardown"]
        tasks = [event for event in callback.events[2:-2] if event[1:] != "sweep"]
        begins, ends = tasks[::2], tasks[1::2]
        assert [name.replace("+", "-") for name in begins] == ends
        return [name[1:] for name in begins]

    model = unfitted().set_callbacks(callback := StopAtSweep(None))
    both = ["decompose sequence", "decompose main"]
    assert steps(model.partial_fit, TABLE) == steps(model.fit, TABLE) == [*both, "tune", *both]
    assert_same_lists(callback.snapshots[-1].recommend(), fitted(TABLE).recommend())
    assert steps(model.partial_fit, FEW) == ["fold into sequence", "fold into main"]
    assert steps(model.partial_fit, MANY) == both
    assert steps(model.partial_fit, TABLE[:0]) == []


@needs_callbacks
def test_a_callback_stops_both_decompositions_and_leaves_no_trace():
    small = walks(50)
    model, plain = unfitted(tol=0).set_callbacks(StopAtSweep(2)).fit(small), fitted(small)
    assert model.n_iter_ == model.sequence_tucker_.n_iter_ == 2
    for events in small[:0], FEW, MANY:
        model.partial_fit(events)
        for inner in model.tucker_, model.sequence_tucker_:
            assert vars(inner).keys() == vars(plain.tucker_).keys()
    assert b"StopAtSweep" not in pickle.dumps(model.set_callbacks())


@needs_callbacks
def test_a_progress_bar_follows_an_update(capsys):
    fitted(TABLE).set_callbacks(progress_bar()).partial_fit(MANY)
    lines = capsys.readouterr().out.splitlines()
    assert "TuckerRecommender - fit" in lines[0]
    assert "decompose main" in "".join(lines)
    assert "100%" in lines[0]


@needs_callbacks
def test_a_progress_bar_in_a_search(capsys):
    search = GridSearchCV(unfitted(), {"rank": [1, 30]}, cv=LastEventsSplit(), error_score="raise")
    scores = clone(search).fit(TABLE).cv_results_["mean_test_score"]
    search.set_callbacks(progress_bar(max_propagation_depth=None)).fit(TABLE)
    assert "Recommender" in capsys.readouterr().out
    assert search.cv_results_["mean_test_score"].tolist() == scores.tolist()
    assert b"ProgressBar" not in pickle.dumps(search.best_estimator_)


def test_verbose(capsys):
    fitted(TABLE).partial_fit(FEW)
    assert not capsys.readouterr().out
    model = fitted(TABLE, verbose=1).partial_fit(FEW)
    output = capsys.readouterr().out
    assert "[TuckerRecommender] decomposing the main tensor (300, 40) at rank (30, 30)" in output
    assert "[TuckerHOQRI] sweep" in output
    assert "[TuckerRecommender] tuned on 300 held-out events: recency" in output
    assert "[TuckerRecommender] folded 3 rows into the main decomposition" in output
    assert model.tucker_.verbose == 0


@needs_callbacks
def test_an_interrupted_folding_in_changes_nothing():
    model = fitted(TABLE)
    before, lists = pickle.dumps(model), model.recommend()
    with pytest.raises(KeyboardInterrupt):
        model.set_callbacks(FailAt("fold into main")).partial_fit(FEW)
    assert pickle.dumps(model.set_callbacks()) == before
    assert_same_lists(model.recommend(), lists)


def test_warnings_point_at_the_caller():
    stars = np.random.default_rng(0).integers(1, 6, len(TABLE))
    model = unfitted(rating="stars")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030, PT031
        model.fit(TABLE.assign(stars=np.r_[99, stars[1:]]))
        model.fit(TABLE.assign(stars=5)).evaluate(TABLE.assign(stars=5, item=999))
        model.recommend(events=pd.DataFrame({"userId": [1], "item": 3, "stars": 1}))
        model.partial_fit(FEW.assign(stars=1))
    assert [warning.filename for warning in caught] == [__file__] * 5
