"""Snapshots from a time when some antennas heard nothing. Those entries are missing, and say nothing of a covariance.

They are filled in with their moments given the other entries, which is the E step of expectation maximisation. A
covariance that the live antennas agree with is then left as it is.
"""

from collections.abc import Sequence

import numpy as np

from juicerx.phy.kernels.jit import kernel
from juicerx.phy.kernels.linalg import power
from juicerx.phy.learning import moments
from juicerx.phy.learning.covariance_fit import interpolated
from juicerx.phy.learning.snapshots import Observation
from juicerx.phy.model.ues import Ue

_SWITCH = 8.0  # nats against an antenna's failing, or recovering, at any one snapshot. Fading mimics both once in e^16.


def missing_entries(seen: Observation, ues: Sequence[Ue], shape: np.ndarray) -> np.ndarray:
    """(snapshots, M). `seen.ues` are places in `ues`, and `shape` is that of the noise.

    An antenna that was known to be dead has left zeros. One that delivers only noise is not known at once, but shows in
    a run of snapshots that lack its share of their signal.
    """
    profiles = np.zeros((len(ues), len(shape)))  # a UE without a covariance may be out of any antenna's reach
    for row in np.unique(seen.ues):
        if (covariance := ues[row].covariance) is not None:
            profiles[row] = covariance.diagonal().real
    evidence = _deafness(seen.snapshots, np.outer(seen.noise, shape.diagonal().real), profiles[seen.ues])
    return (seen.snapshots == 0) | _in_runs(evidence)


def completed(seen: Observation, missing: np.ndarray, ue: Ue, shape: np.ndarray) -> np.ndarray:
    """A row of moments, for snapshots of one UE that all lack the antennas marked `missing`."""
    sums = moments.zeros(1, len(shape))
    rows = np.zeros(len(seen.ues), np.int64)
    moments.accumulate(sums, np.array([ue.power]), rows, seen.snapshots * ~missing, seen.noise, seen.weights)
    found = moments.normalised(sums)
    covariance = interpolated(found, missing, shape) if ue.covariance is None else ue.covariance / found.powers[0]
    expected = covariance + found.noise[0] * shape

    live = ~missing
    prediction = np.zeros_like(expected)  # of all entries from the live ones
    prediction[:, live] = np.linalg.solve(expected[np.ix_(live, live)], expected[live]).conj().T
    filled = expected + prediction @ (found.samples[0] - expected) @ prediction.conj().T
    sums[0, moments.MATRIX :] = (filled.real + filled.imag).ravel() * found.powers[0] * sums[0, moments.WEIGHT]
    return sums[0]


@kernel
def _deafness(snapshots: np.ndarray, noises: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Each entry's log-likelihood of being only noise, against also holding its share of the snapshot's signal."""
    evidence = np.zeros(snapshots.shape)
    for n, snapshot in enumerate(snapshots):
        signal = 0.0
        whole = 0.0
        for m, entry in enumerate(snapshot):
            if entry != 0:
                signal += power(entry) - noises[n, m]
                whole += profiles[n, m]
        for m, entry in enumerate(snapshot):
            if min(signal, whole, noises[n, m]) > 0:
                snr = signal * profiles[n, m] / (whole * noises[n, m])
                evidence[n, m] = np.log(1 + snr) - power(entry) / noises[n, m] * snr / (1 + snr)
    return evidence


@kernel
def _in_runs(evidence: np.ndarray) -> np.ndarray:
    """Where the likeliest history of each antenna has it deaf, by Viterbi's algorithm on two states."""
    count, antennas = evidence.shape
    leads = np.empty((count, antennas))  # of the best history that is deaf here, over the best that is not
    deaf = np.empty((count, antennas), np.bool_)
    for n in range(count):
        for m in range(antennas):
            before = leads[n - 1, m] if n else -_SWITCH
            leads[n, m] = min(max(before, -_SWITCH), _SWITCH) + evidence[n, m]
    for n in range(count - 1, -1, -1):
        for m in range(antennas):
            stays = n + 1 < count and deaf[n + 1, m]
            deaf[n, m] = leads[n, m] > (-_SWITCH if stays else _SWITCH)
    return deaf
