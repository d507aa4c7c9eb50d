"""In-process timings on one core. Rivals take turns on the same blocks, so that a noisy machine slows them alike."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from multiprocessing import get_context
from threading import Barrier
from typing import Any

import numpy as np

from juicerx import Receiver
from juicerx.seam.service import StoredCells
from juicerx.seam.solver import DETECTOR_NAMES
from juicerx_clients.bench.cores import one_core
from juicerx_clients.bench.numpy_baseline import NumpyBaseline
from juicerx_clients.bench.turns import Answer, Rival, rival_of, take_turns
from juicerx_clients.children import safe_workers
from juicerx_clients.evaluation.oracles import Oracle
from juicerx_clients.simulator import Scenario, Simulation

SIZES = {
    "paper": Scenario(),
    "paper-5db": Scenario(snr_db=5),
    "medium": Scenario(ues=500, antennas=32, pilot_length=40, active=25),
    "large": Scenario(ues=2000, antennas=64, pilot_length=100, active=100),
}
BASELINE = "NumPy baseline"
ESTIMATOR = "MMSE alone"

_MATMUL_SIZE = 768  # large enough for the BLAS to reach its peak rate
_MATMUL_REPEATS = 5  # the best counts, so that one interruption does not
_FLOPS_PER_PRODUCT = 8  # real operations in a complex multiply-add
_LEARNING_TURNS = 100  # many short turns, because the difference is smaller than a machine's drift
_THROUGHPUT_TURNS = 10  # for each number of workers
_THROUGHPUT_BLOCKS = 200  # that a worker cycles through
_START_TIMEOUT_S = 120  # for the other worker, which may have to compile kernels


def matmul_gflops() -> float:
    """The BLAS's best complex64 rate on one core."""
    matrix = np.ones((_MATMUL_SIZE, _MATMUL_SIZE), np.complex64)
    times = []
    for _ in range(_MATMUL_REPEATS):
        began = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - began)
    return _FLOPS_PER_PRODUCT * _MATMUL_SIZE**3 / min(times) / 1e9


def detectors(size: str, seconds: float) -> Iterator[dict[str, Any]]:
    """Every detector with MMSE, the estimator alone, and the baseline, for about `seconds` each."""
    simulation = Simulation(SIZES[size])
    receiver = Receiver(**simulation.cell(), learn=False)
    oracle = Oracle(simulation)
    baseline = NumpyBaseline(simulation)
    rivals: dict[str, Rival] = {BASELINE: lambda block: Answer(*baseline.receive(block.y))}
    rivals |= {name: rival_of(receiver, None if name == "ep" else name) for name in DETECTOR_NAMES}
    rivals[ESTIMATOR] = lambda block: Answer(block.active, oracle.mmse(block))
    timings = take_turns(rivals, simulation, seconds)
    for name, timing in timings.items():
        summary = timing.score.summary()
        yield {
            "size": size,
            "method": name,
            "p50_ms": timing.median_ms,
            "p99_ms": float(np.percentile(timing.times_ms, 99)),
            "speedup": timings[BASELINE].median_ms / timing.median_ms,
            "blocks": summary["blocks"],
            "srr": summary["srr"],
            "nase_db": summary["nase_db"],
        }


def learning_cost(seconds: float) -> float:
    """Mean time per block with learning on, closing of windows included, over that with learning off."""
    simulation = Simulation()
    rivals = {
        "on": rival_of(Receiver(**simulation.cell(), learn=True)),
        "off": rival_of(Receiver(**simulation.cell(), learn=False)),
    }
    timings = take_turns(rivals, simulation, 3 * seconds, _LEARNING_TURNS)
    return float(np.mean(timings["on"].times_ms) / np.mean(timings["off"].times_ms))


@dataclass(frozen=True)
class _CellCost:
    median_ms: float
    held_bytes: int
    covariance_bytes: int


def scaling(seconds: float) -> dict[str, float]:
    """Time and memory at ten times the UEs, over those at paper size; and a cell's memory over its covariances'."""
    paper = SIZES["paper"]
    small = _cell_cost(paper, seconds)
    large = _cell_cost(replace(paper, ues=10 * paper.ues), seconds)
    return {
        "time": large.median_ms / small.median_ms,
        "memory": large.held_bytes / small.held_bytes,
        "memory_over_covariances": large.held_bytes / large.covariance_bytes,
    }


def _cell_cost(scenario: Scenario, seconds: float) -> _CellCost:
    simulation = Simulation(scenario)
    tracemalloc.start()
    receiver = Receiver(**simulation.cell(), learn=False)
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    timing = take_turns({"ep": rival_of(receiver)}, simulation, seconds)["ep"]
    return _CellCost(timing.median_ms, held_bytes, simulation.covariances.nbytes)


def memory_of_ten_times_the_cells() -> float:
    """What a service holds for twenty cells, over what it holds for two."""
    simulation = Simulation()
    cell = {"pilots": simulation.pilots, "covariances": simulation.covariances, "powers": simulation.powers}
    two = range(1, 3)
    twenty = range(3, 23)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(StoredCells(f"{folder}/bench.db", twenty.stop, **cell)) as stored,
    ):
        stored.load(0)  # the first also fills caches that all share
        bytes_for_two = _bytes_to_load(stored, two)
        return _bytes_to_load(stored, twenty) / bytes_for_two


def _bytes_to_load(stored: StoredCells, copies: range) -> int:
    tracemalloc.start()
    for copy in copies:
        stored.load(copy)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held


def batch(seconds: float) -> dict[str, float]:
    """Easy blocks through `receive_batch`, by turns with the baseline: milliseconds per block, and their ratio."""
    simulation = Simulation()
    receiver = Receiver(**simulation.cell(), learn=False)
    baseline = NumpyBaseline(simulation)
    blocks = np.array([simulation.block(index).y for index in range(_THROUGHPUT_BLOCKS)])
    ours: list[float] = []
    theirs: list[float] = []
    while sum(ours) * len(blocks) < seconds:
        began = time.perf_counter()
        receiver.receive_batch(blocks)
        between = time.perf_counter()
        baseline.receive(blocks[len(ours) % len(blocks)])
        theirs.append(time.perf_counter() - between)
        ours.append((between - began) / len(blocks))
    return {"ms_per_block": 1e3 * float(np.median(ours)), "speedup": float(np.median(theirs) / np.median(ours))}


def second_core(seconds: float) -> dict[str, float]:
    """The large cell's median milliseconds on one core, and with two to use."""
    simulation = Simulation(SIZES["large"])
    solve = rival_of(Receiver(**simulation.cell(), learn=False))
    timings = take_turns({"one_core_ms": one_core()(solve), "two_cores_ms": solve}, simulation, seconds)
    return {name: timing.median_ms for name, timing in timings.items()}


def _count_blocks(barrier: Barrier, turns: Sequence[bool], seconds: float) -> list[int]:
    """How many blocks it solves in each turn, sitting out those that are false."""
    simulation = Simulation()
    receiver = Receiver(**simulation.cell(), learn=False)
    blocks = [simulation.block(index).y for index in range(_THROUGHPUT_BLOCKS)]
    receiver.receive(blocks[0])
    counts = []
    for working in turns:
        barrier.wait(_START_TIMEOUT_S)
        done = 0
        ends = time.perf_counter() + seconds
        while working and time.perf_counter() < ends:
            receiver.receive(blocks[done % len(blocks)])
            done += 1
        counts.append(done)
    return counts


def throughput(seconds: float) -> dict[str, float]:
    """Blocks per second from one process, and from two at once, by turns."""
    context = get_context("spawn")
    every_turn = [True, True] * _THROUGHPUT_TURNS
    every_other_turn = [False, True] * _THROUGHPUT_TURNS
    with safe_workers(), context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        barrier = manager.Barrier(2)
        workers = [
            pool.submit(_count_blocks, barrier, turns, seconds / _THROUGHPUT_TURNS)
            for turns in (every_turn, every_other_turn)
        ]
        counts = np.sum([worker.result() for worker in workers], axis=0)
    return {"one_worker": float(counts[::2].sum() / seconds), "two_workers": float(counts[1::2].sum() / seconds)}
