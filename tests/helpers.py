"""Ways to build inputs and run fresh interpreters."""

import os
import subprocess
import sys
from pathlib import Path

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
