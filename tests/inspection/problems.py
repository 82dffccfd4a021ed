"""Planted groups and planted anomalies."""

import numpy as np
import pandas as pd

from sktucker._linalg.multilinear import Tucker

MODES = ["shop", "good", "hour"]


def sales(seed=0):
    """Three kinds of shop, each with its own goods and hours. The first kind sells most."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, 6000, p=[0.5, 0.3, 0.2])
    return pd.DataFrame(
        {
            "shop": [
                f"{'abc'[k]}{n}" for k, n in zip(kind, rng.integers(5, size=6000), strict=True)
            ],
            "good": 100 * (2 - kind) + rng.integers(6, size=6000),
            "hour": 8 + 4 * kind + rng.integers(4, size=6000),
        }
    )


def with_anomalies(seed, noise="poisson"):
    """Counts from 0 to thousands, with ten cells emptied and ten quiet ones raised."""
    rng = np.random.default_rng(seed)
    factors = [
        rng.lognormal(0, 0.8, (n, 1)) * (0.03 + (np.arange(n)[:, None] % 3 == np.arange(3)))
        for n in (90, 60, 24)
    ]
    rates = Tucker(10 * np.eye(3)[:, :, None] * np.eye(3), factors).dense()
    if noise == "poisson":
        X = rng.poisson(rates).astype(float)
    elif noise == "overdispersed":
        X = rng.poisson(rates * rng.gamma(100, 0.01, rates.shape)).astype(float)
    else:
        X = 0.037 * rng.poisson(rates) * rng.uniform(0.9, 1.1, rates.shape)
    emptied = rng.choice(np.flatnonzero((rates > 20) & (rates < 50)), 10, replace=False)
    raised = rng.choice(np.flatnonzero((rates > 0.3) & (rates < 5)), 10, replace=False)
    X.flat[emptied] = 0
    X.flat[raised] += 25 * (0.037 if noise == "amounts" else 1)
    return X, emptied, raised
