"""From a PRACH configuration to the fields of a cell."""

from typing import Any

import numpy as np

from juicerx.errors import InvalidInput
from juicerx.phy.model import checks
from juicerx.prach.tables import CYCLIC_SHIFTS, FORMATS, ROOTS, UNITS_PER_SECOND, Format

_PREAMBLES = 64  # in one occasion
_GUARD = 2  # samples kept clear before the next shift, so that a late preamble is not taken for its early neighbour


def prach_cell(
    format: str | int,
    *,
    root_index: int,
    zero_correlation_zone: int,
    subcarrier_spacing: float | None = None,
    preambles: int = _PREAMBLES,
) -> dict[str, Any]:
    """The preambles and grid of a PRACH format of 3GPP TS 38.211 6.3.3.1, from the unrestricted set.

    format:                0 to 3, with sequences of length 839, or "A1" to "A3", "B1" to "B4", "C0" or "C2", with 139
    root_index:            the first logical root, prach-RootSequenceIndex
    zero_correlation_zone: zeroCorrelationZoneConfig, from 0 to 15
    subcarrier_spacing:    in Hz; formats 0 to 3 have their own
    preambles:             how many, from the first on; a preamble's index is its UE id

    Returns `pilots`, `frequencies`, `max_delay`, and `times` if the format has several symbols, as keywords for
    `Receiver` and `Client.create_cell`. A block's rows are the preamble's subcarriers after the FFT, from the lowest
    up, one symbol after another. Each pilot symbol has unit magnitude, and the grid's origin is its centre.
    """
    format = checks.plain(format)
    name = checks.choice("format", str(format) if isinstance(format, int) else format, FORMATS)
    form = FORMATS[name]
    spacing = _spacing(name, subcarrier_spacing)
    shifts = CYCLIC_SHIFTS[spacing]
    shift = shifts[checks.integer("zero_correlation_zone", zero_correlation_zone, 0, len(shifts) - 1)]
    first = checks.integer("root_index", root_index, 0, len(ROOTS[form.length]) - 1)
    count = checks.integer("preambles", preambles, 1, _PREAMBLES)

    fields = {
        "pilots": np.tile(_spectra(form.length, first, shift, count), (form.symbols, 1)),
        "frequencies": np.tile(_centred(form.length) * spacing, form.symbols),
        "max_delay": _latest_sample(form, shift) / (form.length * spacing),
    }
    if form.symbols > 1:
        fields["times"] = np.repeat(_centred(form.symbols) / spacing, form.length)
    return fields


def _spacing(name: str, given: float | None) -> float:
    allowed = FORMATS[name].spacings
    if given is None and len(allowed) == 1:
        return allowed[0]
    if given is None or (spacing := checks.number("subcarrier_spacing", given, 0)) not in allowed:
        expected = " or ".join(f"{spacing:g}" for spacing in allowed)
        raise InvalidInput("subcarrier_spacing", f"got {checks.show(given)}; expected {expected} Hz for format {name}")
    return spacing


def _spectra(length: int, first_root: int, shift: int, count: int) -> np.ndarray:
    """(length, count). All shifts of a root come before the next root, and the first root follows the last."""
    steps, shifts = np.divmod(np.arange(count), length // shift if shift else 1)
    roots = np.take(ROOTS[length], first_root + steps, mode="wrap")
    n = np.arange(length)[:, None] + shift * shifts
    half_turns = roots * n * (n + 1) % (2 * length)  # reduced as integers, so that no precision is lost
    return np.fft.fft(np.exp(-1j * np.pi * half_turns / length), axis=0, norm="ortho")


def _latest_sample(form: Format, shift: int) -> float:
    """The longest delay, in samples of the sequence. Without shifts, it is the cyclic prefix that sets one."""
    if shift:
        return max(shift - _GUARD, shift / 2)  # the narrowest zone has no room for all of the guard
    return min(form.prefix / UNITS_PER_SECOND * form.spacings[0] * form.length, form.length - _GUARD)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2
