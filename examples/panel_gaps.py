"""Fill gaps in three panels of unit x period x variable, beside simpler methods.

The gaps are a fifth of the cells, a tenth of the whole series, or the last two periods. The figure
is the mean absolute error, in standard deviations of each variable. Interpolation holds the last
value at the ends. scikit-learn's imputers get a row for each unit and period, in standard units.
No method is tuned.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from real_data import rdatasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from sktucker import TuckerImputer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one panel and one kind of gap")
QUICK = parser.parse_args().quick


def panels():
    def panel(table, unit, period, columns):
        return table.groupby([unit, period])[columns].mean().to_xarray().to_array().values

    columns = ["pcap", "hwy", "water", "util", "pc", "gsp", "emp", "unemp"]
    yield "US states' economies", panel(rdatasets.data("plm", "Produc"), "state", "year", columns)
    if QUICK:
        return
    columns = ["price", "pop", "pop16", "cpi", "ndi", "sales", "pimin"]
    yield "Cigarette sales", panel(rdatasets.data("plm", "Cigar"), "state", "year", columns)
    weather = rdatasets.data("nycflights13", "weather").query("month == 4")
    columns = ["temp", "dewp", "humid", "wind_speed", "pressure", "visib"]
    yield "Airports' weather", panel(weather, "origin", "time_hour", columns)


def gaps_of(shape):
    rng, is_late = np.random.default_rng(0), np.arange(shape[1])[:, None] >= shape[1] - 2
    yield "cells", rng.random(shape) < 0.2
    if not QUICK:
        series = rng.permutation(shape[0] * shape[2]).reshape(shape[0], 1, -1)
        yield "series", series < 0.1 * series.size
        yield "last two", is_late


def interpolated(X):
    series = pd.DataFrame(X.transpose(1, 0, 2).reshape(X.shape[1], -1))
    filled = series.interpolate(limit_direction="both").to_numpy()
    return filled.reshape(X.shape[1], len(X), -1).transpose(1, 0, 2)


def by_rows(imputer, X):
    centres, spreads = np.nanmean(X, axis=(0, 1)), np.nanstd(X, axis=(0, 1))
    rows = ((X - centres) / spreads).reshape(-1, X.shape[2])
    return imputer.fit_transform(rows).reshape(X.shape) * spreads + centres


warnings.simplefilter("ignore")  # `IterativeImputer` seldom converges.
print(f"{'':32} Interpolation    KNN  Iterative  Tucker  Inside its 90% interval")
for name, by_variable in panels():
    X = np.moveaxis(by_variable, 0, -1)
    for kind, mask in gaps_of(X.shape):
        hidden = mask & ~np.isnan(X)
        gappy, model = np.where(hidden, np.nan, X), TuckerImputer(random_state=0)
        fills = [interpolated(gappy), by_rows(KNNImputer(), gappy)]
        fills += by_rows(IterativeImputer(random_state=0), gappy), model.fit_transform(gappy)
        errors = [np.mean((abs(fill - X) / np.nanstd(X, axis=(0, 1)))[hidden]) for fill in fills]
        low, high = model.predict_interval(np.nonzero(hidden))
        inside = np.mean((low <= X[hidden]) & (X[hidden] <= high))
        print(f"{name + ', ' + kind:37}", *(f"{e:8.3f}" for e in errors), f" {inside:.0%}")
