"""The live page and /docs in real Chromium. Set SCREENSHOTS to a folder to keep pictures of them."""

import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from helpers import blocks_of, eventually
from juicerx_clients import Client
from juicerx_clients.evaluation.watch import Scoreboard
from juicerx_clients.local_service import local_service
from juicerx_clients.simulator import Scenario, Simulation
from packet_traffic import CELL, sent
from servers import program

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program("chromium")) as chromium:
        yield chromium


@pytest.fixture
def page(browser):
    faults = []
    with browser.new_page(viewport={"width": 1200, "height": 900}) as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request",
            lambda request: request.url.startswith(("http://127.0.0.1", "data:")) or faults.append(request.url),
        )
        yield page
    assert faults == []


def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_from_the_key_to_the_empty_state_to_live_traffic(page, paper):
    with (
        local_service(settings={"api_key": "secret", "workers": 2}) as service,
        Client(service.url, api_key="secret") as client,
    ):
        page.goto(service.url)
        for key, shown in ("wrong", "refused that key"), ("secret", "No cells yet"):
            page.get_by_label("JUICERX_API_KEY").fill(key)
            page.get_by_role("button").click()
            expect(page.get_by_text(shown)).to_be_visible()
            picture(page, key)
        client.create_cell("lab", **paper.cell())
        expect(page.locator("#whose")).to_contain_text("one of 2 workers")
    expect(page.get_by_role("alert")).to_contain_text("does not answer")


def test_traffic_warnings_and_a_ues_direction(page, service, client, name, paper):
    cell = client.create_cell(name, **paper.cell())
    steering = np.exp(-1j * np.pi * np.arange(20) * np.cos(np.deg2rad(70)))
    cell.join(200, np.ones(20), covariance=1e-30 * np.outer(steering, steering.conj()))
    cell.receive_batch([block.y.T if n == 50 else block.y for n, block in enumerate(blocks_of(paper, 200))])
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    page.locator("#ue").select_option("200")
    expect(page.locator("#age")).to_contain_text("Peak at 70°")
    expect(page.locator("#timing")).to_be_hidden()
    expect(page.locator("#scores")).to_be_hidden()
    expect(page.locator("#packets")).to_be_hidden()
    expect(page.locator("#window")).to_have_text("200 / 1000")
    expect(page.locator("#active")).to_have_text(re.compile(r"^(9\.9|10\.0)$"))
    expect(page.locator("#warnings")).to_contain_text("block 50: layout")
    page.locator("#raster").click(position={"x": 300, "y": 8 + 310 / 2})
    expect(page.locator("#ue")).to_have_value("100")
    expect(page.locator("#age")).not_to_contain_text("Peak at 70°")
    picture(page, "live")
    page.set_viewport_size({"width": 390, "height": 800})
    page.emulate_media(color_scheme="dark")
    page.wait_for_timeout(700)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    picture(page, "phone")

    page.set_viewport_size({"width": 1200, "height": 900})
    page.goto(f"{service.url}/docs")
    expect(page.get_by_text("Receive Block")).to_be_visible()
    picture(page, "docs")


def bar_heights(page, antennas, chart="#noise-powers"):
    """In pixels, read from the middle of each column of the chart."""
    script = """(canvas, antennas) => Array.from({ length: antennas }, (_, antenna) => {
        const x = 52 + ((antenna + 0.5) * (canvas.width - 62)) / antennas;
        const { data } = canvas.getContext("2d").getImageData(x, 0, 1, canvas.height);
        return data.filter((red, at) => at % 4 === 0 && red === 0x1f && data[at + 2] === 0xc1).length;
    })"""
    return np.array(page.locator(chart).evaluate(script, antennas))


def test_noise_from_unknown_to_given_and_a_ue_with_a_gain(page, service, client, name, small):
    cell = client.create_cell(name, small.pilots, antennas=8, gains=np.ones(30))
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#age")).to_contain_text("Given as a gain")
    expect(page.locator("#noise")).to_contain_text("Not known yet")
    expect(page.locator("#noise-charts")).to_be_hidden()
    picture(page, "noise-unknown")

    cell.set_noise(np.diag([1, 10, 100, 1, 1, 1, 1, 1]))
    expect(page.locator("#noise")).to_have_text(re.compile(r"^Given, \d+ s and 0 window.* No direction stands out\.$"))
    low, middle, high, *_ = bar_heights(page, 8)
    assert 0 < low < middle
    assert high - middle == pytest.approx(middle - low, abs=2)

    steering, alive = np.exp(-1j * np.pi * np.arange(8) * np.cos(np.deg2rad(110))), np.arange(8) != 5
    cell.set_noise(1e-15 * (np.eye(8) + 5 * np.outer(steering, steering.conj())) * np.outer(alive, alive))
    expect(page.locator("#noise")).to_contain_text("Peak at 110°. Dead antennas, marked ×: 5.")  # noqa: RUF001
    assert (bar_heights(page, 8) > 0).tolist() == alive.tolist()
    picture(page, "noise")


def test_packets_are_counted_and_drawn_per_block(page, service, client, name):
    cell = client.create_cell(name, **CELL)
    blocks = [sent(seed, 1 + seed % 4, garbled=seed % 8 == 3) for seed in range(24)]
    cell.receive_batch([block.y for block in blocks], data=[block.data for block in blocks])
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#packet-format")).to_contain_text("24 payload bits in 40 QPSK symbols")
    expect(page.locator("#delivered")).to_have_text("57 of 60 delivered")
    expect(page.locator("#history-warnings-key")).to_contain_text("Packets not delivered: 5.00%")
    heights = bar_heights(page, 24, "#packet-counts")
    assert np.rint(4 * heights / heights.max()).tolist() == [1, 2, 3, 3, 1, 2, 3, 4] * 3
    picture(page, "packets")

    client.create_cell(name, **CELL | {"payload_bits": None, "modulation": "16qam"})
    expect(page.locator("#packet-format")).to_contain_text("40 16-QAM symbols with no code")
    expect(page.locator("#deliveries")).to_be_hidden()


def test_learned_noise_says_what_it_rests_on(page, service, client, name, small):
    cell = client.create_cell(name, small.pilots, antennas=8)
    cell.receive_batch([block.y for block in blocks_of(small, 100)])
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#noise")).to_contain_text(re.compile(r"Learned from \d+ samples per antenna"))


def test_a_ues_timing_from_unknown_to_learned(page, service, client, name):
    offsets = {"max_delay": 8e-6, "max_frequency_offset": 900, "delay_spread": 5e-7}
    simulation = Simulation(Scenario(ues=3, antennas=8, active=3, snr_db=25, window=40, waveform="ofdm", **offsets))
    cell = client.create_cell(name, **simulation.cell())
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#timing-note")).to_contain_text("not learned yet")
    expect(page.locator("#waveform")).to_contain_text(re.compile(r"OFDM grid.* from 0 s to 8 µs, .* up to 900 Hz"))

    blocks = blocks_of(simulation, 41)
    cell.receive_batch([block.y for block in blocks])
    expect(page.locator("#timing-note")).to_contain_text("has settled")
    units = {"ns": 1e-9, "µs": 1e-6, "Hz": 1}
    shown = [text.split() for text in page.locator("#timing dd").all_inner_texts()]
    delay, spread, frequency_offset = (float(number) * units[unit] for number, unit in shown)
    assert (delay, spread) == pytest.approx((blocks[0].delays[0], 5e-7), abs=1.5e-7)
    assert frequency_offset == pytest.approx(blocks[0].frequency_offsets[0], abs=20)
    picture(page, "timing")


def test_the_history_shows_a_cold_cell_learning(page, service, client, http, name, small):
    cell = client.create_cell(name, small.pilots, antennas=8, window=100)
    blocks = blocks_of(small, 200)
    replies = cell.receive_batch([block.y for block in blocks[:101]], index=0)
    eventually(lambda: cell.describe_ue(int(blocks[0].active[0]))["source"] == "learned")
    replies += cell.receive_batch([block.y for block in blocks[101:]], index=101)
    cell.receive(np.zeros((12, 8)), index=200)
    *windows, silent = http.get(f"/v1/cells/{name}/activity").json()["windows"]
    for window, own in zip(windows, (replies[:100], replies[100:]), strict=True):
        error = np.concatenate([reply.error_variance for reply in own]).mean()
        power = np.mean(np.abs(np.vstack([reply.channels for reply in own])) ** 2)
        assert window["stated_nmse_db"] == pytest.approx(10 * np.log10(error / power), abs=1e-3)
        assert (window["blocks"], window["warned_blocks"]) == (100, sum(bool(reply.warnings) for reply in own))
    assert (silent["index"], silent["stated_nmse_db"]) == (2, None)
    cold, warm = (window["stated_nmse_db"] for window in windows)
    assert warm < cold - 0.5

    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#history-nmse-key")).to_contain_text(f"from {cold:.1f} to {warm:.1f} dB")
    expect(page.locator("#history-scored")).to_be_hidden()
    expect(page.locator("#fit")).to_contain_text("The cell fits")
    assert (bar_heights(page, 3, "#history-nmse") > 0).tolist() == [True, True, False]
    picture(page, "history")

    cell.update(window=1)
    cell.receive_batch(np.zeros((70, 12, 8)), index=400)
    kept = http.get(f"/v1/cells/{name}/activity").json()["windows"]
    assert [window["index"] for window in kept] == list(range(406, 470))


def test_the_waveform_and_a_standing_warning_that_stays_text(page, service, client, name, small):
    cell = client.create_cell(name, **small.cell())
    page.goto(service.url)
    page.get_by_label("Cell").select_option(name)
    expect(page.locator("#waveform")).to_contain_text("blocks of 12 pilot symbols. Its UEs are taken as synchronised.")
    expect(page.locator("#fit")).to_contain_text("no recent block")
    cell.receive_batch([block.y.conj() for block in blocks_of(small, 20)])
    warning = eventually(lambda: cell.describe()["standing_warning"])
    expect(page.locator("#fit")).to_have_text(f"The cell does not fit its recent traffic. {warning}")
    picture(page, "misfit")

    markup = "<b>bold</b>"
    sampled = {"sample_rate": 1e6, "block_length": 15, "min_delay": -1e-6, "max_delay": 2e-6}
    described = cell.describe() | sampled | {"standing_warning": markup, "notes": [markup]}
    page.route(f"**/v1/cells/{name}", lambda route: route.fulfill(json=described))
    expect(page.locator("#waveform")).to_contain_text("1 MHz, in blocks of 15. It allows for delays from -1 µs to 2 µs")
    expect(page.locator("#fit")).to_contain_text(markup)
    expect(page.locator("#notes")).to_have_text(markup)


def test_demo_watch_shows_scores_outlives_the_examples_and_takes_its_service_with_it(page):
    command = [sys.executable, "-m", "juicerx_clients.cli", "demo", "--watch"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = re.search(r"http\S+", demo.stdout.readline())[0]
            page.goto(url)
            expect(page.locator("#nmse")).to_have_text(re.compile(r"^-(19|2\d)\.\d\d$"))  # -14.3 from the pilots alone
            expect(page.locator("#delivered")).to_have_text(re.compile(r"^\d+ of \d+ delivered$"))
            expect(page.locator("#history-errors-key")).to_contain_text("Misses")
            expect(page.locator("#history-nmse-key")).to_contain_text("Against the truth")
            expect(page.locator("#misses")).to_have_text(re.compile(r"^\d$"))
            expect(page.locator("#false-alarms")).to_have_text(re.compile(r"^\d$"))
            with httpx.Client(base_url=url, trust_env=False) as http:
                first = http.get("/openapi.json").json()["paths"]["/v1/cells/{cell}"]["put"]
                name, body = first["parameters"][0]["example"], first["requestBody"]["content"]["application/json"]
                assert http.put(f"/v1/cells/{name}", json=body["example"]).status_code == 201  # so none was replaced
                page.get_by_label("Cell").select_option(name)
                expect(page.locator("#scores")).to_be_hidden()

                assert http.put("/v1/cells/demo", json=body["example"]).status_code == 200
                eventually(lambda: len(http.get("/v1/cells/demo").json()["ues"]) == 200)
                eventually(lambda: http.get("/v1/cells/demo/activity").json()["blocks"])
        finally:
            demo.send_signal(signal.SIGTERM)
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)


def test_the_scoreboard_names_each_wrong_ue_and_forgets_old_blocks(small):
    board, block = Scoreboard("lab", small), small.block(0)
    silent = np.setdiff1d(np.arange(30), block.active)[0]
    for index in range(258):
        active = np.append(block.active[1:], silent) if index in (0, 257) else block.active
        board.add(block, SimpleNamespace(index=index, active=active, channels=block.channels, responses=None))
    report = board.report()
    assert report["errors"] == [{"index": 257, "misses": [block.active[0]], "false_alarms": [silent]}]
    assert (report["miss_rate"], report["false_alarm_rate"]) == (1 / (256 * 3), 1 / (256 * 27))


def test_the_scoreboard_scores_each_window_apart(small):
    board, block = Scoreboard("lab", Simulation(replace(small.scenario, window=4))), small.block(0)
    for index in range(4, 14):
        lost = int(index < 7)
        found = {"active": block.active[lost:], "channels": 1.1 * block.channels[lost:], "responses": None}
        board.add(block, SimpleNamespace(index=index, **found))
    windows = board.report()["windows"]
    assert [(one["index"], one["blocks"], one["misses"]) for one in windows] == [(1, 4, 3), (2, 4, 0), (3, 2, 0)]
    assert windows[1]["nmse_db"] == pytest.approx(-20)
