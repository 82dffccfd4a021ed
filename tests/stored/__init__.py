"""Pickles that every later release must open, with the outputs that they gave.

Never rewrite a file here. `python -m tests.stored` adds those that the current format lacks.
"""

import numpy as np
import pandas as pd
import polars as pl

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
from sktucker.inspection import loadings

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
# Local times cross midnight and the change to summer time.
ZONED = pl.DataFrame(
    {
        "user": _ROWS * 5 % 11,
        "item": [f"é{row**2 % 17}" for row in _ROWS],
        "time": np.datetime64("2024-03-30T22", "us") + _ROWS % 7 * np.timedelta64(1, "h"),
        "stars": EVENTS["stars"].to_numpy() / 2,
        "paid": _ROWS % 3 == 0,
    }
).with_columns(pl.col("time").dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Paris"))
TABLE = pd.DataFrame(ARRAY.reshape(24, 5), columns=[*"abcde"])
SINGLE = ARRAY.astype(np.float32)
START = [np.eye(length, 2) for length in ARRAY.shape]
COUNTS = TensorEncoder(MODES).fit_transform(EVENTS)
GAPPY = np.where(ARRAY > 0.6, np.nan, ARRAY)
DESCRIBED = EVENTS.assign(genre=EVENTS["item"].mod(2).astype(str))


def _codes(values):
    """Names as numbers, since outputs are stored as one array."""
    return np.frombuffer(" ".join(map(str, values)).encode(), np.uint8)


def _frame(frame):
    return [_codes([type(frame).__module__.split(".")[0], *frame.columns]), frame.to_numpy()]


def _lists(frame):
    return [_codes([type(frame).__module__.split(".")[0], *frame["item"]]), frame["score"]]


# For each name: a new estimator, its data, and the outputs of a fitted one.
CURVES = np.exp(np.random.default_rng(0).normal(0, 0.3, (12, 30)).cumsum(axis=1))
CURVES[::2, 5] = CURVES[:, 29] = np.nan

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
    "tucker_named_columns": (
        lambda: TuckerHOQRI(2, solver="hooi", n_init=2, random_state=0).set_output(
            transform="pandas"
        ),
        TABLE,
        lambda model: [*_frame(model.transform(TABLE)), _codes(model.feature_names_in_)],
    ),
    "tucker_float32_whole_samples": (
        lambda: TuckerHOQRI((None, 2, 2), init=[None, *START[1:]], warm_start=True, tol=1e-3),
        SINGLE,
        lambda model: [
            model.transform(SINGLE),
            model.reconstruct_entries([[0, 5], [1, 4], [2, 3]]),
            model.history_["objective"],
            _codes([model.core_.dtype, model.rank_, model.n_iter_]),
        ],
    ),
    "encoder_polars_zones": (
        lambda: TensorEncoder(["time", "item", "paid"], "stars", aggregate="max"),
        ZONED,
        lambda model: [
            model.transform(ZONED[5:25]).todense(),
            _codes(model.inverse_transform(model.transform(ZONED))["time"]),
        ],
    ),
    "embedder_target": (
        lambda: TuckerEmbedder(
            MODES, rank=(2, None, 2), use_target=True, period={"time": "hour"}, random_state=0
        ).set_output(transform="polars"),
        ZONED,
        lambda model: _frame(model.transform(ZONED)),
    ),
    "recommender_plain": (
        lambda: TuckerRecommender(3, random_state=0),
        ZONED,
        lambda model: [
            *_lists(model.recommend([1, 99], n=2)),
            *_lists(model.recommend(events=ZONED[:4].with_columns(user=99), n=2)),
            *_lists(model.similar_items(["é1"], n=2)),
        ],
    ),
    "recommender_two_contexts": (
        lambda: TuckerRecommender(
            (3, None, 2, 2, 2),
            rating="stars",
            context=["time", "paid"],
            period="hour_of_day",
            min_liked=1.5,
            seen_in="context",
            aggregate="sum",
            random_state=0,
        ),
        ZONED,
        lambda model: _lists(model.recommend([1, 99], context={"time": 3, "paid": True}, n=2)),
    ),
    "recommender_in_order": (
        lambda: TuckerRecommender(3, time="time", weight="stars", random_state=0),
        EVENTS,
        lambda model: [model.recommend(["u1", "new"], events=EVENTS[:3], n=3)[["item", "score"]]],
    ),
    "recommender_with_repeats": (
        lambda: TuckerRecommender(3, time="time", rating="stars", repeats=True, random_state=0),
        EVENTS,
        lambda model: [model.recommend(["u1", "new"], events=EVENTS[:3], n=3)[["item", "score"]]],
    ),
    "non_negative": (
        lambda: NonNegativeTucker(2, max_iter=5, tol=0, random_state=0),
        COUNTS,
        lambda model: [
            model.inverse_transform(model.transform(COUNTS)),
            model.score(COUNTS),
            _codes(loadings(model, 2)["id"]),
        ],
    ),
    "tfidf": (
        lambda: TensorTfidf(norm=None),
        COUNTS,
        lambda model: [
            model.transform(COUNTS[2:6]).todense(),
            model.inverse_transform(model.transform(COUNTS)).todense(),
        ],
    ),
    "poisson": (
        lambda: NonNegativeTucker(
            2, loss="poisson", handle_missing="ignore", max_iter=5, tol=0, random_state=0
        ),
        GAPPY**2,
        lambda model: [model.transform(GAPPY**2), model.score(GAPPY**2)],
    ),
    "imputer_ordered": (
        lambda: TuckerImputer(2, ordered=1, max_iter=15, random_state=0),
        CURVES,
        lambda model: [model.transform(CURVES), *model.predict_interval([[0, 1], [29, 5]])],
    ),
    "imputer": (
        lambda: TuckerImputer(2, max_iter=5, random_state=0),
        GAPPY,
        lambda model: [
            model.transform(GAPPY[::-1] / 2),
            model.predict_entries([[0, 5], [1, 4], [2, 3]], return_std=True),
        ],
    ),
    "regressor": (
        lambda: TuckerRegressor(MODES, 2, features=["genre", "stars"], max_iter=5, random_state=0),
        DESCRIBED,
        lambda model: [
            model.predict(DESCRIBED.assign(item=DESCRIBED["item"] + 1), return_std=True),
            *model.embeddings_,
        ],
    ),
    "embedder_missing": (
        lambda: TuckerEmbedder(MODES, "stars", 2, absent="missing", max_iter=5, random_state=0),
        EVENTS,
        lambda model: [model.transform(EVENTS)],
    ),
}


def fitted(name):
    make, data, _ = MODELS[name]
    model = make()
    needs_y = isinstance(model, TuckerRegressor) or getattr(model, "use_target", False)
    return model.fit(data, np.cos(_ROWS) if needs_y else None)


def outputs(name, model):
    return np.concatenate([np.ravel(part) for part in MODELS[name][2](model)])
