"""Find the vector width of the CPU that numba compiles for."""

import os
from typing import Any

import numba
from llvmlite import binding

IS_X86_64 = binding.get_process_triple().startswith("x86_64")
CACHE_LINE = 64

_WIDE_SUM = """
define <8 x double> @twice(<8 x double> %x) {
    %sum = fadd <8 x double> %x, %x
    ret <8 x double> %sum
}
"""


def _vector_bytes() -> int:
    # The override lets the tests run every width on one machine.
    forced = os.environ.get("SKTUCKER_VECTOR_BYTES")
    if forced is not None:
        if forced not in ("16", "32", "64"):
            raise ValueError(f"SKTUCKER_VECTOR_BYTES is {forced!r}; use 16, 32 or 64.")
        return int(forced)
    config: Any = numba.config
    if not (IS_X86_64 and config.ENABLE_AVX):
        return 16
    registers = _assembly_of_wide_sum(config.CPU_NAME, config.CPU_FEATURES)
    return 64 if "zmm" in registers else 32 if "ymm" in registers else 16


def _assembly_of_wide_sum(cpu: str | None, features: str | None) -> str:
    """Compile for a CPU, by default this one. Only LLVM knows what a name or feature implies."""
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name() if cpu is None else cpu, features, opt=0
    )
    return str(machine.emit_assembly(binding.parse_assembly(_WIDE_SUM)))


VECTOR_BYTES = _vector_bytes()
