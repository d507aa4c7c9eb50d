"""The processor that numba compiles for."""

from functools import cache

import numba
from llvmlite import binding


@cache
def processor() -> tuple[str, str, str]:
    """Its architecture, name and features, as LLVM spells them. numba's settings may name another machine's."""
    name, features = (getattr(numba.config, setting) for setting in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), name or binding.get_host_cpu_name(), features
