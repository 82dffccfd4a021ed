"""Find the vector width of the CPU that numba compiles for."""

import os

import numba
from llvmlite import binding


def _vector_bytes() -> int:
    # The override lets the tests run every width on one machine.
    forced = os.environ.get("SKTUCKER_VECTOR_BYTES")
    if forced is not None:
        if forced not in ("16", "32", "64"):
            raise ValueError(f"SKTUCKER_VECTOR_BYTES is {forced!r}; use 16, 32 or 64.")
        return int(forced)
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    enabled = features.split(",")
    return 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16


VECTOR_BYTES = _vector_bytes()
IS_X86_64 = binding.get_process_triple().startswith("x86_64")
CACHE_LINE = 64
