"""Seeded cells and blocks on which `ep` needs its rules, and what it makes of them. See `ablate.py`."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

from juicerx import Receiver
from juicerx.phy.detection.ep.effort import Budget
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Scenario, Simulation

SURE = 0.95
FIRST_BLOCK = 1000  # in the second window, so that moving UEs have moved and timings have jumped

Told = Callable[[Simulation], dict[str, Any]]
Spoiler = Callable[[Simulation, Block, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Case:
    blocks: int
    scenario: dict[str, Any] = field(default_factory=dict)
    told: Told = lambda _: {}  # in place of the truth
    lead: int = 0  # blocks that the cell learns from first
    spoil: Spoiler = lambda _, block, __: block.y
    warning: str = ""  # the kind that its blocks should get
    seed: int = 1


def _cold(_: Simulation) -> dict[str, Any]:
    return {"covariances": None}


def _blind(_: Simulation) -> dict[str, Any]:
    return {"covariances": None, "noise_variance": None}


def _learning(_: Simulation) -> dict[str, Any]:
    return {"covariances": None, "window": 50}


def _gains(simulation: Simulation) -> dict[str, Any]:
    return {
        "covariances": None,
        "gains": np.einsum("nmm->n", simulation.covariances).real / simulation.scenario.antennas,
    }


def _white_channels(simulation: Simulation, block: Block, rng: np.random.Generator) -> np.ndarray:
    shape = block.channels.shape
    white = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * np.sqrt(
        np.mean(np.abs(block.channels) ** 2) / 2
    )
    return block.y + simulation.pilots[:, block.active] @ (white - block.channels)


def _real_noise(simulation: Simulation, block: Block, rng: np.random.Generator) -> np.ndarray:
    """Each row's noise has a level of its own, so its tails are heavier than the model's."""
    signal = simulation.pilots[:, block.active] @ block.channels
    return signal + (block.y - signal) * np.exp(0.5 * rng.standard_normal((len(signal), 1)) - 0.25)


def _turning(simulation: Simulation, block: Block, rng: np.random.Generator) -> np.ndarray:
    pilots = simulation.pilots[:, block.active]
    turns = np.outer(np.linspace(-0.5, 0.5, len(pilots)), rng.uniform(-0.4, 0.4, len(block.active)))
    return block.y + pilots * np.expm1(2j * np.pi * turns) @ block.channels


_ONE_CYCLE = {"waveform": "samples", "sample_rate": 1e6, "max_frequency_offset": 5e4}
_OFDM = {"ues": 100, "pilot_length": 24, "active": 8, "waveform": "ofdm", "pilot_symbols": 1, "max_delay": 2e-6}
_SMALL = {"ues": 30, "antennas": 12, "pilot_length": 12, "active": 4}
_MANY_ANTENNAS = {"ues": 400, "antennas": 100, "pilot_length": 24, "active": 50, "snr_db": 16}

CASES = {
    "easy": Case(100),
    "5 dB": Case(150, {"snr_db": 5}),
    "8 dB": Case(200, {"snr_db": 8, "traffic": "sporadic"}),
    "40 dB": Case(30, {"snr_db": 40}),
    "K=24": Case(30, {"active": 24}),
    "K=32": Case(10, {"active": 32}),
    "K=60": Case(3, {"active": 60}),
    "large, cold": Case(2, {"ues": 600, "antennas": 32, "pilot_length": 50, "active": 30, "snr_db": 5}, _cold),
    "cold": Case(80, {"snr_db": 8}, _cold),
    "cold, K=20": Case(15, {"active": 20}, _cold),
    "blind": Case(60, {"near_far_db": 20}, _blind),
    "near and far": Case(40, {"snr_db": 8, "near_far_db": 40}),
    "one beam": Case(20, {"snr_db": 30, "spread_deg": 0.3, "near_far_db": 10}),
    "many antennas": Case(3, _MANY_ANTENNAS, _gains, spoil=_white_channels),
    "many antennas, cold": Case(3, _MANY_ANTENNAS, _cold, spoil=_white_channels),
    "300 antennas": Case(2, _MANY_ANTENNAS | {"antennas": 300, "active": 70}, _gains, spoil=_white_channels),
    "moved": Case(40, {"snr_db": 8, "moving": 0.2, "turn_deg": 25}),
    "conjugated covariances": Case(15, {}, lambda simulation: {"covariances": simulation.covariances.conj()}),
    "conjugated block": Case(6, spoil=lambda _, block, __: block.y.conj(), warning="layout"),
    "unannounced offsets": Case(12, spoil=_turning, warning="offsets"),
    "low noise": Case(30, {"snr_db": 8}, lambda simulation: {"noise_variance": simulation.noise_variance / 2}),
    "heavy tails": Case(40, {"snr_db": 20, "active": 5}, _blind, 40, _real_noise),
    "neighbours": Case(40, {"neighbours": 30}, lead=40),
    "chains": Case(10, {"chain_spread_db": 20}),
    "transmit error": Case(15, {"evm": 0.175, "near_far_db": 30}),
    "transmit error, another cell": Case(15, {"evm": 0.175, "near_far_db": 30}, seed=2),
    "transmit error, cold": Case(15, {"ues": 100, "active": 6, "near_far_db": 30, "evm": 0.05}, _cold),
    "transmit error, learning": Case(12, {"evm": 0.175, "near_far_db": 30}, lead=20),
    "transmit error, 96 antennas": Case(
        5, {"ues": 100, "antennas": 96, "active": 6, "near_far_db": 30, "evm": 0.175}, _cold
    ),
    "weak interferer": Case(30, {"interferers": 1}),
    "weak interferer, 8 dB": Case(30, {"interferers": 1, "snr_db": 8}),
    "loud interferer": Case(20, {"snr_db": 8, "interferers": 1, "interference_db": 30}),
    "three weak interferers": Case(15, {"interferers": 3}),
    "three loud interferers": Case(15, {"interferers": 3, "interference_db": 10}),
    "wrong units": Case(5, spoil=lambda _, block, __: block.y * 1e-2, warning="scale"),
    "garbage": Case(3, spoil=lambda _, block, rng: 30 * rng.standard_normal((20, 20)) ** 3),
    "learning": Case(40, _SMALL | {"snr_db": 6}, _learning, 300),
    "learning, crowded": Case(40, _SMALL | {"active": 10, "near_far_db": 10}, _learning, 300),
    "learning, interferer": Case(30, _SMALL | {"interferers": 1, "interference_db": 3}, _learning, 150),
    "learned offsets": Case(20, _ONE_CYCLE | _SMALL | {"window": 100}, lambda _: {"window": 100}, 101),
    "frequency offsets": Case(60, _ONE_CYCLE | {"snr_db": 10}),
    "timing jumps": Case(20, _OFDM | {"ues": 30, "timing_jumps": 0.3, "window": 60}, lambda _: {"window": 60}, 61),
    "wide delay spread": Case(20, _OFDM | {"snr_db": 20, "delay_spread": 5e-7}, lambda _: {"delay_spread": 2e-7}),
}


def measure(name: str) -> dict[str, float]:
    """What `ep` makes of a case. Less is better in each measure.

    errors:          misses and false alarms
    sure, unsure:    false alarms above `SURE`, and true UEs below it
    reported:        UEs in all
    warned, silent:  blocks with a warning, and without one
    unnamed:         blocks without the warning that the case calls for
    nmse:            of the channels, in percent
    work:            millions of multiplications per block, as `ep` counts them
    ms:              the median time per block
    """
    case = CASES[name]
    rng, simulation = np.random.default_rng(case.seed), Simulation(Scenario(seed=case.seed, **case.scenario))
    receiver = Receiver(**simulation.cell() | case.told(simulation), learn=bool(case.lead))
    for index in range(case.lead):
        receiver.receive(case.spoil(simulation, simulation.block(index), rng))
    receiver.update(learn=False)
    found: dict[str, float] = defaultdict(float)
    score, times = Score(), []
    with mock.patch.object(Budget, "pay", autospec=True, side_effect=Budget.pay) as pay:
        for block in map(simulation.block, range(FIRST_BLOCK, FIRST_BLOCK + case.blocks)):
            y = case.spoil(simulation, block, rng)
            began = time.process_time()
            answer = receiver.receive(y, scores=True)  # with scores, every block takes the pipeline and pays
            times.append(time.process_time() - began)
            score.add(block, answer.active, answer.channels)
            right = np.isin(answer.active, block.active)
            found["errors"] += len(np.setxor1d(answer.active, block.active))
            found["sure"] += np.sum(answer.confidence[~right] > SURE)
            found["unsure"] += np.sum(answer.confidence[right] <= SURE)
            found["reported"] += len(answer.active)
            found["warned"] += bool(answer.warnings)
            found["silent"] += not answer.warnings
            found["unnamed"] += not any(warning.startswith(case.warning) for warning in answer.warnings)
    summary: dict[str, Any] = score.summary()
    found["nmse"] = 100 * 10 ** (summary["nase_db"] / 10)
    found["work"] = sum(call.args[1] for call in pay.call_args_list) / case.blocks / 1e6
    found["ms"] = 1e3 * float(np.median(times))
    return {key: round(float(value), 2) for key, value in found.items()}
