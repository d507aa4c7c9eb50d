"""What a UE sends after its pilot. It needs no compiler."""

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput
from juicerx.phy.model import checks
from juicerx.phy.model.code import Code, checked_code
from juicerx.phy.model.packet_format import PacketFormat, checked_format, checked_payload_bits
from juicerx.phy.model.ues import LARGEST_UE
from juicerx.phy.packets.modulation import constellation_of
from juicerx.phy.packets.polar import polar_of
from juicerx.phy.packets.scrambling import scrambling


def packet_symbols(
    ue: int,
    payload: ArrayLike,
    *,
    data_length: int,
    modulation: str = "qpsk",
    scrambling_id: int = 0,
    code: Code | None = None,
) -> np.ndarray:
    """The `data_length` symbols that a UE sends for a payload of zeros and ones, at unit mean power.

    The payload gets its CRC, 5G's polar code and the UE's scrambling, as in a cell whose `payload_bits` is its length.
    A payload that fills the packet is only modulated, as in a cell without `payload_bits`. `code` takes the place of
    the CRC and the polar code. Multiply the result by the cell's `data_amplitude`, or by the rms of the UE's pilot.
    """
    if data_length is None:
        raise InvalidInput("data_length", "got None; expected the number of data symbols")
    stated = {"data_length": data_length, "modulation": modulation, "scrambling_id": scrambling_id}
    packet = PacketFormat(**checked_format(stated))
    ues = np.array([checks.integer("ue", ue, 0, LARGEST_UE)])
    bits = checks.bits("payload", payload, {"payload_bits": None if code is None else checked_code(code).payload_bits})
    constellation = constellation_of(packet.bits_per_symbol)
    if code is not None:
        coded = np.asarray(code.checked(packet.coded_bits).encode(bits[None]))
    elif len(bits) == packet.coded_bits:
        return constellation.symbols(bits)
    else:
        coded = polar_of(checked_payload_bits("payload", len(bits), packet.coded_bits), packet.coded_bits).encode(bits)
    return constellation.symbols(coded ^ scrambling(ues, packet.scrambling_id or 0, packet.coded_bits))[0]
