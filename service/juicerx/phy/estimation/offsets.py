"""What remains unknown of the detected UEs' offsets, and how far that turns their channels at the origin.

The posterior of a UE's offsets is taken as a Gaussian near those that were found, which couples the two axes, and the
same Gaussian around each sidelobe of its pilot, weighted by the block's likelihood there.

A UE that uses only some of the rows, as a hopping one does, has a *centre* of its own on each axis. The error of its
channel there does not depend on that of its offsets, and the ramps carry the channel from there to the origin.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from juicerx.phy.estimation.ambiguity import Sidelobes, sidelobes
from juicerx.phy.kernels.despreading import Despread, despread
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.linalg import power
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.problem import Problem

_LEAST_SNR = 1e-6  # of a row mode, so that its prior can be taken out again
_LEAST_VARIANCE = 1e-12  # of an offset that is not searched for
_CENTRED = 0.1  # of the rows' rms extent. An origin this near adds about 1% to the error of an even pilot.
_NEGLIGIBLE = 15.0  # nats against a sidelobe being the true peak


class Fitted(NamedTuple):
    """The joint estimate of K UEs, whitened and under unit noise."""

    channels: np.ndarray  # (K, Q, D)
    residual: np.ndarray  # (L, D)


class Doubts(NamedTuple):
    """Of K UEs on A axes."""

    centres: np.ndarray  # (K, A)
    centre_errors: np.ndarray  # (K,), a channel's error variance at its centre, over that of its mode 0
    strengths: np.ndarray  # (K,), the log-likelihood that its channel gains at its offsets
    deviations: np.ndarray  # (K, A), of its offsets around one peak
    turns: np.ndarray  # (K,), the mean phase factor at the origin of its true offsets, against those that were found


class _Peaks(NamedTuple):
    offsets: np.ndarray  # (peaks, A), with those that were found first
    inside: np.ndarray  # (peaks,), the share of each that lies within the cell's range


def offsets_matter(problem: Problem, rows: np.ndarray) -> bool:
    """They do not, and cost no time, if these UEs' pilots are centred on the origin and have no sidelobes."""
    assert problem.timing is not None
    assert problem.row_modes is not None
    geometry, spectra = problem.timing.geometry, problem.row_modes.spectra[rows]
    if geometry.sampled:
        return len(rows) > 0  # its origin is the first row
    powers = np.abs(spectra) ** 2
    levers = [powers @ axis.coordinate - axis.origin for axis in geometry.axes]
    return np.abs(levers).max(initial=0) > _CENTRED or any(len(lobes.heights) for lobes in sidelobes(geometry, spectra))


def doubts(problem: Problem, rows: np.ndarray, fitted: Fitted) -> Doubts:
    """Each UE is despread against the others, as if all channels were white over the antennas."""
    assert problem.timing is not None
    assert problem.row_modes is not None
    geometry, found = problem.timing.geometry, problem.row_modes
    first = 1 + len(geometry.axes)  # mode 0 and the derivatives
    modes = geometry.modes(found.spectra[rows], found.offsets[rows], first)
    signatures = modes.reshape(len(rows) * first, -1)
    y = fitted.residual + signatures.T @ fitted.channels[:, :first].reshape(len(signatures), -1)
    snrs = problem.variances(rows).mean(axis=1, keepdims=True) * found.weights[rows, :first]
    ridges = 1 / np.maximum(snrs, _LEAST_SNR)
    axes = np.array([(axis.low, axis.high, axis.origin) for axis in geometry.axes])
    settled = problem.timing.settled[rows]
    result = _around_peaks(despread(y, signatures, ridges.ravel()), ridges, found.offsets[rows], settled, axes)

    searched = np.flatnonzero(~settled).tolist()
    for k, lobes in zip(searched, sidelobes(geometry, found.spectra[rows[searched]]), strict=True):
        if len(lobes.heights) and (peaks := _peaks(geometry, found.offsets[rows[k]], lobes, result, k)):
            without = ridges.copy()
            without[k] = 1 / _LEAST_SNR
            others = despread(y, signatures, without.ravel())
            result.turns[k] *= _mean_turn(geometry, found.spectra[rows[k]], peaks, others, ridges[k, 0])
    return result


@short_kernel
def _around_peaks(
    fit: Despread, ridges: np.ndarray, offsets: np.ndarray, settled: np.ndarray, axes: np.ndarray
) -> Doubts:
    """`axes` has the lowest offset, the highest, and the origin of each."""
    count, size = offsets.shape
    result = Doubts(
        np.empty((count, size)),
        np.zeros(count),
        np.zeros(count),
        np.empty((count, size)),
        np.empty(count, np.complex128),
    )
    for k in range(count):
        span = slice(k * (1 + size), (k + 1) * (1 + size))
        errors, estimates = fit.covariance[span, span], fit.estimates[span]
        precisions = _inverse(errors.copy())  # J of this UE's modes, plus their ridges
        clear = max(precisions[0, 0].real - ridges[k, 0], _LEAST_SNR)  # the share of its pilot that the others leave
        at_centre = np.ones(1 + size)
        for a in range(size):
            at_centre[1 + a] = result.centres[k, a] = precisions[0, 1 + a].real / clear
        for p in range(1 + size):
            for q in range(1 + size):
                result.centre_errors[k] += at_centre[p] * at_centre[q] * errors[p, q].real / errors[0, 0].real

        # The gradient and the curvature of the log-likelihood, as in `newton_step`, but with the channel at the centre.
        slopes = np.zeros(size)
        for m in range(estimates.shape[1]):
            channel = 0j
            for q in range(1 + size):
                channel += at_centre[q] * estimates[q, m]
            result.strengths[k] += power(channel) * (clear + ridges[k, 0])
            for a in range(size):
                for q in range(1 + size):
                    across = precisions[1 + a, q] - precisions[1 + a, 0] * precisions[0, q] / clear
                    slopes[a] += 2 * (channel.conjugate() * across * estimates[q, m]).imag
        information = np.empty((size, size), np.complex128)
        for a in range(size):
            for b in range(size):
                left = precisions[1 + a, 1 + b] - precisions[1 + a, 0] * precisions[0, 1 + b] / clear
                information[a, b] = 2 * result.strengths[k] / clear * (left.real - (a == b) * ridges[k, 1 + a])

            # A searched offset is uniform over its range, and a Gaussian of the same variance stands in for that.
            low, high = (offsets[k, a], offsets[k, a]) if settled[k] else (axes[a, 0], axes[a, 1])
            prior = 1 / max((high - low) ** 2 / 12, _LEAST_VARIANCE)
            information[a, a] += prior
            slopes[a] += prior * ((low + high) / 2 - offsets[k, a])

        covariance = _inverse(information)
        exponent = 0j
        for a in range(size):
            result.deviations[k, a] = math.sqrt(max(covariance[a, a].real, _LEAST_VARIANCE))
            for b in range(size):
                along = (axes[a, 2] - result.centres[k, a]) * covariance[a, b].real
                exponent += along * (1j * slopes[b] - (axes[b, 2] - result.centres[k, b]) / 2)
        result.turns[k] = cmath.exp(complex(min(exponent.real, 0.0), exponent.imag))
    return result


@short_kernel
def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a small positive definite matrix, in place, by Gauss-Jordan elimination."""
    for p in range(len(matrix)):
        scale = 1 / matrix[p, p].real
        matrix[p, p] = 1
        for q in range(len(matrix)):
            matrix[p, q] *= scale
        for row in range(len(matrix)):
            if row != p:
                factor = matrix[row, p]
                matrix[row, p] = 0
                for q in range(len(matrix)):
                    matrix[row, q] -= factor * matrix[p, q]
    return matrix


def _peaks(geometry: Geometry, found: np.ndarray, lobes: Sidelobes, ues: Doubts, k: int) -> _Peaks | None:
    """Those that the kth UE may be at, unless there is only the one that was `found`."""
    plausible = ues.strengths[k] * (1 - lobes.heights) / 2 < _NEGLIGIBLE  # Chernoff's bound on noise swapping two
    if not plausible.any():
        return None
    offsets = np.vstack([found, found + lobes.shifts[plausible]])
    limits = np.array([(axis.low, axis.high) for axis in geometry.axes]).T
    below = scipy.special.ndtr((limits[:, None] - offsets) / ues.deviations[k])
    inside = np.prod(below[1] - below[0], axis=1, where=limits[1] > limits[0])
    possible = inside > math.exp(-_NEGLIGIBLE)
    return _Peaks(offsets[possible], inside[possible]) if possible[0] and possible[1:].any() else None


def _mean_turn(geometry: Geometry, spectrum: np.ndarray, peaks: _Peaks, others: Despread, ridge: float) -> complex:
    """The mean over the peaks of a UE's phase factor at the origin, against that of the first peak.

    The `others` were fitted without this UE, since they would have absorbed a part of what a wrong peak leaves.
    """
    pilots = geometry.modes(spectrum, peaks.offsets, 1)[:, 0].conj()
    matched = pilots @ others.residual
    taken = pilots @ others.span.T
    precisions = np.vecdot(pilots, pilots).real - np.vecdot(taken, taken).real + ridge
    scores = np.vecdot(matched, matched).real / precisions - matched.shape[1] * np.log(precisions)
    probabilities = scipy.special.softmax(scores + np.log(peaks.inside))
    shifts = peaks.offsets - peaks.offsets[0]
    phases = np.angle(matched @ matched[0].conj()) + shifts @ [axis.origin for axis in geometry.axes]
    return complex(probabilities @ np.exp(1j * phases))
