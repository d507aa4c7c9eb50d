"""Print the tables of docs/limits.md: `ep` at paper size, as its model goes wrong in one way at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from juicerx import Receiver, Reception
from juicerx_clients.children import safe_workers
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Block, Scenario, Simulation

SEEDS = 1, 2, 3, 4
BLOCKS = 50  # per seed
FIRST_BLOCK = 1000  # in the second window, so that moving UEs have moved
LEAD = 100  # blocks that a learning cell sees before it is scored
SURE = 0.95  # a detection above this confidence counts as sure
SNRS_DB = 13, 8  # the default, and one at which errors begin
CALIBRATION_SNR_DB = 5  # low enough that many confidences lie between 0 and 1
CALIBRATION_SEEDS = 5, 6, 7, 8
CALIBRATION_BLOCKS = 1000  # per seed
CONFIDENCE_EDGES = 0.05, 0.2, 0.5, 0.8, 0.95, 0.999, 1


@dataclass(frozen=True)
class Case:
    label: str
    scenario: dict[str, Any] = field(default_factory=dict)
    mistake: str = ""  # what the receiver is told that differs from the truth
    learn: bool = False


def _off_and_on(label: str, scenario: dict[str, Any], mistake: str = "") -> list[Case]:
    return [Case(label, scenario, mistake), Case("The same, learning", scenario, mistake, learn=True)]


CASES = [
    Case("Nothing wrong"),
    Case("Noise variance not given", mistake="no noise"),
    Case("Noise variance 3 dB low", mistake="low noise"),
    Case("Noise variance 3 dB high", mistake="high noise"),
    *_off_and_on("No covariances", {}, "cold"),
    Case("Power control off by 3 dB rms", {"power_error_db": 3}),
    Case("One UE in five moved 25 degrees", {"moving": 0.2, "turn_deg": 25}),
    Case("Every covariance conjugated", mistake="conjugated"),
    *_off_and_on("A neighbouring cell: 30 UEs at -10 dB", {"neighbours": 30}),
    *_off_and_on("Chains up to 20 dB apart", {"chain_spread_db": 20}),
    *_off_and_on("17.5% EVM, UEs up to 30 dB louder", {"evm": 0.175, "near_far_db": 30}),
    *_off_and_on("One tone at +20 dB", {"tones": 1, "interference_db": 20}),
    *(Case(f"One interferer at {db:+d} dB", {"interferers": 1, "interference_db": db}) for db in (-5, 0, 10, 30)),
    *_off_and_on("Three interferers at +0 dB", {"interferers": 3}),
    Case("Three interferers at +10 dB", {"interferers": 3, "interference_db": 10}),
    *(Case(f"K={active}", {"active": active}) for active in (24, 36, 45)),
    Case("K=24, no covariances", {"active": 24}, "cold"),
]


def answers(scenario: Scenario, case: Case, blocks: int, **options: Any) -> Iterator[tuple[Block, Reception]]:
    simulation = Simulation(scenario)
    told: dict[str, dict[str, Any]] = {
        "no noise": {"noise_variance": None},
        "low noise": {"noise_variance": simulation.noise_variance / 2},
        "high noise": {"noise_variance": simulation.noise_variance * 2},
        "cold": {"covariances": None},
        "conjugated": {"covariances": simulation.covariances.conj()},
    }
    receiver = Receiver(**simulation.cell() | told.get(case.mistake, {}), learn=case.learn, **options)
    for index in range(LEAD if case.learn else 0):
        receiver.receive(simulation.block(index).y)
    for block in map(simulation.block, range(FIRST_BLOCK, FIRST_BLOCK + blocks)):
        yield block, receiver.receive(block.y)


def measure(case: Case, snr_db: float) -> str:
    score = Score()
    warned = 0
    sure: list[bool] = []
    for seed in SEEDS:
        for block, found in answers(Scenario(snr_db=snr_db, seed=seed, **case.scenario), case, BLOCKS):
            score.add(block, found.active, found.channels)
            warned += bool(found.warnings)
            sure += np.isin(found.active[found.confidence > SURE], block.active).tolist()
    total: dict[str, Any] = score.summary()
    errors_per_1000 = 1000 * (total["misses"] + total["false_alarms"]) / total["transmissions"]
    right = f"{sum(sure)} of {len(sure)}" if sure else "capped"
    return f"{errors_per_1000:.0f} | {total['nase_db']:.1f} | {warned / total['blocks']:.0%} | {right}"


def calibration() -> None:
    scenarios = [Scenario(snr_db=CALIBRATION_SNR_DB, traffic="sporadic", seed=seed) for seed in CALIBRATION_SEEDS]
    pairs = [
        np.column_stack([found.confidence, np.isin(found.active, block.active)])
        for scenario in scenarios
        for block, found in answers(scenario, CASES[0], CALIBRATION_BLOCKS, min_confidence=CONFIDENCE_EDGES[0])
    ]
    stated, right = np.concatenate(pairs).T
    for low, high in itertools.pairwise(CONFIDENCE_EDGES):
        inside = (stated > low) & (stated <= high)
        print(f"| {low} to {high} | {inside.sum()} | {stated[inside].mean():.4f} | {right[inside].mean():.4f} |")


if __name__ == "__main__":
    with safe_workers():
        cells = Parallel(-1)(delayed(measure)(case, snr_db) for case in CASES for snr_db in SNRS_DB)
    for case, high, low in zip(CASES, cells[::2], cells[1::2], strict=True):
        print(f"| {case.label} | {high} | {low} |")
    calibration()
