import httpx
import pytest

from juicerx_clients import Client, ServiceError

CALLS = {
    "read": lambda cell: cell.describe(),
    "indexed block": lambda cell: cell.receive([[1]], index=0),
    "counted block": lambda cell: cell.receive([[1]]),
    "samples": lambda cell: cell.add_samples(0, [[1]]),
    "delete": lambda cell: cell.delete(),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("failure", [429, 503, 422, httpx.ConnectError, httpx.ReadError])
def test_only_what_is_safe_is_sent_again(call, failure, monkeypatch):
    sent, pauses = [], []
    monkeypatch.setattr("time.sleep", pauses.append)

    def answer(request):
        sent.append(request)
        if isinstance(failure, int):
            return httpx.Response(failure, headers={"retry-after": "2"})
        raise failure("lost")

    with Client(retries=2, transport=httpx.MockTransport(answer)) as client, pytest.raises(ServiceError):
        CALLS[call](client.cell("c"))
    untouched, harmless = failure in (429, httpx.ConnectError), call in ("read", "indexed block") and failure != 422
    assert len(sent) == (3 if untouched or harmless else 1)
    assert pauses == ([2, 2] if isinstance(failure, int) else [0.1, 0.2])[: len(sent) - 1]
