"""The data that follow the pilots."""

from typing import NamedTuple

import numpy as np

from juicerx import packet_symbols
from juicerx.seam.inputs import Waveform
from juicerx_clients.simulator.channels import gaussian, qpsk
from juicerx_clients.simulator.scenario import Scenario
from juicerx_clients.simulator.streams import Stream


class Packets(NamedTuple):
    bits: np.ndarray  # (K, payload_bits), or all the bits of an uncoded packet
    symbols: np.ndarray  # (D, K), in the pilots' units and with their transmit error


def data_amplitude(scenario: Scenario) -> float:
    return scenario.data_amplitude or scenario.pilot_length**-0.5


def packets_in(scenario: Scenario, index: int, active: np.ndarray) -> Packets:
    """Random ones, from the `active` UEs of that block."""
    length = scenario.data_length or 0
    count = scenario.payload_bits or Waveform(**scenario.packet).coded_bits
    bits = Stream.PAYLOADS.rng(scenario.seed, index).integers(2, size=(len(active), count), dtype=np.uint8)
    symbols = scenario.evm * gaussian(Stream.DATA_TRANSMIT_ERROR.rng(scenario.seed, index), length, len(active))
    for column, ue, payload in zip(symbols.T, active, bits, strict=True):
        column += packet_symbols(
            ue, payload, data_length=length, modulation=scenario.modulation, scrambling_id=scenario.scrambling_id
        )
    return Packets(bits, data_amplitude(scenario) * symbols)


def foreign_data(rng: np.random.Generator, scenario: Scenario, senders: int) -> np.ndarray:
    """(D, senders): random QPSK of unregistered transmitters, as loud as their pilot symbols."""
    length = scenario.data_length or 0
    return qpsk(rng, length, senders) * np.sqrt(length / scenario.pilot_length)
