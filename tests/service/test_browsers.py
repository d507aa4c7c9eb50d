"""What the pages of other sites can do to a service, in real Chromium. Every name leads to loopback."""

import asyncio
import base64
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import sync_playwright
from starlette.responses import Response

import servers
from helpers import as_json
from juicerx.api.browsers import Browsers
from juicerx.api.settings import Settings, load_settings
from juicerx.errors import InvalidInput
from juicerx_clients import Client
from juicerx_clients.local_service import local_service

SETTING = "JUICERX_ALLOWED_ORIGINS"
JSON = {"content-type": "application/json"}
FETCH = "([url, options]) => fetch(url, options).then(response => response.status, () => 'unreadable')"
STREAM = """([url, message, protocols]) => new Promise(resolve => {
    const stream = new WebSocket(url.replace("http", "ws"), protocols);
    stream.onopen = () => stream.send(message);
    stream.onmessage = event => resolve(JSON.parse(event.data).active);
    stream.onerror = () => resolve("refused");
})"""


@pytest.fixture(scope="module")
def page():
    flags = ["--host-resolver-rules=MAP *.test 127.0.0.1", "--no-proxy-server"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=servers.program("chromium"), args=flags) as chromium,
    ):
        yield chromium.new_page()


@pytest.fixture(scope="module")
def site():
    """The port of a site with an empty page."""

    class Empty(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("content-type", "text/html")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Empty) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server.server_port
        server.shutdown()


@pytest.fixture
def block(small):
    return json.dumps({"y": as_json(small.block(0).y)})


@pytest.mark.parametrize("host", ["other.test", "127.0.0.1"])
def test_a_page_of_another_origin_changes_nothing(page, site, host, service, client, http, name, small, block):
    cell, url = client.create_cell(name, **small.cell()), f"{service.url}/v1/cells/{name}"
    before = cell.describe()["state_version"]
    page.goto(f"http://{host}:{site}")
    samples = json.dumps({"samples": as_json(small.block(0).y)})
    for route, body in ("ues/0/samples", samples), ("blocks", block):
        untyped = "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body: new Blob([body])}).then(() => 0)"
        with page.expect_response(f"{url}/{route}") as sent:
            page.evaluate(untyped, [f"{url}/{route}", body])
        assert sent.value.status == 403
    assert page.evaluate(STREAM, [f"{url}/stream", block, []]) == "refused"
    assert cell.describe()["state_version"] == before
    assert http.get(f"{url}/activity").json()["blocks"] == []
    with page.expect_navigation() as followed:
        page.evaluate("url => { location = url }", f"{service.url}/health/live")
    assert followed.value.status == 200


def test_a_rebound_name_reads_and_changes_nothing(page, service, client, http, name, small, block):
    client.create_cell(name, **small.cell())
    host = f"rebound.test:{urlsplit(service.url).port}"
    url = f"http://{host}/v1/cells/{name}"
    assert SETTING in page.goto(url).text()
    disguise = {"user-agent": "curl", "accept-language": "", "x-forwarded-host": host, "sec-fetch-mode": "cors"}
    assert page.evaluate(FETCH, [f"{url}/state", {"headers": disguise}]) == 403
    assert page.evaluate(FETCH, [url, {"method": "DELETE"}]) == 403
    assert page.evaluate(STREAM, [f"{url}/stream", block, []]) == "refused"
    assert http.get(f"/v1/cells/{name}", headers={"host": host}).status_code == 200


def test_our_own_origin_works_directly_and_through_nginx(page, service, client, name, small, block):
    client.create_cell(name, **small.cell())
    with servers.nginx([service.url] * 2) as proxy:
        for origin in service.url.replace("127.0.0.1", "localhost"), proxy.replace("127.0.0.1", "lab.test"):
            url = f"{origin}/v1/cells/{name}"
            assert page.goto(url).status == 200
            assert page.evaluate(FETCH, [f"{url}/blocks", {"method": "POST", "body": block, "headers": JSON}]) == 200
            assert page.evaluate(STREAM, [f"{url}/stream", block, []]) == small.block(0).active.tolist()


def test_an_allowed_page_uses_the_key_and_no_log_holds_it(page, site, small, block, tmp_path):
    key, origin = "a (secret), ~?>", f"http://other.test:{site}"
    encoded = base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")
    settings = {"api_key": key, "allowed_origins": origin}
    with (tmp_path / "log").open("w") as log, local_service(settings=settings, log=log) as service:
        with Client(service.url, api_key=key) as client:
            client.create_cell("c", **small.cell())
        url = f"{service.url}/v1/cells/c"
        page.goto(origin)
        for protocols, expected in [
            (["juicerx", f"juicerx.key.{encoded}"], small.block(0).active.tolist()),
            (["juicerx", "juicerx.key.b3RoZXI"], "refused"),
            (["juicerx"], "refused"),
        ]:
            assert page.evaluate(STREAM, [f"{url}/stream", block, protocols]) == expected
        assert page.evaluate(FETCH, [url, {"method": "DELETE"}]) == 401
        assert page.evaluate(FETCH, [url, {"method": "DELETE", "headers": {"authorization": f"Bearer {key}"}}]) == 204
    assert len((tmp_path / "log").read_text().splitlines()) == 1  # that it was ready


BROWSER = {"user-agent": "Mozilla/5.0 Gecko/20100101 Firefox/140.0", "accept-language": "en"}
OWN = "127.0.0.1:8000"
CASES = {
    "an image on another site": (403, OWN, {"sec-fetch-site": "cross-site", "sec-fetch-mode": "no-cors"}),
    "a sandboxed frame": (403, OWN, {"origin": "null"}),
    "another port": (403, OWN, {"origin": "http://127.0.0.1"}),
    "another site, through a proxy": (403, "lab.test", {"origin": "http://other.test"}),
    "a rebound name, with a changed agent": (403, "other.test:8000", {"accept-language": ""}),
    "an allowed origin": (200, OWN, {"origin": "https://allowed.test", "sec-fetch-site": "cross-site"}),
    "an allowed name": (200, "mine.test:8000", BROWSER),
    "IPv6": (200, "[::1]:8000", BROWSER | {"origin": "http://[::1]:8000"}),
    "TLS that changes Host": (200, OWN, {"origin": "https://lab.test", "sec-fetch-site": "same-origin"}),
    "TLS on the service's port": (200, "lab.test:8000", BROWSER | {"origin": "https://lab.test:8000"}),
    "a proxy that drops the port": (200, "lab.test", BROWSER | {"origin": "http://lab.test:8080"}),
    "a proxy that forwards Host": (200, OWN, {"origin": "https://lab.test", "x-forwarded-host": "lab.test"}),
    "Node's fetch": (200, "lab.test:8000", {"accept-language": "*", "sec-fetch-mode": "cors"}),
    "PowerShell": (200, "lab.test:8000", {"user-agent": "Mozilla/5.0 (Windows NT) WindowsPowerShell/5.1"}),
    "a library that invents an origin": (200, OWN, {"origin": "http://localhost/"}),
    "a Host that is none": (403, "[:x", {"origin": "http://[:y"}),
}


@pytest.mark.parametrize("case", CASES)
def test_other_browsers_programs_and_proxies(case):
    status, host, headers = CASES[case]
    app = Browsers(Response(), Settings(allowed_origins="HTTPS://Allowed.test:443/, http://mine.test:8000"))
    request = httpx.Request("GET", f"http://{OWN}", headers={"host": host, **headers})
    with ThreadPoolExecutor() as pool:  # playwright has an event loop in this thread
        response = pool.submit(
            asyncio.run, httpx.AsyncClient(transport=httpx.ASGITransport(app)).send(request)
        ).result()
    assert (response.status_code, SETTING in response.text) == (status, status == 403)


@pytest.mark.parametrize("origin", ["*", "null", "lab.test", "http://lab.test/page", "http://lab.test:x"])
def test_a_setting_that_is_no_origin_is_refused(origin, monkeypatch):
    monkeypatch.setenv(SETTING, origin)
    with pytest.raises(InvalidInput, match=SETTING):
        load_settings()
