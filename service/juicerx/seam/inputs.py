"""The receiver's own input checks, so that a client refuses a value in the same words. It must not load numba."""

from juicerx.cells import archive, npz
from juicerx.cells.archive import is_saved_cell
from juicerx.cells.files import replacing, write_atomically
from juicerx.phy.model import checks
from juicerx.phy.model.noise import checked_covariance as checked_noise_covariance
from juicerx.phy.model.packet_format import BITS_PER_SYMBOL, PACKET_FIELDS, PacketFormat, checked_format
from juicerx.phy.model.rates import checked_rates
from juicerx.phy.model.ues import MOST_ANTENNAS
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.report import MOST_CHECKED

__all__ = [
    "BITS_PER_SYMBOL",
    "MOST_ANTENNAS",
    "MOST_CHECKED",
    "PACKET_FIELDS",
    "PacketFormat",
    "Waveform",
    "archive",
    "checked_format",
    "checked_noise_covariance",
    "checked_rates",
    "checks",
    "is_saved_cell",
    "npz",
    "replacing",
    "write_atomically",
]
