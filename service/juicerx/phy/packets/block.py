"""A block's pilot and data rows as one, and the UEs that may have sent in it. Both are whitened, under unit noise."""

import math
from dataclasses import dataclass, fields

import numpy as np

from juicerx.phy.kernels.posterior import prior_variances
from juicerx.phy.model.code import Code
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.packets.modulation import Constellation, constellation_of
from juicerx.phy.packets.verification import polar_code

_WEAKEST_MODE = 0.02  # of the noise: the energy in a UE's row mode, below which it is left out
_LEAST_UNCERTAINTY = 1e-4  # squared radians rms over the pilot, so that the data can refine a learned offset too


@dataclass
class Candidates:
    """Every array has one row per UE. D is the data length, Q the row modes, and M the whitened dimensions."""

    rows: np.ndarray  # of the model
    pilots: np.ndarray  # (K, L), of unit norm
    amplitudes: np.ndarray  # of a data symbol, beside those
    variances: np.ndarray  # (K, M), of the channel's modes
    offsets: np.ndarray  # (K, axes), in the radians of the packet's geometry
    uncertainties: np.ndarray  # (K, axes), their variances
    weights: np.ndarray  # (K, Q)
    channels: np.ndarray  # (K, Q, M)
    errors: np.ndarray  # (K, Q, M), the error variance of each mode of those
    symbols: np.ndarray  # (K, D), the posterior means; zero until the UE has been equalised
    site_means: np.ndarray  # (K, D); see `equaliser`
    site_variances: np.ndarray
    fresh: np.ndarray  # it has not been equalised
    delivered: np.ndarray
    payloads: np.ndarray  # (K, payload bits)
    log_ratios: np.ndarray  # nats by which the data rows favour its having sent
    information: np.ndarray  # bits in its LLRs
    tried_at: np.ndarray  # the `information` at which it last failed to decode

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, chosen: np.ndarray) -> "Candidates":
        return Candidates(*(array[chosen] for array in vars(self).values()))

    def joined(self, others: "Candidates") -> "Candidates":
        return Candidates(*(np.concatenate([vars(self)[one.name], vars(others)[one.name]]) for one in fields(self)))


@dataclass(frozen=True)
class Block:
    problem: Problem  # of the pilot rows, as the detector came to see it
    y: np.ndarray  # (rows, M)
    packet: Waveform
    pilot_length: int  # in symbols
    geometry: Geometry | None  # of the pilot and the data as one
    code: Code | None

    @classmethod
    def of(cls, problem: Problem, data: np.ndarray, own_code: Code | None) -> "Block":
        whitener, frame = problem.model.whitener, problem.model.frame
        assert frame is not None
        if whitener.offset is not None:  # only its constant part can be taken to go on
            data = data - whitener.offset.mean(axis=0)
        y = np.concatenate([problem.y, whitener.whitened(data) / math.sqrt(problem.unit)]) / math.sqrt(problem.noise)
        geometry = frame.packet_geometry
        rows = len(y) if geometry and geometry.sampled else frame.pilot_length + (frame.waveform.data_length or 0)
        packet, code = frame.waveform, None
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

    def candidates(self, found: Problem, rows: np.ndarray) -> Candidates:
        """These UEs, with the gains and offsets that a detector has `found`."""
        problem, count, dimensions = self.problem, len(rows), self.y.shape[1]
        loadings = found.loadings * (found.unit / problem.unit)
        variances = self._variances(loadings, rows)
        stated = self.packet.data_amplitude
        amplitudes = stated / problem.model.norms[rows] if stated else np.full(count, self.pilot_length**-0.5)
        offsets, uncertainties, weights = self._timing(found, rows)
        weights[:, 1:] *= (
            weights[:, 1:] * (variances[:, :1] * (1 + self.data_length * amplitudes[:, None] ** 2)) > _WEAKEST_MODE
        )
        return Candidates(
            rows=rows,
            pilots=problem.model.pilots[rows, : self.pilot_length],
            amplitudes=amplitudes,
            variances=variances,
            offsets=offsets,
            uncertainties=uncertainties,
            weights=weights,
            channels=np.zeros((*weights.shape, dimensions), complex),
            errors=np.zeros((*weights.shape, dimensions)),
            symbols=np.zeros((count, self.data_length), complex),
            site_means=np.zeros((count, self.data_length), complex),
            site_variances=np.ones(count),
            fresh=np.ones(count, bool),
            delivered=np.zeros(count, bool),
            payloads=np.zeros((count, self.code.payload_bits if self.code else 0), np.uint8),
            log_ratios=np.zeros(count),
            information=np.zeros(count),
            tried_at=np.zeros(count),
        )

    def signatures(self, ues: Candidates) -> np.ndarray:
        """(K, Q, rows): the row modes of each UE's pilot followed by its soft symbols."""
        sent = np.zeros((len(ues), len(self.y)), complex)
        sent[:, : self.pilot_length] = ues.pilots
        sent[:, self.data_rows] = ues.amplitudes[:, None] * ues.symbols
        if self.geometry is None:
            return sent[:, None]
        return self.geometry.modes(self.geometry.spectra(sent), ues.offsets)

    def _variances(self, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A UE of which nothing is known is taken to be at least as loud as the noise."""
        problem = self.problem
        unknown = problem.model.gains == 0
        loadings = np.where(unknown, np.maximum(loadings, problem.noise), loadings) if unknown.any() else loadings
        return prior_variances(problem.arrays()._replace(loadings=loadings), rows)

    def _timing(self, found: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets, their uncertainties and the row modes' weights, from the pilot's radians to the packet's."""
        if self.geometry is None or found.timing is None or found.row_modes is None:
            return np.zeros((len(rows), 0)), np.zeros((len(rows), 0)), np.ones((len(rows), 1))
        axes, scales = self.geometry.axes, self.radians
        spreads = found.timing.spreads[rows] * [axis.name == "delay" for axis in axes]
        slopes = slice(1, 1 + len(axes))
        unknown = found.row_modes.weights[rows, slopes] - found.timing.geometry.weights(spreads)[:, slopes]
        uncertainties = np.maximum(unknown, _LEAST_UNCERTAINTY) * scales**2
        weights = self.geometry.weights(spreads * scales) * self.geometry.basis.any(axis=1)
        return found.row_modes.offsets[rows] * scales, uncertainties, weights
