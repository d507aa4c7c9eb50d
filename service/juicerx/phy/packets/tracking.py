"""The data refine the offsets. What a short pilot leaves of a frequency offset turns a long packet right round."""

import math

import numpy as np

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.equaliser import Outputs, demapped

_STEP = 0.2  # radians at a packet's furthest symbol, between two offsets that are tried
_REACH = 3.5  # standard deviations of the pilot's estimate
_MOST_TRIED = 200  # on either side


def acquire(block: Block, ues: Candidates, outputs: Outputs) -> bool:
    """Give each new UE the offsets at which its outputs best fit the constellation. Returns whether any changed.

    The phase at the pilot's centre stays.
    """
    geometry, changed = block.geometry, False
    if geometry is None:
        return False
    for number, axis in enumerate(geometry.axes):
        if geometry.sampled and axis.name == "delay":  # which is the same all along a packet
            continue
        centre = axis.coordinate[: block.pilot_length].mean()
        distances = axis.coordinate[block.data_rows] - centre
        step = _STEP / (np.abs(distances).max() + 1e-9)
        for k in np.flatnonzero(
            (ues.information == 0) & ~ues.delivered & (_REACH**2 * ues.uncertainties[:, number] > step**2)
        ):
            variance = ues.uncertainties[k, number]
            count = min(int(_REACH * math.sqrt(variance) / step), _MOST_TRIED)
            shifts = step * np.arange(-count, count + 1)
            turned = outputs.values[k] * np.exp(-1j * np.outer(shifts, distances))
            best = np.argmax(demapped(block, turned, outputs.noises[k]).log_ratios - shifts**2 / (2 * variance))
            outputs.values[k] = turned[best]
            ues.offsets[k, number] += shifts[best]
            ues.channels[k] *= np.exp(-1j * shifts[best] * centre)
            changed = True
    return changed


def refine(block: Block, ues: Candidates, level: float) -> None:
    """One Gauss-Newton step on each offset, from the soft symbols."""
    assert block.geometry is not None
    signatures = block.signatures(ues)
    residual = block.y - np.tensordot(signatures, ues.channels, ([0, 1], [0, 1]))
    slopes, first = signatures[:, 1 : 1 + ues.offsets.shape[1]], ues.channels[:, :1]
    # An offset that is d too small leaves j d x_0 on its derivative mode.
    seen = np.vecdot(first, slopes.conj() @ residual).imag
    information = np.vecdot(first, first).real * np.vecdot(slopes, slopes).real
    searched = [axis.high > axis.low for axis in block.geometry.axes]
    ues.uncertainties = searched / (2 * information / level + 1e-9)
    ues.offsets += 2 * seen / level * np.minimum(ues.uncertainties, 1.0)
