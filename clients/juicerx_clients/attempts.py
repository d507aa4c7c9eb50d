"""Where a client connects, and what it makes of each outcome of a request: an answer, an error, or another attempt."""

import os
from http import HTTPStatus
from typing import Any, Generic, TypeVar

import httpx

from juicerx import InvalidInput
from juicerx.seam import codec
from juicerx.seam.inputs import archive, checks
from juicerx_clients.calls import Call
from juicerx_clients.errors import ServiceError
from juicerx_clients.streaming import Endpoint, pause_before_retry

T = TypeVar("T")

_MOST_RETRIES = 100
_LONGEST_RETRY_AFTER_S = 30  # that is obeyed, so that a proxy's header cannot stall the caller for hours
_TRANSIENT = (HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.GATEWAY_TIMEOUT)


def bearer_token(api_key: str | None = None) -> str:
    key = (os.environ.get("JUICERX_API_KEY", "") if api_key is None else api_key).strip()
    if not (key.isascii() and key.isprintable()):
        raise InvalidInput("api_key", "got characters that a header cannot carry; expected printable ASCII")
    return key


class Connection:
    """A client's checked settings."""

    def __init__(self, url: str, api_key: str | None, timeout: float, retries: int) -> None:
        self.retries = checks.integer("retries", retries, 0, _MOST_RETRIES)
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise InvalidInput("url", f"got {url!r} ({error}); expected one like http://127.0.0.1:8000") from None
        headers = {"content-type": codec.MSGPACK, "accept": codec.MSGPACK}
        if key := bearer_token(api_key):
            headers["authorization"] = f"Bearer {key}"
        local = address.host in ("localhost", "127.0.0.1", "::1")  # a proxy set in the environment cannot reach these
        self.for_httpx: dict[str, Any] = {
            "base_url": address,
            "headers": headers,
            "timeout": timeout,
            "trust_env": not local,
        }
        self.endpoint = Endpoint(str(address), key, timeout, use_proxy=not local, retries=self.retries)


class Attempts(Generic[T]):
    """Of one call. A client sends `request` and hands the outcome to `pause_after`, until that returns None."""

    def __init__(self, call: Call[T], connection: Connection) -> None:
        self.request: dict[str, Any] = {"method": call.method, "url": call.path}
        if isinstance(call.body, bytes):
            self.request |= {"content": call.body, "headers": {"content-type": archive.MEDIA_TYPE}}
        elif call.body is not None:
            self.request["content"] = codec.dumps(call.body, codec.MSGPACK)
        if (timeout := connection.endpoint.timeout) is not None and timeout < call.least_timeout:
            self.request["timeout"] = httpx.Timeout(timeout, read=call.least_timeout)
        self._call = call
        self._url = connection.endpoint.url
        self._retries = connection.retries
        self._made = 0

    def pause_after(self, outcome: httpx.Response | httpx.TransportError) -> float | None:
        """Seconds until the next attempt; None if this outcome is final."""
        pause = pause_before_retry(self._made)
        self._made += 1
        if self._made > self._retries:
            return None
        if isinstance(outcome, httpx.TransportError):
            unsent = isinstance(outcome, httpx.ConnectError | httpx.ConnectTimeout)
            return pause if (unsent or self._call.is_harmless) and not isinstance(outcome, httpx.ReadTimeout) else None
        refused = outcome.status_code == HTTPStatus.TOO_MANY_REQUESTS
        # A service that is stopping asks for its blocks again. Without an index they move the count on, but are never
        # learned from twice.
        stopping = outcome.status_code == HTTPStatus.SERVICE_UNAVAILABLE and _is_problem(outcome)
        if not (
            refused
            or (stopping and self._call.has_blocks)
            or (self._call.is_harmless and outcome.status_code in _TRANSIENT)
        ):
            return None
        asked = outcome.headers.get("retry-after", "")
        return min(int(asked), _LONGEST_RETRY_AFTER_S) if asked.isdecimal() else pause

    def result(self, outcome: httpx.Response | httpx.TransportError) -> T:
        if isinstance(outcome, httpx.TransportError):
            raise ServiceError(None, f"no answer from {self._url}: {outcome}. Is `juicerx serve` running?") from outcome
        kind = outcome.headers.get("content-type", "")
        if outcome.status_code == HTTPStatus.NO_CONTENT:
            return self._call.read(None)
        if outcome.is_success and kind == codec.MSGPACK:
            return self._call.read(codec.loads(outcome.content, codec.MSGPACK))
        if outcome.is_success and kind == archive.MEDIA_TYPE and self._call.path.endswith("/state"):
            return self._call.read(outcome.content)
        if _is_problem(outcome):
            problem = outcome.json()
            raise ServiceError(problem.get("field"), problem.get("detail"), outcome.status_code)
        detail = f"{self._url} answered {outcome.status_code} {outcome.reason_phrase}, and not as juicerx does"
        raise ServiceError(None, detail, outcome.status_code)


def _is_problem(response: httpx.Response) -> bool:
    return response.headers.get("content-type") == "application/problem+json"
