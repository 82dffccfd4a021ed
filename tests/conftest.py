import os

# Without it, scikit-learn skips one of its checks. SciPy reads it on import.
os.environ["SCIPY_ARRAY_API"] = "1"

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.events_data import LIBRARIES
from tests.helpers import as_one_chunk, in_chunks, to_coo

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(params=["hoqri", "hooi"])
def solver(request):
    return request.param


@pytest.fixture(params=["sparse", "dense", "dask"])
def backend(request):
    """A function that hands a dense array to one back end."""
    return {"sparse": to_coo, "dense": np.asarray, "dask": in_chunks}[request.param]


@pytest.fixture(params=["sparse", "dask"])
def sparse_backend(request):
    """A function that hands a COO, unchecked, to one back end."""
    return {"sparse": lambda X: X, "dask": as_one_chunk}[request.param]


@pytest.fixture(params=LIBRARIES)
def frame(request):
    """A data frame class."""
    return LIBRARIES[request.param]
