"""Keeps the pages of other sites from using a service that has no key, through the browser of someone who reaches it.

A page has two ways in. It may send to the service's own address, and the browser then marks the request as coming from
another origin. Or it may point its own name at loopback (DNS rebinding), and the request then has that name as `Host`.
A service with a key needs neither check, because a browser never adds the key by itself.
"""

import ipaddress
import re

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from juicerx.api import problems
from juicerx.api.errors import Forbidden
from juicerx.api.origins import Address, listed_origins
from juicerx.api.settings import Settings

_Headers = dict[bytes, bytes]

_SETTING = "JUICERX_ALLOWED_ORIGINS"
_HTTP_PORT = 80
_WITH_A_PATH = re.compile(r"https?://[^/]*/")  # an origin that a WebSocket library made up, since no browser writes one


class Browsers:
    """ASGI middleware. It also lets the pages of the allowed origins read their answers."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._shared_app = CORSMiddleware(
            app, allow_origin_regex=".*", allow_methods=["*"], allow_headers=["*"], expose_headers=["Retry-After"]
        )
        self._has_key = bool(settings.api_key)
        self._origins = listed_origins(settings.allowed_origins)
        self._names = {settings.host.lower(), *(origin.name for origin in self._origins)}
        self._listens_everywhere = bool((address := _ip_address(settings.host)) and address.is_unspecified)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] != "lifespan":
            headers = dict(scope["headers"])
            if self._origins and Address.of(_text(headers, b"origin")) in self._origins:
                app = self._shared_app
            elif not self._has_key and (refusal := self._refusal_of(scope, headers)):
                app = problems.response_to(refusal)
        await app(scope, receive, send)

    def _refusal_of(self, scope: Scope, headers: _Headers) -> Forbidden | None:
        if _is_from_another_origin(scope, headers):
            page = repr(_text(headers, b"origin") or "another origin")
            return Forbidden("Origin", f"got a page of {page}; expected the service's own, or one in {_SETTING}")
        if _is_a_browser_on_plain_http(headers) and self._is_a_foreign_name(scope, headers):
            host = _text(headers, b"host")
            return Forbidden("Host", f"got {host!r} from a browser; expected localhost, or http://{host} in {_SETTING}")
        return None

    def _is_a_foreign_name(self, scope: Scope, headers: _Headers) -> bool:
        """Only a loopback service knows all its names. A request for another port came through a proxy."""
        address, port = scope["server"]
        if self._listens_everywhere or not ipaddress.ip_address(address).is_loopback:
            return False
        if not (host := Address.of(_text(headers, b"host"))):
            return True
        is_own = host.name in self._names or f".{host.name}".endswith(".localhost") or _ip_address(host.name)
        return not is_own and (host.port or _HTTP_PORT) == port


def _is_from_another_origin(scope: Scope, headers: _Headers) -> bool:
    """`Sec-Fetch-Site` holds whatever a proxy does to `Host`, but browsers send it only to HTTPS and to loopback.

    Without it, all that can change a cell or read an answer has an `Origin`.
    """
    if site := headers.get(b"sec-fetch-site"):
        is_link = scope.get("method") == "GET" and headers.get(b"sec-fetch-mode") == b"navigate"
        return site not in (b"same-origin", b"none") and not is_link
    text = _text(headers, b"origin")
    if not text or _WITH_A_PATH.match(text):
        return False
    origin = Address.of(text)
    if not (origin and origin.scheme):  # "null", from a file or a sandboxed frame
        return True
    # A page of another origin cannot set X-Forwarded-Host without a preflight, which is refused.
    forwarded = _text(headers, b"x-forwarded-host").partition(",")[0]
    hosts = filter(None, map(Address.of, (_text(headers, b"host"), forwarded)))
    # A host with no port is port 80 if the service listens there. Otherwise a proxy may have dropped the port.
    unstated = _HTTP_PORT if scope["server"][1] == _HTTP_PORT else origin.port
    return not any((host.name, host.port or unstated) == (origin.name, origin.port) for host in hosts)


def _is_a_browser_on_plain_http(headers: _Headers) -> bool:
    """A rebound name has no certificate, so its page cannot cause `Sec-Fetch-Mode` or an HTTPS origin.

    Its GET has no `Origin` either. Every browser's `User-Agent` holds "Gecko", and one that lets a page change that
    still sends `Accept-Language`.
    """
    if b"sec-fetch-mode" in headers or headers.get(b"origin", b"").startswith(b"https:"):
        return False
    return b"origin" in headers or b"accept-language" in headers or b"Gecko" in headers.get(b"user-agent", b"")


def _text(headers: _Headers, name: bytes) -> str:
    return headers.get(name, b"").decode("latin-1")


def _ip_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return None
