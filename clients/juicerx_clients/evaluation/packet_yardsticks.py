"""Two other ways to the packets, with the receiver's own demapper and decoder: a linear equaliser, and a genie's."""

import numpy as np
from scipy.special import softmax

from juicerx.seam.inputs import Waveform
from juicerx.seam.packets import constellation_of, decoded, demap, polar_code
from juicerx_clients.evaluation.links import Links
from juicerx_clients.simulator import Scenario

_PATIENCE = 8  # iterations in a row that may deliver nothing; twice as many lose about as many packets
_DAMPING = 0.5  # the share of a symbol's new belief that is taken, since undamped ones oscillate under overload
_LEAST_VARIANCE = 1e-9  # of a symbol, which keeps the divisions finite


class Yardsticks:
    """Each takes the links of some `ues`, and returns which of them are delivered, and all their payloads."""

    def __init__(self, scenario: Scenario) -> None:
        packet = Waveform(**scenario.packet)
        self._code = polar_code(scenario.payload_bits, packet.coded_bits)
        self._constellation = constellation_of(packet.bits_per_symbol)
        self._scrambling_id = scenario.scrambling_id
        self._transmit_error = scenario.evm**2

    def linear(self, links: Links, ues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear MMSE equaliser, and one attempt at each packet."""
        unknown = links.by_ue(np.zeros_like(links.matched))
        outputs, noises = _equalised(links, unknown, np.full(unknown.shape, 1 + self._transmit_error))
        found = decoded(self._code, self._llrs(outputs, noises), ues, self._scrambling_id)
        return found.verified, found.payloads

    def iterative(self, links: Links, ues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Expectation propagation with a variance per symbol. Each iteration decodes, and cancels what it delivers."""
        means = links.by_ue(np.zeros_like(links.matched))
        variances = np.full(means.shape, 1 + self._transmit_error)
        delivered, payloads = np.zeros(len(ues), bool), np.zeros((len(ues), self._code.payload_bits), np.uint8)
        stalls = 0
        while stalls < _PATIENCE and (left := np.flatnonzero(~delivered)).size:
            outputs, noises = (values[left] for values in _equalised(links, means, variances))
            found = decoded(self._code, self._llrs(outputs, noises), ues[left], self._scrambling_id)
            means[left], variances[left] = self._beliefs(outputs, noises, means[left], variances[left])
            new = left[found.verified]
            delivered[new], payloads[new] = True, found.payloads[found.verified]
            means[new] = self._constellation.symbols(found.bits[found.verified])
            variances[new] = max(self._transmit_error, _LEAST_VARIANCE)
            stalls = 0 if len(new) else stalls + 1
        return delivered, payloads

    def _llrs(self, outputs: np.ndarray, noises: np.ndarray) -> np.ndarray:
        levels, parts, turn, _ = self._constellation
        return demap(outputs / turn, noises + self._transmit_error, levels, parts).llrs

    def _beliefs(
        self, outputs: np.ndarray, noises: np.ndarray, means: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the constellation adds to the outputs. A symbol that it makes less certain keeps its old belief."""
        points, total = self._constellation.points, noises + self._transmit_error
        weights = softmax(-(np.abs(outputs[..., None] - points) ** 2) / total[..., None], axis=-1)
        point = weights @ points
        spread = weights @ np.abs(points) ** 2 - np.abs(point) ** 2
        share = noises / total  # of an output's distance from its point that is noise, and not transmit error
        mean = outputs + share * (point - outputs)
        variance = np.maximum(share**2 * spread + share * self._transmit_error, _LEAST_VARIANCE * noises)
        sharper = variance < noises
        gaps = np.where(sharper, noises - variance, 1)
        steps = _DAMPING * sharper
        return (
            means + steps * ((mean * noises - outputs * variance) / gaps - means),
            variances + steps * (variance * noises / gaps - variances),
        )


def _equalised(links: Links, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each symbol's unbiased MMSE estimate and its noise, (K, D), from beliefs about all the other symbols."""
    mean, variance = links.grouped(means), links.grouped(variances)
    left = links.matched[:, :, None] - links.gram @ mean[:, :, None]
    inverse = np.linalg.inv(np.eye(mean.shape[1]) + links.gram * variance[:, None, :])
    gains = np.maximum(
        np.einsum("bij,bji->bi", inverse, np.broadcast_to(links.gram, inverse.shape)).real, _LEAST_VARIANCE
    )
    outputs = mean + (inverse @ left)[:, :, 0] / gains
    noises = np.diagonal(inverse, axis1=1, axis2=2).real / gains
    return links.by_ue(outputs), links.by_ue(np.maximum(noises, _LEAST_VARIANCE))
