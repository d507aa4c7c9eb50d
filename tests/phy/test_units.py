"""Values in the wrong units get a note that names them, and real links get none."""

import numpy as np
import pytest

from juicerx import Receiver, prach_cell
from juicerx.phy.model.units import unit_notes
from juicerx.phy.model.waveform import Waveform
from juicerx.prach.tables import CYCLIC_SHIFTS, FORMATS

INDICES = np.tile(np.arange(12) - 5.5, 2)
SYMBOLS = np.repeat([0, 1], 12)
GRID = {"frequencies": 30e3 * INDICES, "times": 5e-4 * SYMBOLS, "max_delay": 2e-6, "max_frequency_offset": 400}
SAMPLES = {"sample_rate": 1e6, "max_delay": 3e-6, "max_frequency_offset": 5e3}
HOPS = np.cumsum(np.resize([2, 3], 24))

WRONG = [
    (GRID | {"delay_spread": 100}, "delay_spread: 100 seconds"),
    (GRID | {"delay_spread": 0.1}, "delay_spread: 0.1 seconds"),
    (GRID | {"max_delay": 2}, "max_delay: 2 seconds"),
    (GRID | {"min_delay": -2}, "min_delay: -2 seconds"),
    (GRID | {"max_delay": 5e-5}, "max_delay: the range from 0 to 5e-05 seconds is longer than the 3.33e-05"),
    (GRID | {"min_delay": -3.2e-5}, "min_delay: the range from -3.2e-05"),
    (GRID | {"max_delay": 2e-12}, "max_delay: 2e-12 seconds"),
    (GRID | {"frequencies": INDICES}, "frequencies: the subcarriers are 1 Hz apart"),
    (GRID | {"frequencies": 30 * INDICES}, "frequencies: the subcarriers are 30 Hz apart"),
    (GRID | {"frequencies": 0.03 * INDICES}, "frequencies: the subcarriers are 0.03 Hz apart"),
    (GRID | {"times": SYMBOLS}, "times: the symbols are 1 seconds apart"),
    (GRID | {"times": 500 * SYMBOLS}, "times: the symbols are 500 seconds apart"),
    (GRID | {"times": 0.5 * SYMBOLS}, "times: the symbols are 0.5 seconds apart"),
    (GRID | {"max_frequency_offset": 0.4}, "max_frequency_offset: 0.4 Hz"),
    (SAMPLES | {"sample_rate": 1}, "sample_rate: 1 Hz"),
    (SAMPLES | {"sample_rate": 30.72}, "sample_rate: 30.72 Hz"),
    (SAMPLES | {"sample_rate": 1920}, "sample_rate: 1920 Hz"),
    ({"sample_rate": 125, "max_delay": 2e-5}, "sample_rate: at 125 Hz"),
    (SAMPLES | {"max_frequency_offset": 5}, "max_frequency_offset: 5 Hz"),
    (SAMPLES | {"delay_spread": 0.3}, "delay_spread: 0.3 seconds"),
]
REAL = {
    "synchronised": {},
    "NR": GRID | {"min_delay": -3e-7, "delay_spread": 3e-8},
    "at the carrier": GRID | {"frequencies": 3.5e9 + 30e3 * INDICES, "times": 1e3 + 5e-4 * SYMBOLS},
    "with rounding": GRID | {"frequencies": 30e3 * INDICES + 1e-10 * SYMBOLS},
    "the whole period": GRID | {"max_delay": 1 / 30e3},
    "uneven hops": {"frequencies": 15e3 * HOPS, "max_delay": 6e-5},
    "NB-IoT": {
        "frequencies": 3750 * INDICES,
        "times": 1.4e-3 * np.arange(24),
        "max_delay": 2.6e-4,
        "max_frequency_offset": 50,
    },
    "NB-IoT indoors": {"frequencies": 3750 * INDICES, "delay_spread": 1e-8},
    "LoRa": {"sample_rate": 125e3, "max_delay": 1e-6, "max_frequency_offset": 2e4},
    "LTE's samples": {"sample_rate": 30.72e6, "max_delay": 5e-6, "max_frequency_offset": 200},
    "sound on a grid": {
        "frequencies": 4.88 * INDICES,
        "times": 0.23 * SYMBOLS,
        "max_delay": 0.02,
        "delay_spread": 3e-3,
        "max_frequency_offset": 1,
    },
    "sound in samples": {"sample_rate": 4e3, "max_delay": 0.05, "delay_spread": 2e-3, "max_frequency_offset": 8},
}


def notes(fields, length=24):
    return unit_notes(Waveform.checked(Waveform(**fields), length), length)


@pytest.mark.parametrize(("fields", "start"), WRONG, ids=[start for _, start in WRONG])
def test_the_one_wrong_value_is_named_with_its_unit(fields, start):
    (note,) = notes(fields)
    assert note.startswith(start)
    assert "expected in Hz" in note or "expected in seconds" in note


@pytest.mark.parametrize("link", REAL)
def test_a_real_link_gets_no_note(link):
    assert notes(REAL[link]) == []


@pytest.mark.parametrize("form", FORMATS)
def test_no_prach_cell_gets_a_note(form):
    for spacing in FORMATS[form].spacings:
        for zone in range(len(CYCLIC_SHIFTS[spacing])):
            cell = prach_cell(form, root_index=0, zero_correlation_zone=zone, subcarrier_spacing=spacing, preambles=1)
            length = len(cell.pop("pilots"))
            assert notes(cell | ({"max_frequency_offset": 1340} if "times" in cell else {}), length) == []


def test_the_library_and_the_service_show_them_beside_the_other_notes(client, name):
    fields = GRID | {"pilots": np.eye(24, 2), "antennas": 2, "gains": [1, 0], "frequencies": INDICES}
    receiver = Receiver(**fields)
    units, silent = receiver.notes
    assert units.startswith("frequencies: ")
    assert "never reported: 1" in silent
    assert receiver.describe()["notes"] == client.create_cell(name, **fields).describe()["notes"] == receiver.notes
