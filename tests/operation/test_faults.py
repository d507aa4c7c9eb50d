"""Short by default. `pytest tests/operation --thorough -s` gives the figures in the manual."""

import itertools
import random
import resource
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest

from helpers import blocks_of
from juicerx_clients import Client, ServiceError
from juicerx_clients.evaluation.score import Score
from juicerx_clients.load.runs import Load
from juicerx_clients.local_service import local_service

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads and limits another process as Linux does")


def test_kill_9_during_writes_and_window_closes_loses_no_acknowledged_write(store, small, thorough):
    blocks, rng, acknowledged, values = (
        np.array([block.y for block in blocks_of(small, 12)]),
        random.Random(0),
        {},
        itertools.count(1),
    )
    kills, version = 50 if thorough else 1, 0
    for life in range(kills + 1):
        with local_service(store) as service, Client(service.url, retries=0) as client:
            cell = client.cell("c") if life else client.create_cell("c", **small.cell() | {"window": 10})
            for ue, value in acknowledged.items():
                assert cell.describe_ue(ue)["power"] >= value
            assert cell.receive(blocks[0], index=0).state_version >= version
            if life == kills:
                break
            killer = threading.Timer(rng.uniform(0.3, 0.8) if thorough else 0.1, service.process.kill)
            with pytest.raises(ServiceError, match="no answer"):  # noqa: PT012
                for value in values:
                    cell.join(100 + value % 7, np.eye(12)[value % 7], power=value, covariance=1e-30 * np.eye(8))
                    acknowledged[100 + value % 7] = value
                    version = cell.receive_batch(blocks, index=12 * value)[-1].state_version
                    if killer.ident is None and (version > value + 2 or value > 2000):  # once a window has closed
                        killer.start()
    writes = max(acknowledged.values())
    assert version > writes + 1  # so windows closed too
    print(f"{kills} kills, about {writes} writes and {version - writes} window closes")


@on_linux
def test_a_full_disk_refuses_writes_keeps_answering_and_recovers(small, paper):
    with local_service() as service, Client(service.url, retries=0) as client:
        cell, usual = client.create_cell("c", **small.cell()), resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (400_000, usual[1]))
        with pytest.raises(ServiceError, match="full") as refusal:
            client.create_cell("c", **paper.cell())
        assert refusal.value.status == 503
        assert cell.receive(small.block(0).y).state_version == cell.describe()["state_version"] == 1
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, usual)
        assert client.create_cell("c", **paper.cell()).describe()["state_version"] == 2


@contextmanager
def watching(service):
    """Samples resident memory in MiB and the time that a health check takes, five times per second."""
    samples, done = [], threading.Event()

    def watch():
        with httpx.Client(base_url=service.url, trust_env=False) as http:
            while not done.wait(0.2):
                pages = int(Path(f"/proc/{service.process.pid}/statm").read_text().split()[1])
                samples.append(
                    (
                        pages * resource.getpagesize() / 2**20,
                        http.get("/health/ready").raise_for_status().elapsed.total_seconds(),
                    )
                )

    (thread := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


@on_linux
@pytest.mark.soak
def test_a_minute_at_a_high_rate_fails_no_block_in_bounded_memory(paper):
    """It prints how many this machine refuses. `tests/service/test_overload.py` holds the rules of refusal."""
    with local_service() as service:
        load = Load(service.url, paper)
        with watching(service) as samples:
            flooded = load.run(3000, 60)
        calm = load.run(300, 3)
    memory, health = np.array(samples).T
    assert flooded["failures"] == calm["failures"] == 0
    assert flooded["srr"] > 0.98
    assert memory.max() < memory[0] + 100
    print(f"memory {np.percentile(memory, [0, 50, 100]).round()} MiB, slowest health check {health.max():.3f} s")
    print(flooded, calm, sep="\n")


@on_linux
@pytest.mark.soak
def test_a_soak_with_learning_neither_leaks_nor_drifts(paper):
    """Each quarter is 45,000 blocks over a stream, and then 5000 requests that are scored."""
    streamed, quarter = 45_000, 50_000
    memory, nmse = [], []
    with local_service() as service, Client(service.url, retries=0) as client:
        cell = client.create_cell("c", **paper.cell() | {"covariances": None})
        for first in range(0, 4 * quarter, quarter):
            score = Score()
            with watching(service) as samples:
                blocks = (paper.block(index).y for index in range(first, first + streamed))
                assert sum(1 for _ in cell.stream(blocks, index=first)) == streamed
                for index in range(first + streamed, first + quarter):
                    block = paper.block(index)
                    score.add_answer(block, cell.receive(block.y, index=index))
            memory.append(round(float(np.median(np.array(samples)[:, 0])), 1))
            nmse.append(score.summary()["nase_db"])
    print(f"by quarter: memory {memory} MiB, NMSE {np.round(nmse, 2)} dB")
    assert memory[3] < memory[1] + 5
    assert nmse[3] < nmse[0] + 0.1
