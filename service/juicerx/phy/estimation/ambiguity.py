"""The shifts of a UE's offsets that nearly turn its pilot into itself. Hopping and sparse pilots have many."""

import weakref
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from juicerx.phy.kernels.records import GRID_STEP
from juicerx.phy.kernels.threads import parts
from juicerx.phy.model.geometry import Geometry

_ALIKE = 0.5  # correlation, below which a peak hardly ever wins for a UE that is loud enough to be detected
_CLIMBS = 6  # Gauss-Newton steps from a point of the grid to its peak
_RIDGE = 1e-3  # on the curvature, in case a pilot cannot tell the axes apart
_MOST_KNOWN = 4096  # pilots whose sidelobes a cell keeps, so that UEs which come and go leave nothing behind


class Sidelobes(NamedTuple):
    """The peaks of a pilot's ambiguity function, apart from the one at zero."""

    shifts: np.ndarray  # (peaks, axes), radians rms
    heights: np.ndarray  # (peaks,), the magnitude of the correlation


_known: dict[int, dict[bytes, Sidelobes]] = {}  # by a geometry's identity, for as long as that lives, and by pilot


def sidelobes(geometry: Geometry, spectra: np.ndarray) -> list[Sidelobes]:
    """Of each pilot. On a grid they depend only on its magnitudes, which many UEs share."""
    if id(geometry) not in _known:
        weakref.finalize(geometry, _known.pop, id(geometry), None)
    known = _known.setdefault(id(geometry), {})
    if len(known) > _MOST_KNOWN:
        known.clear()
    kinds = spectra.astype(np.complex64) if geometry.sampled else np.abs(spectra).astype(np.float16)
    found = []
    for kind, spectrum in zip(map(bytes, kinds), spectra, strict=True):
        found.append(known.get(kind) or known.setdefault(kind, _search(geometry, spectrum)))
    return found


def _search(geometry: Geometry, spectrum: np.ndarray) -> Sidelobes:
    """Every shift within the range, or its negative, leads from one of two corners of the grid to another point."""
    points = geometry.points
    counts = [axis.point_count for axis in geometry.axes]
    corners = np.unique([0, len(points) // counts[0] - 1])
    references = geometry.modes(spectrum, points[corners], 1)[:, 0]
    chunks = (geometry.modes(spectrum, points[part], 1)[:, 0] for part in parts(len(points), len(spectrum)))
    correlations = np.concatenate([np.abs(chunk @ references.conj().T) for chunk in chunks])

    shifts, heights = [np.zeros(len(counts))], [1.0]
    for corner, reference, column in zip(corners, references, correlations.T, strict=True):
        highest_nearby = scipy.ndimage.maximum_filter(column.reshape(counts), size=3).ravel()
        is_peak = (column >= highest_nearby) & (column > _ALIKE)
        is_peak[corner] = False
        for start in points[is_peak]:
            top, height = _climb(geometry, spectrum, reference, start)
            for shift in top - points[corner], points[corner] - top:
                if np.abs(shifts - shift).max(axis=1).min() > GRID_STEP:
                    shifts.append(shift)
                    heights.append(height)
    return Sidelobes(np.array(shifts)[1:], np.array(heights)[1:])


def _climb(geometry: Geometry, spectrum: np.ndarray, target: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The offsets near `start` at which the pilot is likest `target`, and the correlation there."""
    free = np.array([axis.high > axis.low for axis in geometry.axes])
    top = start
    for _ in range(_CLIMBS):
        modes = geometry.modes(spectrum, top, 1 + len(start))
        matched = modes.conj() @ target
        gram = modes.conj() @ modes.T
        curvature = (gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / gram[0, 0]).real
        curvature = curvature * np.outer(free, free) + _RIDGE * np.eye(len(start))
        step = np.linalg.solve(curvature, free * (matched[1:] / matched[0]).imag)
        top = top + step / max(1, np.abs(step).max() / GRID_STEP)
    return top, float(abs(matched[0]))
