import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sktucker import TuckerHOQRI, TuckerRecommender
from sktucker.metrics import map_scorer, ndcg_scorer, recall_scorer
from tests.events_data import taste_events

EVENTS = pd.DataFrame(taste_events(40))
TRAIN, TEST = EVENTS[:300], EVENTS[300:]


def recommender():
    return TuckerRecommender(4, random_state=0)


def search(estimator, **options):
    return GridSearchCV(estimator, {}, scoring=ndcg_scorer, cv=2, error_score="raise", **options)


def lower_case():
    return FunctionTransformer(lambda table: table.rename(columns=str.lower))


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(lower_case(), "passthrough", recommender()),
        make_pipeline(make_pipeline(lower_case()), make_pipeline(recommender())),
        search(make_pipeline(lower_case(), recommender())),
        search(make_pipeline(lower_case(), search(recommender()))),
    ],
    ids=["pipeline", "nested pipelines", "search", "nested searches"],
)
def test_scorers_reach_the_recommender(model):
    expected = recommender().fit(TRAIN).evaluate(TEST, 5)
    assert expected["ndcg"] > 0
    model.fit(TRAIN.rename(columns=str.upper))
    for name, scorer in {"ndcg": ndcg_scorer, "recall": recall_scorer, "map": map_scorer}.items():
        for fitted in (model, FrozenEstimator(model)):
            assert scorer(fitted, TEST.rename(columns=str.upper), n=5) == expected[name]


def test_scorers_say_why_there_is_nothing_to_score():
    with pytest.raises(NotFittedError):
        ndcg_scorer(search(recommender()), TEST)
    with pytest.raises(ValueError, match="refit=False"):
        ndcg_scorer(search(recommender(), refit=False).fit(TRAIN), TEST)
    with pytest.raises(TypeError, match="got TuckerHOQRI"):
        ndcg_scorer(make_pipeline(TuckerHOQRI()), TEST)
