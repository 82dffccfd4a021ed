import itertools
import re
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from sktucker import (
    TensorEncoder,
    TuckerEmbedder,
    TuckerHOQRI,
    TuckerImputer,
    TuckerRecommender,
    TuckerRegressor,
)
from sktucker.plot import ConvergenceDisplay, RankSearchDisplay, SpectrumDisplay
from tests.helpers import fixed_sweeps
from tests.inspection.problems import MODES, sales
from tests.reference import assert_close, random_dense

ARRAY = random_dense((12, 9, 8))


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


def sampled(kind, *arguments, **options):
    return kind(*arguments, rank=2, max_iter=4, random_state=0, **options)


def test_convergence_of_samplers_shows_the_loss_alone():
    table = sales()
    search = GridSearchCV(sampled(TuckerImputer), {"rank": [2]}, cv=2).fit(ARRAY)
    pipeline = make_pipeline(sampled(TuckerRegressor, MODES)).fit(table, table["hour"])
    embedder = sampled(TuckerEmbedder, MODES, use_target=True, absent="missing")
    embedder.fit(table, table["hour"])
    display = ConvergenceDisplay.from_estimator([search, pipeline, embedder])
    assert display.figure_.axes == [display.ax_]
    assert display.ax_.get_ylabel() == "Loss"
    models = search.best_estimator_, pipeline[0], embedder
    for line, model in zip(display.ax_.lines, models, strict=True):
        assert line.get_label() == f"{type(model).__name__} (2, 2, 2)"
        assert_close(line.get_xydata(), np.c_[1:5, model.history_["loss"]])


def test_convergence_of_the_decompositions_of_events():
    embedder = sampled(TuckerEmbedder, MODES, tol=0).fit(sales())
    recommender = TuckerRecommender(2, user="shop", item="good", random_state=0).fit(sales())
    left, right = ConvergenceDisplay.from_estimator([embedder, recommender], y="loss").ax_
    for panel, name in ((left, "loss"), (right, "grad_norm")):
        for line, model in zip(panel.lines, (embedder, recommender), strict=True):
            assert_close(line.get_ydata(), model.tucker_.history_[name], 0)


def test_convergence_labels_name_the_classes_if_they_differ():
    def labels(models):
        display = ConvergenceDisplay.from_estimator(models, y="loss")
        return [line.get_label() for line in display.figure_.axes[0].lines]

    hoqri, hooi = (fixed_sweeps(2, solver=solver).fit(ARRAY) for solver in ("hoqri", "hooi"))
    embedder = sampled(TuckerEmbedder, MODES, tol=0).fit(sales())
    recommender = TuckerRecommender(2, user="shop", item="good", random_state=0).fit(sales())
    assert labels(recommender) == ["HOQRI (2, 2)"]
    assert labels([embedder, embedder]) == ["HOQRI (2, 2, 2)", "HOQRI (2, 2, 2), fit 2"]
    assert labels([hoqri, make_pipeline(hooi)]) == ["HOQRI (2, 2, 2)", "HOOI (2, 2, 2)"]
    assert labels([hooi, embedder, recommender, sampled(TuckerImputer).fit(ARRAY)]) == [
        "TuckerHOQRI (2, 2, 2) by HOOI",
        "TuckerEmbedder (2, 2, 2) by HOQRI",
        "TuckerRecommender (2, 2) by HOQRI",
        "TuckerImputer (2, 2, 2)",
    ]


@pytest.mark.parametrize("x", ["sweeps", "time"])
def test_convergence_of_a_sampler_beside_a_decomposition(x):
    models = {"gaps": sampled(TuckerImputer).fit(ARRAY), "zeros": fixed_sweeps(2).fit(ARRAY)}
    left, right = ConvergenceDisplay.from_estimator(models, x=x).ax_
    assert left.get_ylabel() == "Loss or objective"
    assert [line.get_label() for line in left.lines] == ["gaps: loss", "zeros: objective"]
    assert_close(left.lines[1].get_ydata(), models["zeros"].history_["objective"])
    [gradient] = [line for line in right.lines if len(line.get_ydata())]
    assert gradient.get_color() == left.lines[1].get_color()
    figures = pyplot.get_fignums()
    for name in ("relative_error", "grad_norm"):
        with pytest.raises(ValueError, match=f"'gaps' has no '{name}'.*y=.loss."):
            ConvergenceDisplay.from_estimator(models, y=name)
    assert pyplot.get_fignums() == figures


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


def test_a_search_over_integers_is_a_curve():
    grid = {"rank": [8, 1, 2, 4], "momentum": [False, True]}
    search = GridSearchCV(fixed_sweeps(1), grid, cv=3).fit(ARRAY)
    results = pd.DataFrame(search.cv_results_)
    best = results.loc[results.groupby("param_rank")["mean_test_score"].idxmax()]
    display = RankSearchDisplay.from_search(search, cmap="magma")
    assert display.image_ is None
    assert_close(display.line_.get_xydata(), np.c_[[1, 2, 4, 8], best["mean_test_score"]])
    band = display.ax_.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == max(best["mean_test_score"] + best["std_test_score"])


@pytest.mark.parametrize(
    ("grid", "label", "ticks", "title"),
    [
        ([(2, 3, 2), (2, 1, 2)], "Rank of good", ["1", "3"], "Rank of shop: 2\nRank of hour: 2"),
        ([(3, 3, None), 2], "Ranks of shop, good, hour", ["(2, 2, 2)", "(3, 3, None)"], ""),
        (["auto", 2], "Rank", ["2", "auto"], ""),
    ],
)
def test_other_series_are_curves(grid, label, ticks, title):
    X = TensorEncoder(MODES).fit_transform(sales())
    search = GridSearchCV(
        fixed_sweeps(1), {"rank": grid}, cv=KFold(2, shuffle=True, random_state=0)
    )
    ax = RankSearchDisplay.from_search(search.fit(X)).ax_
    assert (ax.get_xlabel(), ax.get_title()) == (label, title)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ticks


def test_a_heat_map_names_its_modes_and_the_other_ranks():
    X = TensorEncoder(MODES).fit_transform(sales())[np.arange(15) * 4 % 15]
    for hours, title, last in (
        ([2], "Rank of hour: 2", r"0\.\d+"),
        ([1, 3], "In brackets, the best rank of hour", r"0\.\d+\n\(3\)"),
    ):
        grid = {"rank": list(itertools.product((1, 2, 3), (1, 2, 3), hours))}
        ax = RankSearchDisplay.from_search(GridSearchCV(fixed_sweeps(1), grid, cv=2).fit(X)).ax_
        assert (ax.get_ylabel(), ax.get_xlabel()) == ("Rank of shop", "Rank of good")
        assert ax.get_title() == title
        assert re.fullmatch(last, ax.texts[-1].get_text())


def test_errors(monkeypatch):
    with pytest.raises(NotFittedError):
        SpectrumDisplay.from_estimator(TuckerHOQRI())
    search = GridSearchCV(fixed_sweeps(1), {"solver": ["hooi"]}, cv=2).fit(ARRAY)
    with pytest.raises(ValueError, match="Pass param"):
        RankSearchDisplay.from_search(search)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sktucker\[plot\]"):
        SpectrumDisplay.from_estimator(search)
