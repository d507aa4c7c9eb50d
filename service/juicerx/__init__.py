"""juicerx: who transmitted in a grant-free pilot block, and over which channels.

These names are the library's public surface. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from juicerx.errors import InvalidInput

if TYPE_CHECKING:
    from juicerx.phy.estimation.standalone import joint_mmse, least_squares
    from juicerx.phy.model.code import Code
    from juicerx.phy.packets.transmitter import packet_symbols
    from juicerx.phy.reception import Estimate, Reception
    from juicerx.phy.report import CheckReport
    from juicerx.prach.cell import prach_cell
    from juicerx.receiver import Receiver

    __version__: str

__all__ = [
    "CheckReport",
    "Code",
    "Estimate",
    "InvalidInput",
    "Receiver",
    "Reception",
    "joint_mmse",
    "least_squares",
    "packet_symbols",
    "prach_cell",
]

_HOMES = {
    "CheckReport": "phy.report",
    "Code": "phy.model.code",
    "Estimate": "phy.reception",
    "Reception": "phy.reception",
    "Receiver": "receiver",
    "joint_mmse": "phy.estimation.standalone",
    "least_squares": "phy.estimation.standalone",
    "packet_symbols": "phy.packets.transmitter",
    "prach_cell": "prach.cell",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a client or `juicerx --help` does not wait for numba."""
    if name == "__version__":
        return import_module("importlib.metadata").version("juicerx")
    if name not in _HOMES:
        raise AttributeError(f"module 'juicerx' has no attribute {name!r}")
    return getattr(import_module(f"juicerx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
