"""Channels and pilots that were made elsewhere, for the simulator to replay."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.variables import Variable, Variables
from juicerx_clients.simulator.layouts import AXES, SIONNA_RANKS, arranged, at_carrier

Note = Callable[[str], None]

_CHANNELS = ("channels", "H", "h_freq", "a")  # the last two are Sionna's frequency response and path coefficients
_PILOTS = ("pilots", "Phi")


def read_channels(
    path: Path, axes: Sequence[str] | None = None, sizes: Mapping[str, int] | None = None, note: Note = lambda _: None
) -> np.ndarray:
    """UEs x snapshots x antennas. Without `axes`, the `sizes` that are known of ues and antennas may settle them."""
    with ExitStack() as stack:
        file = Variables(path, stack)
        found = _required(file, _CHANNELS)
        array = np.array(np.moveaxis(found.whole(), -1, 0) if found.from_cells and not axes else found.whole())
    name = _name_of(found)
    if name == "a" and array.ndim in SIONNA_RANKS:
        array = at_carrier(array)
    is_plain = axes is None and len(array.shape) - _has_parts(array) == len(AXES)
    if is_plain:
        axes = _order(found, array.shape, sizes or {})
    channels = arranged(array, axes, found.label)
    ues, snapshots, antennas = channels.shape
    hint = "; --channel-axes says otherwise" if is_plain else ""
    note(f"Channels: {found.label} is read as {ues} UEs x {snapshots} snapshots x {antennas} antennas{hint}.")
    unused = [other for other in file.names if other != name and not _is_among(other, _PILOTS)]
    if unused and not _has_one_array(file):
        note(f"Not used from {path}: {', '.join(unused)}.")
    return channels


def read_pilots(path: Path, beside_channels: bool = False, note: Note = lambda _: None) -> np.ndarray | None:
    """Pilot length x UEs. A file of channels need not hold any."""
    with ExitStack() as stack:
        file = Variables(path, stack)
        if beside_channels and (_has_one_array(file) or not any(_is_among(name, _PILOTS) for name in file.names)):
            return None
        found = _required(file, _PILOTS)
        note(f"Pilots: {found.label}, of shape {found.shape}, is read as symbols x UEs.")
        return np.array(found.whole())


def _required(file: Variables, names: Sequence[str]) -> Variable:
    wanted = [*names, *(file.names if _has_one_array(file) else [])]
    if not (found := file.find(wanted) or file.find(wanted, in_structs=True)):
        raise InvalidInput(str(file.path), f"got the variables {', '.join(file.names)}; expected {' or '.join(names)}")
    return found


def _has_one_array(file: Variables) -> bool:
    return len(file.names) == 1 or file.path.suffix.lower() == ".npy"


def _name_of(variable: Variable) -> str:
    return variable.label.partition(" in ")[0]


def _is_among(name: str, names: Sequence[str]) -> bool:
    return name.rpartition(".")[2].lower() in map(str.lower, names)


def _has_parts(array: np.ndarray) -> bool:
    return array.ndim > len(AXES) and array.shape[-1] == 2 and array.dtype.kind != "c"


def _order(variable: Variable, shape: tuple[int, ...], sizes: Mapping[str, int]) -> Sequence[str]:
    """MATLAB users stack UEs on the last axis, so there the first must outnumber it to pass for the UEs."""
    fitting = [
        order
        for order in (AXES, AXES[::-1])
        if all(sizes.get(name, size) == size for name, size in zip(order, shape, strict=False))
    ]
    if variable.from_cells or not fitting:
        return AXES
    if len(fitting) == 2 and variable.stacks_last and shape[0] <= shape[2]:
        got = f"shape {shape}, which may be {shape[0]} UEs with {shape[2]} antennas or {shape[2]} UEs with {shape[0]}"
        expected = f"--channel-axes {','.join(AXES)} or {','.join(AXES[::-1])}, or whichever order it has"
        raise InvalidInput(variable.label, f"got {got}; expected {expected}")
    return fitting[0]
