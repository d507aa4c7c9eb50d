"""One simulated cell, and its blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx import InvalidInput
from juicerx_clients.simulator.channels import Channels, Multipath, Replayed, array_response, gaussian, qpsk
from juicerx_clients.simulator.neighbours import Foreign, NeighbouringCell
from juicerx_clients.simulator.offsets import DelayProfile, offsets_in
from juicerx_clients.simulator.own import Own
from juicerx_clients.simulator.packets import foreign_data, packets_in
from juicerx_clients.simulator.scenario import Scenario
from juicerx_clients.simulator.streams import Stream
from juicerx_clients.simulator.traffic import active_ues, away
from juicerx_clients.simulator.waveforms import Rows

NOISE_WATTS = 2.3e-15  # 180 kHz at a 5 dB noise figure


@dataclass(frozen=True)
class Block:
    """`y` and `data` are for the receiver. The rest is the truth, for scoring only."""

    y: np.ndarray  # (rows, M)
    active: np.ndarray  # (K,), sorted ids
    channels: np.ndarray  # (K, M), effective, at time 0 and frequency 0
    delays: np.ndarray | None = field(default=None, kw_only=True)  # (K,), seconds; None if the waveform is flat
    frequency_offsets: np.ndarray | None = field(default=None, kw_only=True)  # (K,), Hz; likewise
    responses: np.ndarray | None = field(default=None, kw_only=True)  # (K, pilot_length, M), on an OFDM grid
    registered: int | None = field(default=None, kw_only=True)  # how many UEs could have sent
    data: np.ndarray | None = field(default=None, kw_only=True)  # (D, M), the rows after those of y
    payloads: np.ndarray | None = field(default=None, kw_only=True)  # (K, payload_bits), if the data have a code
    bits: np.ndarray | None = field(default=None, kw_only=True)  # (K, D times the bits per symbol), if they have none
    taps: np.ndarray | None = field(default=None, kw_only=True)  # (K, taps, M), of the delay profile; None if flat
    spill: np.ndarray | None = field(default=None, kw_only=True)  # (rows, M), what the data add to y in a capture
    noise_covariance: np.ndarray | None = field(default=None, kw_only=True)  # (M, M), if there are data


class Simulation:
    """A scenario's cell, or one with your own channels and pilots, whose sizes then replace the scenario's.

    channels: UEs x snapshots x antennas, or Sionna's frequency response or `(a, tau)`, in place of the multipath model
    pilots:   pilot_length x UEs, in place of random ones. Each is scaled to unit norm.
    """

    def __init__(
        self, scenario: Scenario | None = None, channels: ArrayLike | None = None, pilots: ArrayLike | None = None
    ) -> None:
        own = Own.of(channels, pilots)
        self.scenario = scenario = own.fitted(scenario or Scenario())
        rng = Stream.CELL.rng(scenario.seed)
        self._channels: Channels
        if own.channels is None:
            self._channels = Multipath.dropped(rng, scenario.ues, scenario.antennas, scenario.spread_deg)
        elif scenario.moving:
            raise InvalidInput("moving", "got moving UEs with replayed channels; expected one or the other")
        else:
            self._channels = Replayed(rng, own.channels)
        covariances = self._channels.covariances()
        ues, antennas, _ = covariances.shape
        self.rows = Rows.of(scenario)
        self.all_rows = Rows.with_data(scenario)
        self.delay_profile = DelayProfile.of(scenario.delay_spread)
        self.noise_variance = NOISE_WATTS  # thermal, before the chains
        chain_losses_db = Stream.CHAINS.rng(scenario.seed).uniform(0, scenario.chain_spread_db, antennas)
        self._chains = 10 ** (-chain_losses_db / 20)  # amplitude gains
        self.covariances = self._through_chains(covariances)
        gains = np.trace(covariances, axis1=1, axis2=2).real / antennas
        excess_db = Stream.NEAR_FAR.rng(scenario.seed).uniform(0, scenario.near_far_db, ues)
        self.powers = self._power(0) / gains * 10 ** (excess_db / 10)
        self.pilots = qpsk(rng, scenario.pilot_length, ues) if own.pilots is None else own.pilots
        self._power_errors = 10 ** (scenario.power_error_db * rng.standard_normal(ues) / 10)
        directions = rng.choice([-1, 1], ues)
        moves = rng.permutation(ues) < scenario.moving * ues
        self._turns = np.deg2rad(scenario.turn_deg) * directions * moves  # per window
        self._tone_frequencies = rng.random(scenario.tones)  # cycles per symbol
        self._tone_angles = rng.uniform(0, np.pi, (scenario.tones, 1))
        self._neighbours = (
            NeighbouringCell.dropped(Stream.NEIGHBOURS.rng(scenario.seed), self.scenario, len(self.rows))
            if scenario.neighbours
            else None
        )

    def cell(self) -> dict[str, Any]:
        """What a base station knows at the start, as keyword arguments for `Receiver` or `Client.create_cell`.

        Its `noise_variance` is the nominal one: it knows nothing of the chains' gains or of any interference.
        Of the offsets it knows their limits and the delay spread, and no UE's own.
        """
        known: dict[str, Any] = {"pilots": self.pilots, "covariances": self.covariances, "powers": self.powers}
        if isinstance(self._channels, Replayed):
            known["covariance_samples"] = self._channels.samples
        if self.scenario.waveform != "flat":
            known |= self.rows.stated() | self.scenario.offsets
        if self.scenario.waveform == "ofdm" and self.scenario.data_length:
            known |= {f"data_{name}": axis[len(self.rows) :] for name, axis in self.all_rows.stated().items()}
        known |= self.scenario.packet
        return known | {
            "antennas": self.scenario.antennas,
            "noise_variance": self.noise_variance,
            "window": self.scenario.window,
        }

    def true_covariances(self, window: int = 0) -> np.ndarray:
        """Of the effective channels in that window. Truth, for oracles only."""
        measured = self._through_chains(self._channels_in(window).covariances())
        return measured * (self.powers * self._power_errors)[:, None, None]

    def true_noise_covariance(self) -> np.ndarray:
        """(M, M): E[w w^H] of one row w of the noise, through the chains. Truth, for oracles only.

        It holds what lasts: thermal noise, the neighbouring cell and tones. The `interferers` and the UEs' transmit
        error arrive from other directions in every block, and are left out.
        """
        scenario = self.scenario
        tones = self._tone_responses()
        covariance = self.noise_variance * np.eye(scenario.antennas, dtype=complex)
        covariance += self._power(scenario.interference_db) / scenario.pilot_length * (tones.T @ tones.conj())
        if self._neighbours:
            covariance += self._power(scenario.neighbour_db) * self._neighbours.covariance()
        return self._through_chains(covariance)

    def block(self, index: int) -> Block:
        """The same seed and index always give the same block. Data change no draw that the pilots' rows rest on."""
        scenario = self.scenario
        rng = Stream.BLOCK.rng(scenario.seed, index)
        active = active_ues(scenario, index)
        amplitudes = np.sqrt(self.powers * self._power_errors)[active, None]
        channels = self._channels_in(index // scenario.window).draw(rng, active) * amplitudes
        noise = np.sqrt(self.noise_variance) * gaussian(rng, len(self.rows), scenario.antennas)
        sent = self.pilots[:, active]
        if scenario.evm:
            errors = gaussian(Stream.TRANSMIT_ERROR.rng(scenario.seed, index), scenario.pilot_length, len(active))
            sent = sent + scenario.evm / np.sqrt(scenario.pilot_length) * errors
        if scenario.data_length:
            packets = packets_in(scenario, index, active)
            later = gaussian(Stream.DATA_NOISE.rng(scenario.seed, index), scenario.data_length, scenario.antennas)
            sent, noise = np.vstack([sent, packets.symbols]), np.vstack([noise, np.sqrt(self.noise_variance) * later])
        if scenario.waveform == "flat":
            block = Block(sent @ channels, active, channels)
        else:
            block = self._with_offsets(index, sent, active, channels)
        y = block.y + noise
        foreign = list(self._foreign(rng, index))
        for power, senders in foreign:
            y += np.sqrt(power) * senders.rows
        y *= self._chains
        truth = {name: getattr(block, name) for name in ("channels", "responses", "taps", "spill")}
        found = {name: value * self._chains for name, value in truth.items() if value is not None}
        if scenario.data_length:
            found |= {"data": y[len(self.rows) :], "payloads" if scenario.payload_bits else "bits": packets.bits}
            found["noise_covariance"] = self._noise_covariance(foreign)
        absent = len(away(scenario, index // scenario.window)) if scenario.churn else 0
        return replace(block, y=y[: len(self.rows)], registered=scenario.ues - absent, **found)

    def _with_offsets(self, index: int, sent: np.ndarray, active: np.ndarray, channels: np.ndarray) -> Block:
        """What arrives of the `sent` columns, before noise and the receive chains."""
        scenario, profile = self.scenario, self.delay_profile
        window = index // scenario.window
        delays, frequency_offsets = (values[active] for values in offsets_in(scenario, window))
        taps = channels[:, None]
        if scenario.delay_spread:
            owners = np.repeat(active, len(profile.delays))
            draws = self._channels_in(window).draw(Stream.TAPS.rng(scenario.seed, index), owners)
            draws *= np.sqrt(self.powers * self._power_errors)[owners, None]
            taps = profile.taps(channels, draws.reshape(len(active), len(profile.delays), scenario.antennas))
        tap_delays = delays[:, None] + profile.delays

        def received(rows: Rows, symbols: np.ndarray) -> np.ndarray:
            return np.tensordot(rows.arriving(symbols.T, tap_delays, frequency_offsets), taps, ((0, 1), (0, 1)))

        y, pilots = received(self.all_rows, sent), sent[: scenario.pilot_length]
        block = Block(y, active, channels, delays=delays, frequency_offsets=frequency_offsets, taps=taps)
        if scenario.waveform == "ofdm":
            unit = self.rows.arriving(np.ones(pilots.T.shape), tap_delays, frequency_offsets)
            return replace(block, responses=unit.mT @ taps)
        if scenario.data_length:
            return replace(block, spill=y[: len(self.rows)] - received(self.rows, pilots))
        return block

    def _foreign(self, rng: np.random.Generator, index: int) -> Iterator[tuple[float, Foreign]]:
        """Each kind of unregistered transmitter that there is, with the power of one."""
        scenario = self.scenario
        if scenario.interferers or scenario.tones:
            yield self._power(scenario.interference_db), self._interference(rng, index)
        if self._neighbours:
            own = Stream.NEIGHBOURS_BLOCK.rng(scenario.seed, index)
            data = self._foreign_data(Stream.NEIGHBOURS_DATA, index, scenario.neighbours)
            yield self._power(scenario.neighbour_db), self._neighbours.draw(own, data)

    def _noise_covariance(self, foreign: list[tuple[float, Foreign]]) -> np.ndarray:
        """Of one row in one block, given the channels that its unregistered transmitters have there."""
        covariance = self.noise_variance * np.eye(self.scenario.antennas, dtype=complex)
        for power, (_, channels) in foreign:
            covariance += power / self.scenario.pilot_length * (channels.T @ channels.conj())
        return self._through_chains(covariance)

    def _foreign_data(self, stream: Stream, index: int, senders: int) -> np.ndarray | None:
        scenario = self.scenario
        return foreign_data(stream.rng(scenario.seed, index), scenario, senders) if scenario.data_length else None

    def _power(self, above_db: float) -> float:
        """Per antenna and after despreading, of a transmitter this far above `snr_db`."""
        return self.noise_variance * 10 ** ((self.scenario.snr_db + above_db) / 10)

    def _through_chains(self, covariances: np.ndarray) -> np.ndarray:
        return covariances * np.outer(self._chains, self._chains) if self.scenario.chain_spread_db else covariances

    def _tone_responses(self) -> np.ndarray:
        """(tones, M)"""
        return array_response(self._tone_angles, np.ones(1), self.scenario.antennas)

    def _channels_in(self, window: int) -> Channels:
        if not isinstance(self._channels, Multipath):
            return self._channels
        return replace(self._channels, angles_rad=self._channels.angles_rad + window * self._turns)

    def _interference(self, rng: np.random.Generator, index: int) -> Foreign:
        """Interferers arrive from within our own sector, where they are hardest to tell from our UEs."""
        scenario = self.scenario
        interferers = Multipath.dropped(rng, scenario.interferers, scenario.antennas, scenario.spread_deg)
        channels = interferers.draw(rng, np.arange(scenario.interferers)) / np.sqrt(interferers.gains[:, None])
        rows = len(self.rows)
        phases = np.outer(np.arange(len(self.all_rows)), self._tone_frequencies) + rng.random(scenario.tones)
        tones = np.exp(2j * np.pi * phases) @ self._tone_responses() / np.sqrt(scenario.pilot_length)
        sent = qpsk(rng, rows, scenario.interferers) * np.sqrt(rows / scenario.pilot_length)
        if (data := self._foreign_data(Stream.INTERFERERS_DATA, index, scenario.interferers)) is not None:
            sent = np.vstack([sent, data])
        return Foreign(sent @ channels + tones, np.vstack([channels, self._tone_responses()]))
