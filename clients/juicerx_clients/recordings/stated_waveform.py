"""The waveform and the packet format that a recording's flags and variables state."""

from dataclasses import replace
from typing import Any

from juicerx import InvalidInput
from juicerx.seam.inputs import Waveform, checks
from juicerx_clients.recordings.captures import Capture
from juicerx_clients.recordings.packets import FORMAT, with_format
from juicerx_clients.recordings.roles import GRID, Roles
from juicerx_clients.recordings.variables import vector

_OFFSETS = ("min_delay", "max_delay", "max_frequency_offset", "delay_spread")


def stated_waveform(roles: Roles, capture: Capture | None, length: int) -> Waveform:
    return _with_block_length(roles, _with_format(roles, _waveform(roles, capture, length), length), length)


def _waveform(roles: Roles, capture: Capture | None, length: int) -> Waveform:
    """A variable that merely has one of these names is no error, unless the file states both rows and offsets."""
    rows: dict[str, Any] | None = None
    offsets: dict[str, Any] = {}
    try:
        offsets = {name: roles.number(name) for name in _OFFSETS}
        rows = _rows(roles, capture, length)
        return Waveform.checked(Waveform(**rows, **offsets), length)
    except InvalidInput as error:
        flagged = _flagged_rows(roles) or any(getattr(roles.hints, name) for name in _OFFSETS)
        stated = any(offsets.values())
        has_rows = rows is None or any(value is not None for value in rows.values())  # None if they are unusable
        if flagged or (stated and has_rows):
            raise
        if stated or not offsets:
            roles.note(f"{error}. The UEs are taken to be synchronised.")
        return Waveform()


def _with_format(roles: Roles, waveform: Waveform, length: int) -> Waveform:
    """Variables that merely have these names are no error, unless data are there or would follow the pilots."""
    flagged = {name: value for name in FORMAT if (value := getattr(roles.hints, name)) is not None}
    try:
        return with_format(waveform, length, flagged, roles.find, roles.number)
    except InvalidInput as error:
        if flagged or roles.data() or (roles.find("data_length") and not roles.has_named_blocks):
            raise
        roles.note(f"{error}. The blocks are taken to hold only pilots.")
        return waveform


def _with_block_length(roles: Roles, waveform: Waveform, length: int) -> Waveform:
    """A variable that merely has this name is no error: a simulation may mean a whole coherence block by it."""
    if (flagged := roles.hints.block_length) is not None:
        return Waveform.checked(replace(waveform, block_length=flagged), length)
    if not waveform.sample_rate:
        return waveform
    try:
        found = Waveform.checked(replace(waveform, block_length=roles.number("block_length")), length)
        y = roles.find("y") if found.block_length and not roles.is_cut_by_flags else None
        if y and {found.rows(length), found.rows(length) + (found.data_length or 0)}.isdisjoint(y.shape):
            raise InvalidInput("block_length", f"got {found.block_length} beside {y.label} of shape {y.shape}")
    except InvalidInput as error:
        roles.note(f"{error}. It is left out.")
        return waveform
    return found


def _flagged_rows(roles: Roles) -> dict[str, Any]:
    return {name: value for name in (*GRID, "sample_rate") if (value := getattr(roles.hints, name)) is not None}


def _rows(roles: Roles, capture: Capture | None, length: int) -> dict[str, Any]:
    """A flag goes before a variable, a grid before a sample rate, and any of them before SigMF's sample rate."""
    found = _flagged_rows(roles)
    if "sample_rate" in found:
        return found
    for name in GRID:
        if name not in found and (variable := roles.find(name)):
            found[name] = vector(variable, length, f"one number for each of the pilots' {length} symbols")
    if found:
        return found
    rate = roles.number("sample_rate")
    if rate is None and capture and capture.sample_rate is not None:
        rate = checks.number(f"core:sample_rate in {roles.path}", capture.sample_rate)
    return {"sample_rate": rate}
