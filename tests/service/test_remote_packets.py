"""Packets through a real service: every transport, format and Python client."""

import asyncio
import json
import re
import threading

import httpx
import msgpack
import numpy as np
import pytest
from websockets.sync.client import connect

from helpers import as_json, assert_same_to_rounding
from juicerx import InvalidInput, Receiver
from juicerx.api import schemas
from juicerx.api.limits import BodyLimits
from juicerx.api.scheduler import Scheduler, Workload
from juicerx.api.service import Service
from juicerx.api.settings import Settings
from juicerx.errors import TooLarge
from juicerx.phy.options import Options
from juicerx.phy.setup import CellInput, CellSetup
from juicerx.seam.inputs import PACKET_FIELDS
from juicerx_clients import AsyncClient, Client, ServiceError
from packet_traffic import CELL, DATA_LENGTH, KINDS, PAYLOAD_BITS, assert_delivered, sent

BLOCK = sent(0)


def by_async_client(url, name, y, data):
    async def slowly(items):
        for item in items:
            await asyncio.sleep(0)
            yield item

    async def run():
        async with AsyncClient(url) as client:
            cell = client.cell(name)
            return [
                [await cell.receive(one, data=rows, llrs=True) for one, rows in zip(y, data, strict=True)],
                await cell.receive_batch(y, data=data, llrs=True),
                [reply async for reply in cell.stream(y, data=slowly(data), llrs=True)],
            ]

    return asyncio.run(run())


@pytest.mark.parametrize("kind", KINDS)
def test_every_transport_delivers_what_was_sent_as_the_library_does(kind, service, client, name):
    blocks = [sent(seed, active, kind) for seed, active in enumerate([3, 0, 1])]
    y, data = [block.y for block in blocks], [block.data for block in blocks]
    library, cell = Receiver(**CELL | KINDS[kind]), client.create_cell(name, **CELL | KINDS[kind])
    described = cell.describe()
    for field in PACKET_FIELDS:
        np.testing.assert_equal(described[field], (CELL | KINDS[kind]).get(field))

    expected = library.receive_batch(y, data=data, llrs=True)
    for replies in (
        [cell.receive(block.y, data=block.data, llrs=True) for block in blocks],
        cell.receive_batch(y, data=data, llrs=True),
        list(cell.stream(y, data=iter(data), llrs=True)),
        *by_async_client(service.url, name, y, data),
    ):
        for reply, block, own in zip(replies, blocks, expected, strict=True):
            assert_delivered(reply, block)
            assert reply.llrs.shape == (len(block.active), 2 * DATA_LENGTH)
            assert (reply.delivered.dtype, reply.llrs.dtype) == (bool, own.llrs.dtype)
            if block.active:
                assert_same_to_rounding(reply.channels, own.channels)
                np.testing.assert_allclose(reply.llrs, own.llrs, rtol=0.01)
    assert [reply.active.tolist() for reply in cell.receive_batch(y)] == [block.active for block in blocks]


def test_a_stranger_reads_plain_lists_in_json_and_packed_arrays_in_messagepack(service, client, http, name):
    client.create_cell(name, **CELL)
    block = sent(1, garbled=1)
    body = {"y": as_json(block.y), "data": as_json(block.data), "llrs": True}
    with connect(f"ws{service.url.removeprefix('http')}/v1/cells/{name}/stream", proxy=None) as stream:
        stream.send(json.dumps(body))
        stream.send(msgpack.packb(body))
        streamed, packed = json.loads(stream.recv()), msgpack.unpackb(stream.recv())
    payloads = [[0] * PAYLOAD_BITS, *block.payloads[1:].tolist()]
    for reply in http.post(f"/v1/cells/{name}/blocks", json=body).json(), streamed:
        assert json.dumps([reply["delivered"], reply["payloads"]]) == json.dumps([[False, True, True], payloads])
        assert reply.keys() <= schemas.Reply.model_fields.keys()
    assert packed["payloads"] == {"shape": [3, PAYLOAD_BITS], "dtype": "uint8", "data": np.uint8(payloads).tobytes()}
    llrs = np.frombuffer(packed["llrs"]["data"], packed["llrs"]["dtype"]).reshape(packed["llrs"]["shape"])
    np.testing.assert_allclose(llrs, streamed["llrs"], rtol=0.01)


def test_without_a_code_there_are_only_soft_bits(client, name):
    reply = client.create_cell(name, **CELL | {"payload_bits": None}).receive(BLOCK.y, data=BLOCK.data, llrs=True)
    assert (reply.delivered, reply.payloads) == (None, None)
    np.testing.assert_array_equal(np.sign(reply.llrs), np.sign(BLOCK.symbols.view(float)))  # QPSK sends 0 as positive


def test_a_stream_may_mix_blocks_with_and_without_data(client, name):
    cell, blocks = client.create_cell(name, **CELL), [sent(seed) for seed in range(12)]
    data = [None if number % 3 else block.data for number, block in enumerate(blocks)]
    for reply, block, rows in zip(cell.stream([one.y for one in blocks], data=data), blocks, data, strict=True):
        if rows is None:
            assert (reply.active.tolist(), reply.delivered, reply.payloads) == (block.active, None, None)
        else:
            assert_delivered(reply, block)


def test_a_capture_with_packets_is_checked_by_its_pilots(client, name):
    cell = client.create_cell(name, **CELL | KINDS["capture"])
    report = cell.check([sent(seed, kind="capture").y for seed in range(8)])
    assert (report.fits, report.changes) == (True, {})


def test_a_dropped_block_has_the_members_of_any_other(client, name):
    cell = client.create_cell(name, **CELL, deadline_ms=1e-6)
    reply = cell.receive(BLOCK.y, data=BLOCK.data, llrs=True)
    assert reply.warnings[0].startswith("deadline: dropped")
    assert (reply.delivered.shape, reply.payloads.shape, reply.llrs.shape) == ((0,), (0, 24), (0, 80))
    assert cell.receive(BLOCK.y).delivered is None


def test_a_repeated_request_carries_its_data_again(service, client, name):
    client.create_cell(name, **CELL)
    refusals = [httpx.Response(429, headers={"retry-after": "0"})]
    with httpx.HTTPTransport() as real:
        transport = httpx.MockTransport(lambda request: refusals.pop() if refusals else real.handle_request(request))
        with Client(service.url, transport=transport) as flaky:
            assert_delivered(flaky.cell(name).receive(BLOCK.y, data=BLOCK.data), BLOCK)
    assert not refusals


def test_metrics_and_activity_count_the_packets(client, http, name):
    def counts():
        text = http.get("/metrics").text
        return np.float64([re.search(rf"\njuicerx_{un}delivered_packets_total (\S+)", text)[1] for un in ("", "un")])

    cell, block, before = client.create_cell(name, **CELL), sent(1, garbled=1), counts()
    cell.receive(block.y, data=block.data)
    cell.receive(block.y)
    assert (counts() - before).tolist() == [2, 1]
    recent = http.get(f"/v1/cells/{name}/activity").json()["blocks"]
    assert [one["delivered"] for one in recent] == [[False, True, True], None]


@pytest.mark.parametrize(
    ("changes", "field", "status"),
    [
        ({"payload_bits": 70}, "payload_bits", 422),
        ({"payload_bits": 19}, "payload_bits", 422),
        ({"data_length": 1000, "payload_bits": 400}, "payload_bits", 413),
        ({"data_length": 4096, "modulation": "64qam"}, "data_length", 413),
        ({"data_length": 10**9}, "data_length", 422),
        ({"data_length": None}, "modulation", 422),
        ({"modulation": "8psk"}, "modulation", 422),
        ({"scrambling_id": 2**31}, "scrambling_id", 422),
        ({"data_amplitude": 0}, "data_amplitude", 422),
        ({"data_times": range(DATA_LENGTH)}, "data_times", 422),
        (KINDS["grid"] | {"data_frequencies": None}, "data_frequencies", 422),
        (KINDS["grid"] | {"data_times": [0, 1]}, "data_times", 422),
    ],
)
def test_a_format_that_cannot_work_is_refused_by_name(changes, field, status, client, name):
    with pytest.raises(ServiceError) as refusal:
        client.create_cell(name, **CELL | changes)
    assert (refusal.value.field, refusal.value.status, name in client.cells()) == (field, status, False)


@pytest.mark.parametrize(
    ("cell_changes", "given", "field"),
    [
        ({}, {"data": [BLOCK.data.T] * 2}, "data"),
        ({}, {"data": [BLOCK.data[1:]] * 2}, "data"),
        ({}, {"data": [BLOCK.data * np.nan] * 2}, "data"),
        ({}, {"llrs": True}, "llrs"),
        ({}, {"data": [BLOCK.data] * 2, "llrs": "yes"}, "llrs"),
        (dict.fromkeys(PACKET_FIELDS), {"data": [BLOCK.data] * 2}, "data"),
    ],
)
def test_unusable_data_are_refused_by_name_and_not_counted(cell_changes, given, field, client, name):
    cell, y = client.create_cell(name, **CELL | cell_changes), [BLOCK.y] * 2
    first = given | {"data": given.get("data", [None])[0]}
    for send in (
        lambda: cell.receive(y[0], **first),
        lambda: cell.receive_batch(y, **given),
        lambda: list(cell.stream(y, **given)),
    ):
        with pytest.raises(ServiceError) as refusal:
            send()
        assert (refusal.value.field, refusal.value.status) == (field, 422)
    assert cell.receive(y[0]).index == 0


def test_data_must_come_for_each_block_and_a_code_stays_in_the_library(service, client, name):
    cell, y = client.create_cell(name, **CELL), [BLOCK.y] * 2

    async def streamed():
        async with AsyncClient(service.url) as other:
            return [reply async for reply in other.cell(name).stream(y, data=[BLOCK.data])]

    with pytest.raises(ServiceError, match="blocks=2"):
        cell.receive_batch(y, data=[BLOCK.data] * 3)
    for send in lambda: list(cell.stream(y, data=[BLOCK.data])), lambda: asyncio.run(streamed()):
        with pytest.raises(InvalidInput, match="one for each block"):
            send()
    with pytest.raises(InvalidInput, match="only in the library"):
        cell.receive(BLOCK.y, data=BLOCK.data, code=object())
    assert_delivered(cell.receive(BLOCK.y, data=BLOCK.data, code=None), BLOCK)


def test_a_batch_is_limited_by_its_blocks_and_by_the_soft_bits_of_its_answer(tmp_path):
    service, block = Service(Settings(store=str(tmp_path / "store.db"), max_batch=3)), sent(0, kind="capture")
    fields = {name: value for name, value in CELL.items() if name in CellInput.__dataclass_fields__}
    service.station.store.put_cell("c", CellSetup.of(CellInput(**fields, **KINDS["capture"]), Options()))
    service.body_limits = BodyLimits(20_000)  # 2000 values, and a full block has 12 x 80 soft bits

    async def answer(count, llrs):
        batch = schemas.Batch(y=as_json([block.y] * count), data=as_json([block.data] * count), llrs=llrs)
        try:
            return len(await service.answer_batch(await service.snapshot_of("c"), batch, 0.0))
        except TooLarge as refusal:
            return refusal.field

    async def answers():
        return [await answer(*case) for case in [(3, False), (4, False), (2, True), (3, True)]]

    assert asyncio.run(answers()) == [3, "y", 2, "llrs"]
    service.station.stop()


def test_quick_pilots_do_not_vouch_for_data_and_slow_data_do_not_hold_up_pilots(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.thread_time", lambda: clock[0])
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    async def on_the_loop(queue, has_data):
        def solve():
            clock[0] += has_data  # a second with data, and no time without
            return threading.current_thread() is threading.main_thread()

        return await queue.run(Workload("c", "ep", {}, has_data), solve, None)

    async def run():
        scheduler = Scheduler(1)
        scheduler.kernels_loaded = True
        with scheduler.threads:
            return [await on_the_loop(scheduler.queue_of("c"), has_data) for has_data in [False, False, True] * 2]

    assert asyncio.run(run()) == [False, True, False, True, True, False]
