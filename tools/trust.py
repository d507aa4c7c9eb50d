"""Print the tables of docs/limits.md: `ep` at paper size, as its model goes wrong in one way at a time."""

from typing import Any

import numpy as np
from joblib import Parallel, delayed

from juicerx import Receiver
from juicerx_clients.evaluation.score import Score
from juicerx_clients.simulator import Scenario, Simulation

SEEDS, BLOCKS = (1, 2, 3, 4), 50
# A label, the scenario, and what the receiver is told that differs from the truth.
CASES: list[tuple[str, dict[str, Any], str]] = [
    ("Nothing wrong", {}, ""),
    ("Noise variance not given", {}, "no noise"),
    ("Noise variance 3 dB low", {}, "low noise"),
    ("Noise variance 3 dB high", {}, "high noise"),
    ("No covariances", {}, "cold"),
    ("Power control off by 3 dB rms", {"power_error_db": 3}, ""),
    ("One UE in five moved 25 degrees", {"moving": 0.2, "turn_deg": 25}, ""),
    ("Every covariance conjugated", {}, "conjugated"),
    *((f"One interferer at {db:+d} dB", {"interferers": 1, "interference_db": db}, "") for db in (-5, 0, 10, 30)),
    ("One tone at +20 dB", {"tones": 1, "interference_db": 20}, ""),
    *((f"Three interferers at {db:+d} dB", {"interferers": 3, "interference_db": db}, "") for db in (0, 10)),
    *((f"K={active}", {"active": active}, "") for active in (24, 36, 45)),
    ("K=24, no covariances", {"active": 24}, "cold"),
]


def answers(scenario: Scenario, mistake: str, blocks: int, **options: Any) -> Any:
    simulation = Simulation(scenario)
    noise, cell = simulation.noise_variance, simulation.cell()
    told: dict[str, dict[str, Any]] = {
        "no noise": {"noise_variance": None},
        "low noise": {"noise_variance": noise / 2},
        "high noise": {"noise_variance": noise * 2},
        "cold": {"covariances": None},
        "conjugated": {"covariances": simulation.covariances.conj()},
    }
    receiver = Receiver(**cell | told.get(mistake, {}), learn=False, **options)
    return ((block, receiver.receive(block.y)) for block in map(simulation.block, range(1000, 1000 + blocks)))


def measure(changes: dict[str, Any], mistake: str, snr_db: float) -> str:
    score, warned = Score(), 0
    for seed in SEEDS:
        for block, found in answers(Scenario(snr_db=snr_db, seed=seed, **changes), mistake, BLOCKS):
            score.add(block, found.active, found.channels)
            warned += bool(found.warnings)
    total: dict[str, Any] = score.summary()
    errors = 1000 * (total["misses"] + total["false_alarms"]) / total["transmissions"]
    return f"{errors:.0f} | {total['nase_db']:.1f} | {warned / total['blocks']:.0%}"


def calibration() -> None:
    pairs = [
        np.column_stack([found.confidence, np.isin(found.active, block.active)])
        for seed in (5, 6, 7, 8)
        for block, found in answers(Scenario(snr_db=5, traffic="sporadic", seed=seed), "", 1000, min_confidence=0.05)
    ]
    stated, right = np.concatenate(pairs).T
    for low, high in (0.05, 0.2), (0.2, 0.5), (0.5, 0.8), (0.8, 0.95), (0.95, 0.999), (0.999, 1):
        inside = (stated > low) & (stated <= high)
        print(f"| {low} to {high} | {inside.sum()} | {stated[inside].mean():.4f} | {right[inside].mean():.4f} |")


if __name__ == "__main__":
    cells = Parallel(-1)(
        delayed(measure)(changes, mistake, snr_db) for _, changes, mistake in CASES for snr_db in (13, 8)
    )
    for case, high, low in zip(CASES, cells[::2], cells[1::2], strict=True):
        print(f"| {case[0]} | {high} | {low} |")
    calibration()
