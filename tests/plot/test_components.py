import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sktucker import NonNegativeTucker, TensorEncoder, TuckerRegressor
from sktucker.inspection import interactions, loadings
from sktucker.plot import (
    ComponentDisplay,
    ConvergenceDisplay,
    InteractionDisplay,
    RankSearchDisplay,
    SpectrumDisplay,
)
from tests.helpers import fixed_sweeps
from tests.inspection.problems import MODES, sales
from tests.reference import assert_close, random_dense

SALES = sales()


def topics(table=SALES, rank=(3, 3, 2)):
    return make_pipeline(TensorEncoder([*table]), NonNegativeTucker(rank, random_state=0)).fit(
        table
    )


def test_bars_for_ids_and_a_line_for_the_hour():
    model = topics()
    panels = ComponentDisplay.from_estimator(model, n=4).ax_
    expected = loadings(model, 4).query("mode == 'good' and component == 1")
    assert panels[1, 1].get_title() == "good #1"
    assert [tick.get_text() for tick in panels[1, 1].get_yticklabels()] == [
        *map(str, expected["id"])
    ]
    assert [bar.get_width() for bar in panels[1, 1].patches] == expected["loading"].tolist()
    assert_close(panels[2, 0].lines[0].get_xydata(), np.c_[8:20, model[1].factors_[2][:, 0]], 0)
    assert panels[2, 2] is None


def test_choosing_what_to_draw():
    model, panels = topics(), pyplot.subplots(2, 2)[1]
    ComponentDisplay.from_estimator(
        model, modes=["hour", 0], components=[2, 1], ordered="shop", ax=panels
    )
    assert [panel.get_title() for panel in panels.flat] == ["hour #1", "", "shop #2", "shop #1"]
    assert [len(panel.patches) > 0 for panel in panels[:, 0]] == [True, False]
    for options, message in (
        ({"modes": "day"}, "modes must list some"),
        ({"components": [7]}, "none of the components"),
        ({"ax": panels}, "3 x 3 axes"),
    ):
        with pytest.raises(ValueError, match=message):
            ComponentDisplay.from_estimator(model, **options)


def test_which_modes_are_ordered():
    rng = np.random.default_rng(0)
    array = np.outer(rng.random(30), np.sin(np.arange(40) / 9))
    assert ComponentDisplay.from_estimator(fixed_sweeps(1).fit(array)).ordered == ["mode_1"]
    dated = SALES.assign(good=pd.to_datetime(SALES["good"], unit="D")).rename(
        columns={"hour": "till"}
    )
    assert ComponentDisplay.from_estimator(topics(dated)).ordered == ["good"]


def test_interactions_name_their_components():
    model = topics(rank=3)
    display = InteractionDisplay.from_estimator(model, n=3)
    assert [bar.get_width() for bar in display.ax_.patches] == interactions(model, 3)[
        "share"
    ].tolist()
    texts = [text.get_text() for text in display.ax_.texts]
    assert texts[:3] == MODES
    assert [text[:5] for text in texts[3::3]] == ["#0  a", "#1  b", "#2  c"]


def test_other_models():
    signed = fixed_sweeps((2, None, 2)).fit(random_dense((6, 5, 4)))
    assert ComponentDisplay.from_estimator(signed).ax_.shape == (2, 2)
    assert "not " in str(InteractionDisplay.from_estimator(signed).descriptions)
    y = SALES["good"] % 100 + np.random.default_rng(0).normal(0, 2, len(SALES))
    mixed = SALES.assign(shop=SALES["shop"].to_numpy()[::-1])
    regressor = TuckerRegressor(MODES[:2], 2, max_iter=30, random_state=0).fit(mixed, y)
    assert InteractionDisplay.from_estimator(regressor).descriptions[0][0] == "any"
    assert ComponentDisplay.from_estimator(regressor).ax_.shape[0] == 2
    assert (
        ConvergenceDisplay.from_estimator(topics()).ax_[0].lines[0].get_label() == "HALS (3, 3, 2)"
    )
    with pytest.raises(TypeError, match="no singular values"):
        SpectrumDisplay.from_estimator(topics())
    with pytest.raises(TypeError, match="TuckerRegressor has no singular values"):
        SpectrumDisplay.from_estimator(regressor)


@pytest.mark.parametrize("text", ["$5 & $10", "_x", r"$\frac$", "50%^"])
@pytest.mark.slow
def test_names_and_ids_are_drawn_as_typed(text):
    table = SALES.rename(columns={"shop": text}).assign(
        good=np.where(SALES["good"] > 150, text, "z")
    )
    X = TensorEncoder([*table]).fit_transform(table)
    model = fixed_sweeps(2).fit(X)
    searches = [
        GridSearchCV(fixed_sweeps(1), {"rank": grid}, cv=2).fit(X)
        for grid in (
            [(1, 2, 2), (2, 2, 2)],
            [(1, 1, 1), (1, 2, 1), (2, 1, 1)],
            [(1, 1, 1), (1, 2, 1)],
        )
    ]
    for display, least in (
        (ComponentDisplay.from_estimator(model), 3),
        (ComponentDisplay.from_estimator(model, ordered="good"), 3),
        (InteractionDisplay.from_estimator(model), 2),
        (SpectrumDisplay.from_estimator(model), 1),
        (ConvergenceDisplay.from_estimator({text: model}), 1),
        *((RankSearchDisplay.from_search(search), 1) for search in searches),
    ):
        display.figure_.canvas.draw()
        found = [shown for shown in display.figure_.findobj(Text) if text in shown.get_text()]
        assert len([shown for shown in found if shown.get_visible()]) >= least
        assert not any(shown.get_parse_math() for shown in found if shown.get_visible())


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([84 / 3.0001, 1 / 3, -1e-5 / 3], ["28", "0.3333", "-3.333e-06"]),
        (np.array([1 / 3, 0.1, 2.0], np.float32), ["0.3333", "0.1", "2.0"]),
        ([1000.12345, 1000.12391, 5 / 7], ["1000.123", "1000.124", "0.7143"]),
        ([0.3, 0.1 + 0.2, 12.3456], ["0.3", "0.30000000000000004", "12.3456"]),
        ([123456789012.0, 54321.987, 1e30 / 3], ["123456789012", "54322", "3.333e+29"]),
    ],
)
def test_float_ids_are_as_short_as_tells_them_apart(ids, expected):
    X = pd.DataFrame(np.eye(3) * [3, 2, 1], columns=ids)  # Each panel shows one id alone.
    model = fixed_sweeps(3).fit(X)
    panels = ComponentDisplay.from_estimator(model, ordered=[]).ax_[1]
    assert [tick.get_text() for ax in panels for tick in ax.get_yticklabels()] == expected
    rows = InteractionDisplay.from_estimator(model, n=3).descriptions
    assert [row[1].split()[-1] for row in rows] == expected
    rows = InteractionDisplay.from_estimator(fixed_sweeps((3, None)).fit(X), n=3).descriptions
    assert [row[1] for row in rows] == expected
