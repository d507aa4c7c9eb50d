"""How a block's rows depend on the data symbols, for channels that are true or estimated."""

from dataclasses import dataclass

import numpy as np

from juicerx import InvalidInput, Reception
from juicerx_clients.simulator import Block, Simulation
from juicerx_clients.simulator.packets import data_amplitude

_MOST_COUPLED = 2048  # UEs x symbols of a capture with delays: each inverse then takes a second or two


@dataclass(frozen=True)
class Links:
    """`matched = gram @ symbols + noise` in each of B groups of symbols, after whitening. The symbols have unit power.

    A group is the K symbols of one row. Where delays mix the rows of a capture, all K x D symbols are one group.
    """

    gram: np.ndarray  # (B, S, S), which is also the noise's covariance
    matched: np.ndarray  # (B, S)
    ues: int

    @classmethod
    def true(cls, simulation: Simulation, block: Block) -> "Links":
        noise = np.asarray(block.noise_covariance)
        if block.taps is None or block.delays is None or block.frequency_offsets is None:
            return _by_row(simulation, block, block.channels[:, None], noise)
        delays = block.delays[:, None] + simulation.delay_profile.delays
        return _by_taps(simulation, block, block.active, block.taps, delays, block.frequency_offsets, noise)

    @classmethod
    def estimated(cls, simulation: Simulation, block: Block, reply: Reception) -> "Links":
        """From the reply to the pilots alone. The channels' stated error counts as white noise."""
        scenario, rows = simulation.scenario, simulation.all_rows
        error = reply.error_variance.sum() * data_amplitude(scenario) ** 2
        noise = simulation.true_noise_covariance() + error * np.eye(scenario.antennas)
        none = np.zeros(len(reply.active))
        offsets = none if reply.frequency_offsets is None else reply.frequency_offsets
        if reply.responses is None:
            delays = none if reply.delays is None else reply.delays
            return _by_taps(simulation, block, reply.active, reply.channels[:, None], delays[:, None], offsets, noise)
        # Each data row takes the response of the latest pilot row on its subcarrier, turned on to its own time.
        length = scenario.pilot_length
        same = rows.frequencies[length:, None] == rows.frequencies[:length]
        latest = (same * np.arange(length)).argmax(axis=1)
        turning = np.exp(2j * np.pi * np.outer(offsets, rows.times[length:] - rows.times[latest]))
        return _by_row(simulation, block, reply.responses[:, latest] * turning[:, :, None], noise)

    def by_ue(self, grouped: np.ndarray) -> np.ndarray:
        """(B, S) to (K, D)."""
        return np.ascontiguousarray(grouped.reshape(-1, self.ues).T)

    def grouped(self, by_ue: np.ndarray) -> np.ndarray:
        return by_ue.T.reshape(self.matched.shape)


def _whitener(noise: np.ndarray) -> np.ndarray:
    """It multiplies rows from the right."""
    return np.linalg.inv(np.linalg.cholesky(noise)).T


def _by_row(simulation: Simulation, block: Block, responses: np.ndarray, noise: np.ndarray) -> Links:
    """`responses` are (K, D, M), or (K, 1, M) if all data rows share them."""
    whitener = _whitener(noise)
    seen = data_amplitude(simulation.scenario) * responses.transpose(1, 0, 2) @ whitener
    data = _all_rows(block)[simulation.scenario.pilot_length :][: simulation.scenario.data_length]
    matched = (seen.conj() @ (data @ whitener)[:, :, None])[:, :, 0]
    return Links(seen.conj() @ seen.mT, matched, len(responses))


def _by_taps(
    simulation: Simulation,
    block: Block,
    ues: np.ndarray,
    taps: np.ndarray,
    delays: np.ndarray,
    frequency_offsets: np.ndarray,
    noise: np.ndarray,
) -> Links:
    """`taps` are (K, taps, M), and `delays` (K, taps)."""
    rows, length, count = simulation.all_rows, simulation.scenario.pilot_length, len(ues)
    symbols = length + (simulation.scenario.data_length or 0)
    if not (rows.sample_rate and delays.any()):
        responses = rows.arriving(np.ones((count, symbols)), delays, frequency_offsets).mT @ taps
        return _by_row(simulation, block, responses[:, length:symbols], noise)
    if (coupled := count * (symbols - length)) > _MOST_COUPLED:
        got = f"{coupled} symbols that delays mix, from {count} UEs"
        raise InvalidInput("data_length", f"got {got}; expected at most {_MOST_COUPLED} for apart and genie")
    whitener = _whitener(noise)
    alone = [rows.arriving(np.tile(unit, (count, 1)), delays, frequency_offsets) for unit in np.eye(symbols)]
    seen = (np.array(alone).mT @ (taps @ whitener)).reshape(symbols, count, -1)  # what each symbol adds to all rows
    received = (_all_rows(block) @ whitener).ravel() - np.tensordot(simulation.pilots[:, ues], seen[:length], 2)
    data = data_amplitude(simulation.scenario) * seen[length:].reshape(coupled, -1)
    return Links((data.conj() @ data.T)[None], (data.conj() @ received)[None], count)


def _all_rows(block: Block) -> np.ndarray:
    return block.y if block.data is None else np.vstack([block.y, block.data])
