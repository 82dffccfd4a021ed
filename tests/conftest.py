import os

# Without it, scikit-learn skips one of its checks. SciPy reads it on import.
os.environ["SCIPY_ARRAY_API"] = "1"

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import to_coo

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(params=["hoqri", "hooi"])
def solver(request):
    return request.param


@pytest.fixture(params=["sparse", "dense"])
def backend(request):
    """A function that hands a dense array to one back end."""
    return {"sparse": to_coo, "dense": np.asarray}[request.param]


@pytest.fixture(params=["sparse"])
def sparse_backend(request):
    """A function that hands a COO, unchecked, to one back end."""
    return {"sparse": lambda X: X}[request.param]
