"""`check` in the library, on a service and through its clients."""

import asyncio
import threading
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from helpers import as_json, blocks_of, score
from juicerx import CheckReport, InvalidInput, Receiver
from juicerx.api.checking import Checker
from juicerx.api.errors import Busy
from juicerx.errors import Unavailable
from juicerx.seam import codec
from juicerx_clients import AsyncClient, Client, ServiceError


@pytest.fixture(scope="module")
def y(small):
    return np.array([block.y for block in blocks_of(small, 24)])


@pytest.fixture(scope="module")
def conjugated(small):
    return small.cell() | {"pilots": small.pilots.conj()}


def test_a_right_description_fits(small, y):
    report = Receiver(**small.cell()).check(y)
    assert isinstance(report, CheckReport)
    assert (report.fits, report.changes, bool(report.findings)) == (True, {}, True)


def test_the_changes_mend_conjugated_pilots_and_progress_rises(small, conjugated, y):
    shares = []
    report = Receiver(**conjugated).check(list(y), progress=shares.append)
    assert not report.fits
    np.testing.assert_allclose(report.changes["pilots"], small.pilots)
    assert score(Receiver(**conjugated | report.changes), blocks_of(small, 20, start=100))["errors"] <= 1
    assert shares == sorted(shares)
    assert 0 <= shares[0] <= shares[-1] <= 1


def test_a_check_leaves_later_answers_as_they_would_have_been(small, y):
    cold = small.cell() | {"covariances": None, "noise_variance": np.linspace(1, 1.2, 8) * small.noise_variance}
    checked, twin = (Receiver(**cold | {"window": 60}) for _ in range(2))
    later = [block.y for block in blocks_of(small, 50, start=len(y))]
    for receiver in checked, twin:
        receiver.receive_batch(y)
    checked.check(y.conj())
    assert checked.describe() == twin.describe()
    np.testing.assert_equal(*([vars(found) for found in cell.receive_batch(later)] for cell in (checked, twin)))
    np.testing.assert_equal(*([cell.covariance(ue) for ue in range(30)] for cell in (checked, twin)))
    assert any(checked.covariance(ue) is not None for ue in range(30))


def test_unusable_arguments_are_refused(small, y, client, name):
    receiver = Receiver(**small.cell())
    with pytest.raises(InvalidInput, match="progress: got True"):
        receiver.check(y, progress=True)
    with pytest.raises(InvalidInput, match="nan"):
        receiver.check(y * np.nan)
    with pytest.raises(ServiceError) as missing:
        client.cell(name).check(y)
    remote = client.create_cell(name, **small.cell())
    with pytest.raises(ServiceError, match="nan") as unusable:
        remote.check(y * np.nan)
    assert (missing.value.status, unusable.value.status) == (404, 422)
    assert remote.check(y).fits


def test_every_transport_reports_what_the_library_does(service, client, http, name, small, conjugated, y):
    async def asynchronously():
        async with AsyncClient(service.url) as connection:
            return await connection.cell(name).check(y)

    expected = Receiver(**conjugated).check(y)
    remote = client.create_cell(name, **conjugated)
    before = remote.describe()
    for report in remote.check(y), asyncio.run(asynchronously()):
        assert (report.fits, report.findings) == (False, expected.findings)
        np.testing.assert_equal(report.changes, expected.changes)
    plain = http.post(f"/v1/cells/{name}/check", json={"y": as_json(y)}).json()
    assert (plain["fits"], plain["changes"]["pilots"]) == (False, as_json(expected.changes["pilots"]))
    assert remote.describe() == before
    assert remote.receive(y[0]).index == 0
    assert client.create_cell(name, **conjugated | report.changes).check(y).fits


def test_blocks_of_another_shape_reach_the_search(small, client, name, y):
    for cell in Receiver(**small.cell()), client.create_cell(name, **small.cell()):
        report = cell.check(y.mT)
        assert not report.fits
        assert "transpos" in " ".join(report.findings).lower()


def test_the_client_sends_few_blocks_waits_long_repeats_and_reads_every_kind_of_change():
    changes = {"covariances": 1j * np.ones((3, 2, 2)), "times": np.arange(4.0), "block_length": 5, "min_delay": None}
    requests = []

    def answer(request):
        requests.append(request)
        if len(requests) == 1:
            return httpx.Response(502, headers={"retry-after": "0"})
        body = codec.dumps(vars(CheckReport(False, ["Mended."], changes)), codec.MSGPACK)
        return httpx.Response(200, content=body, headers={"content-type": codec.MSGPACK})

    with Client(timeout=1, transport=httpx.MockTransport(answer)) as client:
        found = client.cell("lab").check(np.ones((100, 60, 2), complex)).changes
        client.cell("lab").check(np.ones((60, 2), complex))
    np.testing.assert_equal(found, changes)
    assert (found["times"].dtype, type(found["block_length"])) == (float, int)
    shapes = [codec.loads(request.content, codec.MSGPACK)["y"]["shape"] for request in requests]
    assert shapes == [[48, 60, 2], [48, 60, 2], [60, 2]]
    assert requests[0].extensions["timeout"].items() >= {"read": 120, "connect": 1}.items()


def test_a_process_runs_one_check_at_a_time_off_its_loop_and_drops_one_that_is_cancelled():
    began, go_on, stopped = threading.Event(), threading.Event(), threading.Event()

    def slow(blocks, progress):
        began.set()
        go_on.wait(30)
        try:
            progress(0.5)
        except Unavailable:
            stopped.set()
        return blocks

    async def main():
        checker, state = Checker(), SimpleNamespace(check=slow)
        first = asyncio.create_task(checker.run(lambda: state, "first"))
        assert await asyncio.to_thread(began.wait, 30)
        with pytest.raises(Busy, match="another is running"):
            await checker.run(lambda: state, "second")
        first.cancel()
        await asyncio.wait([first])
        go_on.set()
        assert await asyncio.to_thread(stopped.wait, 30)
        assert await checker.run(lambda: state, "third") == "third"

    asyncio.run(main())
