"""Floods and starvation. A gate holds the solves, and the scheduler's clock is set by hand, so no speed matters."""

import asyncio
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

import httpx
import pytest

from helpers import as_json, cell_as_json
from juicerx.api.app import create_app
from juicerx.api.scheduler import Scheduler, Workload
from juicerx.api.service import Service
from juicerx.api.settings import Settings
from juicerx.seam import codec

HUNG_SECONDS = 60  # only a test that has already failed waits this long
FLOOD = 40  # blocks at once, which is more than a worker has threads


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1.0)
    clock.perf_counter = clock.thread_time = lambda: clock.now
    monkeypatch.setattr("juicerx.api.scheduler.time", clock)
    return clock


class Gated:
    """A worker with two cells. A block of `heavy` takes a second by the clock, and ends only while `gate` is set."""

    def __init__(self, http, service, clock, block):
        self.http, self.block, self.gate = http, block, threading.Event()
        self.bodies_read, self._arrivals = 0, asyncio.Semaphore(0)
        receive = service.station.receive

        def held(snapshot, *arguments):
            if snapshot.name == "heavy":
                assert threading.current_thread() is not threading.main_thread(), "it holds up the event loop"
                self.gate.wait()
                clock.now += 1
            return receive(snapshot, *arguments)

        service.station.receive = held

    async def send(self, cell):
        read = False

        async def body():
            nonlocal read
            read = True
            self.bodies_read += 1
            self._arrivals.release()
            yield codec.dumps({"y": as_json(self.block.y)}, codec.JSON)

        response = await self.http.post(f"/v1/cells/{cell}/blocks", content=body())
        if not read:
            self._arrivals.release()
        return response

    async def flood(self):
        """Returns the requests once each has been either taken or refused."""
        self.gate.clear()
        self.bodies_read, self._arrivals = 0, asyncio.Semaphore(0)
        requests = [asyncio.create_task(self.send("heavy")) for _ in range(FLOOD)]
        for _ in requests:
            await self._arrivals.acquire()
        return requests

    def is_right(self, response):
        return response.status_code == 200 and response.json()["active"] == self.block.active.tolist()


@pytest.fixture
def worker(monkeypatch, tmp_path, clock, small):
    @asynccontextmanager
    async def start(**limits):
        service = Service(Settings(store=str(tmp_path / "store.db"), **limits))
        service.scheduler.kernels_loaded = True
        service.ready.set()
        monkeypatch.setattr("juicerx.api.app.Service", lambda _: service)
        transport = httpx.ASGITransport(create_app(service.settings))
        async with asyncio.timeout(HUNG_SECONDS), httpx.AsyncClient(transport=transport, base_url="http://x") as http:
            gated = Gated(http, service, clock, small.block(0))
            try:
                for cell in "heavy", "light":
                    (await http.put(f"/v1/cells/{cell}", json=cell_as_json(small))).raise_for_status()
                yield gated
            finally:
                gated.gate.set()
                service.station.stop()

    return start


@pytest.mark.parametrize("limit", ["max_queue", "max_requests"])
def test_a_floods_excess_is_refused_unread_and_the_rest_is_answered(worker, limit):
    async def run():
        async with worker(**{limit: 5}) as gated:
            for _ in range(2):  # the first flood gives all of its places back
                requests = await gated.flood()
                assert gated.bodies_read == 5
                for path in "/health/ready", "/metrics":
                    assert (await gated.http.get(path)).status_code == 200
                gated.gate.set()
                responses = await asyncio.gather(*requests)
                refused = [response for response in responses if not gated.is_right(response)]
                assert [response.status_code for response in refused] == [429] * (FLOOD - 5)
                assert all("retry-after" in response.headers for response in refused)

    asyncio.run(run())


def test_a_heavy_cell_with_a_full_queue_does_not_starve_a_light_one(worker):
    async def run():
        async with worker(max_queue=FLOOD) as gated:
            for _ in range(2):  # while its blocks are new to the scheduler, and once they are known to be slow
                requests = await gated.flood()
                for _ in range(3):
                    assert gated.is_right(await gated.send("light"))
                assert not any(request.done() for request in requests)
                gated.gate.set()
                assert all(map(gated.is_right, await asyncio.gather(*requests)))

    asyncio.run(run())


def test_a_run_of_quick_blocks_shares_the_event_loop_with_another_cell(clock):
    solved = []

    async def send(scheduler, cell, count):
        def solve():
            clock.now += 0.001
            solved.append(cell)

        for _ in range(count):
            await scheduler.queue_of(cell).run(Workload(cell, "ep", {}), solve, None)

    async def run():
        scheduler = Scheduler(1)
        scheduler.kernels_loaded = True
        for cell in "busy", "light":  # each is known to be quick from here on
            await send(scheduler, cell, 1)
        solved.clear()
        await asyncio.gather(send(scheduler, "busy", 100), send(scheduler, "light", 1))

    asyncio.run(run())
    assert solved.index("light") <= 8  # the turn under way and the one already asked for, each of 3 ms and a block
