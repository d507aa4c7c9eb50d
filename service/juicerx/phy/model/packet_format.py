"""What follows a cell's pilots: how many data symbols, in which modulation, and with which payload."""

from dataclasses import dataclass, fields
from typing import Any

from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy.model import checks

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}
LONGEST_DATA = 4096  # symbols
LARGEST_SCRAMBLING_ID = 2**31 - 1

# TS 38.212 6.3.1 and 5.4.1. Fewer payload bits take another CRC, and more take two segments.
CRC_BITS = 11
_LEAST_PAYLOAD = 20
_MOST_PAYLOAD = 1012
_LONG_PAYLOAD, _LONG_CODE = 360, 1088  # bits, which together take two segments too
_MOST_CODED = 8192


@dataclass(frozen=True, kw_only=True)
class PacketFormat:
    """As the user states it. With nothing given, a block holds only pilots."""

    data_length: int | None = None
    modulation: str | None = None  # set wherever there are data
    payload_bits: int | None = None  # None for no code, and no scrambling
    scrambling_id: int | None = None  # 0 if not given
    data_amplitude: float | None = None  # the rms of each UE's own pilot symbols if not given
    data_frequencies: list[float] | None = None
    data_times: list[float] | None = None

    @property
    def bits_per_symbol(self) -> int:
        return BITS_PER_SYMBOL[self.modulation or "qpsk"]

    @property
    def coded_bits(self) -> int:
        return (self.data_length or 0) * self.bits_per_symbol


PACKET_FIELDS = tuple(field.name for field in fields(PacketFormat))


def checked_format(given: dict[str, Any]) -> dict[str, Any]:
    """Those of `PACKET_FIELDS` that are not None."""
    found = {name: given[name] for name in PACKET_FIELDS if given.get(name) is not None}
    if "data_length" not in found:
        for name in found:
            raise InvalidInput(name, "got it without data_length; expected the number of data symbols beside it")
        return found
    length = found["data_length"] = checks.integer("data_length", found["data_length"], 1, LONGEST_DATA)
    found["modulation"] = checks.choice("modulation", found.get("modulation", "qpsk"), BITS_PER_SYMBOL)
    if "payload_bits" in found:
        coded = length * BITS_PER_SYMBOL[found["modulation"]]
        found["payload_bits"] = checked_payload_bits("payload_bits", found["payload_bits"], coded)
    if "scrambling_id" in found:
        found["scrambling_id"] = checks.integer("scrambling_id", found["scrambling_id"], 0, LARGEST_SCRAMBLING_ID)
    if "data_amplitude" in found:
        amplitude = found["data_amplitude"]
        found["data_amplitude"] = checks.number("data_amplitude", amplitude, 1 / checks.LARGEST, checks.LARGEST)
    for name in found.keys() & {"data_frequencies", "data_times"}:
        found[name] = checks.coordinates(name, found[name], {"data_length": length})
    return found


def checked_payload_bits(field: str, value: Any, coded: int) -> int:
    """A payload that one segment of the polar code holds, in a packet of this many coded bits."""
    bits = checks.integer(field, value, _LEAST_PAYLOAD, _MOST_PAYLOAD)
    if bits + CRC_BITS > coded:
        expected = f"at least {bits + CRC_BITS} coded bits, from a longer data_length or a higher modulation"
        raise InvalidInput(field, f"got {bits} bits and their CRC for a packet of {coded} bits; expected {expected}")
    if coded > _MOST_CODED:
        raise TooLarge("data_length", f"got a packet of {coded} coded bits; expected at most {_MOST_CODED}")
    if bits >= _LONG_PAYLOAD and coded >= _LONG_CODE:
        expected = f"fewer than {_LONG_PAYLOAD} payload bits, or fewer than {_LONG_CODE} coded bits"
        raise TooLarge(field, f"got {bits} bits in {coded}, which 5G sends as two segments; expected {expected}")
    return bits
