"""What importing the package does."""

from tests.helpers import run_python


def test_importing_loads_no_extra_and_compiles_nothing():
    script = """
import sys
from numba.core import event
import sklearn.base, sklearn.model_selection, sklearn.pipeline, sparse
before = set(sys.modules)  # scikit-learn itself loads pandas where there is one.
with event.install_recorder("numba:compile") as recorder:
    import sktucker
extras = {"dask", "distributed", "matplotlib", "pandas", "polars", "pyarrow", "pyttb", "tensorly"}
extras.add("xarray")
print(extras & (set(sys.modules) - before), recorder.buffer)
"""
    assert run_python("-c", script).stdout == "set() []\n"
