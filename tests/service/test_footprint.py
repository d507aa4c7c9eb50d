"""What the limit on state counts for a cell, against the memory that a process is measured to hold for it."""

import gc
import re
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helpers import blocks_of, setup_of
from juicerx.cells.capacity import Capacity
from juicerx.cells.station import Station
from juicerx.errors import TooLarge
from juicerx.phy.options import Options
from juicerx.phy.setup import UeInput
from juicerx_clients.simulator import Scenario, Simulation
from packet_traffic import KINDS as PACKET_KINDS
from packet_traffic import PILOTS, sent

FIXTURES = Path(__file__).parent.parent / "fixtures"
SIZE = {"ues": 150, "antennas": 32, "pilot_length": 24, "active": 2, "snr_db": 15}
FEW_ANTENNAS = SIZE | {"antennas": 4}
COLOURED = 0.5 ** np.abs(np.subtract.outer(range(32), range(32)))
FEW_UES = FEW_ANTENNAS | {"ues": 30}


def with_data_on_the_grid(cell):
    return {"data_length": 2000, "data_frequencies": np.resize(cell["frequencies"], 2000)}


KINDS = {
    "covariances": (SIZE, lambda cell: {}),
    "shared pilots": (SIZE, lambda cell: {"pilots": cell["pilots"][:, [1, *range(1, 150)]]}),
    "gains": (SIZE, lambda cell: {"covariances": None, "gains": cell["covariances"][:, 0, 0].real}),
    "cold": (SIZE | {"ues": 24, "active": 14}, lambda cell: {"covariances": None, "noise_variance": None}),
    "coloured": (SIZE, lambda cell: {"noise_variance": None, "noise_covariance": cell["noise_variance"] * COLOURED}),
    "ofdm": (FEW_ANTENNAS | {"waveform": "ofdm", "max_delay": 8e-6, "max_frequency_offset": 2000}, lambda cell: {}),
    "delays": (FEW_ANTENNAS | {"waveform": "samples", "max_delay": 8e-6}, lambda cell: {}),
    "frequency offsets": (FEW_ANTENNAS | {"waveform": "samples", "max_frequency_offset": 5e4}, lambda cell: {}),
    "packets": (SIZE, lambda cell: {"data_length": 64, "payload_bits": 64}),
    "packets on a grid": (FEW_UES | {"waveform": "ofdm", "max_delay": 8e-6}, with_data_on_the_grid),
    "packets in a capture": (FEW_UES | {"waveform": "samples", "max_delay": 8e-6}, lambda cell: {"data_length": 1500}),
}


def counted(station, setup):
    """As the refusal states it."""
    station.store.capacity = Capacity(state_bytes=1)
    with pytest.raises(TooLarge) as refusal:
        station.store.put_cell("another", setup)
    station.store.capacity = Capacity()
    return int(re.search(r"to (\d+) bytes", str(refusal.value))[1])


def held(station, work):
    """The bytes that are freed when the cell goes, after this work on it."""
    gc.freeze()  # so that collections are quick
    tracemalloc.start()
    try:
        work()
        gc.collect()
        before = tracemalloc.get_traced_memory()[0]
        station.snapshots.current.clear()
        station._buffers.clear()
        gc.collect()
        return before - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.unfreeze()


def serve(station, blocks):
    station.snapshots.refresh("c")
    for number, y in enumerate(blocks, 1):
        snapshot = station.snapshots.current["c"]
        length = snapshot.shape.waveform.data_length
        data = np.zeros((length, y.shape[1]), complex) if length and number == len(blocks) else None
        station.receive(snapshot, snapshot.options, y, None, data=data)
        if number == len(blocks) - 2:  # the last blocks fill the caches of what was learned
            station.record()
            station.publish()
            station.learn_noise()
    station.record()


@pytest.fixture
def station(tmp_path):
    yield (station := Station(str(tmp_path / "store.db")))
    station.stop()


@pytest.mark.parametrize(("scenario", "changes"), KINDS.values(), ids=KINDS)
def test_the_count_bounds_what_a_cell_holds_and_is_not_far_above_it(scenario, changes, station):
    simulation = Simulation(Scenario(**scenario))
    cell = simulation.cell() | changes(simulation.cell()) | {"window": 8}
    options = Options(window=cell.pop("window"), noise_variance=cell.pop("noise_variance"))
    setup = setup_of(options=options, **cell)
    count, fixed = counted(station, setup), counted(station, replace(setup, ues={0: setup.ues[0]}))
    station.store.put_cell("c", setup)
    blocks = [block.y for block in blocks_of(simulation, 12)]
    measured = held(station, lambda: serve(station, blocks))
    y = blocks[0] * (np.arange(setup.antennas) != 1)
    with_dead_antenna = held(station, lambda: serve(station, [blocks[0], y]))
    assert measured <= count
    assert with_dead_antenna <= count or "pilots" in changes(simulation.cell())  # one twin is counted
    # The UEs' part has room for a twin of the model, and for a precision that these blocks did not need.
    assert count - fixed < 5 * measured
    assert counted(station, setup) == 2 * count


def test_the_count_bounds_a_small_cell_that_has_run_for_long(station, monkeypatch):
    monkeypatch.setattr("juicerx.phy.learning.noise._STRIDE", 1)
    setup = setup_of(np.eye(16)[:, :2], 16, Options(noise_variance=2.0), gains=100.0)
    count = counted(station, setup)
    station.store.put_cell("c", setup)

    def work():
        serve(station, np.random.default_rng(0).standard_normal((130, 16, 16, 2)) @ [1, 1j])
        snapshot = station.snapshots.current["c"]
        for fingerprint in range(1900):
            station._buffer_of(snapshot).add(snapshot, None, 2**63 + fingerprint, None)
        station.record()

    assert count / 2 < held(station, work) <= count


@pytest.mark.parametrize("kind", ["grid", "capture"])
def test_the_count_bounds_what_long_packets_add(kind, station):
    places, block = np.arange(2000), sent(0, 1, kind)
    grid = {"data_frequencies": 15e3 * (places % 600), "data_times": places // 600 / 14e3} if kind == "grid" else {}
    long = PACKET_KINDS[kind] | {"data_length": 2000} | grid
    found = []
    for fields in {name: value for name, value in long.items() if not name.startswith("data_")}, long:
        setup = setup_of(PILOTS, 6, Options(noise_variance=0.01, learn=False), gains=1.0, **fields)
        count = counted(station, setup)
        station.store.put_cell("c", setup)
        found.append((count, held(station, lambda: serve(station, [block.y]))))
        station.store.delete_cell("c")
    count, measured = np.subtract(found[1], found[0])
    assert count / 4 < measured <= count


def test_ues_that_leave_give_their_memory_back(station):
    count = counted(station, setup_of(np.ones((1, 1)), 128))
    station.store.put_cell("c", setup_of(np.ones((1, 40)), 128, covariances=np.tile(np.eye(128), (40, 1, 1))))

    def work():
        station.snapshots.refresh("c")
        for ue in range(1, 40):
            station.store.delete_ue("c", ue)
        station.snapshots.refresh("c")

    assert held(station, work) <= count


def test_stored_cells_over_the_limit_open_whole_and_take_any_change_but_growth(tmp_path):
    station = Station(shutil.copy(FIXTURES / "store-0003.db", str(tmp_path)), Capacity(state_bytes=1))
    state = station.state_of("timed")
    assert station.snapshots.refresh("timed").model.ids.tolist() == [*range(12), 500]
    station.store.put_state("timed", state)
    station.store.put_covariance("timed", 0, np.eye(6), None)
    station.store.delete_ue("timed", 1)
    with pytest.raises(TooLarge, match="JUICERX_MAX_STATE_BYTES"):
        station.store.put_ue("timed", 1, UeInput(np.ones(12)))
    station.stop()
