"""What verified packets teach a cell. They are long pilots, so a block with more UEs than pilot symbols teaches too."""

from dataclasses import replace

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.despreading import ridges_for
from juicerx.phy.kernels.despreading import despread
from juicerx.phy.learning import timing
from juicerx.phy.learning.snapshots import Observation, Sighting, observed
from juicerx.phy.model.problem import BUSY
from juicerx.phy.packets.loop import Loop


def observe_packets(loop: Loop) -> Observation | None:
    """Channel snapshots of the delivered UEs, by least squares over all the rows."""
    block, ues, first = loop.block, loop.ues, loop.first
    if not (ues.delivered.any() and len(ues) < len(block.y)):
        return None
    signatures = block.signatures(ues)
    norms = np.linalg.norm(signatures[:, :1], axis=2)
    ridges = ridges_for(ues.variances * norms**2, ues.weights)
    found = despread(block.y, (signatures / norms[:, None]).reshape(ridges.size, -1), ridges.ravel())
    channels = ues.channels[:, 0] * norms
    timings = np.empty((len(ues), 0))
    if block.geometry:
        timings = timing.rescaled(timing.measure(found, ridges, channels, ues.offsets), 1 / block.radians)
    scales = block.deviation / (block.problem.model.norms[ues.rows] * norms[:, 0])
    seen = Sighting(ues.rows, 1.0 * ues.delivered, found, channels, scales, ues.weights[:, 0], timings)
    return observed(seen, block.problem.model, (first.stated or first.problem).model)


def hides_the_noise(loop: Loop) -> bool:
    """Whether the pilot rows do so, while the data rows show it."""
    block, ues = loop.block, loop.ues
    length = len(block.problem.y)
    return (
        loop.explains_all and len(ues) > BUSY * length and len(block.y) >= length + int(np.count_nonzero(ues.weights))
    )


def thinned(loop: Loop) -> tuple[np.ndarray, Detection]:
    """Pilot rows with only some of the UEs, on rows of this block's noise; and who those are."""
    block, ues, problem = loop.block, loop.ues, loop.block.problem
    length, signatures = len(problem.y), block.signatures(ues)[ues.weights > 0]
    rows = slice(len(signatures) + length)
    unused = np.linalg.qr(signatures[:, rows].T, mode="complete")[0][:, -length:]
    kept = ues.part(np.arange(length // 2))
    y = problem.pilots[kept.rows].T @ kept.channels[:, 0] + unused.conj().T @ block.y[rows]
    confidence = np.zeros(len(problem.pilots))
    confidence[kept.rows] = 1
    return block.as_received(y), replace(loop.first, confidence=confidence, transmit_error=None, probabilistic=True)
