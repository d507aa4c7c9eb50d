"""What to simulate. The defaults are the paper's setting."""

from dataclasses import dataclass
from typing import Any

from juicerx import InvalidInput
from juicerx.seam.inputs import MOST_ANTENNAS, Waveform, checks

TRAFFIC = ("fixed", "sporadic", "burst")
WAVEFORMS = ("flat", "ofdm", "samples")
OFFSETS = ("min_delay", "max_delay", "max_frequency_offset", "delay_spread")
PACKET = ("data_length", "modulation", "payload_bits", "scrambling_id", "data_amplitude")
USUAL_PACKET: dict[str, Any] = {
    "data_length": 64,
    "payload_bits": 64,
}  # for commands that must choose; rate 1/2 in QPSK
_LONGEST_PILOT = 4096
_INTEGER_RANGES = {
    "ues": (1, 100_000),
    "antennas": (1, MOST_ANTENNAS),
    "pilot_length": (1, _LONGEST_PILOT),
    "pilot_symbols": (1, 14),  # a slot has 14
    "window": (1, 10**9),
    "interferers": (0, 1000),
    "tones": (0, 1000),
    "neighbours": (0, 100_000),
    "seed": (0, 2**63),
}
_REAL_RANGES = {
    "snr_db": (-50, 100),
    "spread_deg": (0, 90),
    "moving": (0, 1),
    "turn_deg": (-180, 180),
    "churn": (0, 0.5),
    "power_error_db": (0, 30),
    "interference_db": (-100, 100),
    "neighbour_db": (-100, 100),
    "chain_spread_db": (0, 60),
    "evm": (0, 1),
    "near_far_db": (0, 60),
    "subcarrier_spacing": (1, 1e9),
    "sample_rate": (1, 1e12),
    "min_delay": (-0.1, 0.1),  # so that a value in microseconds is refused
    "max_delay": (-0.1, 0.1),
    "max_frequency_offset": (0, 1e9),
    "delay_spread": (0, 0.1),
    "timing_jumps": (0, 1),
}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """
    ues, antennas, pilot_length: N, M and tau_p
    active:      UEs per block: exactly, with `fixed` traffic, and otherwise on average
    traffic:     "fixed"; "sporadic", each UE on its own; or "burst", in which every UE sends once in each
                 `ues / active` blocks, at a Beta(3, 4) time as in 3GPP TR 37.868
    snr_db:      per UE and antenna after despreading, E|x|^2 / sigma^2, as power control aims for it
    spread_deg:  standard deviation of the paths' angles about a UE's mean angle
    window:      tau_s: UEs move, leave and return between windows of this many blocks
    moving, turn_deg: this share of the UEs turns by this angle after each window
    churn:       this share of the UEs leaves after each window, and comes back one window later with no covariance
    power_error_db: standard deviation of each UE's lasting power-control error, which the receiver is not told
    interferers, tones: unregistered transmitters in every block, with random pilots or at a fixed frequency
    interference_db: the power of each over that of a registered UE
    neighbours:  how many UEs of the next cell send in each block, on pilots that the receiver is not told
    neighbour_db: the power of each over that of a registered UE at `snr_db`
    chain_spread_db: each antenna's receive chain is a fixed 0 to this many dB down, for signal and noise alike
    evm:         each UE's rms error vector magnitude, as a fraction; 3GPP allows 0.175 for QPSK
    near_far_db: each UE is received a fixed 0 to this many dB above `snr_db`, which the receiver is told
    waveform:    "flat", the paper's synchronised block; "ofdm", a grid; or "samples", consecutive ones at `sample_rate`
    subcarrier_spacing, pilot_symbols: in Hz, and how many OFDM symbols of one slot a pilot is divided among
    min_delay, max_delay: in seconds. Each UE has a lasting mean delay, uniform between them. A negative one is early.
    max_frequency_offset: in Hz. Each UE has a lasting offset, uniform within this either way.
    delay_spread: rms, in seconds, of every UE's exponential delay profile
    timing_jumps: this share of the UEs gets a new delay and frequency offset after each window
    data_length, modulation: D, the data symbols that follow each pilot, and their constellation
    payload_bits, scrambling_id: of a packet in 5G's polar code. Without `payload_bits`, the data are uncoded bits.
    data_amplitude: the rms of a data symbol. By default it is a pilot symbol's, 1 / sqrt(pilot_length).
    """

    ues: int = 200
    antennas: int = 20
    pilot_length: int = 20
    active: float = 10
    traffic: str = "fixed"
    snr_db: float = 13.0
    spread_deg: float = 10.0
    window: int = 1000
    moving: float = 0.0
    turn_deg: float = 10.0
    churn: float = 0.0
    power_error_db: float = 0.0
    interferers: int = 0
    tones: int = 0
    interference_db: float = 0.0
    neighbours: int = 0
    neighbour_db: float = -10.0
    chain_spread_db: float = 0.0
    evm: float = 0.0
    near_far_db: float = 0.0
    waveform: str = "flat"
    subcarrier_spacing: float = 30e3
    pilot_symbols: int = 2
    sample_rate: float = 1e6
    min_delay: float = 0.0
    max_delay: float = 0.0
    max_frequency_offset: float = 0.0
    delay_spread: float = 0.0
    timing_jumps: float = 0.0
    data_length: int | None = None
    modulation: str = "qpsk"
    payload_bits: int | None = None
    scrambling_id: int = 0
    data_amplitude: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, bounds in _INTEGER_RANGES.items():
            vars(self)[name] = checks.integer(name, getattr(self, name), *bounds)
        for name, limits in _REAL_RANGES.items():
            vars(self)[name] = checks.number(name, getattr(self, name), *limits)
        vars(self)["traffic"] = checks.choice("traffic", self.traffic, TRAFFIC)
        present = self.ues - round(self.churn * self.ues)
        check = checks.integer if self.traffic == "fixed" else checks.number
        vars(self)["active"] = check("active", self.active, 0, present)
        self._check_waveform()
        checked = Waveform.checked(Waveform(**self.packet), self.pilot_length)
        vars(self).update({name: getattr(checked, name) for name in self.packet})

    @property
    def offsets(self) -> dict[str, float]:
        """Those of `min_delay`, `max_delay`, `max_frequency_offset` and `delay_spread` that are not zero."""
        return {name: getattr(self, name) for name in OFFSETS if getattr(self, name)}

    @property
    def packet(self) -> dict[str, Any]:
        """The fields of the data's format, as a cell is told of them. It is empty if there are no data."""
        stated = {name: getattr(self, name) for name in PACKET if getattr(self, name) != getattr(Scenario, name)}
        return stated | {"modulation": self.modulation} if self.data_length else stated

    def _check_waveform(self) -> None:
        vars(self)["waveform"] = checks.choice("waveform", self.waveform, WAVEFORMS)
        if self.waveform == "flat" and self.offsets:
            raise InvalidInput("waveform", f"got flat with {' and '.join(self.offsets)}; expected ofdm or samples")
        if self.min_delay > self.max_delay:
            got = f"{self.max_delay:g}, which is below the min_delay of {self.min_delay:g}"
            raise InvalidInput("max_delay", f"got {got}; expected at least that")
        if self.timing_jumps and not (self.min_delay or self.max_delay or self.max_frequency_offset):
            raise InvalidInput("timing_jumps", "got it alone; expected max_delay or max_frequency_offset beside it")
        if self.waveform == "ofdm" and self.max_frequency_offset and self.pilot_symbols == 1:
            raise InvalidInput("pilot_symbols", "got 1, which shows no frequency offset; expected two or more")
        for name in ("max_delay", "min_delay") if self.waveform == "samples" else ():
            if (samples := abs(getattr(self, name)) * self.sample_rate) > _LONGEST_PILOT:
                raise InvalidInput(name, f"got one of {samples:.6g} samples; expected at most {_LONGEST_PILOT}")
