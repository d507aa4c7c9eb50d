"""How a cell, a UE and the noise are described, by the library and the service alike."""

from dataclasses import asdict
from typing import Any, NamedTuple

from juicerx.cells.window import Window
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.ues import Ue
from juicerx.phy.model.units import unit_notes
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import Options


class Shape(NamedTuple):
    """What never changes in a cell."""

    pilot_length: int
    antennas: int
    waveform: Waveform


def cell(shape: Shape, options: Options, window: Window, ids: list[int], version: int) -> dict[str, Any]:
    return {
        "state_version": version,
        "window_index": (window.open_index or 0) // options.window,
        "window_blocks": window.blocks,
        "pilot_length": shape.pilot_length,
        "antennas": shape.antennas,
        "ues": ids,
        **asdict(shape.waveform),
        "block_length": shape.waveform.rows(shape.pilot_length),
        **options.shown(ids),
        "notes": unit_notes(shape.waveform, shape.pilot_length),  # those on the UEs need the model, and are added to it
    }


def ue(number: int, found: Ue, ages: dict[str, float], version: int) -> dict[str, Any]:
    return {"ue": number, "state_version": version} | asdict(found) | ages


def noise(found: Noise, ages: dict[str, float], version: int) -> dict[str, Any]:
    return asdict(found) | {"state_version": version, "dead_antennas": found.dead_antennas} | ages
