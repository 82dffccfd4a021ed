"""Ways to build inputs, watch fits and run fresh interpreters."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import sparse

from sktucker import TuckerHOQRI

ROOT = Path(__file__).parent.parent
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process controls")
HAS_CALLBACKS = find_spec("sklearn.callback") is not None
needs_callbacks = pytest.mark.skipif(not HAS_CALLBACKS, reason="needs scikit-learn 1.9")
if HAS_CALLBACKS:
    from sklearn.callback import FitCallback
else:
    FitCallback = object


def raw_coo(coords, values, shape, **options):
    """A COO that pydata has neither sorted nor checked."""
    coords, values = np.asarray(coords), np.asarray(values)
    return sparse.COO(coords, values, shape, sorted=True, has_duplicates=False, **options)


def to_coo(array):
    return raw_coo(np.nonzero(array), array[np.nonzero(array)], array.shape)


def in_chunks(array, chunks=None):
    """A Dask array of sparse chunks; by default the first and last modes are halved."""
    if chunks is None:
        chunks = {mode: -(-array.shape[mode] // 2) for mode in (0, array.ndim - 1)}
    meta = to_coo(np.zeros((0,) * array.ndim, array.dtype))
    return da.from_array(array, chunks).map_blocks(to_coo, meta=meta)


def as_one_chunk(X):
    return da.from_delayed(dask.delayed(lambda: X)(), X.shape, dtype=X.dtype)


def fixed_sweeps(rank, sweeps=5, **options):
    return TuckerHOQRI(rank, **{"tol": 0, "max_iter": sweeps, "random_state": 0, **options})


def run_python(*arguments, check=True, cwd=ROOT, **environment):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "MPLBACKEND": "Agg", **{k: str(v) for k, v in environment.items()}},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


class StopAtSweep(FitCallback):
    def __init__(self, last):
        self.last, self.events, self.snapshots = last, [], []

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"+{context.task_name}")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(f"-{context.task_name}")
        self.snapshots.append(fitted_estimator)
        return context.task_name == "sweep" and context.task_id + 1 == self.last


def progress_bar(**options):
    from sklearn.callback import ProgressBar

    return ProgressBar(**options)


def contents(X):
    return X.shape, X.coords.tolist(), X.data.tolist()
