"""What one block shows of each active UE's channel, for learning its covariance from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.despreading import ridges_of
from juicerx.phy.estimation.residual import DEVIATIONS
from juicerx.phy.kernels.despreading import Despread, despread
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import CONJUGATE, matmul
from juicerx.phy.kernels.records import SHARED
from juicerx.phy.kernels.simd import energy
from juicerx.phy.learning import timing
from juicerx.phy.model.cell import Model
from juicerx.phy.model.whitening import Whitener

SURE = 0.9  # confidence from which a UE is learned from

_MOST_BOOST = 30.0  # of the noise, by despreading against the other pilots
_AUDIBLE = 2.0  # standard deviations by which a snapshot must exceed its noise. More would keep only the loud ones.


class Observation(NamedTuple):
    """Snapshots of effective channels, one per row. Least squares uses no covariance, so a wrong one cannot persist."""

    ues: np.ndarray  # (K,) ids
    snapshots: np.ndarray  # (K, antennas), with zeros for dead antennas
    noise: np.ndarray  # (K,), variance in each snapshot, as a mean over the live antennas
    weights: np.ndarray  # (K,)
    timings: np.ndarray  # (K, 0); in a cell with offsets, a measurement of `timing` per row

    def part(self, chosen: np.ndarray) -> "Observation":
        """A copy of the rows that a mask or a list of places chooses."""
        return Observation(*(column[chosen] for column in self))


class Sighting(NamedTuple):
    """K UEs of a block, despread by least squares under unit noise."""

    rows: np.ndarray  # of the model
    confidence: np.ndarray
    despread: Despread
    channels: np.ndarray  # (K, D), the MMSE estimates in the same units
    scales: np.ndarray  # from those to the user's
    shares: np.ndarray  # of each UE's power that its first row mode has
    timings: np.ndarray


def observe(detection: Detection) -> Observation | None:
    """From the pilots of the detected UEs."""
    problem, fit = detection.problem, detection.fit
    rows = fit.rows
    if not 0 < len(rows) < len(problem.y):
        return None
    ridges = ridges_of(problem, rows)
    found = despread(problem.y / math.sqrt(problem.noise), problem.signatures(rows), ridges.ravel())
    timings = np.empty((len(rows), 0))
    if problem.row_modes is not None:
        timings = timing.measure(found, ridges, fit.channels, problem.row_modes.offsets[rows])
    scales = math.sqrt(problem.unit * problem.noise) / problem.model.norms[rows]
    seen = Sighting(rows, detection.confidence[rows], found, fit.channels, scales, problem.weights(rows)[:, 0], timings)
    return observed(seen, problem.model, (detection.stated or problem).model)


def observed(seen: Sighting, model: Model, cell: Model) -> Observation | None:
    """A block teaches only if despreading leaves nothing but noise. `model` is its own, and may depart from `cell`."""
    found = trusted(seen.despread, seen.confidence, seen.scales / np.sqrt(seen.shares))
    places = found.ues
    if not len(places):
        return None
    rows = seen.rows[places]
    found = found._replace(ues=model.ids[rows], timings=seen.timings[places])
    if model.whitener.forward is not None:
        found = _unwhitened(found, seen.channels[places] * seen.scales[places, None], model.whitener, cell.whitener)
    if cell.lacks_covariances and not cell.geometry:  # a UE with a stated gain has only its timing to learn
        found = found.part((cell.slots[rows] != SHARED) | (cell.gains[rows] == 0))
    return found if len(found.ues) else None


def joined(observations: Sequence[Observation]) -> Observation:
    return Observation(*map(np.concatenate, zip(*observations, strict=True)))


def _unwhitened(found: Observation, estimates: np.ndarray, block: Whitener, cell: Whitener) -> Observation:
    """Along the block's own interference and the peaks of the cell's, a snapshot gives way to the MMSE estimate."""
    assert block.forward is not None
    estimates = block.unwhitened(estimates)
    kept = cell.smooth_shape @ block.forward.conj().T @ block.forward  # the smooth noise over the block's
    snapshots = estimates + (block.unwhitened(found.snapshots) - estimates) @ kept.T
    snapshots[:, block.dead_antennas] = 0
    level = np.delete(cell.smooth_shape.diagonal().real, cell.dead_antennas).mean()
    return found._replace(snapshots=snapshots, noise=level * found.noise)


@short_kernel
def trusted(despread: Despread, confidence: np.ndarray, scales: np.ndarray) -> Observation:
    """The snapshots that pass every guard, each times its scale. Their `ues` are places among those despread."""
    residual, spare, count = despread.residual, despread.spare, len(confidence)
    length, dimensions = residual.shape
    modes_per_ue = len(despread.estimates) // count
    snapshots = despread.estimates[::modes_per_ue].copy()
    echoes = np.empty((count, length), residual.dtype)
    matmul(echoes, snapshots, residual.T.copy(), CONJUGATE)
    noise = energy(residual.reshape(residual.size)) / (spare * dimensions)
    only_noise = noise < 1 + DEVIATIONS / math.sqrt(spare * dimensions)

    places, noises, weights = np.empty(count, np.int64), np.empty(count), np.empty(count)
    kept = 0
    for k in range(count if only_noise else 0):
        boost = despread.covariance[k * modes_per_ue, k * modes_per_ue].real
        strength = energy(snapshots[k])
        audible = strength > (dimensions + _AUDIBLE * math.sqrt(dimensions)) * boost * noise
        own = energy(echoes[k]) <= (spare + DEVIATIONS * math.sqrt(spare)) * strength  # no echo
        if confidence[k] > SURE and boost < _MOST_BOOST and audible and own:
            places[kept] = k
            noises[kept] = noise * boost * scales[k] ** 2
            weights[kept] = 1 / boost
            for m in range(dimensions):
                snapshots[kept, m] = snapshots[k, m] * scales[k]
            kept += 1
    return Observation(places[:kept], snapshots[:kept], noises[:kept], weights[:kept], np.empty((kept, 0)))
