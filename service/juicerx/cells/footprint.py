"""The most memory that a process keeps for a cell between blocks. tests/service/test_footprint.py measures it.

A cell is counted as it may become with no further write: with its caches filled, its covariances and noise learned,
every UE's offset still searched for, and one *twin* of its model. A model keeps a twin for blocks with a dead antenna,
and one in which shared pilots are merged. Only one is counted, since few cells need both and most need neither.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

from juicerx.phy.kernels.records import LEAKING_MODES
from juicerx.phy.learning import noise
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import MOST_DELAY_MODES, Geometry

_REAL = 8  # bytes
_SINGLE = 8  # a complex number in single precision
_DOUBLE = 16
_BOTH = _SINGLE + _DOUBLE  # of what is kept in each precision that blocks have needed

_CELL_OBJECTS = 32 << 10  # Python's own, around a cell's arrays; about half of this is measured
_FINGERPRINTS = 160 << 10  # two sets of 1024 in `ArrivalBuffer`, at 32 KiB each and 36 bytes per member
_SAMPLE_OBJECTS = 512  # around one sampled block's two arrays
_UE_SCALARS = 384  # a UE's id, norm, gain, rate, prior, timing and the like, in a model and in its twin
_UE_TIMING_SCALARS = 192  # its offsets and spreads, and its cached likeness
_NOISE_MATRICES = 8  # M x M: the noise, the mean covariance, the whitener's five, and the identity among the bases
_TWIN_MATRICES = 6  # the same for a twin, which shares the first two
_MODELS = 2  # the cell's own and its twin, which each have a `TimingPrior`
_COORDINATE = 2 * 32  # a row's stated frequency or time: a float in a list, in a model and in its snapshot's shape
_GEOMETRY_OBJECTS = 16 << 10  # a packet's geometry apart from its rows, with its table of weights
_LEVEL_ARRAYS = 4  # that tell a geometry's distinct rows
_SPARE_SHARE = 4  # one slot in this many may be spare: twice what a model starts with, so that few leaves rebuild it
_SPARE_SLOTS = 3  # that even an empty model has


class Size(NamedTuple):
    ues: int
    gain_only: int  # how many of them have a gain in place of a covariance, and so never learn one
    pilot_length: int
    antennas: int
    geometry: Geometry | None = None
    block_length: int | None = None  # the model's rows, which are not the pilot's in some cells with no geometry
    packet_geometry: Geometry | None = None  # only with data
    coordinates: int = 0  # how many frequencies and times were stated

    @classmethod
    def of(cls, frame: Frame, ues: int, gain_only: int, antennas: int) -> "Size":
        waveform = frame.waveform
        axes = waveform.frequencies, waveform.times, waveform.data_frequencies, waveform.data_times
        return cls(
            ues=ues,
            gain_only=gain_only,
            pilot_length=frame.pilot_length,
            antennas=antennas,
            geometry=frame.geometry,
            block_length=frame.pilot_rows,
            packet_geometry=frame.packet_geometry if waveform.data_length else None,
            coordinates=sum(len(axis or ()) for axis in axes),
        )

    @property
    def rows(self) -> int:
        """Of a block, without its data."""
        return self.geometry.rows if self.geometry else self.block_length or self.pilot_length

    @property
    def resident_bytes(self) -> int:
        terms = _of_every_cell(self) | _of_the_twin(self) | (_of_offsets(self, self.geometry) if self.geometry else {})
        return sum(terms.values()) + (_of_packets(self.packet_geometry) if self.packet_geometry else 0)


def most_slots(covariances: int) -> int:
    """For eigenvectors. `Snapshots` builds a model afresh once so many UEs have left that it has more."""
    return covariances + covariances // _SPARE_SHARE + _SPARE_SLOTS


def _of_every_cell(size: Size) -> dict[str, int]:
    ues, rows, antennas = size.ues, size.rows, size.antennas
    block: Any = SimpleNamespace(pilot_length=rows, antennas=antennas)  # all that `capacity` reads of a model
    return {
        "objects": _CELL_OBJECTS + ues * _UE_SCALARS,
        "fingerprints": _FINGERPRINTS,
        "coordinates": size.coordinates * _COORDINATE,
        "pilots": ues * rows * _BOTH,
        "eigenvalues": ues * antennas * _REAL,
        "eigenvectors": most_slots(ues - size.gain_only) * antennas**2 * _SINGLE,
        "noise": (_NOISE_MATRICES * antennas + rows) * antennas * _DOUBLE,
        "sampled blocks": noise.capacity(block) * (rows * (antennas + rows) * _SINGLE + _SAMPLE_OBJECTS),
    }


def _of_the_twin(size: Size) -> dict[str, int]:
    return {
        "twin's pilots": size.ues * size.rows * _BOTH,
        "twin's eigenvalues": size.ues * size.antennas * _REAL,
        "twin's eigenvectors": (size.ues - size.gain_only) * size.antennas**2 * _SINGLE,
        "twin's noise": _TWIN_MATRICES * size.antennas**2 * _DOUBLE,
    }


def _of_offsets(size: Size, geometry: Geometry) -> dict[str, int]:
    """`TimingPrior` and `Geometry`."""
    ues, rows = size.ues, geometry.padded_rows
    points = [axis.point_count for axis in geometry.axes]
    modes = _most_modes(geometry)
    transforms = geometry.sampled and geometry.delay_axis is not None
    return {
        "timings": _MODELS * ues * (_UE_TIMING_SCALARS + 2 * modes * _REAL),
        "spectra": _MODELS * ues * rows * (_BOTH + _DOUBLE * transforms),
        "pilots as they arrive": _MODELS * ues * rows * _BOTH,
        "grid": math.prod(points) * len(points) * _REAL,
        "ramps and bases": ((sum(points) + 1 + 3 * modes) * rows + points[0] * geometry.distinct_rows) * _BOTH,
        "transform": rows**2 * _BOTH if transforms else 0,
    }


def _of_packets(geometry: Geometry) -> int:
    """The geometry of the pilot and the data as one. Nothing is kept per UE, and all cells share the codes."""
    reals = 1 + 2 * len(geometry.axes) + _LEVEL_ARRAYS  # the coordinates, and the first modes
    bases = _most_modes(geometry) * (geometry.padded_rows + geometry.distinct_rows) * _DOUBLE
    return _GEOMETRY_OBJECTS + reals * geometry.padded_rows * _REAL + bases


def _most_modes(geometry: Geometry) -> int:
    return 1 + len(geometry.axes) + (LEAKING_MODES + MOST_DELAY_MODES if geometry.delay_axis else 0)
