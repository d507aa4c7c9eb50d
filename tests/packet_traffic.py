"""A small cell whose UEs send packets, with the truth of each block."""

from typing import NamedTuple

import numpy as np

from juicerx import packet_symbols
from reference import gaussian

UES, ANTENNAS, PILOT_LENGTH, DATA_LENGTH, PAYLOAD_BITS = 20, 6, 12, 40, 24
PILOTS = np.exp(2j * np.pi * np.random.default_rng(0).random((PILOT_LENGTH, UES)))
PACKETS = {"data_length": DATA_LENGTH, "modulation": "qpsk", "payload_bits": PAYLOAD_BITS, "scrambling_id": 77}
CELL = {"pilots": PILOTS, "antennas": ANTENNAS, "gains": np.ones(UES), "noise_variance": 0.01, "learn": False} | PACKETS

_PLACES = np.arange(PILOT_LENGTH + DATA_LENGTH)
_FREQUENCIES, _TIMES = 15e3 * (_PLACES % 6), _PLACES // 6 / 14e3
# These are added to `CELL`. Its UEs are synchronised all the same, so the blocks fit each kind.
KINDS = {
    "flat": {},
    "grid": {
        "frequencies": _FREQUENCIES[:PILOT_LENGTH],
        "times": _TIMES[:PILOT_LENGTH],
        "data_frequencies": _FREQUENCIES[PILOT_LENGTH:],
        "data_times": _TIMES[PILOT_LENGTH:],
        "data_amplitude": 1.0,
        "min_delay": -1e-6,
        "max_delay": 1e-6,
        "max_frequency_offset": 100,
    },
    "capture": {"sample_rate": 1e6, "max_delay": 3e-6},
}


class Sent(NamedTuple):
    y: np.ndarray
    data: np.ndarray
    active: list[int]
    payloads: np.ndarray
    symbols: np.ndarray


def sent(seed, active=3, kind="flat", garbled=0):
    """The first `garbled` UEs send data that are no packet."""
    rng, tail = np.random.default_rng(seed), 3 * (kind == "capture")
    ues, payloads = np.sort(rng.choice(UES, active, replace=False)), rng.integers(2, size=(active, PAYLOAD_BITS))
    symbols = np.zeros((active, DATA_LENGTH), complex)
    for number, ue in enumerate(ues):
        bits = rng.integers(2, size=2 * DATA_LENGTH) if number < garbled else payloads[number]
        symbols[number] = packet_symbols(ue, bits, data_length=DATA_LENGTH, scrambling_id=77)
    rows = np.vstack([PILOTS[:, ues], symbols.T, np.zeros((tail, active))]) @ gaussian(rng, active, ANTENNAS)
    rows += 0.1 * gaussian(rng, *rows.shape)
    return Sent(*np.split(rows, [PILOT_LENGTH + tail]), ues.tolist(), payloads, symbols)


def assert_delivered(reply, block):
    assert (reply.active.tolist(), reply.delivered.tolist()) == (block.active, [True] * len(block.active))
    np.testing.assert_array_equal(reply.payloads, block.payloads.astype(np.uint8), strict=True)
