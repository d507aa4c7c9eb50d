"""Score a receiver against the truth, and compare detectors, ours and yours, on the same seeded blocks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from juicerx_clients.evaluation.packet_sweeps import packet_sweep
    from juicerx_clients.evaluation.score import Score
    from juicerx_clients.evaluation.sweeps import Results, sweep, tradeoff

__all__ = ["Results", "Score", "packet_sweep", "sweep", "tradeoff"]
_MODULES = {"Score": "score", "packet_sweep": "packet_sweeps"}  # or else sweeps


def __getattr__(name: str) -> Any:
    """Import on first use, so that scoring a service's replies does not wait for numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'sweeps')}"), name)


def __dir__() -> list[str]:
    return __all__
