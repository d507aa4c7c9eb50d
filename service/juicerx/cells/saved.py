"""A cell's state as a saved file, and back. docs/saved-cells.md describes the format.

A file may come from anywhere, and kernels trust their arrays' shapes, so all that is read is checked.
"""

from collections.abc import Collection
from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any, get_args

import numpy as np

from juicerx.cells import archive
from juicerx.cells.archive import Arrays
from juicerx.cells.state import CellState, Stamp
from juicerx.cells.window import REMEMBERED, Window
from juicerx.errors import InvalidInput
from juicerx.phy.diagnosis.fit import STANDING
from juicerx.phy.learning import timing
from juicerx.phy.learning.memory import Memory
from juicerx.phy.learning.noise import Background, Sampled
from juicerx.phy.learning.residuals import NoiseSample, pack_samples, unpack_samples
from juicerx.phy.learning.windows import Memories
from juicerx.phy.model import checks
from juicerx.phy.model.noise import Noise, NoiseSource
from juicerx.phy.model.rates import UeRates
from juicerx.phy.model.ues import LARGEST_UE, LONGEST_PILOT, MOST_ANTENNAS, Source, Timing, Ue, one_ue
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import LARGEST_INDEX, Options
from juicerx.phy.reception import kind_of

_WINDOW_COUNTS = "serial", "blocks", "late_run", "next_index"
_OF_THE_BACKGROUND = "faint_gain", "blocks", "transmissions", "heavy_tails", "warning"
_WAVEFORM_OF_FORMAT_1 = {"frequencies", "times", "sample_rate", "max_delay", "max_frequency_offset", "delay_spread"}
_LONGEST_WARNING = 1000  # characters
_MOST_SAMPLES = 1024  # sampled blocks in one array: eight times what a cell keeps


def dumps(state: CellState) -> bytes:
    noise = state.background.noise
    ids = sorted(state.ues)
    header = {
        "antennas": state.antennas,
        "pilot_length": state.pilot_length,
        "waveform": asdict(state.waveform),
        "options": state.options.of_the_cell(),
        "ues": [_ue_header(number, state) for number in ids],
        "noise": {"source": noise.source, "samples": noise.samples, "stamp": state.noise_stamp},
        "background": {name: getattr(state.background, name) for name in _OF_THE_BACKGROUND},
        "sampled": state.sampled[1:],
        "window": {name: getattr(state.window, name) for name in (*_WINDOW_COUNTS, "open_index")},
    }
    arrays = {
        "pilots": np.array([state.ues[number].pilot for number in ids]).reshape(-1, state.pilot_length).T,
        "noise_covariance": noise.covariance,
        "noise_offset": noise.offset,
        "mean_covariance": state.background.mean_covariance,
        "noise_history": np.frombuffer(pack_samples(state.history), np.uint8),
        "noise_pending": np.frombuffer(pack_samples(state.sampled.pending), np.uint8),
        "seen": np.array(list(state.window.seen), np.uint64),
    }
    covariances = {number: ue.covariance for number, ue in state.ues.items() if ue.covariance is not None}
    for name, by_id in {"covariances": covariances, **state.memory._asdict()}.items():
        arrays[f"{name}_ids"] = np.array(sorted(by_id), np.int64)
        arrays[name] = np.array([by_id[number] for number in sorted(by_id)])
    return archive.packed(
        _oldest_format(state), header, {name: array for name, array in arrays.items() if array is not None}
    )


def _oldest_format(state: CellState) -> int:
    """That holds all of the cell. A reader of format 1 would pass over the rest, or take it for damage."""
    stated = {name for name, value in vars(state.waveform).items() if value is not None}
    has_more = (
        stated - _WAVEFORM_OF_FORMAT_1
        or isinstance(state.options.activity_rate, UeRates)
        or state.background.heavy_tails
        or state.background.warning
    )
    return 2 if has_more else 1


def _ue_header(number: int, state: CellState) -> dict[str, Any]:
    ue = state.ues[number]
    plain = {name: getattr(ue, name) for name in ("power", "source", "samples", "gain")}
    return {"id": number, **plain, "timing": asdict(ue.timing) if ue.timing else None, "stamp": state.stamps[number]}


def loads(field: str, data: bytes, most_bytes: float = np.inf) -> CellState:
    """Errors name the `field`."""
    header, arrays = archive.unpacked(field, data, most_bytes)
    try:
        return _state(header, arrays)
    except InvalidInput as error:
        raise type(error)(field, f"got a saved cell with a fault in {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InvalidInput(field, f"got a damaged cell ({error!r:.200}); expected one that `save` wrote") from None


def _state(header: dict[str, Any], arrays: Arrays) -> CellState:
    antennas = checks.integer("antennas", header["antennas"], 1, MOST_ANTENNAS)
    pilot_length = checks.integer("pilot_length", header["pilot_length"], 1, LONGEST_PILOT)
    waveform = Waveform.checked(SimpleNamespace(**header["waveform"]), pilot_length)
    block_length = waveform.pilot_rows(pilot_length)
    ids = {checks.integer("ue", about["id"], 0, LARGEST_UE): about for about in header["ues"]}
    if len(ids) != len(header["ues"]):
        raise InvalidInput("ues", "got an id twice; expected each once")
    pilots = arrays.read("pilots", complex, pilot_length, len(ids))
    covariances = _by_id(arrays, "covariances", ids, (antennas, antennas), complex)
    ues, stamps = {}, {}
    for (number, about), pilot in zip(ids.items(), pilots.T, strict=True):
        ues[number] = _ue(about, one_ue(pilot_length, pilot, about["power"]), covariances.get(number), antennas)
        stamps[number] = _stamp(about["stamp"])
    pending = _samples(arrays, "noise_pending", block_length, antennas)
    state = CellState(
        antennas=antennas,
        pilot_length=pilot_length,
        waveform=waveform,
        options=Options.restored(header["options"]),
        ues=ues,
        stamps=stamps,
        background=_background(header, arrays, block_length, antennas),
        noise_stamp=_stamp(header["noise"]["stamp"]),
        memory=Memory(
            moments=_by_id(arrays, "moments", ids, (Memories.flat_size(antennas),), float),
            measurements=_by_id(arrays, "measurements", ids, (timing.KEPT, timing.COLUMNS), float),
        ),
        history=_samples(arrays, "noise_history", block_length, antennas),
        sampled=Sampled(pending, *(_count("sampled", count) for count in header["sampled"])),
        window=_window(header["window"], arrays.read_list("seen", np.uint64, REMEMBERED)),
    )
    if geometry := state.geometry:
        geometry.check_size(max(len(ues), 1))
    state.options.check_for(geometry)
    return state


def _by_id(
    arrays: Arrays, name: str, ues: Collection[int], shape: tuple[int, ...], dtype: type
) -> dict[int, np.ndarray]:
    ids = arrays.read_list(f"{name}_ids", np.int64, len(ues)).tolist()
    if len({number for number in ids if number in ues}) < len(ids):
        raise InvalidInput(f"{name}_ids", f"got {checks.show(ids)}; expected ids of the cell's UEs, each once")
    return dict(zip(ids, _finite(name, arrays.read(name, dtype, len(ids), *shape)), strict=True))


def _samples(arrays: Arrays, name: str, block_length: int, antennas: int) -> list[NoiseSample]:
    numbers = 1 + block_length * (block_length + antennas)  # of a sample at most; its two counts take the room of one
    most_bytes = _MOST_SAMPLES * numbers * np.dtype(np.complex64).itemsize
    samples = unpack_samples(arrays.read_list(name, np.uint8, most_bytes).tobytes(), block_length, antennas)
    for sample in samples:
        checks.integer(name, len(sample.pilots), 0, block_length)
        checks.integer(name, sample.transmissions, 0, len(sample.pilots))
        _finite(name, sample.y)
        _finite(name, sample.pilots)
    return samples


def _finite(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise InvalidInput(name, "got NaN or infinity; expected finite numbers")
    return array


def _ue(about: dict[str, Any], ue: Ue, covariance: np.ndarray | None, antennas: int) -> Ue:
    source: Any = checks.choice("source", about["source"], get_args(Source))
    if (covariance is None) != (source in ("white", "gain")):
        raise InvalidInput("source", f"got {source} for UE {about['id']}; expected one that fits its covariance")
    if covariance is not None:
        checks.covariances("covariances", covariance, antennas)
    found = None
    if about["timing"] is not None:
        values = {
            name: checks.number(name, value, -checks.LARGEST)
            for name, value in about["timing"].items()
            if name != "settled"
        }
        found = Timing(**values | {"samples": int(values["samples"]), "settled": bool(about["timing"]["settled"])})  # type: ignore[arg-type]
    return replace(
        ue,
        covariance=covariance,
        source=source,
        samples=None if about["samples"] is None else _count("samples", about["samples"]),
        gain=checks.number("gain", about["gain"], 0) if source == "gain" else None,
        timing=found,
    )


def _background(header: dict[str, Any], arrays: Arrays, block_length: int, antennas: int) -> Background:
    def matrix(name: str) -> np.ndarray | None:
        if name not in arrays:
            return None
        found = arrays.read(name, complex, antennas, antennas)
        checks.covariances(name, found, antennas, allow_zero=False)
        return found

    source: Any = checks.choice("source", header["noise"]["source"], get_args(NoiseSource))
    if ("noise_covariance" in arrays) == (source == "unknown"):
        raise InvalidInput("noise", f"got the source {source}; expected one that fits its covariance")
    offset = None
    if "noise_offset" in arrays:
        offset = arrays.read("noise_offset", complex, block_length, antennas)
        offset = checks.array("noise_offset", offset, {"block_length": block_length, "antennas": antennas})
    samples = header["noise"]["samples"]
    about = header["background"]
    return Background(
        noise=Noise(
            matrix("noise_covariance"), source, offset, None if samples is None else _count("samples", samples)
        ),
        mean_covariance=matrix("mean_covariance"),
        faint_gain=checks.number("faint_gain", about["faint_gain"], 0),
        blocks=checks.integer("blocks", about["blocks"], 0, 2**31 - 1),
        transmissions=checks.integer("transmissions", about["transmissions"], 0, 2**31 - 1),
        heavy_tails=checks.flag("heavy_tails", about.get("heavy_tails", False)),
        warning=_warning(about.get("warning")),
    )


def _warning(text: Any) -> str | None:
    known = isinstance(text, str) and kind_of(text) in STANDING and text.isprintable() and len(text) < _LONGEST_WARNING
    if not (known or text is None):
        raise InvalidInput("warning", f"got {checks.show(text)}; expected one that a cell can have")
    return text


def _window(about: dict[str, Any], seen: np.ndarray) -> Window:
    window = Window(seen=dict.fromkeys(seen.tolist()))
    for name in _WINDOW_COUNTS:
        setattr(window, name, _count(name, about[name]))
    window.late_run = min(window.late_run, REMEMBERED)
    window.open_index = None if about["open_index"] is None else _count("open_index", about["open_index"])
    return window


def _stamp(pair: Any) -> Stamp:
    return Stamp(checks.number("stamp", pair[0], 0), _count("stamp", pair[1]))


def _count(field: str, value: Any) -> int:
    return checks.integer(field, value, 0, LARGEST_INDEX)
