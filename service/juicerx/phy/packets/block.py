"""A block's pilot and data rows as one, whitened and under unit noise."""

import math
from dataclasses import dataclass

import numpy as np

from juicerx.phy.kernels.posterior import prior_variances
from juicerx.phy.model.code import Code
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.packet_format import PacketFormat
from juicerx.phy.model.problem import Problem
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.modulation import Constellation, constellation_of
from juicerx.phy.packets.verification import polar_code

_WEAKEST_MODE = 0.02  # of the noise: the energy along a row mode's strongest direction, below which it is left out
_LEAST_UNCERTAINTY = 1e-4  # squared radians rms over the pilot, so that a learned offset is looked around too


@dataclass(frozen=True)
class Block:
    problem: Problem  # of the pilot rows, as the detector came to see it
    y: np.ndarray  # (rows, M)
    packet: PacketFormat
    pilot_length: int  # in symbols
    geometry: Geometry | None  # of the pilot and the data as one
    code: Code | None

    @classmethod
    def of(cls, problem: Problem, data: np.ndarray, own_code: Code | None) -> "Block":
        whitener, frame = problem.model.whitener, problem.model.frame
        assert frame is not None
        packet, geometry, code = frame.waveform, frame.packet_geometry, None
        if whitener.offset is not None:  # only its constant part can be taken to go on
            data = data - whitener.offset.mean(axis=0)
        y = np.concatenate([problem.y, whitener.whitened(data) * problem.unit**-0.5]) * problem.noise**-0.5
        rows = len(y) if geometry and geometry.sampled else frame.pilot_length + (packet.data_length or 0)
        if own_code:
            code = own_code.checked(packet.coded_bits)
        elif packet.payload_bits:
            code = polar_code(packet.payload_bits, packet.coded_bits)
        return cls(problem, y[:rows], packet, frame.pilot_length, geometry, code)

    @property
    def data_length(self) -> int:
        return self.packet.data_length or 0

    @property
    def data_rows(self) -> slice:
        """Where the data symbols are, before any delay."""
        return slice(self.pilot_length, self.pilot_length + self.data_length)

    @property
    def constellation(self) -> Constellation:
        return constellation_of(self.packet.bits_per_symbol)

    @property
    def deviation(self) -> float:
        """Of the noise, in the user's units."""
        return math.sqrt(self.problem.unit * self.problem.noise)

    @property
    def radians(self) -> np.ndarray:
        """Of the packet's geometry, per radian of the pilot's on each axis."""
        assert self.geometry is not None
        assert self.problem.model.geometry is not None
        pairs = zip(self.geometry.axes, self.problem.model.geometry.axes, strict=True)
        return np.array([packet.radians / pilot.radians for packet, pilot in pairs])

    def as_received(self, pilot_rows: np.ndarray) -> np.ndarray:
        """Back in the user's coordinates and units."""
        whitener = self.problem.model.whitener
        return self.deviation * whitener.unwhitened(pilot_rows) + (0 if whitener.offset is None else whitener.offset)

    def signatures(self, ues: Candidates) -> np.ndarray:
        """(K, Q, rows): the row modes of each UE's pilot followed by its soft symbols."""
        sent = np.zeros((len(ues), len(self.y)), complex)
        sent[:, : self.pilot_length] = ues.pilots
        sent[:, self.data_rows] = ues.amplitudes[:, None] * ues.symbols
        if self.geometry is None:
            return sent[:, None]
        return self.geometry.modes(self.geometry.spectra(sent), ues.offsets)

    def signal(self, ues: Candidates) -> np.ndarray:
        """(rows, M), as it would arrive from these UEs."""
        return self.signatures(ues).reshape(-1, len(self.y)).T @ ues.channels.reshape(-1, self.y.shape[1])

    def candidates(self, found: Problem, rows: np.ndarray) -> Candidates:
        """These UEs, with the gains and offsets that a detector has `found`."""
        model, count = self.problem.model, len(rows)
        variances = self._variances(found, rows)
        stated = self.packet.data_amplitude
        amplitudes = stated / model.norms[rows] if stated else np.full(count, self.pilot_length**-0.5)
        offsets, uncertainties, weights = np.zeros((count, 0)), np.zeros((count, 0)), np.ones((count, 1))
        if self.geometry:
            offsets, uncertainties, weights = self._timing(found, rows)
            energies = variances[:, 0] * (1 + self.data_length * amplitudes**2)
            weights[:, 1:] *= weights[:, 1:] * energies[:, None] > _WEAKEST_MODE
        by_mode, by_symbol = (*weights.shape, self.y.shape[1]), (count, self.data_length)
        return Candidates(
            rows=rows.copy(),
            pilots=model.pilots[rows, : self.pilot_length],
            amplitudes=amplitudes,
            variances=variances,
            offsets=offsets,
            uncertainties=uncertainties,
            weights=weights,
            channels=np.zeros(by_mode, complex),
            errors=np.zeros(by_mode),
            symbols=np.zeros(by_symbol, complex),
            site_means=np.zeros(by_symbol, complex),
            site_variances=np.ones(count),
            log_ratios=np.zeros(count),
            information=np.zeros(count),
            tried_at=np.zeros(count),
            delivered=np.zeros(count, bool),
            margins=np.zeros(count),
            payloads=np.zeros((count, self.code.payload_bits if self.code else 0), np.uint8),
        )

    def _variances(self, found: Problem, rows: np.ndarray) -> np.ndarray:
        """A UE of which nothing is known is taken to be at least as loud as the noise."""
        problem = self.problem
        loadings = found.loadings * (found.unit / problem.unit)
        if problem.model.lacks_covariances:
            loadings = np.maximum(loadings, problem.noise * (problem.model.gains == 0))
        return prior_variances(problem.arrays()._replace(loadings=loadings), rows)

    def _timing(self, found: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets, their uncertainties and the row modes' weights, from the pilot's radians to the packet's."""
        geometry, timing, row_modes, radians = self.geometry, found.timing, found.row_modes, self.radians
        assert geometry is not None
        assert timing is not None
        assert row_modes is not None
        # A frequency's spread from block to block is an uncertainty here, and no row mode.
        spreads = timing.spreads[rows] * [axis.name == "delay" for axis in geometry.axes]
        slopes = slice(1, 1 + len(radians))
        unknown = row_modes.weights[rows, slopes] - timing.geometry.weights(spreads)[:, slopes]
        weights = geometry.weights(spreads * radians) * geometry.basis.any(axis=1)
        return row_modes.offsets[rows] * radians, np.maximum(unknown, _LEAST_UNCERTAINTY) * radians**2, weights
