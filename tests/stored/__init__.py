"""Pickles that every later release must open, with the outputs that they gave.

Never rewrite a folder here. `python -m tests.stored` adds one for a new format version.
"""

import numpy as np
import pandas as pd

from sktucker import TensorEncoder, TuckerEmbedder, TuckerHOQRI, TuckerRecommender

_ROWS = np.arange(60)
EVENTS = pd.DataFrame(
    {
        "user": [f"u{row * 5 % 11}" for row in _ROWS],
        "item": _ROWS**2 % 17,
        "time": pd.to_datetime(_ROWS % 7 % 3, unit="D"),
        "stars": 1 + _ROWS * 7 % 13 % 5,
    }
)
ARRAY = np.sin(np.arange(120.0) ** 2).reshape(6, 5, 4)
MODES = ["user", "item", "time"]

# For each name: a new estimator, its data, and the outputs of a fitted one.
MODELS = {
    "tucker": (
        lambda: TuckerHOQRI((3, None, 2), random_state=np.random.RandomState(0)),
        ARRAY,
        lambda model: [model.inverse_transform(model.transform(ARRAY)), model.score(ARRAY)],
    ),
    "encoder": (
        lambda: TensorEncoder([*MODES, "stars"], period="day", ordinal="stars"),
        EVENTS,
        lambda model: [model.transform(EVENTS[5:25]).todense()],
    ),
    "embedder": (
        lambda: TuckerEmbedder(MODES, "stars", 2, random_state=np.random.default_rng(0)),
        EVENTS,
        lambda model: [model.transform(EVENTS)],
    ),
    "recommender": (
        lambda: TuckerRecommender(
            3, rating="stars", context="time", period="day_of_week", random_state=0
        ),
        EVENTS,
        lambda model: [model.recommend(["u1", "new"], context=4, n=3)[["item", "score"]]],
    ),
}


def outputs(name, model):
    return np.concatenate([np.ravel(part) for part in MODELS[name][2](model)])
