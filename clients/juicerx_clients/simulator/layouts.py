"""Bring channels from the shapes that other tools give them to UEs x snapshots x antennas."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks

AXES = ("ues", "snapshots", "antennas")
# Sionna's channel models give (batch, rx, rx_ant, tx, tx_ant, time, frequency), and its ray tracer all but the batch.
SIONNA_RANKS = (6, 7)
_UPLINK = ("snapshots", "antennas", "antennas", "ues", "snapshots", "snapshots", "snapshots")
_DOWNLINK = ("snapshots", "ues", "snapshots", "antennas", "antennas", "snapshots", "snapshots")
_PATHS_AXIS = -2  # of the coefficients of Sionna's impulse responses, which end in (paths, time)


def arranged(channels: Any, axes: Sequence[str] | None = None, label: str = "channels") -> np.ndarray:
    """UEs x snapshots x antennas, from an array whose `axes` have those names. Axes with one name are joined.

    Without `axes`, it has that shape already, or is Sionna's: a frequency response, or the pair `(a, tau)`.
    A real array may have one more axis at its end, of real and imaginary parts.
    """
    found = _from_pair(label, *channels) if _is_pair(channels) else checks.numbers(label, channels)
    if found.ndim > len(axes or AXES) and found.shape[-1] == 2 and found.dtype.kind != "c":
        found = found[..., 0] + 1j * found[..., 1]
    if axes is None and found.ndim <= len(AXES):
        return checks.array(label, found, dict.fromkeys(AXES))
    axes = axes or _sionnas_axes(label, found.shape)
    if found.ndim > len(axes):
        raise InvalidInput(label, f"got shape {found.shape}; expected the {len(axes)} axes {', '.join(axes)}")
    found = found.reshape(found.shape + (1,) * (len(axes) - found.ndim))  # MATLAB drops the last axes of size 1
    groups = [[place for place, name in enumerate(axes) if name == wanted] for wanted in AXES]
    sizes = [math.prod(found.shape[place] for place in group) for group in groups]
    joined = found.transpose([place for group in groups for place in group]).reshape(sizes)
    return checks.array(label, joined, dict.fromkeys(AXES))


def at_carrier(coefficients: np.ndarray) -> np.ndarray:
    """The frequency response of Sionna's paths at frequency 0, where their delays turn none of them."""
    return coefficients.sum(axis=_PATHS_AXIS, keepdims=True)


def _is_pair(channels: Any) -> bool:
    """Two UEs' snapshots in a tuple have too few axes to be taken for one."""
    is_two = isinstance(channels, tuple | list) and len(channels) == 2
    return is_two and len(getattr(channels[0], "shape", ())) in SIONNA_RANKS


def _from_pair(label: str, first: Any, second: Any) -> np.ndarray:
    """Coefficients and their delays; or real and imaginary parts, as the ray tracer gives them by default."""
    first, second = checks.numbers(label, first), checks.numbers(label, second)
    return first + 1j * second if first.dtype.kind != "c" and first.shape == second.shape else at_carrier(first)


def _sionnas_axes(label: str, shape: tuple[int, ...]) -> Sequence[str]:
    """The base station is the lone receiver, or else the lone transmitter, whose channels are reciprocal."""
    if len(shape) not in SIONNA_RANKS:
        expected = "UEs x snapshots x antennas, Sionna's 6 or 7 axes, or a name for each axis in --channel-axes"
        raise InvalidInput(label, f"got shape {shape}; expected {expected}")
    receivers, _, transmitters, *_ = shape[-6:]
    if min(receivers, transmitters) > 1:
        got = f"shape {shape}, which in Sionna's order has {receivers} receivers and {transmitters} transmitters"
        raise InvalidInput(label, f"got {got}; expected one base station, so keep one of either")
    return (_UPLINK if receivers == 1 else _DOWNLINK)[-len(shape) :]
