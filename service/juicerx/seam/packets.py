"""The parts of the packet chain, for yardsticks that decode as the receiver does."""

from juicerx.phy.packets.demapper import demap
from juicerx.phy.packets.modulation import constellation_of
from juicerx.phy.packets.verification import decoded, polar_code

__all__ = ["constellation_of", "decoded", "demap", "polar_code"]
