import itertools
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sktucker import TuckerHOQRI
from sktucker.plot import ConvergenceDisplay, RankSearchDisplay, SpectrumDisplay
from tests.helpers import fixed_sweeps
from tests.reference import assert_close, random_dense

matplotlib.use("Agg")
ARRAY = random_dense((12, 9, 8))


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_convergence_of_several_models():
    models = [fixed_sweeps(2, solver=solver).fit(ARRAY) for solver in ("hoqri", "hooi", "hooi")]
    left, right = ConvergenceDisplay.from_estimator(models).ax_
    assert len({line.get_label() for line in left.lines}) == 3
    assert_close(left.lines[1].get_xydata(), np.c_[1:6, models[1].history_["objective"]])
    assert_close(right.lines[0].get_ydata(), models[0].history_["grad_norm"])
    assert right.get_yscale() == "log"


def test_convergence_against_time_on_given_axes():
    model, ax = fixed_sweeps(2).fit(ARRAY), pyplot.gca()
    display = ConvergenceDisplay.from_estimator(
        {"mine": model}, ax=ax, x="time", y="relative_error"
    )
    assert (display.ax_, ax.lines[0].get_label()) == (ax, "mine")
    assert_close(
        ax.lines[0].get_xydata(), np.c_[model.history_["time"], model.history_["relative_error"]]
    )


def test_spectra_of_a_model_in_a_pipeline():
    pipeline = make_pipeline(fixed_sweeps((5, None, 1))).fit(ARRAY)
    lines = SpectrumDisplay.from_estimator(pipeline, mode_names=["user", "item", "tag"]).ax_.lines
    assert [line.get_label() for line in lines] == ["user", "tag"]
    assert_close(lines[0].get_ydata(), pipeline[0].singular_values_[0])


def test_heat_map_shows_the_best_score_of_each_pair_of_ranks():
    grid = list(itertools.product((3, 1, None), (1, 2), (2, 3, 4)))[:-4]
    search = GridSearchCV(make_pipeline(fixed_sweeps(1)), {"tuckerhoqri__rank": grid}, cv=2).fit(
        ARRAY
    )
    scores = dict(zip(grid, search.cv_results_["mean_test_score"], strict=True))
    display = RankSearchDisplay.from_search(search)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["1", "3", "None"]
    assert display.ax_.get_xlabel() == "Rank of mode 2"
    assert display.image_.get_array()[1, 2] == max(scores[3, 1, 4], scores[3, 2, 4])
    assert np.isnan(display.scores[2, 2])
    assert RankSearchDisplay.from_search(search, modes=(1, 0)).scores.shape == (2, 3)


def test_from_estimator_draws_a_search_with_the_given_options():
    grid = list(itertools.product((1, 3), (2,), (2, 3, 4)))
    scoring = {"fit": lambda model, X: model.score(X), "size": lambda model, X: model.core_.size}
    search = GridSearchCV(fixed_sweeps(1), {"rank": grid}, scoring=scoring, refit=False, cv=2)
    ax = pyplot.gca()
    display = RankSearchDisplay.from_estimator(
        search.fit(ARRAY), modes=(2, 0), param="rank", metric="size", ax=ax, values_format=".0f"
    )
    assert isinstance(display, RankSearchDisplay)
    assert (display.ax_, display.figure_) == (ax, ax.figure)
    assert (display.row_ranks, display.column_ranks) == ([2, 3, 4], [1, 3])
    assert_close(display.scores, np.array([[4.0, 12], [6, 18], [8, 24]]))
    assert [text.get_text() for text in ax.texts] == ["4", "12", "6", "18", "8", "24"]
    assert ax.patches[0].get_xy() == (0.5, 1.5)
    with pytest.raises(ValueError, match="metric"):
        RankSearchDisplay.from_estimator(search)
    with pytest.raises(ValueError, match="two different modes"):
        RankSearchDisplay.from_estimator(search, modes=(1, 1), metric="fit")
    with pytest.raises(NotFittedError):
        RankSearchDisplay.from_estimator(GridSearchCV(fixed_sweeps(1), {"rank": grid}))


def test_errors(monkeypatch):
    with pytest.raises(NotFittedError):
        SpectrumDisplay.from_estimator(TuckerHOQRI())
    search = GridSearchCV(fixed_sweeps(1), {"solver": ["hooi"]}, cv=2).fit(ARRAY)
    with pytest.raises(ValueError, match="Pass param"):
        RankSearchDisplay.from_search(search)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sktucker\[plot\]"):
        SpectrumDisplay.from_estimator(search)
