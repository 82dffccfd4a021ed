import gc
import os
from pathlib import Path

# Without it, scikit-learn skips one of its checks. SciPy reads it on import.
os.environ["SCIPY_ARRAY_API"] = "1"
# Idle threads that spin would take the core of the other worker.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Workers that compile at the same time would discard each other's half-written files.
os.environ["NUMBA_CACHE_DIR"] = os.path.join(
    os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).parent / "__pycache__" / "numba",
    os.environ.get("PYTEST_XDIST_WORKER", ""),
)

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from sktucker._dask import scheduling
from sktucker._kernels.jit import KERNELS
from tests.events_data import LIBRARIES
from tests.helpers import as_one_chunk, in_chunks, to_coo

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Leave out slow tests, unless a path, -k or -m says what to run."""
    if not (config.option.file_or_dir or config.option.keyword or config.option.markexpr):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks through everything that was imported.


class ImmediateScheduler(scheduling.LocalScheduler):
    """Runs each task at once. On small tensors, Dask's graphs cost far more than the tasks."""

    def adopt(self, lazy):
        return scheduling.compute(lazy, scheduler="synchronous", optimize_graph=False)

    def task(self, home, function, *arguments):
        return function(*arguments)

    def keep(self, handles):
        return list(handles)

    gather = keep


DASK = ["dask", pytest.param("dask graphs", marks=pytest.mark.slow)]


def _converter(request, to_dask, **others):
    if request.param == "dask":
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.setattr(scheduling, "LocalScheduler", ImmediateScheduler)
    return others.get(request.param, to_dask)


@pytest.fixture(params=["hoqri", "hooi"])
def solver(request):
    return request.param


@pytest.fixture(params=["sparse", "dense", *DASK])
def backend(request):
    """A function that hands a dense array to one back end."""
    return _converter(request, in_chunks, sparse=to_coo, dense=np.asarray)


@pytest.fixture(params=["sparse", *DASK])
def sparse_backend(request):
    """A function that hands a COO, unchecked, to one back end."""
    return _converter(request, as_one_chunk, sparse=lambda X: X)


@pytest.fixture(params=LIBRARIES)
def frame(request):
    """A data frame class."""
    return LIBRARIES[request.param]


@pytest.fixture(autouse=True)
def kernels_get_their_declared_types():
    """Otherwise some input would still compile after `precompile`."""
    known = [len(kernel.loaded) for kernel in KERNELS]
    yield
    for kernel, count in zip(KERNELS, known, strict=False):
        assert set(kernel.loaded[count:]) <= set(kernel.declared)
