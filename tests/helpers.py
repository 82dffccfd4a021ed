"""Ways to build inputs and run fresh interpreters."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import sparse

from sktucker import TuckerHOQRI

ROOT = Path(__file__).parent.parent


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
